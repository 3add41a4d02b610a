/* Who visits which rows in an epoch, and in what order.
 *
 * The rows are dealt anew each epoch, because a fixed split costs several times the epochs. A
 * worker's hand comes with its shard of the table, copied to the worker's own memory and returned
 * at the end of the epoch. So an entry has one owner at a time and needs no atomics. */
#pragma once

#include "modes/pace.h"

struct hand {
    alignas(CACHE_LINE) int64_t slots, length;
    int32_t *rows;        /* of each slot */
    double *table;        /* of each slot */
    int32_t *visits;      /* the row of each visit */
    int32_t *visit_slots; /* NULL: visit t is slot t */
    double cost;          /* of the blocks that this worker shuffled */
    double movement;      /* the total of its slots, for the pace */
};

struct deal {
    const struct problem *problem;
    struct crew *crew;
    double *table; /* NULL if the method has none */
    bool is_cyclic, with_replacement;
    const double *chances; /* expected visits per epoch of each row; NULL: 1 */
    struct pace *pace;     /* NULL: every row is in every deal */
    uint64_t seed;

    int64_t epoch, block, blocks;
    double portion; /* of a full epoch */
    int32_t *order;
    double *costs; /* running totals along each worker's stretch of `order` */
    struct hand *hands;
};

bool deal_init(struct deal *deal, struct pool *pool);
/* Deals about portion * n visits, or fewer under a pace, and returns their number. */
int64_t deal_epoch(struct deal *deal, double portion);
/* Within a job: writes the worker's shard back to the table. */
void deal_return(const struct deal *deal, int worker);
