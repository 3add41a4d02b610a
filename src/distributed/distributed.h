/* One problem whose rows are split over the ranks of a cluster. The rows' weights are scaled so
 * that a pass gives the rank's part of a mean over all rows, and pass_run adds those parts up. */
#pragma once

#include "driver/solve.h"

/* Hears of the best model so far, after each step. */
struct keeper {
    void (*keep)(void *context, const double *w);
    void *context;
};

/* As solve_run with the problem's own penalty, on every rank at once. False if this rank's memory
 * is short, or if the cluster has failed. */
bool distributed_solve(const struct context *context, const struct problem *problem,
                       struct iterate *iterate, struct keeper keeper, struct outcome *outcome);
