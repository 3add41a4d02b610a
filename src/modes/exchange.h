/* How a worker's change reaches the shared vectors. An epoch is, on every worker,
 *
 *   for each round:  load,  sweep,  publish
 *
 * and the modes differ only in the first and the last, and in whether the workers then meet. */
#pragma once

#include "modes/round.h"

struct exchange {
    /* Of a worker that has `visits` in this epoch. */
    int64_t (*rounds)(const struct mode *m, int64_t visits);
    /* Gives the round's state its arrays. False if memory is short. */
    bool (*load)(struct round *r);
    /* Follows every round, also one that could not be loaded or was stopped. */
    void (*publish)(struct round *r);
    /* Optional: follows when all workers have published a round, and before any loads the next. */
    void (*merge)(const struct mode *m);
};

extern const struct exchange exchange_serial, exchange_lockfree, exchange_hogwild,
    exchange_minibatch;
