/* One worker's part in a round: get a local state, sweep some rows, and leave the change to the
 * mode. */
#pragma once

#include "base/atomics.h"
#include "modes/mode.h"
#include "parallel/replica.h"

enum { CHUNK = 128 }; /* examples that are looked up at a time */

struct round {
    const struct mode *mode;
    int worker;
    const struct shard *shard;
    const struct rows *rows;
    struct replica *replica;
    struct range visits;
    struct local_state state;
    struct term term;
    struct pace pace;
    struct structure structure;
    double *start[VECTORS]; /* lockfree: what the published vectors began with */
    double *packed;         /* lockfree: three vectors of scratch for the coarse space */
};

/* The vectors that a worker publishes. A method has at most as many as one merge takes. */
struct merged {
    int count, iterates; /* which come first */
    double *shared[MAX_VECTORS], *local[MAX_VECTORS];
    const double *start[MAX_VECTORS];
};

struct merged round_merged(const struct round *r);

/* Sets up all but the state's arrays. False if memory is short; the replica is then empty. */
bool round_begin(struct round *r, const struct mode *m, int worker, struct range visits);

/* Points the state at the shared vectors themselves, and at constants in the worker's memory. */
bool round_borrow_vectors(struct round *r);
/* Copies the replica's part of the shared vectors to the worker's memory. */
bool round_copy_vectors(struct round *r);
/* Fills `chunk`, and LOOKAHEAD entries more, from visit `first` on; returns the count. */
int round_look_up(struct round *r, int64_t first, struct example *chunk);
/* Returns false if it was stopped. */
bool round_sweep(struct round *r);

/* The part of its change to a local coordinate that a worker publishes. */
static inline double published_fraction(const struct local_state *s, int64_t j)
{
    return 1 / (s->common_sigma > 0 ? s->common_sigma : s->sigma[j]);
}

/* The visits of one round out of several. Workers round differently, so that the rounds are even
 * when each has fewer visits than rounds. */
static inline struct range round_visits(const struct mode *m, int worker, int64_t round,
                                        int64_t rounds)
{
    const int64_t length = m->partition.shards[worker].length;
    const int64_t phase = rounds * worker / mode_shards(m);
    return (struct range){(length * round + phase) / rounds,
                          (length * (round + 1) + phase) / rounds};
}
