/* The fixed effects of each column, by weighted least squares. Those of the largest key are the
 * means of its groups. Eliminating them leaves the Schur complement S on the other keys' levels,
 * which conjugate gradients solve without forming it. */
#pragma once

#include "inference/design.h"
#include "inference/schur.h"

struct absorber {
    const struct design *design;
    const double *weights; /* by position */
    double *level_weights;
    double *sizes; /* the weighted sum of squares of each column, with its effects in it */
    int parts;     /* the workers that take a sweep */
    quad *sums;    /* a vector on the other levels for each of those */
    quad *residual, *direction, *scaled, *solution;

    struct schur schur;
    double spent, price; /* in cycles: on sweeps since S was last factored, and on doing so again */
};

/* False if memory is short. Clear a->schur.pool in any case. */
bool absorber_init(struct absorber *a, const struct design *d, const double *weights,
                   struct pool *pool);
/* Improves d->effects, until what the levels explain of each remainder is within a tolerance of its
 * size: one for the response, and one for the others. False if memory is short. */
bool absorb(struct absorber *a, double tolerance, double response_tolerance);
