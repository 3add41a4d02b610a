/* The one watcher of a solver's progress: the history of its estimated gap against its work. */
#pragma once

#include "driver/incumbent.h"
#include "solvers/solver.h"

enum { HISTORY = 8 };

/* Since the solver started. Work is in cycles: see problem/cost.h. */
struct progress {
    struct traits traits;
    double start_objective; /* of the whole solve */
    int64_t steps;
    double lowest_gap, lowest_objective;
    int64_t last_gain; /* the step at which either last fell */
    int bad_steps;     /* in a row */
    /* The gap when it last halved, or was found unstable, and the step of that. */
    double marked_gap;
    int64_t marked_step;
    /* The start, the latest steps at step % HISTORY, and the last two whose numbers are powers
     * of 2. */
    struct moment {
        double lowest_gap, epochs, work;
    } first, history[HISTORY], octaves[2];
};

void progress_start(struct progress *progress, struct traits traits, double start_objective,
                    const struct context *context);
enum verdict progress_record(struct progress *progress, const struct estimate *now,
                             const struct context *context, const struct incumbent *best);

static inline const struct moment *progress_now(const struct progress *progress)
{
    return &progress->history[progress->steps % HISTORY];
}

/* The work that it would take to reach a gap, at the linear rate of the latest steps, or unless
 * `only_recent` of the last half of the run if that is better: the gap falls in fits. */
double progress_forecast(const struct progress *progress, double target_gap, bool only_recent);

/* Whether the gap is so small that rounding will not let it fall further. */
bool is_at_rounding_error(const struct incumbent *best);

static inline bool is_worse_by(double objective, double start, double fraction)
{
    return objective > start + fraction * fabs(start);
}
