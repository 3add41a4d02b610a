#include "quadratic/pieces.h"

#include "base/paging.h"
#include "problem/pass.h"

struct job {
    const struct pieces *pieces;
    const struct rows *from;
    enum layout layout;
    int64_t *offsets; /* each worker has two more than the columns */
    int32_t *indices;
    void *values;
};

/* A counting sort of the worker's rows, into the places that their values have in the matrix. */
static void transpose_own_rows(void *context, int worker)
{
    const struct job job = *(const struct job *)context;
    const struct rows from = *job.from;
    const struct range mine = piece_rows(job.pieces, worker);
    int64_t *offsets = job.offsets + worker * padded(from.columns + 2);
    offsets[0] = offsets[1] = from.offsets[mine.first] - from.offsets[0];
    for (int64_t at = from.offsets[mine.first]; at < from.offsets[mine.end]; at++)
        offsets[from.indices[at] + 2]++;
    for (int64_t column = 0; column < from.columns; column++)
        offsets[column + 2] += offsets[column + 1];

    struct pager pager = pager_begin(job.from, mine, NULL, NULL);
    for (int64_t i = mine.first; i < mine.end; i++) {
        pager_reach(&pager, i);
        const struct row row = rows_get(&from, i);
        for (int64_t k = 0; k < row.count; k++) {
            const int64_t at = offsets[row.indices[k] + 1]++;
            job.indices[at] = (int32_t)i;
            store_value(job.layout, job.values, at, row_value(row, k));
        }
    }
    pager_end(&pager);
    job.pieces->of_worker[worker] =
        (struct rows){job.layout,  from.columns,
                      from.count,  job.layout == SPARSE_CONSTANT ? from.values : job.values,
                      job.indices, offsets};
}

bool pieces_init(struct pieces *pieces, struct workers *workers, const struct problem *p,
                 bool may_round, struct pool *pool)
{
    const struct rows *from = &p->matrix->rows;
    const enum layout layout = may_round && from->layout == SPARSE_F64 ? SPARSE_F32 : from->layout;
    *pieces = (struct pieces){.first_rows = POOL_NEW(pool, int64_t, workers->count + 1),
                              .of_worker = POOL_NEW(pool, struct rows, workers->count)};
    struct job job = {.pieces = pieces,
                      .from = from,
                      .layout = layout,
                      .offsets =
                          POOL_NEW(pool, int64_t, workers->count * padded(from->columns + 2)),
                      .indices = POOL_NEW(pool, int32_t, rows_values(from)),
                      .values = pool_array(pool, rows_values(from), (size_t)value_size(layout))};
    if (pool->failed)
        return false;
    for (int worker = 1; worker <= workers->count; worker++) {
        const int64_t position = pass_boundary(p, worker, workers->count);
        pieces->first_rows[worker] =
            position < p->n ? listed_row(p->active, position) : from->count;
    }
    team_run(workers->team, transpose_own_rows, &job);
    return true;
}
