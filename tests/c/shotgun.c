/* Coordinate descent on several workers. */
#include "../zipf.h"
#include "matrix/matrix.h"
#include "support.h"

static sumopt_options newton(sumopt_loss loss, double l1, bool intercept)
{
    sumopt_options options = tight(loss, l1, 0, intercept, 1e-8);
    options.method = SUMOPT_METHOD_NEWTON;
    options.mode = SUMOPT_MODE_SERIAL;
    return options;
}

/* Conjugate gradients, which are the other parallel way, take several times the passes. */
static void expect_serial_passes(const sumopt_data *data, sumopt_options options, double factor)
{
    const struct fit serial = train(data, options);
    options.mode = SUMOPT_MODE_MINIBATCH;
    for (options.threads = 3; options.threads < 10; options.threads += 5) {
        const struct fit fit = train(data, options), again = train(data, options);
        cr_assert_eq(fit.report.status, SUMOPT_STATUS_CONVERGED);
        assert_near(fit.report.objective, serial.report.objective, 1e-8 * serial.report.objective);
        cr_assert_eq(distance(fit.w, again.w, data->features), 0);
        cr_assert_gt(distance(fit.w, serial.w, data->features), 0, "one worker took the sweeps");
        cr_expect_leq(fit.report.epochs, factor * serial.report.epochs, "%d threads: %d for %d",
                      options.threads, (int)fit.report.epochs, (int)serial.report.epochs);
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
    const sumopt_report serial = train(&data, options).report;
    options.mode = SUMOPT_MODE_MINIBATCH;
    options.threads = 24;
    const sumopt_report r = train(&data, options).report;
    assert_near(r.objective, serial.objective, 1e-8 * serial.objective);
    cr_expect_leq(r.epochs, 2 * serial.epochs, "%d for %d", (int)r.epochs, (int)serial.epochs);
}

/* Equal columns in one bundle would overshoot as many times. */
Test(shotgun, copies_of_a_column_do_not_overshoot, .disabled = THINNING > 1)
{
    const sumopt_data data = zipf_generate((struct zipf){5000, 2, 20, 100}, keep, gaussian);
    sumopt_options options = newton(SUMOPT_LOSS_LOGISTIC, 1e-4, true);
    expect_serial_passes(&data, options, 5);
}

Test(shotgun, the_transpose_is_the_same_on_any_workers)
{
    const struct sample s = sample_new(3000, 40, 0.2, 2, 1);
    const struct matrix matrix = {.rows = {SPARSE_F64, s.rows, s.features, s.sparse.values,
                                           s.sparse.indices, s.sparse.offsets}};
    for (int threads = 1; threads < 8; threads += 3) {
        struct workers workers;
        struct rows columns;
        cr_assert(workers_open(&workers,
                               &(sumopt_options){.mode = SUMOPT_MODE_MINIBATCH, .threads = threads},
                               NULL, 0));
        cr_assert(matrix_transpose(&workers, &matrix, false, &columns, &workers.pool));
        int64_t wrong = rows_values(&columns) != rows_values(&matrix.rows);
        for (int64_t j = 0; j < s.features; j++) {
            const struct row column = rows_get(&columns, j);
            for (int64_t k = 0; k < column.count; k++)
                wrong += row_value(column, k) != s.x[column.indices[k] * (int64_t)s.features + j] ||
                         (k && column.indices[k] <= column.indices[k - 1]);
        }
        cr_assert_eq(wrong, 0);
        workers_close(&workers);
    }
}
