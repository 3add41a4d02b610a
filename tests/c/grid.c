/* Every allowed combination of method, mode, loss, penalty and layout reaches the same optimum. */
#include "support.h"

static const sumopt_penalty penalties[] = {{0, 0.02}, {0.01, 0.02}, {0.01, 0}};

static const struct {
    sumopt_mode mode;
    int local_steps;
} modes[] = {
    {SUMOPT_MODE_REFERENCE, 1}, {SUMOPT_MODE_SERIAL, 1},    {SUMOPT_MODE_LOCKFREE, 1},
    {SUMOPT_MODE_MINIBATCH, 1}, {SUMOPT_MODE_MINIBATCH, 0},
};

static bool is_smooth(sumopt_loss loss)
{
    return loss != SUMOPT_LOSS_HINGE && loss != SUMOPT_LOSS_EPSILON_INSENSITIVE &&
           loss != SUMOPT_LOSS_CRAMMER_SINGER;
}

struct cell {
    struct sample sample;
    sumopt_options options;
    double optimum;
};

/* The optimum by SDCA in the reference mode. For a smooth loss the test's own gap confirms it. */
static struct cell cell_new(sumopt_loss loss, sumopt_penalty penalty)
{
    struct cell c = {sample_new(96, 13, 0.25, classes_for(loss), 7),
                     .options =
                         tight(loss, penalty.l1, penalty.l2, true, is_smooth(loss) ? 1e-11 : 1e-5)};
    sample_weigh(&c.sample);
    sumopt_options options = c.options;
    options.method = SUMOPT_METHOD_SDCA;
    options.mode = SUMOPT_MODE_REFERENCE;
    options.outer = penalty.l2 > 0 ? SUMOPT_OUTER_NONE : SUMOPT_OUTER_DUAL_APPA;
    const struct fit fit = solve(&c.sample, &c.sample.dense, options);
    c.optimum = fit.report.objective;
    if (is_smooth(loss))
        cr_assert_lt(gap_of(&c.sample, &options, &fit), 1e-8 * c.optimum);
    c.options.tol = is_smooth(loss) ? 1e-6 : 1e-3;
    c.options.max_epochs = 20000;
    return c;
}

static void check(const struct cell *c, sumopt_options options, const sumopt_data *data)
{
    if (!is_sampled())
        return;
    const bool is_rough = options.method == SUMOPT_METHOD_SGD;
    if (is_rough) {
        options.tol = 0;
        options.max_epochs = 200;
    }
    const struct fit fit = is_rough ? train(data, options) : solve(&c->sample, data, options);
    const double error = objective_of(&c->sample, &options, &fit) / c->optimum - 1;
    cr_assert_leq(error, is_rough ? (options.outer ? 0.1 : 0.03) : options.tol,
                  "%s in mode %d: error %g", sumopt_name(SUMOPT_CHOICE_LOSS, (int)options.loss),
                  options.mode, error);
    cr_assert_geq(fit.report.gap / c->optimum, error - 1e-12, "the gap is below the true error");
}

/* Returns how many of the modes allow the options. A refusal must name an alternative. */
static int check_modes(const struct cell *c, sumopt_options options)
{
    int allowed = 0;
    for (int m = 0; m < COUNT_OF(modes); m++) {
        options.mode = modes[m].mode;
        options.local_steps = modes[m].local_steps;
        options.threads = 2;
        sumopt_error error;
        if (sumopt_check_options(&options, &error)) {
            cr_assert(strstr(error.message, ": use ") || strstr(error.message, ": add "), "%s",
                      error.message);
            continue;
        }
        check(c, options, &c->sample.dense);
        check(c, options, &c->sample.sparse);
        allowed++;
    }
    return allowed;
}

static int check_method(sumopt_method method)
{
    int allowed = 0;
    for (int loss = 0; sumopt_name(SUMOPT_CHOICE_LOSS, loss); loss++)
        for (int p = 0; p < COUNT_OF(penalties); p++) {
            struct cell c = cell_new((sumopt_loss)loss, penalties[p]);
            c.options.method = method;
            allowed += check_modes(&c, c.options);
        }
    return allowed;
}

