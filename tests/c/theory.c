/* What the papers prove. */
#include "../zipf.h"
#include "oracle.h"

static sumopt_options fixed_step(sumopt_method method, double l1, double l2, double step,
                                 int epochs)
{
    sumopt_options options = tight(SUMOPT_LOSS_SQUARED, l1, l2, false, 0);
    options.method = method;
    options.step = step;
    options.max_epochs = epochs;
    return options;
}

/* x = argmin  (a.x - y)^2 / 2 + |x - v|^2 / (2 step),  in place. */
static void prox_of_row(const double *a, double y, double step, double *v)
{
    const double residual = (a[0] * v[0] + a[1] * v[1] + a[2] * v[2] - y) /
                            (1 + step * (square(a[0]) + square(a[1]) + square(a[2])));
    for (int j = 0; j < 3; j++)
        v[j] -= step * residual * a[j];
}

Test(theory, point_saga_on_one_row_is_the_proximal_point_method)
{
    const double a[] = {1, -2, 0.5}, y = 3, step = 0.05, l2 = 0.3;
    const struct sample s = sample_from(1, 3, a, &y);
    double w[3] = {0};
    for (int k = 1; k <= 8; k++) {
        for (int j = 0; j < 3; j++)
            w[j] /= 1 + step * l2;
        prox_of_row(a, y, step / (1 + step * l2), w);
        cr_assert_lt(
            distance(train(&s.dense, fixed_step(SUMOPT_METHOD_POINT_SAGA, 0, l2, step, k)).w, w, 3),
            1e-14);
    }
}

Test(theory, prox2_saga_on_one_row_is_douglas_rachford)
{
    const double a[] = {1, -2, 0.5}, y = 3, step = 0.05, l1 = 0.4, l2 = 0.3;
    const struct sample s = sample_from(1, 3, a, &y);
    double w[3] = {0}, z[3] = {0};
    for (int k = 1; k <= 8; k++) {
        double reflected[3];
        for (int j = 0; j < 3; j++)
            reflected[j] = 2 * w[j] - z[j];
        prox_of_row(a, y, step, reflected);
        for (int j = 0; j < 3; j++) {
            z[j] += reflected[j] - w[j];
            w[j] = copysign(fmax(0, fabs(z[j]) - step * l1), z[j]) / (1 + step * l2);
        }
        cr_assert_lt(
            distance(train(&s.dense, fixed_step(SUMOPT_METHOD_PROX2_SAGA, l1, l2, step, k)).w, w,
                     3),
            1e-14);
    }
}

Test(theory, prox2_saga_without_a_penalty_is_point_saga)
{
    const struct sample s = sample_new(60, 7, 1, 0, 1);
    const struct fit point = train(&s.dense, fixed_step(SUMOPT_METHOD_POINT_SAGA, 0, 0, 0.7, 4));
    cr_assert_lt(
        distance(point.w, train(&s.dense, fixed_step(SUMOPT_METHOD_PROX2_SAGA, 0, 0, 0.7, 4)).w, 7),
        1e-13);
    cr_assert_gt(fabs(point.w[0]), 0.01);
}

/* E |w_k - w*|^2 <= (1 - mu gamma / (1 + mu gamma))^k (mu + L) / mu |w_0 - w*|^2. The theorem
 * starts the table at the gradients at w_0; labels that a model fits exactly make that hold with
 * room. */
Test(theory, point_saga_keeps_within_its_bound)
{
    enum { N = 40, D = 10, SEEDS = 40 };
    const struct sample s = sample_new(N, D, 1, 0, 2);
    const double mu = 1e-3,
                 *best = solve(&s, &s.dense, tight(SUMOPT_LOSS_SQUARED, 0, mu, false, 1e-14)).w;
    double l = 0, start = 0;
    for (int i = 0; i < N; i++) {
        double norm = mu;
        for (int j = 0; j < D; j++)
            norm += square(s.x[i * D + j]);
        l = fmax(l, norm);
        start += i < D ? square(best[i]) : 0;
    }
    const double step =
        sqrt(square(N - 1) + 4 * N * l / mu) / (2 * l * N) - (1 - 1.0 / N) / (2 * l);
    for (int epochs = 20; epochs <= 160; epochs *= 2) {
        sumopt_options options = fixed_step(SUMOPT_METHOD_POINT_SAGA, 0, mu, step, epochs);
        options.sampling = SUMOPT_SAMPLING_UNIFORM;
        double error = 0;
        for (options.seed = 0; options.seed < SEEDS; options.seed++) {
            const double *w = train(&s.dense, options).w;
            for (int j = 0; j < D; j++)
                error += square(w[j] - best[j]) / SEEDS;
        }
        const double bound =
            pow(1 - mu * step / (1 + mu * step), epochs * N) * (mu + l) / mu * start;
        cr_assert_leq(error, bound, "%g is above %g after %d epochs", error, bound, epochs);
        cr_assert(epochs < 160 || bound < 1e-4 * start, "the bound says nothing");
    }
}

