/* The loss's Hessian as a dense matrix, summed by all workers over all rows or over a sample. */
#pragma once

#include "solvers/newton/newton.h"

struct hessian {
    const struct newton *newton;
    int64_t size;
    int64_t *coordinates; /* of the model, one for each row of the matrix */
    double *matrix;

    int64_t order, pairs;   /* a Gram matrix of this order for each pair of outputs k >= l */
    int worker_count;       /* those that sum */
    double *grams, *blocks; /* per worker */

    /* A row's chance to be in the sample is  weight leverage (per_curvature curvature + base). */
    double *leverages;
    double per_curvature, base;
};

/* What one row adds to the cost of hessian_sum, in cycles. */
double hessian_row_cycles(const struct problem *p);
/* Those that sum it: each needs a matrix of its own. */
int hessian_workers(const struct problem *p, int workers);
/* These allocate in newton->pool, and return false if memory is short. */
bool hessian_init(struct hessian *h, const struct newton *newton);
bool hessian_sum(struct hessian *h);
