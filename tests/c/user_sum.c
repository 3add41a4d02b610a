/* sumopt_minimize, on least squares given by callbacks, against the built-in loss. */
#include <stdatomic.h>
#include <stdlib.h>

#include "trials.h"

enum { N = 103, D = 5 };

static double residual(const struct sample *s, int64_t i, const double *w)
{
    double sum = -s->y[i];
    for (int j = 0; j < D; j++)
        sum += s->x[i * D + j] * w[j];
    return sum;
}

static double value(void *context, int64_t i, const double *w)
{
    return square(residual(context, i, w)) / 2;
}

static void gradient(void *context, int64_t i, const double *w, double *out)
{
    const struct sample *s = context;
    for (int j = 0; j < D; j++)
        out[j] = residual(s, i, w) * s->x[i * D + j];
}

static void prox(void *context, int64_t i, double step, double *w)
{
    const struct sample *s = context;
    double norm = 0;
    for (int j = 0; j < D; j++)
        norm += square(s->x[i * D + j]);
    const double move = step * residual(s, i, w) / (1 + step * norm);
    for (int j = 0; j < D; j++)
        w[j] -= move * s->x[i * D + j];
}

/* 0.02 |w|_1 on w >= 0. */
static double penalty(void *context, const double *w)
{
    double sum = 0;
    for (int j = 0; j < D; j++)
        sum += w[j] < 0 ? HUGE_VAL : 0.02 * w[j];
    return sum;
}

static void penalty_prox(void *context, double step, double *w)
{
    for (int j = 0; j < D; j++)
        w[j] = fmax(0, w[j] - 0.02 * step);
}

/* Returns how many of the methods, outer loops and modes took the sum. */
static int check_within(struct interval bounds, sumopt_sum sum, double l1, double l2)
{
    struct sample s = sample_new(N, D, 1, 0, 1);
    sumopt_options options = tight(SUMOPT_LOSS_SQUARED, sum.penalty ? 0.02 : l1, l2, false, 1e-12);
    options.nonnegative = sum.penalty != NULL;
    options.lower = bounds.low;
    options.upper = bounds.high;
    const struct fit best = solve(&s, &s.dense, options);
    sum = (sumopt_sum){sizeof sum,
                       N,
                       D,
                       &s,
                       value,
                       gradient,
                       prox,
                       sum.penalty,
                       sum.penalty_prox,
                       sum.smoothness,
                       sum.fixed_batch};

    struct trials trials = {0};
    EACH_METHOD (method)
        for (int i = 0; i < MODES * 3; i++) {
            options = tight(SUMOPT_LOSS_LOGISTIC, l1, l2, true, 1e-7);
            options.lower = bounds.low;
            options.upper = bounds.high;
            options.method = method;
            options.outer = ((sumopt_outer[]){SUMOPT_OUTER_NONE, SUMOPT_OUTER_APPA,
                                              SUMOPT_OUTER_CATALYST})[i / MODES];
            set_mode(&options, i % MODES);
            options.threads = 2;
            options.max_epochs = 1;
            if (!sumopt_minimize(&sum, &options, (double[D]){0}, NULL, NULL))
                trials_add(&trials, (struct trial){options});
        }
    EACH_TRIAL (trial, &trials) {
        options = trial->options;
        const bool is_rough = is_noisy(options.method);
        options.max_epochs = is_rough ? 400 : 20000;
        double w[D] = {1, -1};
        sumopt_report r = sumopt_default_report();
        cr_assert(!sumopt_minimize(&sum, &options, w, &r, NULL));
        cr_assert(is_rough ||
                      r.status == (l2 > 0 ? SUMOPT_STATUS_CONVERGED : SUMOPT_STATUS_UNPROVED),
                  "method %d, mode %d: status %d", options.method, options.mode, r.status);
        cr_assert_lt(distance(w, best.w, D), is_rough ? 0.2 : 2e-3, "method %d, mode %d",
                     options.method, options.mode);
        assert_near(r.objective, best.report.objective, (is_rough ? 0.02 : 1e-7) * r.objective);
        cr_assert(l2 > 0 ? r.gap >= r.objective - best.report.objective - 1e-13 : isnan(r.gap));
    }
    return trials.count;
}

static int check_everywhere(sumopt_sum sum, double l1, double l2)
{
    return check_within((struct interval){-HUGE_VAL, HUGE_VAL}, sum, l1, l2);
}

/* Seven incremental methods with auto, in 15 settings; three with momentum, in 10; and three with
 * full passes, in 3. */
Test(user_sum, smooth)
{
    cr_assert_eq(check_everywhere((sumopt_sum){0}, 0, 1e-3), 7 * 15 + 3 * 10 + 3 * 3);
    cr_assert_eq(check_everywhere((sumopt_sum){.smoothness = 5}, 0, 0), 7 * 15 + 3 * 10 + 3 * 3);
}