/* 8 losses, of which 5 are smooth; 3 penalties; 5 modes, of which 3 have full passes. */
#define METHOD(name, method, cells)                                                                \
    Test(grid, name)                                                                               \
    {                                                                                              \
        cr_assert_eq(check_method(SUMOPT_METHOD_##method), cells);                                 \
    }

METHOD(automatic, AUTO, 8 * 3 * 5)
METHOD(sag, SAG, 5 * 3 * 5)
METHOD(saga, SAGA, 5 * 3 * 5)
METHOD(svrg, SVRG, 5 * 3 * 5)
METHOD(sdca, SDCA, 8 * 2 * 5)
METHOD(point_saga, POINT_SAGA, 8 * 1 * 5)
METHOD(prox2_saga, PROX2_SAGA, 8 * 3 * 5)
METHOD(sgd, SGD, 8 * 3 * 5)
METHOD(gd, GD, 5 * 3 * 3)
METHOD(agd, AGD, 5 * 3 * 3)
METHOD(newton, NEWTON, 7 * 3 * 3)

static int check_outer(sumopt_outer outer)
{
    static const sumopt_loss losses[] = {SUMOPT_LOSS_LOGISTIC, SUMOPT_LOSS_SQUARED,
                                         SUMOPT_LOSS_MULTINOMIAL};
    static const sumopt_penalty weak[] = {{0, 1e-3}, {0.02, 0}};
    int allowed = 0;
    for (int i = 0; i < COUNT_OF(losses) * COUNT_OF(weak); i++) {
        struct cell c = cell_new(losses[i / 2], weak[i % 2]);
        c.options.outer = outer;
        for (c.options.method = SUMOPT_METHOD_SAG; c.options.method <= SUMOPT_METHOD_SGD;
             c.options.method++)
            allowed += check_modes(&c, c.options);
    }
    return allowed;
}

#define OUTER(name, outer, cells)                                                                  \
    Test(grid, name)                                                                               \
    {                                                                                              \
        cr_assert_eq(check_outer(SUMOPT_OUTER_##outer), cells);                                    \
    }

OUTER(appa, APPA, 3 * (7 + 6) * 5)
OUTER(accelerated_appa, ACCELERATED_APPA, 3 * (7 + 6) * 5)
OUTER(dual_appa, DUAL_APPA, 3 * 2 * 5)
OUTER(catalyst, CATALYST, 3 * (7 + 6) * 5)

Test(grid, sampling_orders)
{
    struct cell c = cell_new(SUMOPT_LOSS_LOGISTIC, penalties[0]);
    int allowed = 0;
    for (c.options.method = SUMOPT_METHOD_SAG; c.options.method <= SUMOPT_METHOD_SGD;
         c.options.method++)
        for (c.options.sampling = SUMOPT_SAMPLING_SHUFFLE;
             c.options.sampling <= SUMOPT_SAMPLING_ADAPTIVE; c.options.sampling++)
            allowed += check_modes(&c, c.options);
    cr_assert_eq(allowed, 7 * (3 * 5 + 4) + 4 * 4);
}

Test(grid, variants)
{
    struct cell c = cell_new(SUMOPT_LOSS_LOGISTIC, penalties[1]);
    sumopt_options svrg = c.options, sgd = c.options;
    svrg.method = SUMOPT_METHOD_SVRG;
    for (svrg.inner_length = 30; svrg.inner_length < 400; svrg.inner_length *= 10)
        for (svrg.random_inner_length = 0; svrg.random_inner_length < 2; svrg.random_inner_length++)
            cr_assert_eq(check_modes(&c, svrg), 5);

    sgd.method = SUMOPT_METHOD_SGD;
    for (sgd.schedule = SUMOPT_SCHEDULE_PEGASOS; sgd.schedule <= SUMOPT_SCHEDULE_SQRT;
         sgd.schedule++)
        for (sgd.average = 0; sgd.average < 2; sgd.average++)
            cr_assert_eq(check_modes(&c, sgd), 5);

    /* A growing batch ends as gradient descent, and so converges where plain SGD cannot. */
    sgd.schedule = SUMOPT_SCHEDULE_AUTO;
    sgd.average = 0;
    sgd.batch_growth = 1.2;
    assert_near(solve(&c.sample, &c.sample.sparse, sgd).report.objective, c.optimum, 1e-6);
}

/* Dual coordinate ascent, written out here, bounds the optimum of a loss that has no gradient. */
Test(grid, hinge_gap_is_confirmed_by_an_independent_dual)
{
    enum { N = 80, D = 6 };
    const struct sample s = sample_new(N, D, 1, 2, 3);
    const double l2 = 0.01;
    double alpha[N] = {0}, w[D] = {0}, dual = 0;
    for (int step = 0; step < 5000 * N; step++) {
        const int64_t i = step % N;
        const double y = 2 * s.y[i] - 1, *x = s.x + i * D, old = alpha[i];
        double margin = 0, norm = 0;
        for (int j = 0; j < D; j++) {
            margin += y * x[j] * w[j];
            norm += x[j] * x[j];
        }
        alpha[i] = fmin(1, fmax(0, old + (1 - margin) * l2 * N / norm));
        for (int j = 0; j < D; j++)
            w[j] += (alpha[i] - old) * y * x[j] / (l2 * N);
    }
    for (int i = 0; i < N; i++)
        dual += alpha[i] / N - (i < D ? l2 / 2 * w[i] * w[i] : 0);
    const sumopt_report r =
        solve(&s, &s.sparse, tight(SUMOPT_LOSS_HINGE, 0, l2, false, 1e-7)).report;
    cr_assert(r.objective >= dual - 1e-14 && r.objective - dual <= r.gap + 1e-10);
}
