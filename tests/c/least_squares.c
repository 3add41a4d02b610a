/* The solvers that work from products of the columns or rows, and the factor that they keep. */
#include "oracle.h"
#include "parallel/cholesky.h"

Test(least_squares, a_factor_follows_rows_that_enter_and_leave)
{
    enum { SIZE = 90, FIRST = 40, STRIDE = 96 };
    uint64_t random = 1;
    double *a = KEEP(double, SIZE *SIZE), x[SIZE], b[SIZE];
    int32_t listed[SIZE];
    for (int i = 0; i < SIZE; i++) {
        listed[i] = i;
        for (int j = 0; j <= i; j++)
            a[i * SIZE + j] = a[j * SIZE + i] = gaussian(&random) + 25 * (i == j);
    }
    struct workers workers;
    cr_assert(workers_open(&workers, &(sumopt_options){0}, NULL, 1));
    struct cholesky l = {KEEP(double, CHOLESKY_DOUBLES(STRIDE)), FIRST, STRIDE};
    cholesky_load(&workers, l, 0, a, SIZE, listed);
    cholesky_factor(&workers, l);
    l.count = SIZE;
    cholesky_load(&workers, l, FIRST, a, SIZE, listed);
    cholesky_extend(&workers, l, FIRST);
    for (int row = SIZE - 1; row >= 0; row -= 8) {
        cholesky_remove(&l, row);
        memmove(listed + row, listed + row + 1, (size_t)(l.count - row) * sizeof *listed);
    }
    for (int i = 0; i < l.count; i++)
        x[i] = b[i] = gaussian(&random);
    cholesky_solve(&workers.kernels, l, x);
    for (int i = 0; i < l.count; i++) {
        for (int j = 0; j < l.count; j++)
            b[i] -= a[listed[i] * SIZE + listed[j]] * x[j];
        assert_near(b[i], 0, 1e-12);
    }
    workers_close(&workers);
}

Test(least_squares, lasso_paths_are_certified_at_every_point)
{
    enum { POINTS = 25 };
    static const struct {
        int rows, features;
        double density;
    } shapes[] = {{400, 40, 1}, {50, 700, 1}, {120, 1500, 0.05}};
    for (int i = 0; i < 2 * COUNT_OF(shapes); i++) {
        struct sample s =
            sample_new(shapes[i / 2].rows, shapes[i / 2].features, shapes[i / 2].density, 0, 3);
        sample_weigh(&s);
        sumopt_options o = tight(SUMOPT_LOSS_SQUARED, 1, 0, true, 1e-7);
        o.mode = i % 2 ? SUMOPT_MODE_AUTO : SUMOPT_MODE_MINIBATCH;
        o.threads = 3;
        o.method = i % 2 ? SUMOPT_METHOD_AUTO : i < 4 ? SUMOPT_METHOD_GRAM : SUMOPT_METHOD_NEWTON;
        const sumopt_data *data = shapes[i / 2].density < 1 ? &s.sparse : &s.dense;
        sumopt_penalty penalties[POINTS];
        sumopt_model *models[POINTS];
        sumopt_report reports[POINTS] = {sumopt_default_report()};
        cr_assert(!sumopt_penalty_grid(data, &o, POINTS, 0.02, penalties, NULL));
        cr_assert(!sumopt_path(data, &o, POINTS, penalties, models, reports, NULL));
        for (int point = 0; point < POINTS; point++) {
            const struct fit fit = fit_of(models[point], reports[point]);
            cr_assert_eq(fit.report.status, SUMOPT_STATUS_CONVERGED, "case %d, point %d", i, point);
            assert_near(fit.report.objective, objective_of(&s, &o, &fit), 1e-10);
            if (point % 8 == 0)
                cr_assert_leq(oracle_gap(&s, &o, &fit), 1e-6 * fit.report.objective);
        }
    }
}

