/* An approximate inverse of H + D on the open columns, with a factor no larger than the budget.
 *
 * - By columns: it eliminates a run of disjoint ones, factors the block of those whose H is largest
 *   against their D, and takes the diagonal of the rest. If all fit, it is exact.
 * - By rows, where there are fewer of them and they fit: the Woodbury identity, also exact.
 * - Where rounding spoils those two, by an orthogonal factorization of all columns. */
#pragma once

#include "normal/disjoint.h"
#include "problem/cost.h"

/* It leaves half of the room for a copy of the factored columns. */
static inline double largest_factored(const struct problem *p)
{
    return dmin(MAX_ORDER, affordable_order(p) * M_SQRT1_2);
}

struct preconditioner {
    struct pool pool;
    bool is_by_rows, is_orthogonal;
    int64_t open; /* coordinates */
    int64_t order;
    double *factor, *vector;
    double *ridge;        /* per coordinate: D, raised so that the factor is definite */
    double *curvatures;   /* the diagonal of H, once single columns are eliminated */
    int64_t *coordinates; /* by columns: those of the factor */
    struct disjoint disjoint;
    struct disjoint
        found;          /* its blocks, in the normal's pool, where they outlast a factorization */
    int32_t *positions; /* by rows: each one's among the active ones */
    double *scaled;     /* by rows: a vector like the model */
};

/* An orthogonal factorization bears the square of what Cholesky's does. */
static inline double least_ridge(const struct preconditioner *m)
{
    return m->is_orthogonal ? square(MIN_RIDGE) : MIN_RIDGE;
}

/* Of a factor of that order, in epochs. */
double preconditioner_cost(const struct problem *p, int64_t order, int workers);
bool preconditioner_build(struct normal *e, const double *curvatures);
/* `r` is 0 but on the open columns, and so is `out`. */
void preconditioner_apply(struct normal *e, const double *r, double *out);

/* ---- orthogonal.c ---- */

double orthogonal_cost(const struct problem *p, double order, int workers);
/* Fills the factor, once it has its coordinates. `part` has their columns. */
bool orthogonal_factor(struct normal *e, const struct problem *part, struct pool *scratch);

/* ---- woodbury.c ---- */

bool woodbury_build(struct normal *e);
void woodbury_apply(struct normal *e, const double *r, double *out);
