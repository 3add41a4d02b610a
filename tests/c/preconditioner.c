/* SDCA without damping: the coarse space, lagged columns and split rows. */
#include "../zipf.h"
#include "matrix/split.h"
#include "support.h"

/* ---- Split rows ---- */

struct products {
    const struct split *split;
    int workers;
    const double *x, *c;
    double *scores, *sum;
};

static void take_products(void *context, int worker)
{
    const struct products *p = context;
    split_multiply(p->split, worker, p->workers, 2, p->x, p->scores);
    split_accumulate(p->split, worker, p->c, p->sum);
}

/* Small whole numbers, whose sums are exact. Some rows are empty, and one has every column. */
static struct rows whole_rows(enum layout layout, int64_t count, int64_t columns)
{
    double *doubles = KEEP(double, 4 * count + columns);
    float *floats = KEEP(float, 4 * count + columns);
    int32_t *indices = KEEP(int32_t, 4 * count + columns);
    int64_t *offsets = KEEP(int64_t, count + 1);
    uint64_t random = 1;
    for (int64_t row = 0, at = 0; row < count; offsets[++row] = at) {
        const int64_t length = row == 6 ? columns : random_below(&random, 5);
        for (int64_t k = 0; k < length; k++, at++) {
            const struct range own = range_part(columns, k, length);
            indices[at] = (int32_t)(own.first + random_below(&random, own.end - own.first));
            doubles[at] = (double)(floats[at] = (float)(3 + random_below(&random, 4)));
        }
    }
    return (struct rows){layout,  count,  columns, layout == SPARSE_F32 ? (void *)floats : doubles,
                         indices, offsets};
}

static void check_split(const struct rows *rows, const int32_t *list, int64_t listed, int threads,
                        bool narrows, int32_t count)
{
    int32_t *frequent = KEEP(int32_t, count), *ranks = KEEP(int32_t, rows->columns);
    for (int32_t rank = 0; rank < count; rank++)
        ranks[frequent[rank] = (int32_t)((int64_t)rank * 1999 % rows->columns)] = rank + 1;
    struct set_word *set = KEEP(struct set_word, divide_up(rows->columns, 32));
    for (uint32_t j = 0, rank = 0; j<rows->columns; rank += ranks[j++]> 0) {
        set[j / 32].marks |= (uint32_t)(ranks[j] > 0) << j % 32;
        set[j / 32].rank = j % 32 ? set[j / 32].rank : rank;
    }
    struct workers workers;
    struct split split;
    cr_assert(workers_open(
        &workers, &(sumopt_options){.mode = SUMOPT_MODE_MINIBATCH, .threads = threads}, NULL, 0));
    cr_assert(split_create(&split, &workers, rows, list, listed,
                           (struct column_set){set, frequent, count},
                           (struct narrowing){narrows, narrows}, &workers.pool));
    cr_assert((split.index_size == 2) == (narrows && count <= 65536) &&
              (!narrows || split.frequent.layout != SPARSE_F64));

    double *x = KEEP(double, rows->columns), *c = KEEP(double, rows->count);
    for (int64_t j = 0; j < rows->columns; j++)
        x[j] = (double)(j % 7);
    for (int64_t i = 0; i < rows->count; i++)
        c[i] = (double)(i % 5);
    struct products got = {
        &split, workers.count, x, c, KEEP(double, rows->count), KEEP(double, rows->columns)};
    team_run(workers.team, take_products, &got);

    double *scores = KEEP(double, rows->count), *sum = KEEP(double, rows->columns);
    int64_t wrong = 0, all_kept = 0;
    for (int64_t at = 0; at < listed; at++) {
        const int64_t i = listed_row(list, at);
        const struct row row = rows_get(rows, i), kept = split_row(&split, i);
        int64_t next = 0;
        for (int64_t k = 0; k < row.count; k++) {
            const int32_t j = row.indices[k];
            if (ranks[j]) {
                wrong += split_column(kept, split.index_size, next) != ranks[j] - 1 ||
                         row_value(kept, next) != row_value(row, k);
                next++;
                continue;
            }
            scores[i] += 2 * row_value(row, k) * x[j];
            sum[j] += row_value(row, k) * c[i];
        }
        wrong += next != kept.count;
        all_kept += next;
    }
    cr_assert(!wrong && all_kept == rows_values(&split.frequent));
    cr_assert_eq(distance(got.scores, scores, rows->count) + distance(got.sum, sum, rows->columns),
                 0);
    workers_close(&workers);
}

