/* A loss of one's own, against the built-in losses that it copies. */
#include <pthread.h>

#include "support.h"

/* The logistic loss of labels 0 and 1, with some faults to choose from. */
struct logistic {
    double shift;               /* of the values */
    double first, second;       /* factors on the derivatives */
    double wave;                /* the height of a ripple that is not convex */
    bool leaves_last_unwritten; /* of the values */
    pthread_t caller;
    int64_t calls, rows, foreign_calls;
};

static void logistic(void *context, int64_t count, const double *labels, const double *scores,
                     double *values, double *first, double *second)
{
    struct logistic *l = context;
    l->calls++;
    l->rows += count;
    l->foreign_calls += !pthread_equal(l->caller, pthread_self());
    for (int64_t i = 0; i < count - l->leaves_last_unwritten; i++) {
        const double z = scores[i], sign = 2 * labels[i] - 1, margin = sign * z;
        const double wrong = 1 / (1 + exp(margin)), right = 1 / (1 + exp(-margin));
        values[i] = fmax(0, -margin) + log1p(exp(-fabs(margin))) + l->shift - l->wave * cos(z);
        first[i] = -l->first * sign * wrong + l->wave * sin(z);
        second[i] = l->second * wrong * right + l->wave * cos(z);
    }
}

static void huber(void *context, int64_t count, const double *labels, const double *scores,
                  double *values, double *first, double *second)
{
    for (int64_t i = 0; i < count; i++) {
        const double residual = scores[i] - labels[i];
        first[i] = clamp(residual, -1, 1);
        values[i] = first[i] * (residual - first[i] / 2);
        second[i] = fabs(residual) < 1;
    }
}

static void squared_hinge(void *context, int64_t count, const double *labels, const double *scores,
                          double *values, double *first, double *second)
{
    for (int64_t i = 0; i < count; i++) {
        const double sign = 2 * labels[i] - 1, lack = fmax(0, 1 - sign * scores[i]);
        values[i] = lack * lack;
        first[i] = -2 * sign * lack;
        second[i] = lack > 0 ? 2 : 0;
    }
}

static void poisson(void *context, int64_t count, const double *labels, const double *scores,
                    double *values, double *first, double *second)
{
    for (int64_t i = 0; i < count; i++) {
        const double y = labels[i], mean = second[i] = exp(scores[i]);
        values[i] = mean - y - (y > 0 ? y * (scores[i] - log(y)) : 0);
        first[i] = mean - y;
    }
}

static struct logistic sound(void)
{
    return (struct logistic){.first = 1, .second = 1, .caller = pthread_self()};
}

static sumopt_options with_loss(sumopt_options options, __typeof__(logistic) *evaluate,
                                void *context)
{
    sumopt_own_loss *loss = KEEP(sumopt_own_loss, 1);
    *loss = (sumopt_own_loss){sizeof *loss, evaluate, context};
    options.own_loss = loss;
    return options;
}

/* The objective under options.loss, whose labels only a model of that loss knows. */
static double true_objective(const struct sample *s, const sumopt_options *options, struct fit own,
                             const struct fit *builtin)
{
    own.model = builtin->model;
    return objective_of(s, options, &own);
}

/* The optimum of the built-in loss must lie within the gap. */
static void check_fit(const struct sample *s, sumopt_options options, struct fit own, double shift)
{
    const sumopt_report *r = &own.report;
    sumopt_options plain = tight(options.loss, r->l1, r->l2, options.intercept, 1e-11);
    plain.groups = options.groups;
    plain.lower = options.lower;
    const struct fit builtin = train(&s->dense, plain);
    const double objective = true_objective(s, &plain, own, &builtin);
    assert_near(r->objective - shift, objective, 1e-12 * (fabs(shift) + objective));
    cr_assert(objective - builtin.report.objective <= r->gap + 1e-14 * objective,
              "the gap %g is below the error %g", r->gap, objective - builtin.report.objective);
}

static struct fit check_solve(const struct sample *s, const sumopt_data *data,
                              sumopt_options options, double shift)
{
    const struct fit own = train(data, options);
    const sumopt_report *r = &own.report;
    cr_assert_eq(r->status, SUMOPT_STATUS_CONVERGED,
                 "%s: loss %d, method %d, mode %d, l1 %g, l2 %g, intercept %d, gap %g",
                 sumopt_name(SUMOPT_CHOICE_STATUS, (int)r->status), options.loss, options.method,
                 options.mode, r->l1, r->l2, options.intercept, r->gap);
    cr_assert(r->gap <= options.tol * fabs(r->objective));
    check_fit(s, options, own, shift);
    return own;
}

