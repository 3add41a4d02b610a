/* The loss's Hessian as a dense matrix, over all rows or over a sample. */
#pragma once

#include "problem/gram.h"
#include "solvers/newton/newton.h"

struct hessian {
    const struct newton *newton;
    struct gram gram;

    /* A row's chance to be in the sample is  weight leverage (per_curvature curvature + base). */
    double *leverages;
    double per_curvature, base;
};

/* These allocate in newton->pool, and return false if memory is short. */
bool hessian_init(struct hessian *h, const struct newton *newton);
bool hessian_sum(struct hessian *h);
