/* The penalty h(w) of a model.
 *
 * Every penalty has a separable part, the elastic net
 *
 *   sum_j  l1_j |w_j| + (l2_j/2) w_j^2,   for w_j >= lower,
 *
 * which the solvers inline one coordinate at a time, and which leaves the intercept free. A penalty
 * may add a part that is not separable. The solvers reach that through `prox` alone. */
#pragma once

#include "base/shape.h"

struct penalty {
    const struct penalty_ops *ops;
    struct shape shape;
    double l1, l2;
    const double *l1_factors, *l2_factors; /* per column; NULL together, and zero together */
    int64_t zero_factors;                  /* how many */
    double lower;                          /* 0 or -HUGE_VAL */

    const sumopt_sum *sum; /* penalty_user: the callbacks, and room for a model */
    double *scratch;
};

/* The penalty's terms in a duality gap. The first ones are sums over the coordinates. */
enum penalty_term {
    PENALTY_VALUE,
    PENALTY_GAP,       /* h(w) + h*(-mean) + mean.w, over the coordinates that have curvature */
    PENALTY_PRODUCT,   /* mean.w over the others */
    PENALTY_INTERCEPT, /* mean^2 at the intercept, where h* is finite only at 0 */
    PENALTY_OUTSIDE,   /* counts the coordinates of w that are outside h's domain */
    PENALTY_DUAL_NORM, /* the largest |mean_j| / l1_j without curvature; h* is finite up to 1 */
};

/* A model and the mean gradient of a dual point. Without a proof, a coordinate that has no l2 is
 * taken to have the curvature  assumed_curvature * mean_squares[column]. */
struct penalty_point {
    const struct penalty *penalty;
    const double *w, *mean;
    double assumed_curvature;   /* 0 in a proof */
    const double *mean_squares; /* NULL in a proof */
};

struct penalty_ops {
    /* Of some columns. */
    double (*value)(const struct penalty *h, const double *w, struct range columns);
    /* Adds the terms of some columns of a penalty_point, as the body of a parallel loop. */
    void (*add_terms)(const void *point, struct range columns, double *terms);
    /* The prox of the part that is not separable, in place; NULL if there is none. */
    void (*prox)(const struct penalty *h, double step, double *w);
};

extern const struct penalty_ops penalty_elastic_net, penalty_user;

static inline bool penalty_is_separable(const struct penalty *h)
{
    return !h->ops->prox;
}

/* Follows a step with the prox of the part that is not separable. */
static inline void penalty_finish_prox(const struct penalty *h, double step, double *w)
{
    if (h->ops->prox)
        h->ops->prox(h, step, w);
}

/* Moves w to the nearest point of h's domain. */
void penalty_project(const struct penalty *h, double *w);

/* Whether h is anything but a weighted sum of squares. */
static inline bool penalty_is_nonsmooth(const struct penalty *h)
{
    return h->l1 > 0 || h->lower == 0 || !penalty_is_separable(h);
}

/* ---- The separable part, by column ---- */

static inline double penalty_l1(const struct penalty *h, int64_t column)
{
    return column == h->shape.intercept ? 0 : h->l1_factors ? h->l1 * h->l1_factors[column] : h->l1;
}

static inline double penalty_l2(const struct penalty *h, int64_t column)
{
    return column == h->shape.intercept ? 0 : h->l2_factors ? h->l2 * h->l2_factors[column] : h->l2;
}

static inline double penalty_lower(const struct penalty *h, int64_t column)
{
    return column == h->shape.intercept ? -HUGE_VAL : h->lower;
}

/* Whether nothing but the data holds the column's weight back. */
static inline bool penalty_is_absent_at(const struct penalty *h, int64_t column)
{
    return penalty_l1(h, column) == 0 && penalty_l2(h, column) == 0;
}

/* Whether the column's penalty has no derivative at 0. */
static inline bool penalty_is_nonsmooth_at(const struct penalty *h, int64_t column)
{
    return penalty_l1(h, column) > 0 || penalty_lower(h, column) == 0;
}

/* The prox of the elastic net with step gamma:  threshold = gamma l1,  shrink = 1/(1 + gamma l2).
 */
ALWAYS_INLINE double elastic_net_prox(double x, double threshold, double shrink, double lower)
{
    return dmax(lower, soft_threshold(x, threshold) * shrink);
}

/* c argmin_x  l1_j |x| + (c/2) x^2 - u x,  which is the same for every c > 0. */
static inline double penalty_threshold(const struct penalty *h, int64_t column, double u)
{
    return elastic_net_prox(u, penalty_l1(h, column), 1, penalty_lower(h, column));
}

/* The steepest descent from w_j = 0 in an allowed direction. The weight stays 0 up to l1_j. */
static inline double penalty_descent(const struct penalty *h, double gradient)
{
    return h->lower == 0 ? -gradient : fabs(gradient);
}

/* With f(x) = mean x + (l2/2) x^2, this is  f(w) - f(x) - (assumed/2) (x - w)^2,  factored so that
 * it does not cancel. At the x that maximizes it, l1 included, it is the penalty's gap. */
static inline double quadratic_decrease(double w, double x, double mean, double l2, double assumed)
{
    return (w - x) * (mean + l2 * (w + x) / 2 - assumed * (w - x) / 2);
}
