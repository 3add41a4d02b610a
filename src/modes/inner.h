/* The problem that one epoch works on:  P(w) + sum_j (kappa_j / 2) (w_j - centre_j)^2.
 *
 * A mode knows only kappa_j. The solver keeps -kappa_j centre_j added to the state's `mean`. */
#pragma once

#include "problem/problem.h"

struct inner_problem {
    const struct problem *problem;
    double step, kappa;
    double response; /* the part of a step that the next gradients see at once: under 1 with
                        momentum */
    /* A dual method needs curvature on every coordinate. This is the intercept's kappa, and the
     * least kappa of the other unpenalized ones. 0 under a primal method. */
    double free_kappa;
    const double *scales; /* per column: divides the step and multiplies kappa; NULL: 1 */
    double intercept_scale;
};

static inline double inner_scale(const struct inner_problem *inner, int64_t column)
{
    if (is_intercept(inner->problem, column))
        return inner->intercept_scale;
    return inner->scales ? inner->scales[column] : 1;
}

static inline double inner_kappa(const struct inner_problem *inner, int64_t column)
{
    const double *factors = inner->problem->penalty.l2_factors;
    if (inner->free_kappa > 0 && is_intercept(inner->problem, column))
        return inner->free_kappa;
    const bool is_free = factors && factors[column] == 0;
    return inner_scale(inner, column) * dmax(inner->kappa, is_free ? inner->free_kappa : 0);
}

/* The strong convexity along one coordinate. */
static inline double inner_l2(const struct inner_problem *inner, int64_t column)
{
    return penalty_l2(&inner->problem->penalty, column) + inner_kappa(inner, column);
}

/* Whether all columns but the intercept have the same l2, kappa and step. */
static inline bool inner_is_uniform(const struct inner_problem *inner)
{
    return !inner->scales && !inner->problem->penalty.l2_factors;
}
