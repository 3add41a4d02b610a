/* The normal equations  (H + D) x = r,  H = sum_i W_i (x) a_i a_i',  for a diagonal D, at any
 * conditioning and of any size.
 *
 * With one output W_i is a number. With several it comes from a vector d, as
 *
 *   z' W z = min_t sum_k d_k (z_k - t)^2,
 *
 * which is the form of every loss that a common shift of the scores leaves unchanged.
 *
 * Columns that occur in one row alone, such as names, are eliminated exactly. Conjugate gradients
 * solve for the others, with a preconditioner that factors as much as pays: see preconditioner.h.
 */
#pragma once

#include "parallel/cholesky.h"
#include "problem/statistics.h"

enum role {
    FIXED,  /* x is 0 */
    SINGLE, /* in one row alone */
    OPEN,   /* left to conjugate gradients */
};

struct normal {
    struct workers *workers;
    const struct problem *problem;
    /* To be filled before each normal_factor. */
    double *weights;   /* W or d, per row and output; overwritten */
    double *diagonal;  /* D per coordinate; infinite in a column that is to stay 0 */
    double *downdates; /* NULL, or per coordinate: D lacks their outer product within each group */
    bool wants_least_norm; /* where H + D is singular */
    bool is_diagonal;      /* the preconditioner is to factor nothing */

    double *curvatures; /* the diagonal of H */
    double passes;      /* over the rows, for the caller to count and clear */

    struct pool *pool;
    uint8_t *roles; /* per column */
    double *counts; /* per column, of its rows */
    bool has_singles;
    double *direction, *product, *preconditioned;
    double cg_passes;        /* since the last normal_factor */
    int64_t budget;          /* the order of the matrix that the preconditioner may factor */
    int64_t searched_budget; /* for disjoint blocks; -1 once a role has changed */
    bool needs_orthogonal;
    struct preconditioner *preconditioner;
};

/* A diagonal preconditioner is D plus DIAGONAL_WEIGHT of H's diagonal (Hsia, Chiang, Lin 2018). All
 * of it would split the cluster of eigenvalues that wide data has at the ridge. */
static const double DIAGONAL_WEIGHT = 0.05;

/* For one direction of a second-order method, which does better to go on with a poor one. */
enum { MAX_STEP_PASSES = 400 };
/* A line search that has shrunk to this length has found no descent. */
static const double MIN_LENGTH = 1e-12;

/* Iterations end at the noise or at the limit, or else when both of the other two are met. */
struct accuracy {
    double noise; /* of r_j, over the column's root mean square */
    double max_passes;
    double reduction; /* of r' (H + D)^-1 r */
    double residual;  /* sum r_j^2 / D_j */
};

/* The problem needs its statistics' mean squares. Those that return bool say if memory sufficed. */
bool normal_init(struct normal *e, struct workers *workers, const struct problem *p,
                 struct pool *pool);
bool normal_factor(struct normal *e);
/* Follows the solutions with one factorization. If they show that rounding has spoilt it, or if the
 * caller `is_stuck`, later ones are orthogonal, unless that costs far more than the iterations. */
void normal_review(struct normal *e, bool is_stuck);
/* Destroys r. */
void normal_solve(struct normal *e, double *r, double *x, struct accuracy accuracy);
/* Returns the factor's memory. The rest stays in the pool. */
void normal_release(struct normal *e);

/* Of a factorization and of `solves` solutions with it, in epochs: see cost.h. */
double normal_cost(const struct problem *p, int workers, int solves);

/* out = W z */
static inline void row_weight_times(int64_t outputs, const double *d, const double *z, double *out)
{
    if (outputs == 1) {
        *out = *d * *z;
        return;
    }
    /* One weight can dwarf the others. Scores relative to its own do not cancel. */
    const double base = z[argmax(d, outputs)];
    double sum = TINY, mean = 0;
    for (int64_t k = 0; k < outputs; k++) {
        sum += d[k];
        mean += d[k] * (z[k] - base);
    }
    for (int64_t k = 0; k < outputs; k++)
        out[k] = d[k] * (z[k] - base - mean / sum);
}

/* A row's W, ready for its entries to be read. */
struct row_weight {
    int64_t outputs, top;
    const double *d;
    double rest; /* the sum of d but for its top, which may dwarf it */
};

static inline struct row_weight row_weight_of(int64_t outputs, const double *weights, int64_t row)
{
    const double *d = weights + row * outputs;
    struct row_weight w = {outputs, argmax(d, outputs), d};
    for (int64_t k = 0; k < outputs; k++)
        w.rest += k == w.top ? 0 : d[k];
    return w;
}

/* W[k][l] */
static inline double row_weight_at(struct row_weight w, int64_t k, int64_t l)
{
    const double sum = w.d[w.top] + w.rest, others = k == w.top ? w.rest : sum - w.d[k];
    return w.outputs == 1 ? *w.d : w.d[k] / (sum + TINY) * (k == l ? others : -w.d[l]);
}

/* A multiple of W, as gram.h takes it. */
static inline void row_weight_list(int64_t outputs, const double *weights, int64_t row,
                                   double factor, double *out, int64_t stride)
{
    if (outputs == 1) {
        *out = factor * weights[row];
        return;
    }
    const struct row_weight w = row_weight_of(outputs, weights, row);
    const double scale = factor / (w.d[w.top] + w.rest + TINY);
    for (int64_t k = 1; k < outputs; k++)
        for (int64_t l = 0; l < k; l++, out += stride)
            *out = factor == 0 ? 0 : scale * w.d[k] * w.d[l];
}

/* R[k][l], where W = R R' */
static inline double row_weight_root(struct row_weight w, int64_t k, int64_t l)
{
    return w.d[l] > 0 ? row_weight_at(w, k, l) / sqrt(w.d[l]) : 0;
}