/* The spectrum falls far below l2, so l2 alone sets the condition number. */
static struct sample ill_conditioned(void)
{
    enum { N = 100, D = 40 };
    struct sample s = sample_new(N, D, 1, 0, 3);
    for (int64_t i = 0; i < N; i++) {
        double *x = s.x + i * D, mean = 0, norm = 0;
        for (int j = 0; j < D; j++)
            mean += (x[j] *= pow(0.75, j)) / D;
        for (int j = 0; j < D; j++) /* a reflection, so that no scaling of the columns helps */
            norm += square(x[j] -= 2 * mean);
        for (int j = 0; j < D; j++)
            x[j] /= sqrt(norm);
    }
    sample_refresh(&s);
    return s;
}

static double cost_of_100_times_the_condition(sumopt_method method, sumopt_outer outer)
{
    const struct sample s = ill_conditioned();
    sumopt_options options = tight(SUMOPT_LOSS_SQUARED, 0, 3e-4, false, 1e-7);
    options.method = method;
    options.outer = outer;
    const double easy = (double)solve(&s, &s.dense, options).report.epochs;
    options.l2 /= 100;
    return (double)solve(&s, &s.dense, options).report.epochs / easy;
}

Test(theory, acceleration_takes_the_root_of_the_condition_number, .disabled = THINNING > 1)
{
    const double accelerated[] = {
        cost_of_100_times_the_condition(SUMOPT_METHOD_POINT_SAGA, SUMOPT_OUTER_NONE),
        cost_of_100_times_the_condition(SUMOPT_METHOD_PROX2_SAGA, SUMOPT_OUTER_NONE),
        cost_of_100_times_the_condition(SUMOPT_METHOD_SDCA, SUMOPT_OUTER_CATALYST),
        cost_of_100_times_the_condition(SUMOPT_METHOD_SAGA, SUMOPT_OUTER_CATALYST),
        cost_of_100_times_the_condition(SUMOPT_METHOD_SVRG, SUMOPT_OUTER_CATALYST),
        cost_of_100_times_the_condition(SUMOPT_METHOD_SDCA, SUMOPT_OUTER_ACCELERATED_APPA),
        cost_of_100_times_the_condition(SUMOPT_METHOD_SAGA, SUMOPT_OUTER_ACCELERATED_APPA),
        cost_of_100_times_the_condition(SUMOPT_METHOD_AGD, SUMOPT_OUTER_NONE),
        cost_of_100_times_the_condition(SUMOPT_METHOD_KATYUSHA, SUMOPT_OUTER_NONE),
        cost_of_100_times_the_condition(SUMOPT_METHOD_MIG, SUMOPT_OUTER_NONE),
        cost_of_100_times_the_condition(SUMOPT_METHOD_APCG, SUMOPT_OUTER_NONE),
        cost_of_100_times_the_condition(SUMOPT_METHOD_RPDG, SUMOPT_OUTER_NONE),
        cost_of_100_times_the_condition(SUMOPT_METHOD_MISO, SUMOPT_OUTER_CATALYST),
    };
    for (int i = 0; i < COUNT_OF(accelerated); i++)
        cr_expect_lt(accelerated[i], 18, "case %d: %g times the epochs", i, accelerated[i]);
    cr_assert_gt(cost_of_100_times_the_condition(SUMOPT_METHOD_SDCA, SUMOPT_OUTER_NONE), 50);
    cr_assert_gt(cost_of_100_times_the_condition(SUMOPT_METHOD_SAGA, SUMOPT_OUTER_NONE), 50);
    cr_assert_gt(cost_of_100_times_the_condition(SUMOPT_METHOD_MISO, SUMOPT_OUTER_NONE), 50);
}

/* Positive rows, as of text, and as many columns as rows. */
Test(theory, momentum_does_not_feed_on_the_inner_errors)
{
    enum { N = 300, D = 600 };
    struct sample s = sample_new(N, D, 0.05, 0, 4);
    for (int j = 0; j < N * D; j++)
        s.x[j] = fabs(s.x[j]);
    sample_refresh(&s);
    sumopt_options options = tight(SUMOPT_LOSS_SQUARED, 0, 1e-5, false, 1e-6);
    options.method = SUMOPT_METHOD_SDCA;
    options.outer = SUMOPT_OUTER_CATALYST;
    options.max_epochs = 1000;
    const struct fit fit = solve(&s, &s.sparse, options);
    cr_assert_lt(gap_of(&s, &options, &fit), 1e-4);
}

/* The dual objective never falls here. Without another reason to restart, it takes over 150. */
Test(theory, extrapolation_restarts_when_its_momentum_is_spent, .disabled = THINNING > 1)
{
    const sumopt_data data = zipf_generate((struct zipf){30000, 24, 2000, 1}, keep, gaussian);
    sumopt_options options = tight(SUMOPT_LOSS_HINGE, 0, 0.01 / (double)data.rows, true, 1e-4);
    options.mode = SUMOPT_MODE_SERIAL;
    options.method = SUMOPT_METHOD_SDCA;
    options.outer = SUMOPT_OUTER_EXTRAPOLATION;
    options.max_epochs = 60;
    cr_assert_eq(train(&data, options).report.status, SUMOPT_STATUS_CONVERGED);
}