static const sumopt_penalty PENALTIES[] = {{0, 1e-3}, {3e-3, 0}, {1e-3, 1e-4}, {0, 0}};

Test(own_loss, copies_of_built_in_losses_reach_their_optima)
{
    const struct {
        sumopt_loss loss;
        __typeof__(logistic) *evaluate;
    } copies[] = {{SUMOPT_LOSS_LOGISTIC, logistic},
                  {SUMOPT_LOSS_HUBER, huber},
                  {SUMOPT_LOSS_SQUARED_HINGE, squared_hinge},
                  {SUMOPT_LOSS_POISSON, poisson}};
    struct logistic context = sound();
    for (int k = 0; k < COUNT_OF(copies); k++) {
        struct sample s = sample_new(300, 10, 0.6, classes_for(copies[k].loss), 1);
        for (int i = 0; i < 8 * COUNT_OF(PENALTIES); i++) {
            const sumopt_penalty h = PENALTIES[i / 4 % COUNT_OF(PENALTIES)];
            if (i == 4 * COUNT_OF(PENALTIES))
                sample_weigh(&s);
            const sumopt_options options =
                tight(copies[k].loss, h.l1, h.l2, i % 2, i % 4 < 2 ? 1e-3 : 1e-9);
            check_solve(&s, i % 3 ? &s.sparse : &s.dense,
                        with_loss(options, copies[k].evaluate, &context), 0);
        }
    }
}

Test(own_loss, every_method_in_every_mode_calls_it_in_blocks_on_the_calling_thread)
{
    struct sample s = sample_new(400, 12, 0.5, 2, 2);
    struct logistic context = sound();
    sample_weigh(&s);
    sumopt_options options =
        with_loss(tight(SUMOPT_LOSS_LOGISTIC, 0, 1e-2, true, 1e-6), logistic, &context);
    int solves = 0;
    options.threads = 2;
    for (options.mode = 0; options.mode <= SUMOPT_MODE_REFERENCE; options.mode++)
        EACH_PRECISE_METHOD_OF (options) {
            options.l1 = (options.mode + options.method) % 2 ? 2e-3 : 0;
            if (!is_allowed(&options) || !is_sampled())
                continue;
            check_solve(&s, &s.sparse, options, 0);
            solves++;
        }
    cr_assert(solves >= 60 / THINNING, "only %d", solves);
    cr_assert_eq(context.foreign_calls, 0);
    cr_assert(context.calls < 30 * solves && context.rows > 300 * context.calls);
}

Test(own_loss, it_may_be_negative)
{
    const struct sample s = sample_new(300, 10, 0.6, 2, 3);
    struct logistic context = sound();
    context.shift = -5;
    for (int i = 0; i < COUNT_OF(PENALTIES); i++) {
        const sumopt_options options =
            tight(SUMOPT_LOSS_LOGISTIC, PENALTIES[i].l1, PENALTIES[i].l2, true, 1e-8);
        check_solve(&s, &s.dense, with_loss(options, logistic, &context), context.shift);
    }
}

Test(own_loss, offsets_bounds_and_groups)
{
    struct sample s = sample_new(300, 6, 0.6, 2, 4);
    struct logistic context = sound();
    s.offsets = KEEP(double, s.rows);
    for (int i = 0; i < s.rows; i++)
        s.offsets[i] = i % 5 - 1;
    sample_refresh(&s);
    sumopt_options options =
        with_loss(tight(SUMOPT_LOSS_LOGISTIC, 1e-2, 1e-3, true, 1e-8), logistic, &context);
    options.lower = 0.1;
    check_solve(&s, &s.sparse, options, 0);
    options.lower = -HUGE_VAL;
    options.groups = (int32_t[]){0, 0, 1, 1, 1, 2};
    check_solve(&s, &s.sparse, options, 0);
}

Test(own_loss, a_start_where_the_loss_is_straight_or_a_step_overflows)
{
    struct sample s = sample_new(200, 5, 1, COUNT_LABELS, 5);
    for (int i = 0; i < s.rows; i++)
        s.y[i] = 1e4 * (1 + s.y[i]);
    check_solve(&s, &s.dense, with_loss(tight(SUMOPT_LOSS_HUBER, 0, 1e-6, true, 1e-7), huber, NULL),
                0);
    check_solve(&s, &s.dense,
                with_loss(tight(SUMOPT_LOSS_POISSON, 0, 1e-3, true, 1e-7), poisson, NULL), 0);
}