Test(user_sum, l1)
{
    cr_assert_eq(check_everywhere((sumopt_sum){0}, 0.02, 0), 6 * 15 + 3 * 10 + 3 * 3);
}

Test(user_sum, common_bounds)
{
    const struct interval bounds = {-0.1, 0.15};
    cr_assert_eq(check_within(bounds, (sumopt_sum){0}, 0, 1e-3), 6 * 15 + 3 * 10 + 3 * 3);
    cr_assert_eq(check_within(bounds, (sumopt_sum){0}, 0.02, 0), 6 * 15 + 3 * 10 + 3 * 3);

    const sumopt_sum sum = {sizeof sum, N, D, NULL, value, gradient};
    sumopt_options options = sumopt_default_options();
    sumopt_error error;
    options.lower = 0.1;
    cr_assert(sumopt_minimize(&sum, &options, (double[D]){0}, NULL, &error));
    assert_mentions(error.message, "one interval that contains 0");
}

Test(user_sum, own_penalty)
{
    cr_assert_eq(
        check_everywhere((sumopt_sum){.penalty = penalty, .penalty_prox = penalty_prox}, 0, 1e-3),
        6 * 15 + 10 + 2 * 3);
    cr_assert_eq(
        check_everywhere((sumopt_sum){.penalty = penalty, .penalty_prox = penalty_prox}, 0, 0),
        6 * 15 + 10 + 2 * 3);
}

Test(user_sum, fixed_batches_of_unequal_size)
{
    cr_assert_eq(check_everywhere((sumopt_sum){.fixed_batch = 10}, 0, 1e-3),
                 5 * 15 + 3 * 10 + 3 * 3);
}

Test(user_sum, on_several_nodes)
{
    setenv("HWLOC_SYNTHETIC", "package:2 numa:1 core:1 pu:1", 1);
    cr_assert_eq(check_everywhere((sumopt_sum){.fixed_batch = 20}, 0, 0.1),
                 5 * 15 + 3 * 10 + 3 * 3);
}

Test(user_sum, refusals_name_the_cause)
{
    sumopt_sum sum = {sizeof sum, N, D, NULL, value, .gradient = gradient};
    sumopt_options options = sumopt_default_options();
    sumopt_error error;
    double w[D] = {0};
    options.method = SUMOPT_METHOD_POINT_SAGA;
    cr_assert_eq(sumopt_minimize(&sum, &options, w, NULL, &error), SUMOPT_ERROR_OPTION);
    assert_mentions(error.message, "prox");
    sum.gradient = NULL;
    cr_assert_eq(sumopt_minimize(&sum, NULL, w, NULL, &error), SUMOPT_ERROR_OPTION);
    assert_mentions(error.message, "gradient");
}

static void halved_gradient(void *context, int64_t i, const double *w, double *out)
{
    gradient(context, i, w, out);
    for (int j = 0; j < D; j++)
        out[j] /= 2;
}

static void gradient_without_an_entry(void *context, int64_t i, const double *w, double *out)
{
    gradient(context, i, w, out);
    out[D - 1] = 0;
}

/* Right at the origin, where a run starts. */
static void gradient_with_a_stray_ridge(void *context, int64_t i, const double *w, double *out)
{
    gradient(context, i, w, out);
    for (int j = 0; j < D; j++)
        out[j] += 0.1 * w[j];
}

Test(user_sum, a_wrong_gradient_is_an_error)
{
    struct sample s = sample_new(N, D, 1, 0, 1);
    void (*const wrong[])(void *, int64_t, const double *, double *) = {
        halved_gradient, gradient_without_an_entry, gradient_with_a_stray_ridge};
    for (int i = 0; i < 4 * COUNT_OF(wrong); i++) {
        const sumopt_sum sum = {
            sizeof sum, N, D, &s, value, wrong[i / 4], .fixed_batch = i % 2 * 7};
        sumopt_options options = tight(SUMOPT_LOSS_SQUARED, 0, i & 2 ? 0.01 : 0, false, 1e-6);
        options.max_epochs = 300; /* a gradient that is right at the start shows only at the end */
        sumopt_error error;
        double w[D] = {0};
        cr_assert_eq(sumopt_minimize(&sum, &options, w, NULL, &error), SUMOPT_ERROR_OPTION, "%d",
                     i);
        assert_mentions(error.message, "the gradient is wrong");
        cr_assert_eq(distance(w, (double[D]){0}, D), 0);
    }
}

/* A kink at the origin, in single precision and on large numbers. */
static double rough_value(void *context, int64_t i, const double *w)
{
    return (double)((float)value(context, i, w) + 100 + fabsf((float)w[0]));
}

static void rough_gradient(void *context, int64_t i, const double *w, double *out)
{
    gradient(context, i, w, out);
    out[0] += w[0] < 0 ? -1 : 1;
}

