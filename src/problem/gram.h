/* The dense matrix  sum_i W_i (x) a_i a_i',  where W_i has a row and a column for each output. */
#pragma once

#include "problem/problem.h"

/* Sets the lower triangle of a row's W, by rows, with its entries `stride` apart; false if all are
 * 0. `scratch` has two numbers for each output, which start as zeros. */
typedef bool row_curvatures(const void *context, int64_t row, double *scratch, double *curvatures,
                            int64_t stride);

struct gram {
    struct workers *workers;
    const struct problem *problem;
    int64_t size;
    int64_t *coordinates; /* of the model, one for each row of the matrix */
    double *matrix;

    int64_t order, pairs;  /* a sum of this order for each pair of outputs k >= l */
    int worker_count;      /* those that sum */
    double *sums, *blocks; /* per worker */
    row_curvatures *curvatures;
    const void *context;
};

/* What one row adds to the cost of gram_sum, in cycles. */
double gram_row_cycles(const struct problem *p);
/* Those that sum it: each needs a matrix of its own. */
int gram_workers(const struct problem *p, int workers);

/* Leaves out the columns whose size is 0, unless `column_sizes` is NULL. False if memory is short.
 */
bool gram_init(struct gram *g, struct workers *workers, const struct problem *p,
               const double *column_sizes, struct pool *pool);
/* After a stop, the matrix lacks some rows. */
void gram_sum(struct gram *g, row_curvatures *curvatures, const void *context);
