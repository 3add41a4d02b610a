/* Choosing what a worker's replica covers, and merging the replicas of all workers. */
#pragma once

#include "parallel/workers.h"

/* The most rows that each worker should cover at once with `numbers` doubles per column, and at
 * most `count`. It is less if dense replicas would take too much memory, or if sparse ones are
 * cheaper. */
double replica_rows(const struct workers *workers, const struct rows *rows, double count,
                    int64_t numbers);
/* The workers that may have a dense one. */
int replica_dense_count(const struct workers *workers, const struct rows *rows, int64_t numbers);
/* Of filling and merging a replica for `count` rows, in plain copies of a column. It is dense if
 * they are infinitely many. */
double replica_cost(const struct rows *rows, double count, bool is_interleaved);

/* Whether `count` rows touch so little of the model that renumbering beats a dense copy. */
bool replica_should_be_sparse(const struct rows *rows, double count);

/* Whether `count` rows have more values than the model has columns, and several outputs to share
 * their indices. Paged rows leave no memory for a transposed model. */
static inline bool repays_transposing(const struct rows *rows, struct shape shape, double count)
{
    return shape.outputs > 1 && !is_dense(rows->layout) && !rows->paging &&
           count * rows_mean_length(rows) > (double)shape.width;
}

void replica_cover_all(struct replica *replica, struct shape shape);
/* Covers what the listed rows touch. False, with an empty replica, if memory is short. */
bool replica_cover_rows(struct workers *workers, int worker, struct shape shape,
                        const struct rows *rows, const int32_t *list, struct range positions);

/* NULL for a dense replica. */
static inline const int32_t *replica_columns(const struct replica *replica)
{
    return replica->is_sparse ? replica->columns.data : NULL;
}

/* Gives the covered rows, in order, their indices into a sparse replica. */
struct renumberer {
    const int32_t *next; /* NULL for a dense replica */
};

static inline struct renumberer replica_renumberer(const struct replica *replica)
{
    return (struct renumberer){replica->is_sparse ? replica->indices.data : NULL};
}

static inline void renumber_next(struct renumberer *renumberer, struct row *row)
{
    if (!renumberer->next)
        return;
    row->indices = renumberer->next;
    renumberer->next += row->count;
}

/* Gives the replica one zeroed vector, as changes[0]. */
double *replica_accumulator(struct workers *workers, int worker, bool is_transposed);

struct merge {
    struct workers *workers;
    int count; /* of the replicas */
    struct shape shape;
    bool are_sparse;
    double *targets[MAX_VECTORS]; /* or NULL */
    /* If this is not 0, the replicas are dense and hold new values, and this part of each change is
     * added. That saves a pass over every replica. */
    double fraction;
};

/* Adds the replicas' changes to the targets, in an order that does not depend on timing. */
void merge_replicas(struct merge merge);
