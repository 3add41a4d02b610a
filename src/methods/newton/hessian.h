/* The loss's Hessian as a dense matrix, summed by all workers over all rows or over a sample. */
#pragma once

#include "methods/newton/newton.h"

struct hessian {
    const struct newton *newton;
    int64_t size;
    int64_t *coordinates; /* of the model, one for each row of the matrix */
    double *matrix;

    int64_t side, pairs; /* a Gram matrix of side by side for each pair of outputs k >= l */
    int workers;
    double *grams, *blocks; /* per worker */

    /* A row's chance to be in the sample is  weight leverage (per_bend bend + base). */
    double *leverages;
    double per_bend, base;
};

/* What one row adds to the cost of hessian_sum, in cycles. */
double hessian_row_cost(const struct problem *p);
/* These allocate in the solver's workspace, and return false if memory is short. */
bool hessian_init(struct hessian *h, const struct newton *newton);
bool hessian_sum(struct hessian *h);
