/* Minimizes a convex quadratic plus a problem's L1 term, within its bounds.
 *
 * The Hessian is H plus a diagonal ridge. H is a dense matrix, or is known by the problem's
 * columns, as  sum_i W_i (x) a_i a_i',  or has a low rank. Coordinate descent works on all: see
 * descent.c. On a matrix it only finds the support, where a Cholesky solve then does in one step
 * what would take it thousands of sweeps: see support.c. */
#pragma once

#include "parallel/cholesky.h"
#include "problem/problem.h"

/* Vectors have the model's shape. */
struct quadratic {
    struct workers *workers;
    const struct problem *problem;
    double *x, *slope; /* the result, and scratch */
    double *ridge;     /* per column, for the caller to fill: l2, and enough more to be positive */
    const double *sizes; /* per column; where it is 0, the data says nothing */

    const double *matrix; /* H, or NULL */
    int64_t stride;
    const struct rows *columns; /* otherwise; under a shotgun, of sparse ones only their shape */
    /* With one output, W of each row. With more, W = weight (diag(p) - p p'), and these hold,
     * output by output, weight p and p. */
    const double *curvatures, *probabilities;
    /* There is a column for each coordinate, the intercepts' too, and one W of either sign for each
     * of their few rows. */
    bool is_low_rank;

    double values_read; /* of the columns or the matrix, for the caller to count and clear */

    double *images, *means; /* by columns: W and p times the change of each row's scores */
    double *change;         /* under a shotgun, scratch for such a change */
    struct descent *descent;
    struct support *support;
    struct shotgun *shotgun; /* NULL: blocks step one at a time */
};

/* Set `workers`, `problem` and one form of H first. False if memory is short. */
bool quadratic_init(struct quadratic *q, struct pool *pool);
/* Call after any change of H or of the ridge. */
void quadratic_forget(struct quadratic *q);
/* Starts from w, where the loss has that gradient. Where it has to iterate, it stops once the
 * gradient has fallen by about `reduction`. */
void quadratic_minimize(struct quadratic *q, const double *w, const double *gradient,
                        double reduction);
/* Whether the last factor of a matrix was well enough conditioned for errors of single precision.
 */
bool quadratic_bears_single(const struct quadratic *q);

/* ---- shotgun.c ---- */

/* Of a sweep over all columns, on all workers together. Infinite if it cannot take the problem. */
double shotgun_cycles(const struct problem *p, int workers);
/* Makes the sweeps go in bundles, on the workers. Call it before quadratic_init. False if memory is
 * short. */
bool shotgun_init(struct quadratic *q, bool may_round, struct pool *pool);
