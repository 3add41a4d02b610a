/* A shift is one worker's turn at some of its visits: open a view, sweep, and hand the change to
 * the mode. */
#pragma once

#include "modes/engine.h"
#include "modes/window.h"

enum { CHUNK = 128 }; /* visits that are looked up at a time */

struct shift {
    const struct engine *engine;
    int worker;
    const struct hand *hand;
    const struct rows *rows;
    struct window *window;
    struct range visits;
    struct view view;
    struct term term;
    double *start[FIELD_COUNT]; /* lockfree: the values that the view began with */
};

/* Sets up all but the view's arrays. False if memory is short; the window is then empty. */
bool shift_begin(struct shift *s, const struct engine *e, int worker, struct range visits);
/* Points the view at the shared state itself, and at constants in the worker's memory. */
bool shift_borrow_state(struct shift *s);
/* Copies the window's part of the shared state to the worker's memory. */
bool shift_copy_state(struct shift *s);
/* Fills `chunk`, and LOOKAHEAD entries more, from visit `first` on; returns the count. */
int shift_look_up(const struct shift *s, int64_t first, struct visit *chunk);
/* Returns false if it was halted. */
bool shift_sweep(struct shift *s);

static inline double *view_field(const struct view *v, int field)
{
    return field == FIELD_W ? v->w : field == FIELD_MEAN ? v->mean : v->aux;
}

/* The part of its change to a view's coordinate that a worker publishes. */
static inline double published_share(const struct engine *e, const struct view *v, int64_t j)
{
    return 1 / (e->method->is_dual ? v->common_gain : v->gain[j]);
}

/* The visits of one round out of several. Workers round differently, so that the rounds are even
 * when each has fewer visits than rounds. */
static inline struct range round_visits(const struct engine *e, int worker, int64_t round,
                                        int64_t rounds)
{
    const int64_t length = e->deal.hands[worker].length, phase = rounds * worker / e->crew->size;
    return (struct range){(length * round + phase) / rounds,
                          (length * (round + 1) + phase) / rounds};
}
