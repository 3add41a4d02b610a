#include "matrix/matrix.h"

#include <inttypes.h>

#include "base/mapping.h"
#include "matrix/budget.h"
#include "matrix/rewrite.h"

/* Sums of n squared norms, times a weight, must stay finite. */
static const double MAX_NORM = 1e280;

enum { VARIED, SUSPECT, DAMAGED };
/* Rows are inspected while their checksum has left them in the cache. */
static const double PIECE_BYTES = 1 << 18;

struct inspection {
    struct matrix *matrix;
    const struct kernels *kernels;
    const sumopt_mapping *mapping; /* or NULL */
    int64_t piece;                 /* rows */
    double first;
};

static void inspect_rows(const void *context, struct range range, double *totals)
{
    const struct inspection *job = context;
    double *norms = job->matrix->norms;
    const struct rows *rows = &job->matrix->rows;
    for (int64_t first = range.first; first < range.end; first += job->piece) {
        const struct range piece = {first, min64(first + job->piece, range.end)};
        if (totals[DAMAGED] > 0 || mapping_verify_rows(job->mapping, rows, piece, NULL)) {
            totals[DAMAGED] = 1;
            return;
        }
        totals[VARIED] += !job->kernels->inspect(rows, piece, job->first, norms);
    }
    for (int64_t i = range.first; i < range.end; i++)
        totals[SUSPECT] += !(norms[i] < MAX_NORM);
}

/* Finds the norms, and whether one value can stand for all. Returns whether all rows are sound. */
static bool inspect(struct matrix *matrix, struct workers *workers, const sumopt_mapping *mapping)
{
    struct rows *rows = &matrix->rows;
    struct inspection job = {matrix, &workers->kernels, mapping, rows->count};
    if (mapping)
        job.piece =
            (int64_t)ceil(PIECE_BYTES * (double)rows->count / (double)(1 + rows_bytes(rows)));
    if (rows_values(rows))
        job.first = row_value(rows_get(rows, 0), 0);
    const struct totals found = over_stored_rows(workers, rows, inspect_rows, &job);
    if (found.sum[DAMAGED] > 0)
        return false;
    if (found.sum[VARIED] == 0 && isfinite(job.first)) {
        double *constant = POOL_NEW(&matrix->pool, double, 1);
        if (constant) {
            *constant = job.first;
            rows->values = constant;
            rows->layout = SPARSE_CONSTANT;
        }
    }
    return found.sum[SUSPECT] == 0;
}

static sumopt_code name_fault(const struct matrix *matrix, const sumopt_data *data,
                              sumopt_error *error)
{
    const double *weights = data->weights;
    TRY(mapping_verify_rows(data->mapping, &matrix->rows, (struct range){0, data->rows}, error));
    for (int64_t i = 0; i < matrix->rows.count; i++) {
        if (matrix->norms[i] < MAX_NORM)
            continue;
        TRY(data_check_row(&matrix->rows, i, error));
        if (!weights || weights[i] > 0)
            return FAIL(error, SUMOPT_ERROR_DATA,
                        "row %" PRId64 " (from 0): values above 1e140 are too large to square; "
                        "rescale the data",
                        i);
    }
    return SUMOPT_OK;
}

/* They hold for all of a file's rows, as they lie there. */
static const double *stored_means(const struct matrix *matrix, const sumopt_data *data)
{
    const struct rows *rows = &matrix->rows, *stored = data->mapping ? &data->mapping->rows : NULL;
    return stored && data->values == stored->values && rows->indices == stored->indices &&
                   rows->offsets == stored->offsets && rows->count == stored->count &&
                   rows->columns == stored->columns && !matrix->centre
               ? data->mapping->column_means
               : NULL;
}

sumopt_code matrix_init(struct matrix *matrix, struct workers *workers, const sumopt_data *data,
                        struct rewrites allowed, sumopt_error *error)
{
    TRY(data_rows_unverified(data, workers, &matrix->pool, &matrix->rows, error));
    budget_open(matrix, workers, allowed);
    matrix->norms = shared_doubles(workers, &matrix->pool, data->rows);
    if (!matrix->norms)
        return out_of_memory(error);
    if (!inspect(matrix, workers, data->mapping))
        TRY(name_fault(matrix, data, error));
    if (allowed.renumber && !matrix_renumber(matrix, workers))
        return out_of_memory(error);
    if (matrix->rows.columns > MAX_COLUMNS)
        return FAIL(error, SUMOPT_ERROR_DATA, "at most %d features can have a weight", MAX_COLUMNS);
    TRY(budget_reserve_state(matrix, allowed, error));
    if (allowed.centre && !matrix_centre(matrix, workers, data->weights))
        return out_of_memory(error);
    if (matrix->centre)
        inspect(matrix, workers, NULL);
    matrix->column_means = stored_means(matrix, data);
    return matrix->pool.failed ? out_of_memory(error) : SUMOPT_OK;
}

bool matrix_stored_means(const struct matrix *matrix, enum entry_form form, double *means,
                         int64_t width)
{
    _Static_assert(ENTRY_VALUE == 0 && ENTRY_SQUARE == 1 && ENTRY_MAGNITUDE == 2, "as in the file");
    if (!matrix->column_means || (int)form >= STORED_MEANS)
        return false;
    for (int64_t column = 0; column < width; column++)
        means[column] =
            column < matrix->rows.columns ? matrix->column_means[STORED_MEANS * column + form] : 0;
    return true;
}

bool matrix_find_norms(struct matrix *matrix, struct workers *workers)
{
    if ((matrix->norms = shared_doubles(workers, &matrix->pool, matrix->rows.count)))
        inspect(matrix, workers, NULL);
    return !matrix->pool.failed;
}

bool matrix_from_dense(struct matrix *matrix, struct workers *workers, const double *values,
                       int64_t count, int64_t columns)
{
    matrix->rows = (struct rows){DENSE_F64, count, columns, values, .stride = columns};
    matrix->budget.spent += matrix->budget.solves * (double)rows_bytes(&matrix->rows);
    return matrix_find_norms(matrix, workers);
}
