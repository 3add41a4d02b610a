/* Terms that declare their coordinates: least squares against the built-in loss, and a sum that is
 * not convex. */
#include "trials.h"

struct squares {
    struct sample sample;
    sumopt_sum sum;
    double *values;
    double error; /* a factor on one entry of each gradient, less 1 */
};

static double residual(const struct squares *s, int64_t i, const double *x, double *norm)
{
    double sum = -s->sample.y[i];
    *norm = 0;
    for (int64_t at = s->sum.support_offsets[i]; at < s->sum.support_offsets[i + 1]; at++) {
        sum += s->values[at] * *x++;
        *norm += square(s->values[at]);
    }
    return sum;
}

static double term(void *context, int64_t i, const double *x, double *gradient)
{
    const struct squares *s = context;
    const int64_t first = s->sum.support_offsets[i];
    const double r = residual(s, i, x, &(double){0});
    for (int64_t at = first; at < s->sum.support_offsets[i + 1]; at++)
        gradient[at - first] = r * s->values[at] * (1 + (at == first) * s->error);
    return r * r / 2;
}

static void prox(void *context, int64_t i, double step, double *x)
{
    const struct squares *s = context;
    double norm;
    const double r = residual(s, i, x, &norm);
    for (int64_t at = s->sum.support_offsets[i]; at < s->sum.support_offsets[i + 1]; at++)
        *x++ -= step * r / (1 + step * norm) * s->values[at];
}

/* Every other term lists its coordinates backwards. */
static struct squares *squares_new(int rows, int features, double density)
{
    struct squares *s = KEEP(struct squares, 1);
    s->sample = sample_new(rows, features, density, 0, 1);
    const int64_t room = (int64_t)rows * features;
    int64_t *offsets = KEEP(int64_t, rows + 1), count = 0;
    int32_t *support = KEEP(int32_t, room);
    s->values = KEEP(double, room);
    for (int64_t i = 0; i < rows; offsets[++i] = count)
        for (int k = 0; k < features; k++) {
            support[count] = i % 2 ? features - 1 - k : k;
            s->values[count] = s->sample.x[i * features + support[count]];
            count += s->values[count] != 0;
        }
    s->sum = (sumopt_sum){
        sizeof s->sum,      rows,        features, s, .prox = prox, .support_offsets = offsets,
        .support = support, .term = term};
    return s;
}

static sumopt_report minimize(const sumopt_sum *sum, sumopt_options options, double *w)
{
    sumopt_report report = sumopt_default_report();
    sumopt_error error;
    cr_assert(!sumopt_minimize(sum, &options, w, &report, &error), "%s", error.message);
    return report;
}

static int check_every_method_and_mode(double l1)
{
    const struct squares *s = squares_new(150, 24, 0.15);
    const sumopt_options objective = tight(SUMOPT_LOSS_SQUARED, l1, 2e-3, false, 1e-12);
    const struct fit best = solve(&s->sample, &s->sample.sparse, objective);
    int count = 0;
    EACH_METHOD (method)
        for (int mode = 0; mode < MODES; mode++) {
            sumopt_options options = objective;
            double *w = KEEP(double, s->sum.dimension);
            options.method = method;
            options.threads = 3;
            options.tol = 1e-7;
            options.max_epochs = is_noisy(method) ? 400 : 20000;
            set_mode(&options, mode);
            sumopt_report r = sumopt_default_report();
            if (sumopt_minimize(&s->sum, &options, w, &r, NULL))
                continue;
            count++;
            const double excess = r.objective - best.report.objective;
            cr_expect(is_noisy(method) || r.status == SUMOPT_STATUS_CONVERGED,
                      "method %d, mode %d: status %d", method, mode, r.status);
            cr_expect(excess > -1e-13 && excess <= r.gap + 1e-13 && excess < 0.02 * r.objective,
                      "method %d, mode %d", method, mode);
            cr_expect_lt(distance(w, best.w, s->sum.dimension), is_noisy(method) ? 0.5 : 1e-2);
        }
    return count;
}

/* Ten incremental methods with auto, in five modes, and three with full passes in three. */
Test(sparse_terms, every_method_and_mode_reaches_the_optimum_of_the_built_in_loss)
{
    cr_assert_eq(check_every_method_and_mode(0), 10 * 5 + 3 * 3);
    cr_assert_eq(check_every_method_and_mode(5e-3), 9 * 5 + 3 * 3);
}

