#include "matrix/matrix.h"

struct job {
    const struct rows *from;
    double *values;
};

/* In tiles, whose cache lines are used whole on both sides. */
static void transpose_dense(const void *context, struct range columns, double *totals)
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

/* A counting sort. */
static bool transpose_sparse(const struct rows *from, struct rows *columns, struct pool *pool)
{
    const bool is_constant = from->layout == SPARSE_CONSTANT;
    int64_t *offsets = POOL_NEW(pool, int64_t, from->columns + 2);
    int32_t *indices = POOL_NEW(pool, int32_t, rows_values(from));
    double *values = POOL_NEW(pool, double, is_constant ? 0 : rows_values(from));
    if (pool->failed)
        return false;
    for (int64_t at = from->offsets[0]; at < from->offsets[from->count]; at++)
        offsets[from->indices[at] + 2]++;
    for (int64_t column = 0; column < from->columns; column++)
        offsets[column + 2] += offsets[column + 1];
    for (int32_t i = 0; i < from->count; i++) {
        const struct row row = rows_get(from, i);
        for (int64_t k = 0; k < row.count; k++) {
            const int64_t at = offsets[row.indices[k] + 1]++;
            indices[at] = i;
            if (!is_constant)
                values[at] = row_value(row, k);
        }
    }
    columns->layout = is_constant ? SPARSE_CONSTANT : SPARSE_F64;
    columns->values = is_constant ? from->values : values;
    columns->indices = indices;
    columns->offsets = offsets;
    return true;
}

bool matrix_transpose(struct workers *workers, const struct rows *from, struct rows *columns,
                      struct pool *pool)
{
    *columns = (struct rows){
        .layout = DENSE_F64, .count = from->columns, .columns = from->count, .stride = from->count};
    if (!is_dense(from->layout))
        return transpose_sparse(from, columns, pool);
    const struct job job = {from, POOL_NEW(pool, double, rows_values(from))};
    if ((columns->values = job.values))
        parallel_for(workers, from->columns, (double)from->count, transpose_dense, &job);
    return job.values;
}

double transposed_bytes(const struct rows *from)
{
    const double values = (double)rows_values(from);
    return from->layout == SPARSE_CONSTANT ? 4 * values : copy_bytes(from, values);
}
