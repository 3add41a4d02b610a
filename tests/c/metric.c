/* The low-rank metric, in whole runs. */
#include "../zipf.h"
#include "support.h"

/* The logistic objective at a model, and the gap to the dual point that the model's scores give. */
static double relative_gap(const sumopt_data *data, const struct fit *fit)
{
    double *gradient = KEEP(double, data->features), loss = 0, total = 0, norm = 0, residual = 0;
    const double l2 = fit->report.l2, *values = data->values;
    const int64_t *offsets = data->offsets;
    for (int64_t i = 0; i < data->rows; i++) {
        const double y = 2 * data->labels[i] - 1, weight = data->weights ? data->weights[i] : 1;
        double z = *fit->b;
        for (int64_t at = offsets[i]; at < offsets[i + 1]; at++)
            z += values[at] * fit->w[data->indices[at]];
        for (int64_t at = offsets[i]; at < offsets[i + 1]; at++)
            gradient[data->indices[at]] -= weight * y / (1 + exp(y * z)) * values[at];
        loss += weight * log1p(exp(-y * z));
        total += weight;
    }
    for (int64_t j = 0; j < data->features; j++) {
        norm += square(fit->w[j]);
        residual += square(gradient[j] / total + l2 * fit->w[j]);
    }
    const double objective = loss / total + l2 * norm / 2;
    assert_near(fit->report.objective, objective, 1e-11);
    return residual / (2 * l2) / objective;
}

static sumopt_options sdca(double l2, double tol)
{
    sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, l2, true, tol);
    options.method = SUMOPT_METHOD_SDCA;
    options.outer = SUMOPT_OUTER_AUTO;
    options.mode = SUMOPT_MODE_SERIAL;
    return options;
}

/* Both modes must reach the serial optimum in at most `factor` times the serial epochs. */
static void expect_epochs(const sumopt_data *data, sumopt_options options, int threads,
                          double factor)
{
    const sumopt_report serial = train(data, options).report;
    options.threads = threads;
    for (options.mode = SUMOPT_MODE_LOCKFREE; options.mode <= SUMOPT_MODE_MINIBATCH;
         options.mode++) {
        const sumopt_report r = train(data, options).report;
        cr_assert_eq(r.status, SUMOPT_STATUS_CONVERGED);
        assert_near(r.objective, serial.objective, options.tol * serial.objective);
        cr_expect_leq(r.epochs, factor * serial.epochs, "mode %d on %d threads: %d for %d",
                      options.mode, threads, (int)r.epochs, (int)serial.epochs);
    }
}

static sumopt_data clicks(int rows)
{
    return zipf_generate((struct zipf){rows, 24, 20000, 1}, keep, gaussian);
}

/* Values that a float cannot hold. */
static sumopt_data with_varied_values(sumopt_data data)
{
    const int64_t count = ((const int64_t *)data.offsets)[data.rows];
    double *values = KEEP(double, count);
    uint64_t random = 2;
    for (int64_t at = 0; at < count; at++)
        values[at] = ((const double *)data.values)[at] * (0.8 + 0.4 * random_unit(&random));
    data.values = values;
    return data;
}

/* Damping would miss this bound. */
Test(metric, wide_rows_keep_the_serial_epochs, .disabled = THINNING > 1)
{
    const sumopt_data data = clicks(150000);
    expect_epochs(&data, sdca(SUMOPT_DEFAULT_L2, 1e-6), 6, 1.3);
    expect_epochs(&data, sdca(SUMOPT_DEFAULT_L2, 1e-6), 40, 1.3);
    expect_epochs(&data, sdca(SUMOPT_DEFAULT_L2, 1e-6), 2, 1.3);
}

Test(metric, a_weak_penalty_on_wide_rows_reaches_a_tight_optimum, .disabled = THINNING > 1)
{
    const sumopt_data data = clicks(100000);
    sumopt_options options = sdca(3e-7, 1e-9);
    options.mode = SUMOPT_MODE_MINIBATCH;
    options.threads = 40;
    const struct fit fit = train(&data, options);
    cr_assert_eq(fit.report.status, SUMOPT_STATUS_CONVERGED);
    cr_assert_lt(relative_gap(&data, &fit), 1e-5);
}

/* On such data damping takes nearly twice the epochs. */
Test(metric, catalyst_keeps_the_serial_epochs, .disabled = THINNING > 1)
{
    const sumopt_data data = zipf_generate((struct zipf){100000, 24, 1000, 1}, keep, gaussian);
    expect_epochs(&data, sdca(1e-6, 1e-6), 24, 1.5);
}

