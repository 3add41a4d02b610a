/* One worker's part in a round: get a local state, sweep some rows, and leave the change to the
 * mode. */
#pragma once

#include <stdatomic.h>

#include "modes/mode.h"
#include "parallel/replica.h"

enum { CHUNK = 128 }; /* examples that are looked up at a time */

struct round {
    const struct mode *mode;
    int worker;
    const struct shard *shard;
    const struct rows *rows;
    struct replica *replica;
    /* What the replica is a copy of: the mode's vectors, or their frequent columns. */
    double *const *shared;
    struct shape shared_shape;
    struct range visits;
    /* The first local columns that are copied, and published. Those before them lag. */
    int64_t first_copied, first_due;
    struct local_state state;
    struct term term;
    struct structure structure;
    double *start[VECTORS]; /* what merged vectors began with: in lockfree, and in rare slots */
};

/* The vectors that a worker publishes. A method has at most as many as one merge takes. */
struct merged {
    int count;
    double *shared[MAX_VECTORS], *local[MAX_VECTORS];
    const double *start[MAX_VECTORS];
};

struct merged round_merged(const struct round *r);

/* Sets up all but the state's arrays. False if memory is short; the replica is then empty. */
bool round_begin(struct round *r, const struct mode *m, int worker, struct range visits);

/* Follows that, in one of so many rounds of an epoch. */
static inline void round_set_turn(struct round *r, int64_t round, int64_t rounds)
{
    r->first_copied = lagged_first_due(r->mode->lagged, round, rounds);
    r->first_due = lagged_first_due(r->mode->lagged, round + 1, rounds);
}

/* Points the state at the shared vectors themselves, and at constants in the worker's memory. */
bool round_borrow_vectors(struct round *r);
/* Copies the replica's part of the shared vectors to the worker's memory. */
bool round_copy_vectors(struct round *r);
/* Fills `chunk`, and LOOKAHEAD entries more, from visit `first` on; returns the count. */
int round_look_up(const struct round *r, int64_t first, struct example *chunk);
/* Returns false if it was stopped. */
bool round_sweep(struct round *r);
/* Part of that: the steps themselves. */
bool round_sweep_rows(struct round *r);

/* ---- lagged.c ---- */

/* All workers call these: before an epoch's first barrier, and when they have returned their
 * shards. The second may spoil the mean's frequent columns, which must be unpacked after it. */
void lagged_begin(const struct mode *m, int worker);
void lagged_end(const struct mode *m, int worker);
/* round_sweep_rows, where the rows are not split. */
bool lagged_sweep_whole(struct round *r);

/* ---- rare.c: where replicas hold only the frequent columns ---- */

/* The local columns that follow those. */
int64_t rare_slots(const struct mode *m);
/* Part of round_begin. */
bool rare_begin(struct round *r);
void rare_sweep(struct round *r, struct example *examples, int count);

/* ---- rare_layout.c ---- */

/* Sets m->rare, before an epoch. */
void rare_lay_out(struct mode *m);
/* All workers call this after their last round, and before frequent_unpack. */
void rare_restore(const struct mode *m, int worker);

/* Other workers may be adding to it. */
static inline double peek(double *shared)
{
    return atomic_load_explicit((_Atomic double *)shared, memory_order_relaxed);
}

static inline void atomic_add(double *shared, double change)
{
    _Atomic double *word = (_Atomic double *)shared;
    double seen = atomic_load_explicit(word, memory_order_relaxed);
    while (!atomic_compare_exchange_weak_explicit(word, &seen, seen + change, memory_order_relaxed,
                                                  memory_order_relaxed))
        continue;
}

static inline void put_constants(const struct local_state *s, int64_t j, const struct constants *c)
{
    s->step[j] = c->step;
    s->dense_step[j] = c->dense_step;
    s->threshold[j] = c->threshold;
    s->shrink[j] = c->shrink;
    s->sigma[j] = c->sigma;
}

/* The local columns that are copied at the start of the round, and published at its end. */
static inline int64_t round_width(const struct round *r)
{
    return r->mode->frequent ? r->shared_shape.width : r->state.shape.width;
}

static inline enum merging round_merging(const struct mode *m)
{
    return mode_has_slots(m)   ? MERGE_DENSE_AND_OUTBOXES
           : mode_is_sparse(m) ? MERGE_SPARSE
                               : MERGE_DENSE;
}

static inline bool is_merged(const struct mode *m, int vector)
{
    return m->method->vectors[vector] == MERGED;
}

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
    const int64_t phase = rounds * worker / m->workers->count;
    return (struct range){(length * round + phase) / rounds,
                          (length * (round + 1) + phase) / rounds};
}
