/* The columns of a sparse matrix, cut by rows so that each worker has a piece of every one. */
#pragma once

#include "problem/problem.h"

struct pieces {
    int64_t *first_rows;    /* of each worker, and the end */
    struct rows *of_worker; /* with the rows' true numbers */
};

/* False if memory is short. */
bool pieces_init(struct pieces *pieces, struct workers *workers, const struct problem *p,
                 bool may_round, struct pool *pool);

static inline struct row piece_of(const struct pieces *pieces, int worker, int64_t column)
{
    return rows_get(&pieces->of_worker[worker], column);
}

static inline struct range piece_rows(const struct pieces *pieces, int worker)
{
    return (struct range){pieces->first_rows[worker], pieces->first_rows[worker + 1]};
}