/* The products lose a fit this close, so the proof must go back to the rows. */
Test(least_squares, a_nearly_exact_fit_is_not_proved_from_rounded_products)
{
    struct sample s = sample_new(200, 5, 1, 0, 1);
    for (int64_t i = 0; i < s.rows; i++)
        s.y[i] = 1e-7 * s.y[i] + s.x[5 * i] - 2 * s.x[5 * i + 3];
    sumopt_options o = tight(SUMOPT_LOSS_SQUARED, 0, 1e-16, true, 1e-4);
    o.method = SUMOPT_METHOD_GRAM;
    const struct fit fit = train(&s.dense, o);
    assert_near(fit.report.objective, objective_of(&s, &o, &fit), 1e-6 * fit.report.objective);
    cr_assert_leq(fit.report.objective - fit.report.gap,
                  oracle_bounds(&s, &o, (sumopt_penalty){0, o.l2}, NULL).high * (1 + 1e-6));
}

Test(least_squares, wide_ridge_takes_the_rows_products)
{
    for (int is_sparse = 0; is_sparse < 2; is_sparse++) {
        struct sample s = sample_new(45, 1000, is_sparse ? 0.2 : 1, 0, 1);
        sample_weigh(&s);
        const sumopt_options o = tight(SUMOPT_LOSS_SQUARED, 0, 1e-6, true, 1e-10);
        const struct fit fit = solve(&s, is_sparse ? &s.sparse : &s.dense, o);
        cr_assert_eq(fit.report.method, SUMOPT_METHOD_KERNEL);
        cr_assert_lt(gap_of(&s, &o, &fit), 1e-10 * fit.report.objective);
    }
}

Test(least_squares, several_targets_give_the_models_of_each_alone)
{
    enum { ROWS = 60, TARGETS = 35 };
    for (int i = 0; i < 6; i++) {
        struct sample s = sample_new(ROWS, i % 2 ? 300 : 12, 1, 0, 1);
        sample_weigh(&s);
        const sumopt_options o =
            tight(i < 4 ? SUMOPT_LOSS_SQUARED : SUMOPT_LOSS_HUBER, 0, 0, true, 1e-9);
        double *labels = KEEP(double, ROWS *TARGETS);
        sumopt_penalty penalties[TARGETS];
        uint64_t random = 1;
        for (int at = 0; at < ROWS * TARGETS; at++) {
            labels[at] = s.y[at % ROWS] + gaussian(&random) + (at / ROWS == 3 ? 1e5 : 0);
            penalties[at / ROWS] =
                (sumopt_penalty){i / 2 == 1 ? 0.01 : 0, at < 20 * ROWS ? 0.01 : 0.1};
        }
        sumopt_data data = s.dense;
        data.labels = labels;
        sumopt_model *models[TARGETS];
        sumopt_report reports[TARGETS] = {sumopt_default_report()};
        cr_assert(!sumopt_train_targets(&data, &o, TARGETS, penalties, models, reports, NULL));
        for (int k = 0; k < TARGETS; k++) {
            const struct fit fit = fit_of(models[k], reports[k]);
            s.y = labels + (ptrdiff_t)k * ROWS;
            cr_assert(fit.report.status == SUMOPT_STATUS_CONVERGED &&
                      fit.report.l2 == penalties[k].l2);
            assert_near(fit.report.objective, objective_of(&s, &o, &fit), 1e-9);
            cr_assert_lt(gap_of(&s, &o, &fit), 1e-7, "case %d, target %d", i, k);
        }
    }
}

static double *uneven_factors(int count)
{
    double *factors = KEEP(double, count);
    for (int j = 0; j < count; j++)
        factors[j] = 0.8 + 0.1 * (j % 5);
    return factors;
}

/* Each set has other columns, and their factors must move with them. */
Test(least_squares, a_working_set_keeps_the_factors_of_its_columns)
{
    enum { FEATURES = 1200 };
    struct sample s = sample_new(150, FEATURES, 1, 0, 2);
    sample_weigh(&s);
    for (int threads = 1; threads <= 3; threads += 2) {
        sumopt_options o = tight(SUMOPT_LOSS_SQUARED, 2e-4, 0, true, 1e-8);
        o.penalty_factors = uneven_factors(FEATURES);
        o.threads = threads;
        const struct fit fit = solve(&s, &s.dense, o);
        cr_assert_eq(fit.report.method, SUMOPT_METHOD_GRAM);
        cr_assert_leq(oracle_gap(&s, &o, &fit), 1e-6 * fit.report.objective);
    }
}

