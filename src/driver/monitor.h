/* Watches a solver's estimates: is it stuck, is it diverging, and is a proof worth its pass? */
#pragma once

#include "driver/incumbent.h"
#include "solvers/solver.h"

enum diagnosis { PROGRESSING, STUCK, DIVERGING };

struct monitor {
    struct trend trend;
    struct traits traits;
    double start_objective;
    int64_t last_progress; /* the step at which it or the lowest gap last fell */
    int bad_steps;         /* in a row */

    double calibration; /* the proved gap over the estimate, when last compared */
    double next_check;
};

/* For a solver that starts now. `start_objective` is that of the whole solve. */
void monitor_start(struct monitor *monitor, struct traits traits, double start_objective,
                   double epochs);
enum diagnosis monitor_record(struct monitor *monitor, const struct estimate *now, double epochs,
                              const struct incumbent *best);

/* `check_every` is the option. */
bool monitor_wants_check(const struct monitor *monitor, const struct estimate *now,
                         const struct incumbent *best, int check_every);
void monitor_note_check(struct monitor *monitor, double estimated_gap, double gap,
                        bool has_average);

/* Whether the gap is so small that rounding will not let it fall further. */
bool is_at_rounding_error(const struct incumbent *best);

static inline bool is_worse_by(double objective, double start, double fraction)
{
    return objective > start + fraction * fabs(start);
}

/* Calls the progress callback, which may raise the stop. */
void report_progress(const struct context *context, double objective, double gap, bool certified);
