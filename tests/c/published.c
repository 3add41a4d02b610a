/* MISO, Katyusha, MiG, APCG, RPDG and Kaczmarz, against the forms that their papers give. */
#include "support.h"

/* Least squares on two rows, so that every order of a few epochs can be tried. */
enum { N = 2, D = 3, EPOCHS = 6, STEPS = N * EPOCHS };
static const double A[N][D] = {{1, -2, 0.5}, {0.5, 1, 2}}, Y[N] = {3, -1};
static const double L1 = 0.2, MU = 0.05, NORM = 5.25; /* squared, of both rows */

static double dot(const double *a, const double *x)
{
    return a[0] * x[0] + a[1] * x[1] + a[2] * x[2];
}

static double shrink(double x, double threshold)
{
    return copysign(fmax(0, fabs(x) - threshold), x);
}

static double prox(double x, double step)
{
    return shrink(x, step * L1) / (1 + step * MU);
}

static double mean_at(const double *g, int j)
{
    return (g[0] * A[0][j] + g[1] * A[1][j]) / N;
}

static void primal_of(const double *g, double *w)
{
    for (int j = 0; j < D; j++)
        w[j] = shrink(-mean_at(g, j), L1) / MU;
}

/* Visits the rows in `order`, and leaves the model in w, which starts as 0. */
typedef void rule(const int *order, double *w);

static void miso(const int *order, double *w)
{
    const double delta = fmin(1, MU * N / (2 * NORM));
    double g[N] = {0};
    for (int t = 0; t < STEPS; t++) {
        const int i = order[t];
        g[i] = (1 - delta) * g[i] + delta * (dot(A[i], w) - Y[i]);
        primal_of(g, w);
    }
}

/* Algorithm 2 of the paper, on  f(x) = h*(-mean) + |x|^2 / (2n)  and  Psi_i(x) = y_i x / n. */
static void apcg(const int *order, double *w)
{
    const double l = NORM / (MU * N) + 1, alpha = sqrt(1 / l) / N;
    double x[N] = {0}, y[N], z[N] = {0};
    for (int t = 0; t < STEPS; t++) {
        for (int i = 0; i < N; i++)
            y[i] = (x[i] + alpha * z[i]) / (1 + alpha);
        primal_of(y, w);
        for (int i = 0; i < N; i++) {
            const double slope = i == order[t] ? y[i] - dot(A[i], w) + Y[i] : 0;
            const double next = (1 - alpha) * z[i] + alpha * y[i] - slope / (N * alpha * l);
            x[i] = y[i] + N * alpha * (next - z[i]) + N * square(alpha) * (z[i] - y[i]);
            z[i] = next;
        }
    }
    primal_of(x, w);
}

static void rpdg(const int *order, double *w)
{
    const double root = sqrt(square(N - 1) + 4 * N * 4 * (NORM + MU) / MU);
    const double tau = (root - (N - 1)) / (2 * N), eta = MU * (root + N - 1) / 2;
    const double alpha = 1 - 2 / (N + 1 + root);
    double points[N][D] = {0}, g[N] = {-Y[0], -Y[1]}, before[D] = {0};
    for (int t = 0; t < STEPS; t++) {
        const int i = order[t];
        for (int j = 0; j < D; j++)
            points[i][j] = (w[j] + alpha * (w[j] - before[j]) + tau * points[i][j]) / (1 + tau);
        const double gradient = dot(A[i], points[i]) - Y[i];
        g[i] += N * (gradient - g[i]);
        for (int j = 0; j < D; j++)
            w[j] = prox((before[j] = w[j]) - mean_at(g, j) / eta, 1 / eta);
        g[i] = gradient;
    }
}

/* Six epochs are two inner loops and their snapshots. The second has the papers' 2 / (s + 4). */
static void couple(bool is_katyusha, const int *order, double *w)
{
    double x[D], y[D] = {0}, z[D] = {0};
    for (int loop = 0; loop < 2; loop++) {
        const double theta = 2.0 / (loop + 4), step = 1 / (3 * theta * (NORM + MU));
        const double g[N] = {dot(A[0], w) - Y[0], dot(A[1], w) - Y[1]};
        double sum[D] = {0}, total = 0;
        for (int t = 0; t < 2 * N; t++) {
            const int i = *order++;
            const double weight = pow(1 + step * MU, t);
            for (int j = 0; j < D; j++)
                x[j] = theta * z[j] +
                       (is_katyusha ? w[j] / 2 + (0.5 - theta) * y[j] : (1 - theta) * w[j]);
            const double change = dot(A[i], x) - Y[i] - g[i];
            for (int j = 0; j < D; j++) {
                const double next = prox(z[j] - step * (change * A[i][j] + mean_at(g, j)), step);
                y[j] = x[j] + theta * (next - z[j]);
                z[j] = next;
                sum[j] += weight * y[j]; /* under MiG, y is theta z + (1 - theta) w */
            }
            total += weight;
        }
        for (int j = 0; j < D; j++)
            w[j] = sum[j] / total;
    }
}

