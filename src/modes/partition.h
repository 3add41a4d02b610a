/* Who visits which rows in an epoch, and in what order.
 *
 * The rows are partitioned anew each epoch, because a fixed split costs several times the epochs. A
 * worker's shard has its rows' table entries, copied to the worker's own memory and returned at the
 * end of the epoch. So an entry has one owner at a time and needs no atomics. */
#pragma once

#include "modes/acf.h"
#include "modes/windows.h"

struct shard {
    alignas(CACHE_LINE) int64_t slots; /* distinct rows */
    int64_t length;                    /* visits */
    int32_t *rows;                     /* of each slot */
    double *table;                     /* of each slot */
    int32_t *visits;                   /* the row of each visit */
    int32_t *visit_slots;              /* NULL: visit t is slot t */
    struct range selected;             /* where those of its stretch of the problem are listed */
    double progress;                   /* the total over its slots; see struct acf */
};

/* The rows of one epoch: the active ones, or those of them that are selected. */
struct drawn {
    const int32_t *list; /* NULL: all */
    int64_t count, block, blocks;
};

struct partition {
    /* The solver sets these. */
    int count;     /* of the shards: at most one for each worker */
    double *table; /* NULL if the method has none */
    bool is_cyclic, with_replacement;
    const double *rates;     /* each row's expected visits in an epoch, n p_i; NULL: 1 */
    struct acf *acf;         /* NULL: every row is in every epoch */
    struct windows *windows; /* NULL: the rows are in memory */

    const struct problem *problem;
    struct workers *workers;
    uint64_t seed;
    int64_t epoch;
    int64_t block;  /* neighbouring rows move together */
    double portion; /* of a full epoch */
    struct drawn drawn;
    int32_t *order; /* of the blocks */
    struct shard *shards;
};

/* If it `may_group`, short rows move in blocks of neighbours. */
bool partition_init(struct partition *partition, struct workers *workers,
                    const struct problem *problem, uint64_t seed, bool may_group,
                    struct pool *pool);
/* Draws about portion * n visits, or fewer under adaptive frequencies, and returns their number. */
int64_t partition_draw(struct partition *partition, double portion);
/* Writes a worker's entries back to the table, at the end of an epoch. */
void partition_return_shard(const struct partition *partition, int worker);
