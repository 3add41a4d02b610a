/* The dense matrix  sum_i W_i (x) a_i a_i',  where W_i has a row and a column for each output. */
#pragma once

#include "problem/problem.h"

/* Sets each row's W. With several outputs the rows of W sum to 0, and it sets only -W[k][l] for
 * l < k, which is not negative. Those entries are `stride` apart, and the rows side by side. */
typedef void row_curvatures(const void *context, const int32_t *rows, int count, double *curvatures,
                            int64_t stride);

struct gram {
    struct workers *workers;
    const struct problem *problem;
    int64_t size, stride;
    int64_t *coordinates; /* of the model, one for each row of the matrix; NULL: all */
    double *matrix;
    bool is_single; /* the caller may set this, for dense products in single precision */
    double rows;    /* and this, to about how many have a W other than 0 */

    int64_t order, pairs; /* a sum of this order for each of those entries */
    int copies;           /* of those sums, each for a part of the rows */
    double *sums;
    row_curvatures *curvatures;
    const void *context;
};

/* Of gram_sum on that number of rows, in epochs: see cost.h. */
double gram_cost(const struct problem *p, double rows, bool is_single, int workers);

/* A compact matrix leaves out the model's padding, and its stride is its size. False if memory is
 * short. */
bool gram_init(struct gram *g, struct workers *workers, const struct problem *p, bool is_compact,
               struct pool *pool);
/* After a stop, the matrix lacks some rows. */
void gram_sum(struct gram *g, row_curvatures *curvatures, const void *context);
