#include "quadratic/pieces.h"

#include "problem/pass.h"

struct job {
    const struct pieces *pieces;
    const struct rows *from;
    struct transposed all; /* with each worker's offsets in turn */
};

static void transpose_own_rows(void *context, int worker)
{
    const struct job *job = context;
    struct transposed own = job->all;
    own.offsets += worker * padded(job->from->columns + 2);
    job->pieces->of_worker[worker] =
        transpose_rows(job->from, piece_rows(job->pieces, worker), own);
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
                      .all = {layout,
                              pool_array(pool, rows_values(from), (size_t)value_size(layout)),
                              POOL_NEW(pool, int32_t, rows_values(from)),
                              POOL_NEW(pool, int64_t, workers->count * padded(from->columns + 2))}};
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
