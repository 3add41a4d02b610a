/* The problem on the columns whose weights can move. Under L1 these are few, and a step's model of
 * the Hessian need cover no others. */
#pragma once

#include "distributed/state.h"
#include "distributed/vectors.h"

struct subset {
    const struct state *state;
    struct problem problem; /* it has rows only after subset_copy_rows */
    struct matrix matrix;   /* its pool owns all that is here, and is to be cleared */
    int32_t *columns;
    double *mean_squares;
};

/* Those away from their kinks, those that the gradient takes off them, and those in which one of
 * the `steps` is not 0. It needs the statistics' mean squares. */
bool subset_find(struct subset *subset, const struct state *s, struct vectors steps);
bool subset_copy_rows(struct subset *subset);

/* From a vector like the whole model. */
void subset_gather(const struct subset *subset, const double *from, double *to);
/* Sets the state's target: w, but for these weights. */
void subset_aim(const struct subset *subset, const double *x);