/* Workers that saw the intercepts' centres move at once would take over twice the epochs. */
Test(metric, many_intercepts_keep_the_serial_epochs, .disabled = THINNING > 1)
{
    const sumopt_data data =
        zipf_classes(zipf_generate((struct zipf){20000, 24, 500, 1}, keep, gaussian), 40);
    sumopt_options options = sdca(SUMOPT_DEFAULT_L2, 1e-6);
    options.loss = SUMOPT_LOSS_MULTINOMIAL;
    expect_epochs(&data, options, 8, 1.5);
}

/* Without an outer loop, damping takes about four times the epochs. */
Test(metric, narrow_dense_rows_keep_the_serial_epochs)
{
    struct sample s = sample_new(40000, 20, 1, 2, 1);
    sumopt_options options = sdca(SUMOPT_DEFAULT_L2, 1e-6);
    options.outer = SUMOPT_OUTER_NONE;
    expect_epochs(&s.dense, options, 32, 1.5);
}

/* A scalar sigma takes about ten times the epochs. */
Test(metric, primal_methods_and_several_classes_keep_the_serial_epochs, .disabled = THINNING > 1)
{
    static const sumopt_method methods[] = {SUMOPT_METHOD_SAGA, SUMOPT_METHOD_SVRG,
                                            SUMOPT_METHOD_POINT_SAGA, SUMOPT_METHOD_MISO};
    for (int i = 0; i < 2 * COUNT_OF(methods); i++) {
        sumopt_options options = sdca(SUMOPT_DEFAULT_L2, 1e-6);
        options.method = methods[i / 2];
        options.loss = i % 2 ? SUMOPT_LOSS_MULTINOMIAL : SUMOPT_LOSS_LOGISTIC;
        options.outer = SUMOPT_OUTER_NONE;
        const struct sample s = sample_new(20000, 20, 1, classes_for(options.loss), 1);
        expect_epochs(&s.dense, options, 32, 2);
    }
}

/* They have too many columns for the coarse space, but lie close to a few directions. */
static sumopt_data low_rank_rows(double noise)
{
    enum { ROWS = 30000, COLUMNS = 640, RANK = 10 };
    float *values = KEEP(float, ROWS *COLUMNS);
    double *labels = KEEP(double, ROWS), *basis = KEEP(double, COLUMNS *RANK);
    uint64_t random = 1;
    for (int at = 0; at < COLUMNS * RANK; at++)
        basis[at] = gaussian(&random) / sqrt(COLUMNS * RANK);
    for (int row = 0; row < ROWS; row++) {
        double factors[RANK];
        for (int k = 0; k < RANK; k++)
            factors[k] = gaussian(&random);
        for (int j = 0; j < COLUMNS; j++) {
            double value = 0.02 * (random_unit(&random) - 0.5);
            for (int k = 0; k < RANK; k++)
                value += factors[k] * basis[j * RANK + k];
            values[row * COLUMNS + j] = (float)value;
        }
        labels[row] = factors[0] + noise * gaussian(&random) > 0;
    }
    return (sumopt_data){sizeof(sumopt_data),         ROWS, COLUMNS, values, .labels = labels,
                         .value_type = SUMOPT_FLOAT32};
}

Test(metric, wide_dense_rows_keep_the_serial_epochs, .disabled = THINNING > 1)
{
    const sumopt_data data = low_rank_rows(1);
    sumopt_options options = sdca(SUMOPT_DEFAULT_L2, 1e-6);
    options.outer = SUMOPT_OUTER_NONE;
    expect_epochs(&data, options, 32, 1.5);
}

/* Momentum takes many rounds. If each released as much as one of few, the run would swing. */
Test(metric, a_weak_penalty_keeps_the_serial_epochs, .disabled = THINNING > 1)
{
    const sumopt_data data = low_rank_rows(0.2);
    sumopt_options options = sdca(1e-5, 1e-6);
    options.loss = SUMOPT_LOSS_SQUARED_HINGE;
    expect_epochs(&data, options, 32, 1.6);
}

/* Damping takes over twice the epochs. */
Test(metric, the_hinge_keeps_the_serial_epochs)
{
    struct sample s = sample_new(30000, 20, 1, 2, 1);
    sumopt_options options = sdca(SUMOPT_DEFAULT_L2, 1e-4);
    options.loss = SUMOPT_LOSS_HINGE;
    expect_epochs(&s.dense, options, 24, 1.6);
}

