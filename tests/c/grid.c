/* Methods, modes, losses, penalties and layouts all reach the same optimum. */
#include "oracle.h"
#include "trials.h"

static const sumopt_penalty penalties[] = {{0, 0.02}, {0.01, 0.02}, {0.01, 0}};

static bool is_smooth(sumopt_loss loss)
{
    return loss_find((int)loss)->hessian;
}

struct cell {
    struct sample sample;
    sumopt_options options;
    struct interval optimum;
};

static struct cell *cell_new(sumopt_loss loss, sumopt_penalty penalty)
{
    struct cell *c = KEEP(struct cell, 1);
    c->sample = sample_new(96, 13, 0.25, classes_for(loss), 7);
    sample_weigh(&c->sample);
    c->options = tight(loss, penalty.l1, penalty.l2, true, is_smooth(loss) ? 1e-6 : 1e-3);
    c->options.max_epochs = 20000;
    c->optimum = oracle_bounds(&c->sample, &c->options, penalty, NULL);
    cr_assert_lt(fabs(c->optimum.high / c->optimum.low - 1), 1e-8,
                 "loss %d: the oracle has %g to %g", loss, c->optimum.low, c->optimum.high);
    return c;
}

static void check(const struct trial *trial)
{
    const struct cell *c = trial->problem;
    const sumopt_data *data = trial->is_sparse ? &c->sample.sparse : &c->sample.dense;
    sumopt_options options = trial->options;
    if (is_noisy(options.method)) {
        options.tol = 0;
        options.max_epochs = 1000;
    }
    const struct fit fit =
        options.tol > 0 ? solve(&c->sample, data, options) : train(data, options);
    const double objective = objective_of(&c->sample, &options, &fit);
    const double error = objective / c->optimum.high - 1;
    cr_expect_leq(error, options.tol > 0 ? options.tol : 0.01, "%s in mode %d, outer %d: error %g",
                  sumopt_name(SUMOPT_CHOICE_LOSS, (int)options.loss), options.mode, options.outer,
                  error);
    cr_assert_geq(objective, c->optimum.low * (1 - 1e-12));
    cr_assert_leq(objective - fit.report.gap, c->optimum.high * (1 + 1e-12),
                  "the gap is below the true error");
}

static int add_modes(struct trials *trials, const struct cell *c, sumopt_options options,
                     int variant)
{
    return trials_add_modes(trials, (struct trial){options, .variant = variant, .problem = c});
}

static void check_all(struct trials *trials)
{
    EACH_TRIAL (trial, trials)
        check(trial);
}

/* The cells that a method must take: of 5 modes, 3 of which have full passes. */
static int count_cells(sumopt_method method, sumopt_penalty penalty)
{
    int all = 0, smooth = 0;
    EACH_LOSS (loss) {
        all++;
        smooth += is_smooth(loss);
    }
    switch (method) {
    case SUMOPT_METHOD_AUTO:
    case SUMOPT_METHOD_PROX2_SAGA:
    case SUMOPT_METHOD_SGD:
        return all * 5;
    case SUMOPT_METHOD_SAG:
    case SUMOPT_METHOD_SAGA:
    case SUMOPT_METHOD_SVRG:
    case SUMOPT_METHOD_KATYUSHA:
    case SUMOPT_METHOD_MIG:
    case SUMOPT_METHOD_RPDG:
        return smooth * 5;
    case SUMOPT_METHOD_MISO:
    case SUMOPT_METHOD_APCG:
        return smooth * 5 * (penalty.l2 > 0);
    case SUMOPT_METHOD_KACZMARZ:
        return 0;
    case SUMOPT_METHOD_SDCA:
        return all * 5 * (penalty.l2 > 0);
    case SUMOPT_METHOD_POINT_SAGA:
        return all * 5 * (penalty.l1 == 0);
    case SUMOPT_METHOD_GD:
    case SUMOPT_METHOD_AGD:
        return smooth * 3;
    case SUMOPT_METHOD_NEWTON:
    case SUMOPT_METHOD_INTERIOR_POINT:
        return all * 3;
    case SUMOPT_METHOD_GRAM:
        return 3;
    case SUMOPT_METHOD_KERNEL:
        return 3 * (penalty.l1 == 0);
    }
    return -1; /* a new method needs its case */
}

static void check_methods(sumopt_penalty penalty)
{
    int allowed[MAX_METHODS] = {0};
    struct trials trials = {0};
    EACH_LOSS (loss) {
        struct cell *c = cell_new(loss, penalty);
        EACH_METHOD_OF (c->options)
            allowed[c->options.method] += add_modes(&trials, c, c->options, 0);
    }
    EACH_METHOD (method)
        cr_assert_eq(allowed[method], count_cells(method, penalty), "method %d", method);
    check_all(&trials);
}

Test(grid, ridge)
{
    check_methods(penalties[0]);
}

Test(grid, elastic_net)
{
    check_methods(penalties[1]);
}

Test(grid, lasso)
{
    check_methods(penalties[2]);
}

