/* Runs SDCA's workers under the preconditioner of modes/coarse_space.h, in place of damping.
 *
 * Functions that return bool return false if memory is short, unless they answer a question. */
#pragma once

#include "solvers/incremental/coarse.h"
#include "solvers/incremental/plan.h"

struct incremental;
struct trend;

struct preconditioning {
    struct levels columns;
    struct plan plan; /* the last that was taken */
    struct coarse coarse;
    struct frequent frequent;
    struct lagged lagged;
    struct rprop rprop;

    double acceleration; /* see struct planner */
    bool has_rounded;    /* the mean has changes from split rows in floats */
    bool is_slow, has_failed;
    double halved_gap, waited; /* the lowest gap when it last halved, and the steps since */
};

/* Sets up the mode, if that applies and is expected to beat damping, which takes so many times the
 * serial epochs. */
bool preconditioning_start(struct incremental *inc, double slowdown);
/* Fits the rounds to kappa, and the preconditioner to the table's curvatures, or if that is NULL to
 * the largest. */
bool preconditioning_update(struct incremental *inc, const double *table);
/* Follows each step. Returns whether the workers overshoot, so that it must be given up. */
bool preconditioning_fails(struct incremental *inc, double gap, const struct trend *trend);
/* Takes it off the mode, whose mean gets what was withheld. */
void preconditioning_stop(struct incremental *inc);