static void katyusha(const int *order, double *w)
{
    couple(true, order, w);
}

static void mig(const int *order, double *w)
{
    couple(false, order, w);
}

static void kaczmarz(const int *order, double *w)
{
    for (int t = 0; t < STEPS; t++) {
        const double residual = Y[order[t]] - dot(A[order[t]], w);
        for (int j = 0; j < D; j++)
            w[j] += residual * A[order[t]][j] / NORM;
    }
}

static void check_rule(sumopt_method method, rule *follow)
{
    const struct sample s = sample_from(N, D, A[0], Y);
    const bool is_penalized = method != SUMOPT_METHOD_KACZMARZ;
    sumopt_options options =
        tight(SUMOPT_LOSS_SQUARED, is_penalized * L1, is_penalized * MU, false, 0);
    options.method = method;
    options.max_epochs = EPOCHS;
    for (int i = 0; i < 4; i++) {
        options.mode = i / 2 ? SUMOPT_MODE_REFERENCE : SUMOPT_MODE_SERIAL;
        const double *found = train(i % 2 ? &s.sparse : &s.dense, options).w;
        double nearest = HUGE_VAL;
        for (int swaps = 0; swaps < 1 << EPOCHS; swaps++) {
            int order[STEPS];
            double w[D] = {0};
            for (int t = 0; t < STEPS; t++)
                order[t] = t % N ^ (swaps >> t / N & 1);
            follow(order, w);
            nearest = fmin(nearest, distance(w, found, D));
        }
        cr_expect_lt(nearest, 1e-12, "method %d, case %d: %g apart", method, i, nearest);
    }
}

Test(published, each_method_follows_its_paper)
{
    check_rule(SUMOPT_METHOD_MISO, miso);
    check_rule(SUMOPT_METHOD_APCG, apcg);
    check_rule(SUMOPT_METHOD_RPDG, rpdg);
    check_rule(SUMOPT_METHOD_KATYUSHA, katyusha);
    check_rule(SUMOPT_METHOD_MIG, mig);
    check_rule(SUMOPT_METHOD_KACZMARZ, kaczmarz);
}

Test(published, averaged_snapshots_have_the_zeros_of_the_lasso)
{
    const struct sample s = sample_new(200, 30, 0.3, 0, 1);
    sumopt_options options = tight(SUMOPT_LOSS_SQUARED, 0.03, 0, true, 1e-10);
    const double *best = solve(&s, &s.dense, options).w;
    int zeros = 0;
    for (int i = 0; i < 4; i++) {
        options.method = i / 2 ? SUMOPT_METHOD_MIG : SUMOPT_METHOD_KATYUSHA;
        const double *w = solve(&s, i % 2 ? &s.sparse : &s.dense, options).w;
        for (int j = 0; j < s.features; zeros += w[j++] == 0)
            cr_assert_eq(w[j] == 0, best[j] == 0, "case %d, weight %d is %g", i, j, w[j]);
    }
    cr_assert(zeros > 4 * 5 && zeros < 4 * 25);
}

/* ---- Kaczmarz ---- */

/* The labels of w_j = cos j and an intercept of 2 or 0. One row is empty. */
static struct sample equations(int rows, int features, bool has_intercept)
{
    struct sample s = sample_new(rows, features, 0.3, 0, 5);
    zero_doubles(s.x, features);
    for (int64_t i = 0; i < rows; i++) {
        s.y[i] = 2 * has_intercept;
        for (int j = 0; j < features; j++)
            s.y[i] += s.x[i * features + j] * cos(j);
    }
    sample_weigh(&s);
    return s;
}

static sumopt_options projections(bool has_intercept)
{
    sumopt_options options = tight(SUMOPT_LOSS_SQUARED, 0, 0, has_intercept, 1e-4);
    options.method = SUMOPT_METHOD_KACZMARZ;
    return options;
}