/* The rows and the columns are more than 16 bits can number. */
Test(preconditioner, split_rows_give_the_products_of_the_matrix)
{
    enum { ROWS = 140000, LISTED = ROWS / 3 };
    int32_t *list = KEEP(int32_t, LISTED);
    for (int32_t at = 0; at < LISTED; at++)
        list[at] = 3 * at;
    for (enum layout layout = SPARSE_F64; layout <= SPARSE_CONSTANT; layout++) {
        const struct rows rows = whole_rows(layout, ROWS, 150001);
        check_split(&rows, NULL, ROWS, 1, false, 700);
        check_split(&rows, list, LISTED, 2, true, 65536);
        check_split(&rows, NULL, ROWS, 7, true, layout == SPARSE_F32 ? 700 : 65537);
    }
}

/* ---- Whole runs ---- */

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

/* Few workers copy the whole mean, and many split the rows. Damping would miss this bound. */
Test(preconditioner, wide_rows_keep_the_serial_epochs, .disabled = THINNING > 1)
{
    const sumopt_data data = clicks(150000);
    expect_epochs(&data, sdca(SUMOPT_DEFAULT_L2, 1e-6), 6, 1.3);
    expect_epochs(&data, sdca(SUMOPT_DEFAULT_L2, 1e-6), 40, 1.3);
    expect_epochs(&data, sdca(SUMOPT_DEFAULT_L2, 1e-6), 2, 1.3);
}

/* More columns are frequent than 16 bits can number. */
Test(preconditioner, long_indices_reach_the_optimum, .disabled = THINNING > 1)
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
Test(preconditioner, catalyst_keeps_the_serial_epochs, .disabled = THINNING > 1)
{
    const sumopt_data data = zipf_generate((struct zipf){100000, 24, 1000, 1}, keep, gaussian);
    expect_epochs(&data, sdca(1e-6, 1e-6), 24, 1.5);
}

/* Without an outer loop, damping takes about four times the epochs. */
Test(preconditioner, narrow_dense_rows_keep_the_serial_epochs)
{
    struct sample s = sample_new(40000, 20, 1, 2, 1);
    sumopt_options options = sdca(SUMOPT_DEFAULT_L2, 1e-6);
    options.outer = SUMOPT_OUTER_NONE;
    expect_epochs(&s.dense, options, 32, 1.5);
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

Test(preconditioner, wide_dense_rows_keep_the_serial_epochs, .disabled = THINNING > 1)
{
    const sumopt_data data = low_rank_rows(1);
    sumopt_options options = sdca(SUMOPT_DEFAULT_L2, 1e-6);
    options.outer = SUMOPT_OUTER_NONE;
    expect_epochs(&data, options, 32, 1.5);
}

/* Momentum takes many rounds. If each released as much as one of few, the run would swing. */
Test(preconditioner, a_weak_penalty_keeps_the_serial_epochs, .disabled = THINNING > 1)
{
    const sumopt_data data = low_rank_rows(0.2);
    sumopt_options options = sdca(1e-5, 1e-6);
    options.loss = SUMOPT_LOSS_SQUARED_HINGE;
    expect_epochs(&data, options, 32, 1.6);
}

/* Damping takes over twice the epochs. */
Test(preconditioner, the_hinge_keeps_the_serial_epochs)
{
    struct sample s = sample_new(30000, 20, 1, 2, 1);
    sumopt_options options = sdca(SUMOPT_DEFAULT_L2, 1e-4);
    options.loss = SUMOPT_LOSS_HINGE;
    expect_epochs(&s.dense, options, 24, 1.6);
}

Test(preconditioner, the_hinge_on_split_rows_keeps_the_serial_epochs, .disabled = THINNING > 1)
{
    const sumopt_data data = clicks(100000);
    sumopt_options options = sdca(SUMOPT_DEFAULT_L2, 1e-4);
    options.loss = SUMOPT_LOSS_HINGE;
    options.outer = SUMOPT_OUTER_EXTRAPOLATION;
    expect_epochs(&data, options, 24, 1.6);
}

/* Most of each row lies in columns that wait, where it does not see its copies' steps. */
Test(preconditioner, repeated_rows_keep_the_serial_epochs, .disabled = THINNING > 1)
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

Test(preconditioner, weighted_rows_reach_a_tight_optimum_and_repeat)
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

/* No estimate sees that the rarest columns come forty times, so they wait too long. */
Test(preconditioner, an_overshoot_falls_back_on_damping, .disabled = THINNING > 1)
{
    const sumopt_data data =
        zipf_generate((struct zipf){100000, 24, 1000, 40, 980}, keep, gaussian);
    expect_epochs(&data, sdca(SUMOPT_DEFAULT_L2, 1e-6), 16, 2.5);
}

/* Each point has more gain than the last, and so other columns that wait. Only the first points'
 * rows may be rounded. */
Test(preconditioner, a_path_reaches_each_optimum, .disabled = THINNING > 1)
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