/* Every row has a few frequent levels, and many that few others have. */
Test(theory, outer_auto_extrapolates_on_wide_data_under_a_weak_penalty, .disabled = THINNING > 1)
{
    enum { N = 500, D = 6000 };
    struct sample s = sample_new(N, D, 0.002, 2, 4);
    for (int j = 0; j < N * D; j++)
        s.x[j] = j % D < 20 ? (j / D + 3 * j) % 7 < 4 : s.x[j] != 0 && j % 3 == 0;
    sample_refresh(&s);
    sumopt_options options = tight(SUMOPT_LOSS_SQUARED_HINGE, 0, 1e-5, true, 1e-9);
    options.mode = SUMOPT_MODE_SERIAL;
    options.method = SUMOPT_METHOD_SDCA;
    options.outer = SUMOPT_OUTER_AUTO;
    const struct fit fit = solve(&s, &s.sparse, options);
    cr_assert_eq(fit.report.outer, SUMOPT_OUTER_EXTRAPOLATION);
    cr_assert_lt(gap_of(&s, &options, &fit), 1e-3);
    options.outer = SUMOPT_OUTER_NONE;
    options.max_epochs = 3 * fit.report.epochs;
    cr_assert_eq(train(&s.sparse, options).report.status, SUMOPT_STATUS_MAX_EPOCHS);
}

static int track_worst(void *context, const sumopt_progress *progress)
{
    double *worst = context;
    if (progress->certified && progress->epochs > 10)
        *worst = isfinite(progress->objective) ? fmax(*worst, progress->objective) : HUGE_VAL;
    return 0;
}

Test(theory, dual_appa_does_not_diverge_for_any_kappa)
{
    EACH_LOSS (loss) {
        if (!is_sampled())
            continue;
        const struct sample s = sample_new(200, 10, 1, classes_for(loss), 4);
        sumopt_options options = tight(loss, 0, 0, false, 0);
        double worst = 0;
        options.method = SUMOPT_METHOD_SDCA;
        options.outer = SUMOPT_OUTER_DUAL_APPA;
        options.max_epochs = 100;
        options.check_every = 1;
        options.progress = track_worst;
        options.context = &worst;
        options.kappa = 1e30;
        const double optimum = oracle_bounds(&s, &options, (sumopt_penalty){0}, NULL).high;
        const double start = train(&s.dense, options).report.objective;
        for (int exponent = -8; exponent <= 8; exponent++) {
            /* Each loss takes the hardest kappa, and every third of the others. */
            if (exponent > -8 && (exponent + 9 + (int)loss) % 3)
                continue;
            options.kappa = pow(10, exponent);
            const sumopt_report r = train(&s.dense, options).report;
            cr_assert_eq(r.status, SUMOPT_STATUS_MAX_EPOCHS);
            const bool is_natural = exponent >= -3 && exponent <= -1; /* near L/n */
            cr_assert_lt(r.objective,
                         is_natural              ? 1.01 * optimum
                         : classes_for(loss) > 2 ? 1.1 * start
                                                 : start,
                         "loss %d, kappa 1e%d: %g", loss, exponent, r.objective / start);
            cr_assert_lt(worst, 4 * start, "loss %d, kappa 1e%d: %g", loss, exponent,
                         worst / start);
        }
    }
}

/* A warm start at the origin skips the subset. */
Test(theory, newton_starts_from_a_subset_unless_that_misleads)
{
    enum { ROWS = 20000, FEATURES = 8 };
    static const double zeros[FEATURES];
    struct sample s = sample_new(ROWS, FEATURES, 1, COUNT_LABELS, 1);
    sumopt_model *origin;
    cr_assert(
        !sumopt_model_create(SUMOPT_LOSS_POISSON, 0, NULL, FEATURES, zeros, NULL, &origin, NULL));
    for (int has_outlier = 0; has_outlier < 2; has_outlier++) {
        for (int j = 0; has_outlier && j < FEATURES;
             j++) /* its loss overflows at the true weights */
            s.x[j] *= s.y[0] > 1 ? 1000 : -1000;
        s.y[0] *= !has_outlier;
        sumopt_options options = tight(SUMOPT_LOSS_POISSON, 0, 1e-6, false, 1e-8);
        options.method = SUMOPT_METHOD_NEWTON;
        const struct fit fit = solve(&s, &s.dense, options);
        options.warm_start = origin;
        const struct fit plain = solve(&s, &s.dense, options);
        assert_near(objective_of(&s, &options, &fit), objective_of(&s, &options, &plain), 1e-8);
        cr_expect_leq(fit.report.epochs, plain.report.epochs + (has_outlier ? 1 : -1));
    }
    sumopt_model_free(origin);
}