/* Wide rows bring in the working set under L1, and the row space under L2. */
Test(own_loss, paths_follow_the_grid_of_the_built_in_loss)
{
    enum { POINTS = 5 };
    const struct sample s = sample_new(60, 600, 0.3, 2, 6);
    struct logistic context = sound();
    for (int varies_l1 = 0; varies_l1 < 2; varies_l1++) {
        const sumopt_options plain = tight(SUMOPT_LOSS_LOGISTIC, varies_l1, 0, true, 1e-7);
        const sumopt_options options = with_loss(plain, logistic, &context);
        sumopt_penalty grid[POINTS], expected[POINTS];
        sumopt_model *models[POINTS];
        sumopt_report reports[POINTS] = {sumopt_default_report()};
        cr_assert(!sumopt_penalty_grid(&s.sparse, &plain, POINTS, 0.03, expected, NULL));
        cr_assert(!sumopt_penalty_grid(&s.sparse, &options, POINTS, 0.03, grid, NULL));
        cr_assert(!sumopt_path(&s.sparse, &options, POINTS, grid, models, reports, NULL));
        for (int k = 0; k < POINTS; k++) {
            assert_near(grid[k].l1 + grid[k].l2, expected[k].l1 + expected[k].l2, 1e-7);
            cr_assert_eq(reports[k].status, SUMOPT_STATUS_CONVERGED);
            check_fit(&s, options, fit_of(models[k], reports[k]), 0);
        }
    }
}

Test(own_loss, a_run_that_is_cut_short_has_an_honest_gap)
{
    const struct sample s = sample_new(300, 10, 0.6, 2, 7);
    struct logistic context = sound();
    for (int i = 0; i < 12; i++) {
        sumopt_options options =
            with_loss(tight(SUMOPT_LOSS_LOGISTIC, 0, 1e-3, i % 2, 0), logistic, &context);
        options.method = SUMOPT_METHOD_SAGA;
        options.max_epochs = 1 + 2 * i;
        const struct fit own = train(&s.dense, options);
        cr_assert_eq(own.report.status, SUMOPT_STATUS_MAX_EPOCHS);
        cr_assert_eq(own.report.epochs, options.max_epochs);
        cr_assert(options.intercept || isfinite(own.report.gap));
        check_fit(&s, options, own, 0);
    }
}

static void assert_refused(const sumopt_data *data, sumopt_options options, const char *words)
{
    sumopt_model *model;
    sumopt_error error;
    cr_assert_eq(sumopt_train(data, &options, &model, NULL, &error), SUMOPT_ERROR_OPTION, "%s",
                 words);
    cr_assert_null(model);
    assert_mentions(error.message, words);
}

Test(own_loss, faults_are_named)
{
    const struct sample s = sample_new(300, 10, 0.6, 2, 8);
    const struct {
        struct logistic context;
        const char *words;
    } cases[] = {
        {{.first = 1.02, .second = 1.02}, "first derivative is wrong"},
        {{.first = -1, .second = 1}, "first derivative is wrong"},
        {{.first = 1, .second = 2}, "second derivative is wrong"},
        {{.first = 1, .second = 0}, "second derivative is wrong"},
        {{.first = 1, .second = -1}, "not convex"},
        {{.first = 1, .second = 1, .wave = 0.2}, "not convex"},
        {{.first = 1, .second = 1, .shift = HUGE_VAL}, "not finite: for row 0"},
        {{.first = (double)NAN, .second = 1}, "not finite: for row 0"},
        {{.first = 1, .second = 1, .leaves_last_unwritten = true}, "not finite: for row 299"},
    };
    for (int i = 0; i < COUNT_OF(cases); i++) {
        struct logistic context = cases[i].context;
        /* So strong a penalty keeps every score where the ripple is convex. */
        const sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 1, true, 1e-4);
        assert_refused(&s.dense, with_loss(options, logistic, &context), cases[i].words);
    }
}

Test(own_loss, what_it_cannot_do_is_refused)
{
    const struct sample s = sample_new(50, 3, 1, 2, 9);
    const sumopt_options plain = with_loss(sumopt_default_options(), huber, NULL);
    sumopt_options options = plain;
    options.method = SUMOPT_METHOD_GRAM;
    assert_refused(&s.dense, options, "only loss squared");
    options = plain;
    options.balance_classes = 1;
    assert_refused(&s.dense, options, "knows no classes");
    assert_refused(&s.dense, with_loss(plain, NULL, NULL), "evaluate is NULL");

    sumopt_model *model;
    sumopt_error error;
    cr_assert(sumopt_train_targets(&s.dense, &plain, 1, NULL, &model, NULL, &error));
    assert_mentions(error.message, "one model or a path");
    sumopt_cluster cluster = sumopt_default_cluster();
    options = plain;
    options.cluster = &cluster;
    cr_assert(sumopt_check_options(&options, &error));
    assert_mentions(error.message, "no cluster");
}
