/* When a proof is worth its pass, and what the caller hears of a run. */
#pragma once

#include "driver/progress.h"

struct checks {
    double calibration; /* the proved gap over the estimate, when last compared */
    double next;        /* in steps */
};

void checks_start(struct checks *checks);
/* `check_every` is the option. */
bool checks_are_due(const struct checks *checks, const struct progress *progress,
                    const struct estimate *now, const struct incumbent *best, int check_every);
void checks_note(struct checks *checks, const struct progress *progress, double estimated_gap,
                 double gap, bool has_average);

/* Calls the progress callback, which may raise the stop. */
void report_progress(const struct context *context, double objective, double gap, bool certified);
