/* What everything in one library call shares. */
#pragma once

#include "problem/problem.h"

/* The work done on one point of a path, or on one problem. Change it through the functions below.
 */
struct counters {
    int problem; /* its number, for the progress callback */
    double epochs;
    double epoch_seconds;
    double check_seconds; /* over the whole path */
    sumopt_method first_method, method;
    sumopt_outer outer;
    sumopt_plan plan; /* a solver writes its own settings there */
};

struct context {
    struct workers *workers;
    const sumopt_options *options;
    struct counters *counters;
};

/* Starts counting for the next point of a path. */
void counters_next(struct counters *counters, int problem);
/* The reason is for a change of method, if it is one. */
void counters_note_method(struct counters *counters, sumopt_method method, sumopt_reason reason);
void counters_note_outer(struct counters *counters, sumopt_outer outer);
/* Makes the count whole, so that the passes of a solver that takes whole ones fit the limit. */
void counters_round_up(struct counters *counters);

static inline void charge_epochs(const struct context *context, double epochs)
{
    context->counters->epochs += epochs;
}

static inline void charge_seconds(const struct context *context, double in_epochs, double in_checks)
{
    context->counters->epoch_seconds += in_epochs;
    context->counters->check_seconds += in_checks;
}

/* Until options->max_epochs, or a default limit. */
double epochs_left(const struct context *context, const struct problem *p);
/* Whether a limit is reached or the caller said stop, and if so sets which. */
bool must_stop(const struct context *context, const struct problem *p, sumopt_status *status);
