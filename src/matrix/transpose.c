#include "matrix/budget.h"

/* A copy in a file is written a band of columns at a time, with a pass over the rows for each. */
struct job {
    const struct rows *from;
    struct range band;
    double *values;
    int32_t *indices;
    int64_t *ends; /* of each column so far */
};

/* In tiles, whose cache lines are used whole on both sides. */
static void transpose_tiles(const void *context, struct range columns, double *totals)
{
    enum { TILE = 16 };
    const struct job *job = context;
    for (int64_t first = columns.first; first < columns.end; first += TILE)
        for (int64_t i = 0; i < job->from->count; i++) {
            const struct row row = rows_get(job->from, i);
            for (int64_t column = first; column < min64(first + TILE, columns.end); column++)
                job->values[column * job->from->count + i] = row_value(row, column);
        }
}

/* Under sparse rows, this is the second half of a counting sort. */
static void transpose_band(const struct job *job)
{
    const struct rows *from = job->from;
    struct pager pager = pager_begin(from, (struct range){0, from->count}, NULL, NULL);
    for (int32_t i = 0; i < from->count; i++) {
        pager_reach(&pager, i);
        const struct row row = rows_get(from, i);
        if (is_dense(from->layout)) {
            for (int64_t column = job->band.first; column < job->band.end; column++)
                job->values[column * from->count + i] = row_value(row, column);
            continue;
        }
        for (int64_t k = job->band.first ? search_sorted(row.indices, row.count, job->band.first)
                                         : 0;
             k < row.count && row.indices[k] < job->band.end; k++) {
            const int64_t at = job->ends[row.indices[k]]++;
            job->indices[at] = i;
            if (from->layout != SPARSE_CONSTANT)
                job->values[at] = row_value(row, k);
        }
    }
    pager_end(&pager);
}

/* Leaves the start of each column in offsets[column + 1]. */
static void count_columns(const struct rows *from, int64_t *offsets)
{
    for (int64_t at = from->offsets[0]; at < from->offsets[from->count]; at++)
        offsets[from->indices[at] + 2]++;
    for (int64_t column = 0; column < from->columns; column++)
        offsets[column + 2] += offsets[column + 1];
}

static double transposed_bytes(const struct rows *from)
{
    const double values = (double)rows_values(from);
    return from->layout == SPARSE_CONSTANT ? 4 * values : copy_bytes(from, values);
}

double matrix_transpose_passes(const struct matrix *matrix)
{
    const double bytes = transposed_bytes(&matrix->rows);
    return bytes <= matrix_room(matrix)   ? 1
           : bytes <= matrix->budget.disk ? ceil(bytes / matrix->budget.window)
                                          : HUGE_VAL;
}

bool matrix_transpose(struct workers *workers, const struct matrix *matrix, struct rows *columns,
                      struct pool *pool)
{
    const struct rows *from = &matrix->rows;
    const bool is_sparse = !is_dense(from->layout), is_constant = from->layout == SPARSE_CONSTANT;
    const double bytes = transposed_bytes(from);
    const bool in_file = goes_to_file(matrix, bytes);
    if (!in_file && breaks_budget(matrix, bytes)) {
        pool->failed = true;
        return false;
    }
    const int64_t values = rows_values(from);
    int64_t *offsets = is_sparse ? POOL_NEW(pool, int64_t, from->columns + 2) : NULL;
    struct job job = {.from = from,
                      .values = is_constant ? NULL : copy_array(pool, 8 * values, in_file),
                      .indices = is_sparse ? copy_array(pool, 4 * values, in_file) : NULL,
                      .ends = offsets ? offsets + 1 : NULL};
    if (pool->failed)
        return false;
    *columns = (struct rows){.layout = !is_sparse    ? DENSE_F64
                                       : is_constant ? SPARSE_CONSTANT
                                                     : SPARSE_F64,
                             .count = from->columns,
                             .columns = from->count,
                             .values = is_constant ? from->values : job.values,
                             .indices = job.indices,
                             .offsets = offsets,
                             .stride = from->count};
    if (!is_sparse && !in_file && !from->paging) {
        parallel_for(workers, from->columns, (double)from->count, transpose_tiles, &job);
        return true;
    }
    if (offsets)
        count_columns(from, offsets);
    const int64_t bands = in_file ? (int64_t)matrix_transpose_passes(matrix) : 1;
    for (int64_t band = 0; band < bands; band++) {
        const int64_t goal = range_part(values, band, bands).end;
        job.band.first = job.band.end;
        while (job.band.end < from->columns &&
               (job.ends ? job.ends[job.band.end] : job.band.end * from->count) <= goal)
            job.band.end++;
        transpose_band(&job);
        if (in_file)
            copy_release(columns, job.band);
    }
    return true;
}