Test(published, kaczmarz_solves_a_consistent_system_in_every_mode)
{
    enum { FEATURES = 20 };
    for (int i = 0; i < 4 * 5 * 3; i++) {
        const bool has_intercept = i & 1;
        const int mode = i / 4 % 5;
        const struct sample s = equations(150, FEATURES, has_intercept);
        sumopt_options options = projections(has_intercept);
        options.mode = mode ? (sumopt_mode)mode : SUMOPT_MODE_MINIBATCH;
        options.local_steps = mode > 0;
        options.threads = i < 20 ? 2 : 5;
        options.sampling = i < 20            ? SUMOPT_SAMPLING_AUTO
                           : i < 40 || !mode ? SUMOPT_SAMPLING_UNIFORM
                                             : SUMOPT_SAMPLING_IMPORTANCE;
        if (!is_sampled())
            continue;
        const struct fit fit = train(i & 2 ? &s.sparse : &s.dense, options);
        cr_assert(fit.report.status == SUMOPT_STATUS_CONVERGED && !fit.report.inconsistent,
                  "case %d", i);
        cr_assert_lt(objective_of(&s, &options, &fit), 1e-15);
        for (int j = 0; j < FEATURES; j++)
            assert_near(fit.w[j], cos(j), 1e-6);
        assert_near(fit.b[0], 2.0 * has_intercept, 1e-6);
    }
}

Test(published, kaczmarz_finds_the_shortest_solution_of_a_wide_system)
{
    const struct sample s = sample_from(2, 3, (double[]){1, 20, 0, 1, 0, 1}, (double[]){21, 2});
    /* w = A' c,  where  A A' c = y. */
    const double c[] = {40.0 / 801, 781.0 / 801}, shortest[] = {c[0] + c[1], 20 * c[0], c[1]};
    cr_assert_lt(distance(train(&s.dense, projections(false)).w, shortest, 3), 1e-6);
}

Test(published, kaczmarz_says_that_a_system_is_inconsistent)
{
    for (int i = 0; i < 4; i++) {
        struct sample s = equations(150, 20, true);
        s.y[7] += i / 2 ? 1 : 1e-4;
        const sumopt_report r = train(i % 2 ? &s.sparse : &s.dense, projections(true)).report;
        cr_assert(r.status == SUMOPT_STATUS_STALLED && r.inconsistent && r.epochs < 500);
        cr_assert_gt(r.objective - r.gap, 0);
        /* For the other methods that is ordinary least squares. */
        cr_assert(
            !train(&s.dense, tight(SUMOPT_LOSS_SQUARED, 0, 0, true, 1e-4)).report.inconsistent);
    }
    const struct sample s = equations(150, 20, true);
    sumopt_options options = projections(true);
    options.max_epochs = 1;
    const sumopt_report r = train(&s.dense, options).report;
    cr_assert(r.status == SUMOPT_STATUS_MAX_EPOCHS && !r.inconsistent, "unfinished is no proof");
}

Test(published, what_cannot_work_is_refused_by_name)
{
    static const struct {
        sumopt_options options;
        const char *message;
    } cases[] = {
        {{.method = SUMOPT_METHOD_KACZMARZ}, "kaczmarz solves linear equations: use loss squared"},
        {{.method = SUMOPT_METHOD_KACZMARZ, .loss = SUMOPT_LOSS_SQUARED, .l2 = 1}, "use l2 = 0"},
        {{.method = SUMOPT_METHOD_KACZMARZ, .loss = SUMOPT_LOSS_SQUARED, .l1 = 1}, "no penalty"},
        {{.method = SUMOPT_METHOD_MISO}, "miso alone needs l2 > 0"},
        {{.method = SUMOPT_METHOD_APCG}, "apcg alone needs l2 > 0: add outer dual-appa"},
        {{.method = SUMOPT_METHOD_APCG, .loss = SUMOPT_LOSS_HINGE}, "apcg needs a smooth loss"},
        {{.method = SUMOPT_METHOD_RPDG, .sampling = SUMOPT_SAMPLING_CYCLIC}, "rpdg is unstable"},
        {{.method = SUMOPT_METHOD_MIG, .outer = SUMOPT_OUTER_CATALYST}, "mig has momentum"},
        {{.method = SUMOPT_METHOD_KATYUSHA, .random_inner_length = 1}, "katyusha averages"},
    };
    for (int i = 0; i < COUNT_OF(cases); i++) {
        const sumopt_options *given = &cases[i].options;
        sumopt_options options = tight(given->loss, given->l1, given->l2, true, 1e-4);
        sumopt_error error;
        options.method = given->method;
        options.outer = given->outer;
        options.sampling = given->sampling;
        options.random_inner_length = given->random_inner_length;
        cr_assert_eq(sumopt_check_options(&options, &error), SUMOPT_ERROR_OPTION);
        assert_mentions(error.message, cases[i].message);
    }
}
