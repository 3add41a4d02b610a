/* A dense quadratic plus a problem's L1 term and bounds, over some of its coordinates. */
#pragma once

#include "problem/problem.h"

struct quadratic {
    const struct penalty *penalty;
    struct workers *workers;
    int64_t size;
    const int64_t *coordinates;    /* of the model */
    const double *hessian;         /* size by size, positive definite */
    double *x, *slope;             /* the point, and the smooth part's gradient there */
    double *factor, *move, *trial; /* scratch: for cholesky.h, and two vectors */
    int32_t *support;              /* scratch */
};

void quadratic_minimize(const struct quadratic *q);
