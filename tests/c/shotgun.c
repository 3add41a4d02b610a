/* Coordinate descent on several workers. */
#include "../zipf.h"
#include "quadratic/quadratic.h"
#include "support.h"

static sumopt_options newton(sumopt_loss loss, double l1, bool intercept)
{
    sumopt_options options = tight(loss, l1, 0, intercept, 1e-8);
    options.method = SUMOPT_METHOD_NEWTON;
    options.mode = SUMOPT_MODE_SERIAL;
    return options;
}

/* L-BFGS, which is the other parallel way, takes several times the passes. */
static void expect_like_serial(const sumopt_data *data, const struct fit *serial, struct fit fit,
                               double factor)
{
    const sumopt_report r = fit.report;
    cr_assert_eq(r.status, SUMOPT_STATUS_CONVERGED);
    assert_near(r.objective, serial->report.objective, 1e-8 * serial->report.objective);
    cr_assert_gt(distance(fit.w, serial->w, data->features), 0, "one worker took the sweeps");
    cr_expect_leq(r.epochs, factor * serial->report.epochs, "%d threads: %d for %d", r.threads,
                  (int)r.epochs, (int)serial->report.epochs);
}

static void expect_serial_passes(const sumopt_data *data, sumopt_options options, double factor)
{
    const struct fit serial = train(data, options);
    options.mode = SUMOPT_MODE_MINIBATCH;
    for (options.threads = 3; options.threads < 10; options.threads += 5) {
        const struct fit fit = train(data, options), again = train(data, options);
        cr_assert_eq(distance(fit.w, again.w, data->features), 0);
        expect_like_serial(data, &serial, fit, factor);
    }
}

Test(shotgun, sparse_columns_keep_the_serial_passes, .disabled = THINNING > 1)
{
    const struct sample s = sample_new(8000, 2200, 0.03, 2, 1);
    sumopt_options options = newton(SUMOPT_LOSS_LOGISTIC, 2e-4, true);
    expect_serial_passes(&s.sparse, options, 1.5);
    options.mode = SUMOPT_MODE_MINIBATCH;
    options.threads = 4;
    solve(&s, &s.sparse, options);
}

Test(shotgun, bounds_and_weights_reach_the_serial_optimum)
{
    sumopt_data data = zipf_generate((struct zipf){20000, 30, 100, 1}, keep, gaussian);
    double *weights = KEEP(double, data.rows);
    for (int64_t row = 500; row < data.rows - 500; row++)
        weights[row] = (double)(row % 3);
    data.weights = weights;
    sumopt_options options = newton(SUMOPT_LOSS_SQUARED, 2e-4, true);
    options.lower = -0.1;
    options.upper = 0.2;
    expect_serial_passes(&data, options, 2);
}

/* Each worker's piece of most columns is empty. */
Test(shotgun, many_workers_keep_the_passes_on_wide_data, .disabled = THINNING > 1)
{
    const sumopt_data data = zipf_generate((struct zipf){40000, 20, 1500, 1}, keep, gaussian);
    sumopt_options options = newton(SUMOPT_LOSS_LOGISTIC, 5e-5, true);
    const struct fit serial = train(&data, options);
    options.mode = SUMOPT_MODE_MINIBATCH;
    options.threads = 24;
    expect_like_serial(&data, &serial, train(&data, options), 2);
}

/* Equal columns in one bundle would overshoot as many times. */
Test(shotgun, copies_of_a_column_do_not_overshoot, .disabled = THINNING > 1)
{
    const sumopt_data data = zipf_generate((struct zipf){5000, 2, 20, 100}, keep, gaussian);
    sumopt_options options = newton(SUMOPT_LOSS_LOGISTIC, 1e-4, true);
    expect_serial_passes(&data, options, 5);
}

/* `solve` recomputes the objective and the gap. */
Test(shotgun, dense_columns_groups_and_classes_reach_the_optimum_in_bundles,
     .disabled = THINNING > 1)
{
    for (int i = 0; i < 6; i++) {
        const sumopt_loss loss = i % 3 == 2 ? SUMOPT_LOSS_MULTINOMIAL : SUMOPT_LOSS_LOGISTIC;
        const struct sample s =
            sample_new(1200, i % 3 == 2 ? 800 : 2200, i < 3 ? 1 : 0.1, classes_for(loss), 1);
        sumopt_options options = newton(loss, 3e-4, i != 3);
        int32_t *groups = KEEP(int32_t, s.features);
        for (int j = 0; j < s.features; j++)
            groups[j] = j / 5;
        options.groups = i % 3 == 1 || i == 5 ? groups : NULL;
        const sumopt_data *data = i < 3 ? &s.dense : &s.sparse;
        const struct fit serial = solve(&s, data, options);
        options.mode = SUMOPT_MODE_MINIBATCH;
        options.threads = 5;
        expect_like_serial(data, &serial, solve(&s, data, options), 2);
    }
}

/* Each piece of a column has an offset and a slope. */
Test(shotgun, short_columns_are_not_cut_for_every_worker)
{
    const sumopt_data data = zipf_generate((struct zipf){20000, 20, 1500, 1}, keep, gaussian);
    sumopt_options options = newton(SUMOPT_LOSS_LOGISTIC, 2e-4, true);
    options.mode = SUMOPT_MODE_MINIBATCH;
    struct matrix matrix = {.rows = data_view(&data)};
    struct problem p = {.n = data.rows, .parameters = {.outputs = 1}};
    problem_set_matrix(&p, &matrix);
    int64_t bytes[2];
    for (int i = 0; i < 2; i++) {
        struct workers workers;
        struct pool pool = {0};
        options.threads = 8 << 3 * i;
        cr_assert(workers_open(&workers, &options, NULL, 0));
        struct quadratic q = {&workers, &p, .columns = &(struct rows){.count = data.features}};
        cr_assert(shotgun_init(&q, false, &pool));
        bytes[i] = pool_bytes(&pool);
        pool_clear(&pool);
        workers_close(&workers);
    }
    cr_assert_eq(bytes[1], bytes[0]);
}

Test(shotgun, ranges_of_rows_transpose_into_shared_arrays)
{
    enum { PARTS = 3 };
    const struct sample s = sample_new(3000, 40, 0.2, 2, 1);
    const struct rows rows = data_view(&s.sparse);
    struct transposed into = {SPARSE_F64, KEEP(double, rows_values(&rows)),
                              KEEP(int32_t, rows_values(&rows))};
    struct rows pieces[PARTS];
    for (int part = PARTS - 1; part >= 0; part--) {
        into.offsets = KEEP(int64_t, s.features + 2);
        pieces[part] = transpose_rows(&rows, range_part(s.rows, part, PARTS), into);
    }
    double *x = KEEP(double, s.rows *s.features);
    for (const struct rows *piece = pieces; piece < pieces + PARTS; piece++)
        for (int64_t j = 0; j < s.features; j++) {
            const struct row column = rows_get(piece, j);
            for (int64_t k = 0; k < column.count; k++)
                x[column.indices[k] * (int64_t)s.features + j] += row_value(column, k);
        }
    cr_assert_eq(distance(x, s.x, s.rows * s.features), 0);
}