Test(user_sum, kinks_and_rounding_are_no_wrong_gradient)
{
    struct sample s = sample_new(N, D, 1, 0, 1);
    const sumopt_sum sum = {sizeof sum, N, D, &s, rough_value, rough_gradient, .smoothness = 5};
    sumopt_options options = tight(SUMOPT_LOSS_SQUARED, 0, 0.1, false, 1e-4);
    options.max_epochs = 30;
    cr_assert_eq(sumopt_minimize(&sum, &options, (double[D]){0}, NULL, NULL), SUMOPT_OK);
}

/* 1 + (w0 - 1)^2 / 2 + (1e-5 w1 - 1)^2 / 2, whose second weight hardly shows in the gradient. */
static double valley(void *context, int64_t i, const double *w)
{
    return 1 + square(w[0] - 1) / 2 + square(1e-5 * w[1] - 1) / 2;
}

static void valley_gradient(void *context, int64_t i, const double *w, double *out)
{
    out[0] = w[0] - 1;
    out[1] = 1e-5 * (1e-5 * w[1] - 1);
}

Test(user_sum, without_l2_a_stop_is_unproved)
{
    const sumopt_sum sum = {sizeof sum, 10, 2, NULL, valley, valley_gradient};
    sumopt_report report = sumopt_default_report();
    cr_assert_eq(sumopt_minimize(&sum, NULL, (double[2]){0}, &report, NULL), SUMOPT_OK);
    cr_assert(report.status == SUMOPT_STATUS_UNPROVED && isnan(report.gap));
}

struct counted {
    struct sample sample; /* first, for the plain callbacks */
    atomic_int calls;
    int limit, calls_at_stop;
};

static double counted_value(void *context, int64_t i, const double *w)
{
    ((struct counted *)context)->calls++;
    nanosleep(&(struct timespec){.tv_nsec = 20000}, NULL); /* so that the interrupt is asked */
    return value(context, i, w);
}

static void counted_gradient(void *context, int64_t i, const double *w, double *out)
{
    ((struct counted *)context)->calls++;
    gradient(context, i, w, out);
}

static int has_had_enough(void *context)
{
    struct counted *c = context;
    c->calls_at_stop = c->calls;
    return c->calls >= c->limit;
}

Test(user_sum, a_stop_at_any_time_costs_one_pass)
{
    for (int limit = 0; limit < 30 * N; limit += 3 * N) {
        struct counted c = {sample_new(N, D, 1, 0, 1), .limit = limit};
        const sumopt_sum sum = {sizeof sum, N, D, &c, counted_value, counted_gradient};
        sumopt_options options = tight(SUMOPT_LOSS_SQUARED, 0, 1e-3, false, 0);
        options.interrupt = has_had_enough;
        options.context = &c;
        sumopt_report report = sumopt_default_report();
        double w[D] = {0}, objective = 0;
        cr_assert_eq(sumopt_minimize(&sum, &options, w, &report, NULL), SUMOPT_OK);
        cr_assert_eq(report.status, SUMOPT_STATUS_INTERRUPTED);
        cr_assert_leq(c.calls - c.calls_at_stop, 2 * N, "after %d calls", limit);
        for (int i = 0; i < N; i++)
            objective += value(&c, i, w) / N;
        for (int j = 0; j < D; j++)
            objective += 1e-3 / 2 * square(w[j]);
        assert_near(report.objective, objective, 1e-12);
    }
}

Test(user_sum, the_memory_budget_is_kept_and_reported)
{
    enum { TERMS = 20000, TABLE_BYTES = 8 * TERMS * D };
    struct sample s = sample_new(TERMS, D, 1, 0, 1);
    const sumopt_sum sum = {sizeof sum, TERMS, D, &s, value, gradient};
    sumopt_options options = tight(SUMOPT_LOSS_SQUARED, 0, 1e-3, false, 1e-6);
    sumopt_report report = sumopt_default_report();
    cr_assert_eq(sumopt_minimize(&sum, &options, (double[D]){0}, &report, NULL), SUMOPT_OK);
    cr_assert(report.method == SUMOPT_METHOD_SAGA && report.memory > TABLE_BYTES);
    options.memory = 2 * TABLE_BYTES;
    cr_assert_eq(sumopt_minimize(&sum, &options, (double[D]){0}, &report, NULL), SUMOPT_OK);
    cr_assert(report.method == SUMOPT_METHOD_SVRG && report.status == SUMOPT_STATUS_CONVERGED);
    cr_assert(report.memory > 0 && report.memory <= options.memory);
    sumopt_error error;
    options.method = SUMOPT_METHOD_SAGA;
    cr_assert_eq(sumopt_minimize(&sum, &options, (double[D]){0}, NULL, &error),
                 SUMOPT_ERROR_MEMORY);
    assert_mentions(error.message, "svrg");
}
