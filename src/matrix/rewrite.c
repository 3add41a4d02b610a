#include "matrix/rewrite.h"

#include "matrix/budget.h"

struct job {
    const struct rewriting *how;
    int64_t *offsets;
    double *values;
    int32_t *indices;
    struct rows copy;
    bool in_file;
};

static void rewrite_rows(const void *context, struct range range, double *totals)
{
    const struct job *job = context;
    const struct rewriting *how = job->how;
    for (int64_t i = range.first; i < range.end; i++) {
        const struct row row = rows_get(how->from, i);
        if (!job->values)
            job->offsets[i + 1] = how->rewrite(how, row, (struct sink){0});
        else if (job->indices)
            how->rewrite(how, row,
                         (struct sink){.values = job->values + job->offsets[i],
                                       .indices = job->indices + job->offsets[i]});
        else
            how->rewrite(how, row, (struct sink){.values = job->values + i * how->columns});
    }
    if (job->in_file)
        copy_release(&job->copy, range);
}

bool matrix_rewrite(struct matrix *matrix, struct workers *workers, const struct rewriting *how)
{
    const int64_t count = how->from->count;
    struct pool *pool = &matrix->pool;
    struct job job = {.how = how};
    bool dense = is_dense(how->from->layout);
    if (!dense) {
        if (!(job.offsets = POOL_NEW(pool, int64_t, count + 1)))
            return false;
        over_stored_rows(workers, how->from, rewrite_rows, &job);
        for (int64_t i = 0; i < count; i++)
            job.offsets[i + 1] += job.offsets[i];
        const double cells = (double)count * (double)how->columns;
        dense = 2 * job.offsets[count] >= count * how->columns &&
                8 * cells <= dmax(matrix_room(matrix), 12 * (double)job.offsets[count]);
    }
    const int64_t values = dense ? count * how->columns : job.offsets[count];
    const double bytes = dense ? 8 * (double)values : copy_bytes(how->from, (double)values);
    job.in_file = goes_to_file(matrix, bytes);
    job.values = copy_array(pool, 8 * values, job.in_file);
    job.indices = dense ? NULL : copy_array(pool, 4 * values, job.in_file);
    if (pool->failed)
        return false;
    job.copy = (struct rows){
        .layout = dense ? DENSE_F64 : SPARSE_F64,
        .count = count,
        .columns = how->columns,
        .values = job.values,
        .indices = job.indices,
        .offsets = job.offsets,
        .stride = how->columns,
    };
    over_stored_rows(workers, how->from, rewrite_rows, &job);
    matrix->rows = job.copy;
    if (!job.in_file)
        matrix->budget.spent += matrix->budget.solves * bytes; /* each may make such a copy */
    else if (paging_init(&matrix->paging, &job.copy, matrix->budget.window, workers->count))
        matrix->rows.paging = &matrix->paging;
    return true;
}