/* On full supports the sparse forms of the methods are the plain ones. */
Test(sparse_terms, serial_steps_are_those_of_the_reference_path)
{
    struct squares *s = squares_new(60, 6, 1);
    s->sum.smoothness = 8;
    EACH_INCREMENTAL (method) {
        if (!method_traits(method).takes_user_sum)
            continue;
        sumopt_options options = tight(SUMOPT_LOSS_SQUARED, 0, 1e-2, false, 0);
        double w[2][6] = {{0}};
        options.method = method;
        options.max_epochs = 12;
        for (int k = 0; k < 2; k++) {
            options.mode = k ? SUMOPT_MODE_REFERENCE : SUMOPT_MODE_SERIAL;
            minimize(&s->sum, options, w[k]);
        }
        cr_expect_gt(distance(w[0], (double[6]){0}, 6), 1e-2, "method %d", method);
        cr_expect_lt(distance(w[0], w[1], 6), 1e-10, "method %d", method);
    }
}

Test(sparse_terms, a_wide_sum_takes_memory_by_its_supports_and_repeats)
{
    const struct squares *s = squares_new(400, 20000, 0.0005);
    sumopt_options options = tight(SUMOPT_LOSS_SQUARED, 0, 1e-2, false, 1e-6);
    const struct fit best = solve(&s->sample, &s->sample.sparse, options);
    double *w = KEEP(double, 2 * s->sum.dimension), *again = w + s->sum.dimension;
    options.method = SUMOPT_METHOD_SAGA;
    options.mode = SUMOPT_MODE_MINIBATCH;
    options.threads = 4;
    const sumopt_report r = minimize(&s->sum, options, w);
    minimize(&s->sum, options, again);
    cr_assert_eq(r.status, SUMOPT_STATUS_CONVERGED);
    assert_near(r.objective, best.report.objective, 1e-6 * r.objective);
    cr_assert_eq(distance(w, again, s->sum.dimension), 0);
    cr_assert_lt(r.memory, s->sum.terms * s->sum.dimension); /* an eighth of a dense table */
}

/* Term i is  (u_a v_b - (a + 1)(b + 1) / 16)^2 / 2. */
enum { SIDE = 6 };

static double product(void *context, int64_t i, const double *x, double *gradient)
{
    const int64_t a = i / SIDE, b = i % SIDE;
    const double r = x[0] * x[1] - (double)((a + 1) * (b + 1)) / 16;
    gradient[0] = r * x[1];
    gradient[1] = r * x[0];
    return r * r / 2;
}

Test(sparse_terms, a_sum_that_is_not_convex_ends_unproved_at_a_stationary_point)
{
    enum { TERMS = SIDE * SIDE, DIMENSION = 2 * SIDE };
    static const sumopt_method methods[] = {SUMOPT_METHOD_AUTO, SUMOPT_METHOD_SAGA,
                                            SUMOPT_METHOD_SVRG};
    int64_t offsets[TERMS + 1] = {0};
    int32_t support[TERMS][2];
    for (int i = 0; i < TERMS; i++) {
        offsets[i + 1] = offsets[i] + 2;
        support[i][0] = i / SIDE;
        support[i][1] = SIDE + i % SIDE;
    }
    const sumopt_sum sum = {
        sizeof sum,          TERMS,           DIMENSION,     .support_offsets = offsets,
        .support = *support, .term = product, .nonconvex = 1};
    for (int k = 0; k < COUNT_OF(methods); k++) {
        sumopt_options options = tight(SUMOPT_LOSS_SQUARED, 0, 1e-3, false, 1e-8);
        double w[DIMENSION];
        for (int j = 0; j < DIMENSION; j++)
            w[j] = 0.01;
        options.method = methods[k];
        const sumopt_report r = minimize(&sum, options, w);
        cr_assert(r.status == SUMOPT_STATUS_UNPROVED && isnan(r.gap), "status %d", r.status);
        /* The one singular value shrinks by TERMS l2, and the factors have equal norms. */
        const double singular = 91.0 / 16, shrunk = singular - TERMS * 1e-3;
        assert_near(r.objective, square(singular - shrunk) / 2 / TERMS + 1e-3 * shrunk, 1e-9);
    }
}

static void expect_refusal(sumopt_sum sum, const char *words)
{
    sumopt_error error;
    cr_assert(sumopt_minimize(&sum, NULL, KEEP(double, sum.dimension), NULL, &error));
    assert_mentions(error.message, words);
}

Test(sparse_terms, refusals_name_the_cause)
{
    struct squares *s = squares_new(20, 4, 1);
    int32_t *support = (int32_t *)s->sum.support;
    sumopt_sum sum = s->sum;
    sum.fixed_batch = 2;
    expect_refusal(sum, "fixed_batch");
    sum = s->sum;
    sum.support = NULL;
    expect_refusal(sum, "need support");
    s->error = 1;
    expect_refusal(s->sum, "gradient is wrong");
    support[9] = 0;
    expect_refusal(s->sum, "term 2 names coordinate 0 twice");
    support[9] = 4;
    expect_refusal(s->sum, "term 2 names coordinate 4");
    ((int64_t *)s->sum.support_offsets)[5] = 3;
    expect_refusal(s->sum, "fails at term 4");
}
