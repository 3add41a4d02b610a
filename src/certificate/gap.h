/* The duality gap, in two parts.
 *
 * Take any table g, with one entry per row, and its weighted mean  m = (1/n) sum_i g_i a_i.  Then
 *
 *   D(g) = -(1/n) sum_i phi_i*(g_i) - h*(-m)
 *
 * is a lower bound on the optimum, and P(w) - D(g) is the sum of two Fenchel-Young gaps:
 *
 *   loss gap     (1/n) sum_i  phi_i(z_i) + phi_i*(g_i) - g_i z_i     0 if g_i = phi_i'(z_i)
 *   penalty gap               h(w) + h*(-m) + m.w                    0 if -m is a subgradient at w
 *
 * certify.h proves it, and estimate.h estimates it. */
#pragma once

#include <float.h>

#include "problem/cost.h"
#include "problem/statistics.h"

/* Whether h*(-m) is finite near the optimum, for any table or for a multiple of it. */
static inline bool is_fully_penalized(const struct problem *p)
{
    const struct penalty *h = &p->penalty;
    /* Scaling the table into the L1 ball needs the conjugate, which a user's sum lacks. */
    return !h->zero_factors && (h->l2 > 0 || (h->l1 > 0 && p->loss->conjugates));
}

/* Without that, a proof factors a matrix: see projection.h. */
static inline bool problem_has_proof(const struct problem *p)
{
    return (is_fully_penalized(p) && !is_nonconvex(p)) ||
           (p->loss->conjugates &&
            min64(free_features(p), problem_total_rows(p)) * p->outputs <= MAX_QUICK_ORDER);
}

/* What rounding can do to a sum of terms whose magnitudes add up to `size`. */
static inline double rounding_error(double size)
{
    return 8 * DBL_EPSILON * fabs(size);
}

/* About the largest that phi' can be in the mean. A squared loss has no bound but its own value. */
static inline double gradient_bound(const struct problem *p, double objective)
{
    if (p->loss->has_log_link)
        return 2 * sqrt(objective * p->statistics->smoothness) + objective;
    return p->loss->smoothness >= 1 ? 2 * sqrt(objective) : 1;
}

static inline bool is_fitted_at_infinity(const struct problem *p, int64_t row)
{
    return falls_for_ever(p->loss, problem_target(p, row));
}

/* The sums of a pass. Those from ROW_SUMS on are left to the caller. */
enum row_sum {
    ROW_LOSS,
    ROW_LOSS_GAP,
    ROW_PRODUCTS, /* |g_i z_i|: the loss's sensitivity to relative errors in the scores */
    ROW_SUMS
};

/* Adds the terms of some rows, at the scores z and the table entries b->g. */
void add_row_terms(const struct pass_block *b, const double *z);

/* The penalty's side of a gap. */
struct penalty_gap {
    double value, gap;
    double scale;     /* the factor on the table that makes h* finite; the gap is for that */
    double intercept; /* see PENALTY_INTERCEPT */
    bool is_outside;  /* w is not in h's domain */
};

/* Without a proof, `assumed_curvature` stands in for the missing l2, in units of a column's mean
 * square. */
struct penalty_gap find_penalty_gap(struct workers *workers, const struct problem *p,
                                    const double *w, const double *mean, double assumed_curvature);
