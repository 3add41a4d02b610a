/* How a worker's change reaches the shared vectors. An epoch is, on every worker,
 *
 *   for each round:  load,  sweep,  publish
 *
 * and the modes differ only in the first and the last. */
#pragma once

#include "modes/round.h"

struct exchange {
    /* Of a worker that has `visits` in this epoch. */
    int64_t (*rounds)(const struct mode *m, int64_t visits);
    /* Gives the round's state its arrays. False if memory is short. */
    bool (*load)(struct round *r);
    /* Follows every round, also one that could not be loaded or was stopped. Returns whether the
     * worker is to go on. */
    bool (*publish)(struct round *r, bool goes_on);
};

extern const struct exchange exchange_serial, exchange_lockfree, exchange_minibatch;