static int check_outer(sumopt_outer outer)
{
    static const sumopt_loss losses[] = {SUMOPT_LOSS_LOGISTIC, SUMOPT_LOSS_SQUARED,
                                         SUMOPT_LOSS_MULTINOMIAL, SUMOPT_LOSS_POISSON};
    static const sumopt_penalty weak[] = {{0, 1e-3}, {0.02, 0}};
    struct trials trials = {0};
    int allowed = 0;
    for (int i = 0; i < COUNT_OF(losses) * COUNT_OF(weak); i++) {
        struct cell *c = cell_new(losses[i / 2], weak[i % 2]);
        c->options.outer = outer;
        EACH_INCREMENTAL (method) {
            c->options.method = method;
            allowed += add_modes(&trials, c, c->options, i % 2);
        }
    }
    check_all(&trials);
    return allowed;
}

#define OUTER(name, outer, cells)                                                                  \
    Test(grid, name)                                                                               \
    {                                                                                              \
        cr_assert_eq(check_outer(SUMOPT_OUTER_##outer), cells);                                    \
    }

OUTER(appa, APPA, 4 * (12 + 11) * 5)
OUTER(accelerated_appa, ACCELERATED_APPA, 4 * (8 + 7) * 5)
OUTER(dual_appa, DUAL_APPA, 4 * (3 + 3) * 5)
OUTER(catalyst, CATALYST, 4 * (8 + 7) * 5)

Test(grid, extrapolation)
{
    struct trials trials = {0};
    int allowed = 0, cells = 0;
    EACH_LOSS (loss)
        for (int variant = 0; variant < 2; variant++) {
            struct cell *c = cell_new(loss, penalties[variant]);
            c->options.outer = SUMOPT_OUTER_EXTRAPOLATION;
            EACH_INCREMENTAL (method) {
                c->options.method = method;
                allowed += add_modes(&trials, c, c->options, variant);
            }
            cells += MODES * (1 + is_smooth(loss)); /* SDCA, and MISO */
        }
    cr_assert_eq(allowed, cells);
    check_all(&trials);
}

Test(grid, sampling_orders)
{
    struct trials trials = {0};
    struct cell *c = cell_new(SUMOPT_LOSS_LOGISTIC, penalties[0]);
    int allowed = 0;
    EACH_INCREMENTAL (method)
        for (int order = 1; sumopt_name(SUMOPT_CHOICE_SAMPLING, order); order++) {
            c->options.method = method;
            c->options.sampling = (sumopt_sampling)order;
            allowed += add_modes(&trials, c, c->options, 0);
        }
    /* APCG and RPDG refuse the cyclic order, and only seven methods have a line search. */
    cr_assert_eq(allowed, 12 * (3 * 5 + 4) - 2 * 5 + 7 * 4);
    check_all(&trials);
}

Test(grid, variants)
{
    struct trials trials = {0};
    struct cell *c = cell_new(SUMOPT_LOSS_LOGISTIC, penalties[1]);
    sumopt_options svrg = c->options, sgd = c->options;
    int variant = 0;
    svrg.method = SUMOPT_METHOD_SVRG;
    for (svrg.inner_length = 30; svrg.inner_length < 400; svrg.inner_length *= 10)
        for (svrg.random_inner_length = 0; svrg.random_inner_length < 2; svrg.random_inner_length++)
            cr_assert_eq(add_modes(&trials, c, svrg, variant++), 5);

    svrg.random_inner_length = 0;
    for (svrg.inner_length = 30; svrg.inner_length < 400; svrg.inner_length *= 10)
        for (svrg.method = SUMOPT_METHOD_KATYUSHA; svrg.method <= SUMOPT_METHOD_MIG; svrg.method++)
            cr_assert_eq(add_modes(&trials, c, svrg, variant++), 5);

    sgd.method = SUMOPT_METHOD_SGD;
    for (sgd.schedule = SUMOPT_SCHEDULE_PEGASOS; sgd.schedule <= SUMOPT_SCHEDULE_SQRT;
         sgd.schedule++)
        for (sgd.average = 0; sgd.average < 2; sgd.average++)
            cr_assert_eq(add_modes(&trials, c, sgd, variant++), 5);
    check_all(&trials);

    /* A growing batch ends as gradient descent, and so converges where plain SGD cannot. */
    sgd.schedule = SUMOPT_SCHEDULE_AUTO;
    sgd.average = 0;
    sgd.batch_growth = 1.2;
    assert_near(solve(&c->sample, &c->sample.sparse, sgd).report.objective, c->optimum.high, 1e-6);
}

Test(grid, tight_gaps_of_nonsmooth_losses_are_confirmed_by_an_independent_dual)
{
    EACH_LOSS (loss)
        for (int i = 0; !is_smooth(loss) && i < 2 * COUNT_OF(penalties); i++) {
            const struct sample s = sample_new(80, 6, 1, classes_for(loss), 3);
            const sumopt_penalty penalty = penalties[i / 2];
            const sumopt_options options = tight(loss, penalty.l1, penalty.l2, i % 2, 1e-7);
            const struct interval optimum = oracle_bounds(&s, &options, penalty, NULL);
            const sumopt_report r = solve(&s, &s.sparse, options).report;
            cr_expect(r.objective >= optimum.low - 1e-14 &&
                          r.objective - optimum.low <= r.gap + 1e-9,
                      "loss %d, case %d: %g above the dual, gap %g, oracle %g", loss, i,
                      r.objective - optimum.low, r.gap, optimum.high - optimum.low);
        }
}