/* With the right products the preconditioner is exact, and a step takes only a few passes. */
Test(least_squares, interior_steps_share_the_rows_products)
{
    enum { FEATURES = 500 };
    for (int classes = 2; classes <= 3; classes++) {
        struct sample s = sample_new(30, FEATURES, 1, classes, 2);
        sample_weigh(&s);
        sumopt_options o = tight(classes == 2 ? SUMOPT_LOSS_LOGISTIC : SUMOPT_LOSS_MULTINOMIAL, 0,
                                 1e-5, true, 1e-10);
        o.penalty_factors = uneven_factors(FEATURES);
        o.method = SUMOPT_METHOD_INTERIOR_POINT;
        const struct fit fit = solve(&s, &s.dense, o);
        cr_assert_lt(gap_of(&s, &o, &fit), 1e-6 * fit.report.objective);
        cr_assert_lt(fit.report.epochs, 100);
    }
}

/* Dense columns are rounded to floats and move a group at a time; sparse ones do neither. */
Test(least_squares, groups_of_dense_columns_give_the_model_of_sparse_ones)
{
    enum { FEATURES = 2400 };
    struct sample s = sample_new(60, FEATURES, 0.2, 0, 2);
    int32_t *groups = KEEP(int32_t, FEATURES);
    for (int j = 0; j < FEATURES; j++)
        groups[j] = j < 300 ? 0 : 1 + j % 300;
    sumopt_options o = tight(SUMOPT_LOSS_SQUARED, 1e-3, 1e-3, true, 1e-12);
    o.groups = groups;
    o.method = SUMOPT_METHOD_NEWTON;
    const struct fit dense = solve(&s, &s.dense, o), sparse = solve(&s, &s.sparse, o);
    int used = 0;
    for (int j = 0; j < FEATURES; j++) {
        cr_assert_eq(dense.w[j] == 0, sparse.w[j] == 0);
        used += dense.w[j] != 0;
    }
    cr_assert(used > 30 && used < FEATURES, "%d used", used);
    cr_assert_lt(distance(dense.w, sparse.w, FEATURES), 1e-4);
}

/* Equal terms round the same way, so their errors add up and do not cancel. */
Test(least_squares, the_bound_on_the_products_errors_holds_for_one_hot_columns)
{
    enum { ROWS = 300000, LEVELS = 40 };
    sumopt_data data = sumopt_default_data();
    int64_t *offsets = KEEP(int64_t, ROWS + 1);
    int32_t *indices = KEEP(int32_t, ROWS);
    double *values = KEEP(double, ROWS), *y = KEEP(double, ROWS);
    for (int i = 0; i < ROWS; i++) {
        offsets[i + 1] = i + 1;
        indices[i] = i < LEVELS ? i : 0;
        values[i] = 1;
        y[i] = 3 + i % 2;
    }
    data = (sumopt_data){sizeof data, ROWS, LEVELS, values, indices, offsets, .labels = y};
    sumopt_options options = tight(SUMOPT_LOSS_SQUARED, 0, 1e-3, false, 1e-6);
    options.method = SUMOPT_METHOD_GRAM;
    const struct fit fit = train(&data, options);
    long double optimum = 0, sums[LEVELS] = {0}, counts[LEVELS] = {0};
    for (int i = 0; i < ROWS; i++) {
        optimum += square(y[i]) / 2;
        sums[indices[i]] += y[i];
        counts[indices[i]]++;
    }
    for (int j = 0; j < LEVELS; j++)
        optimum -= sums[j] * sums[j] / (counts[j] + options.l2 * ROWS) / 2;
    cr_assert_eq(fit.report.status, SUMOPT_STATUS_CONVERGED);
    assert_near(fit.report.objective, (double)(optimum / ROWS), fit.report.gap);
}
