#include "matrix/matrix.h"

#include <inttypes.h>

#include "matrix/rewrite.h"

/* Sums of n squared norms, times a weight, must stay finite. */
static const double MAX_NORM = 1e280;

enum { VARIED, SUSPECT };

struct inspection {
    struct matrix *matrix;
    const struct kernels *kernels;
    double first;
};

static void inspect_rows(const void *context, struct range range, double *totals)
{
    const struct inspection *job = context;
    double *norms = job->matrix->norms;
    totals[VARIED] = !job->kernels->inspect(&job->matrix->rows, range, job->first, norms);
    for (int64_t i = range.first; i < range.end; i++)
        totals[SUSPECT] += !(norms[i] < MAX_NORM);
}

/* Finds the norms, and whether one value can stand for all. Returns whether all rows are sound. */
static bool inspect(struct matrix *matrix, struct workers *workers)
{
    struct rows *rows = &matrix->rows;
    struct inspection job = {matrix, &workers->kernels, 0};
    if (rows_values(rows))
        job.first = row_value(rows_get(rows, 0), 0);
    const struct totals found =
        parallel_for(workers, rows->count, 1 + rows_mean_length(rows), inspect_rows, &job);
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

static sumopt_code name_fault(const struct matrix *matrix, const double *weights,
                              sumopt_error *error)
{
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

sumopt_code matrix_init(struct matrix *matrix, struct workers *workers, const sumopt_data *data,
                        struct rewrites allowed, sumopt_error *error)
{
    TRY(data_rows(data, &matrix->pool, &matrix->rows, error));
    matrix->norms = shared_doubles(workers, &matrix->pool, data->rows);
    if (!matrix->norms)
        return out_of_memory(error);
    if (!inspect(matrix, workers))
        TRY(name_fault(matrix, data->weights, error));
    if ((allowed.renumber && !matrix_renumber(matrix, workers)) ||
        (allowed.centre && !matrix_centre(matrix, workers, data->weights)))
        return out_of_memory(error);
    if (matrix->centre)
        inspect(matrix, workers);
    return matrix->pool.failed ? out_of_memory(error) : SUMOPT_OK;
}

bool matrix_select(struct matrix *matrix, struct workers *workers, const struct rows *from,
                   const int32_t *map, int64_t columns)
{
    matrix->norms = shared_doubles(workers, &matrix->pool, from->count);
    if (!matrix->norms || !matrix_copy_columns(matrix, workers, from, map, columns))
        return false;
    inspect(matrix, workers);
    return !matrix->pool.failed;
}