Test(metric, the_hinge_on_wide_rows_keeps_the_serial_epochs, .disabled = THINNING > 1)
{
    const sumopt_data data = clicks(100000);
    sumopt_options options = sdca(SUMOPT_DEFAULT_L2, 1e-4);
    options.loss = SUMOPT_LOSS_HINGE;
    options.outer = SUMOPT_OUTER_EXTRAPOLATION;
    expect_epochs(&data, options, 24, 1.6);
}

/* Workers that see the clipping at once overshoot, and then take several times the epochs under
 * some seeds. */
Test(metric, extrapolation_is_stable_under_every_seed, .disabled = THINNING > 1)
{
    const sumopt_data data = clicks(100000);
    sumopt_options options = sdca(SUMOPT_DEFAULT_L2, 1e-4);
    options.loss = SUMOPT_LOSS_HINGE;
    options.outer = SUMOPT_OUTER_EXTRAPOLATION;
    options.max_epochs = train(&data, options).report.epochs * 13 / 10;
    options.mode = SUMOPT_MODE_MINIBATCH;
    options.threads = 24;
    for (options.seed = 2; options.seed < 7; options.seed++)
        cr_expect_eq(train(&data, options).report.status, SUMOPT_STATUS_CONVERGED, "seed %d",
                     (int)options.seed);
}

/* Copies of a row that fall in one round do not see each other's steps. */
Test(metric, repeated_rows_keep_the_serial_epochs, .disabled = THINNING > 1)
{
    enum { ROWS = 30000, FIELDS = 150, REPEATED = 40, COPIES = 4 };
    const sumopt_data data = zipf_generate((struct zipf){ROWS, FIELDS, 4000, 1}, keep, gaussian);
    int32_t *indices = (int32_t *)data.indices;
    for (int64_t row = REPEATED; row < REPEATED * COPIES; row++) {
        memcpy(indices + row * FIELDS, indices + row % REPEATED * FIELDS, FIELDS * sizeof *indices);
        ((double *)data.labels)[row] = data.labels[row % REPEATED];
    }
    sumopt_options options = sdca(SUMOPT_DEFAULT_L2, 1e-6);
    options.loss = SUMOPT_LOSS_SQUARED;
    expect_epochs(&data, options, 16, 1.6);
}

Test(metric, weighted_rows_reach_a_tight_optimum_and_repeat)
{
    sumopt_data data = clicks(THINNING > 1 ? 40000 : 80000);
    double *weights = KEEP(double, data.rows);
    for (int64_t row = 0; row < data.rows; row++)
        weights[row] = (double)(row % 4);
    data.weights = weights;
    sumopt_options options = sdca(1 / (double)data.rows, 1e-12);
    options.mode = SUMOPT_MODE_MINIBATCH;
    for (options.threads = 5; options.threads < 30; options.threads += 19) {
        const struct fit fit = train(&data, options), again = train(&data, options);
        cr_assert_eq(fit.report.status, SUMOPT_STATUS_CONVERGED);
        cr_assert_lt(relative_gap(&data, &fit), 1e-7);
        cr_assert_eq(distance(fit.w, again.w, data.features), 0);
    }
}

/* No estimate sees that the rarest columns come forty times. */
Test(metric, an_overshoot_is_corrected, .disabled = THINNING > 1)
{
    const sumopt_data data =
        zipf_generate((struct zipf){100000, 24, 1000, 40, 980}, keep, gaussian);
    expect_epochs(&data, sdca(SUMOPT_DEFAULT_L2, 1e-6), 16, 2.5);
}

/* Each point has more gain than the last, and keeps its coarse space. */
Test(metric, a_path_reaches_each_optimum, .disabled = THINNING > 1)
{
    enum { POINTS = 4 };
    const sumopt_data data = with_varied_values(clicks(60000));
    const sumopt_penalty penalties[POINTS] = {{0, 2e-4}, {0, 4e-5}, {0, 1e-5}, {0, 4e-6}};
    sumopt_options options = sdca(0, 2e-12);
    options.mode = SUMOPT_MODE_MINIBATCH;
    options.threads = 24;
    sumopt_model *models[POINTS];
    sumopt_report reports[POINTS] = {sumopt_default_report()};
    cr_assert(!sumopt_path(&data, &options, POINTS, penalties, models, reports, NULL));
    for (int point = 0; point < POINTS; point++) {
        const struct fit fit = fit_of(models[point], reports[point]);
        cr_assert_eq(fit.report.status, SUMOPT_STATUS_CONVERGED);
        cr_assert_lt(relative_gap(&data, &fit), 1e-6);
    }
}
