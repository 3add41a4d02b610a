/* The penalty h(w) of a model.
 *
 * Every penalty has a separable part, the elastic net within bounds,
 *
 *   sum_j  l1_j |w_j| + (l2_j/2) w_j^2,   for lower_j <= w_j <= upper_j,
 *
 * which the solvers inline one coordinate at a time, and which leaves the intercept free. Under
 * groups, a group's norm takes the place of its |w_j|: see group_lasso.h. A user's penalty adds a
 * part that the solvers reach through `prox` alone. */
#pragma once

#include "base/memory.h"
#include "base/shape.h"

#define UNBOUNDED ((struct interval){-HUGE_VAL, HUGE_VAL})

struct penalty {
    const struct penalty_ops *ops;
    struct shape shape;
    double l1, l2;
    const double *l1_factors, *l2_factors; /* per column; NULL together, and zero together */
    int64_t zero_factors;                  /* how many */
    struct interval common;                /* bounds every weight, and contains 0 */
    const struct interval *bounds;         /* per column, within `common`; or NULL */
    const struct groups *groups;           /* penalty_group_lasso */

    const sumopt_sum *sum; /* penalty_user: the callbacks, and room for a model */
    double *scratch;
};

/* The penalty's terms in a duality gap. All but the last are sums over the coordinates. */
enum penalty_term {
    PENALTY_VALUE,
    PENALTY_GAP,       /* h(w) + h*(-m) + m.w  for  m = scale mean,  if h* is finite there */
    PENALTY_INTERCEPT, /* mean^2 at the intercept, where h* is finite only at 0 */
    PENALTY_OUTSIDE,   /* counts the coordinates of w that are outside h's domain */
    PENALTY_DUAL_NORM, /* of the mean, where h has no curvature; h* is finite up to 1 */
};

/* A model and the mean gradient of a dual point. Without a proof, a coordinate that has no l2 is
 * taken to have the curvature  assumed_curvature * mean_squares[column]. */
struct penalty_point {
    const struct penalty *penalty;
    const double *w, *mean;
    double scale;
    double assumed_curvature;   /* 0 in a proof */
    const double *mean_squares; /* NULL in a proof */
};

/* Each works on a range of columns, in every output. A group belongs to its first column. */
struct penalty_ops {
    double (*value)(const struct penalty *h, const double *w, struct range columns);
    /* Adds the terms of a penalty_point, as the body of a parallel loop. */
    void (*add_terms)(const void *point, struct range columns, double *terms);
    /* The change of the L1 term from one model to another, without cancellation. */
    double (*l1_change)(const struct penalty *h, const double *from, const double *to,
                        struct range columns);
    /* x = argmin  h(x) + sum_j (c_j/2) x_j^2 - u_j x_j,  with a c for each column. x may be u. */
    void (*minimize)(const struct penalty *h, const double *c, const double *u, double *x,
                     struct range columns);
    /* Per column: how many times its l1 it would take to keep the weights at 0, against a gradient.
     * Infinite where a weight is not 0, or has no l1. */
    void (*violations)(const struct penalty *h, const double *w, const double *gradient,
                       struct range columns, double *out);
    /* The prox of the user's part, in place; NULL if there is none. */
    void (*prox)(const struct penalty *h, double step, double *w);
};

extern const struct penalty_ops penalty_elastic_net, penalty_group_lasso, penalty_user;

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

bool penalty_excludes_zero(const struct penalty *h);
/* Makes the per-column arrays those of `count` listed columns, once h->shape is the new one. False
 * if memory is short. */
bool penalty_select(struct penalty *h, const int32_t *columns, int64_t count, struct pool *pool);

static inline bool penalty_has_bounds(const struct penalty *h)
{
    return h->bounds || h->common.low > -HUGE_VAL || h->common.high < HUGE_VAL;
}

/* Whether h is anything but a weighted sum of squares. */
static inline bool penalty_is_nonsmooth(const struct penalty *h)
{
    return h->l1 > 0 || penalty_has_bounds(h) || !penalty_is_separable(h);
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

static inline struct interval penalty_bounds(const struct penalty *h, int64_t column)
{
    if (h->bounds)
        return h->bounds[column];
    return column == h->shape.intercept ? UNBOUNDED : h->common;
}

static inline double penalty_clamp(const struct penalty *h, int64_t column, double x)
{
    return clamp(x, penalty_bounds(h, column).low, penalty_bounds(h, column).high);
}

/* Whether nothing but the data holds the column's weight back. */
static inline bool penalty_is_absent_at(const struct penalty *h, int64_t column)
{
    return penalty_l1(h, column) == 0 && penalty_l2(h, column) == 0;
}

/* The nearest kink of the column's penalty beyond x, upwards or downwards; infinite if none. */
static inline double penalty_next_kink(const struct penalty *h, int64_t column, double x,
                                       bool is_upwards)
{
    const struct interval bounds = penalty_bounds(h, column);
    const bool meets_zero = penalty_l1(h, column) > 0 && (is_upwards ? x < 0 : x > 0);
    return is_upwards ? dmin(bounds.high, meets_zero ? 0 : HUGE_VAL)
                      : dmax(bounds.low, meets_zero ? 0 : -HUGE_VAL);
}

/* The subdifferential of the L1 term and the bounds. It is one point except at a kink. */
static inline struct interval penalty_slopes(const struct penalty *h, int64_t column, double x)
{
    const struct interval bounds = penalty_bounds(h, column);
    const double l1 = penalty_l1(h, column);
    return (struct interval){x <= bounds.low ? -HUGE_VAL
                             : x > 0         ? l1
                                             : -l1,
                             x >= bounds.high ? HUGE_VAL
                             : x < 0          ? -l1
                                              : l1};
}

static inline bool penalty_is_at_kink(const struct penalty *h, int64_t column, double x)
{
    return penalty_slopes(h, column, x).low < penalty_slopes(h, column, x).high;
}

/* argmin_x  l1_j |x| + (c/2) x^2 - u x,  within the bounds. */
static inline double penalty_argmin(const struct penalty *h, int64_t column, double u, double c)
{
    return penalty_clamp(h, column, soft_threshold(u, penalty_l1(h, column)) / c);
}

/* The prox of the elastic net with step gamma:  threshold = gamma l1,  shrink = 1/(1 + gamma l2).
 */
ALWAYS_INLINE double elastic_net_prox(double x, double threshold, double shrink,
                                      struct interval bounds)
{
    return clamp(soft_threshold(x, threshold) * shrink, bounds.low, bounds.high);
}

/* The steepest descent from w_j = 0 in an allowed direction. The weight stays 0 up to l1_j. */
static inline double penalty_descent(const struct penalty *h, int64_t column, double gradient)
{
    const struct interval bounds = penalty_bounds(h, column);
    return dmax(bounds.low < 0 ? gradient : 0, bounds.high > 0 ? -gradient : 0);
}

/* The curvature that stands in for a column's missing l2, or 0. */
static inline double assumed_l2(const struct penalty_point *at, int64_t column)
{
    return at->mean_squares && penalty_l2(at->penalty, column) == 0
               ? at->assumed_curvature * at->mean_squares[column] + TINY
               : 0;
}

/* With f(x) = mean x + (l2/2) x^2, this is  f(w) - f(x) - (assumed/2) (x - w)^2,  factored so that
 * it does not cancel. At the x that maximizes it, l1 included, it is the penalty's gap. */
static inline double quadratic_decrease(double w, double x, double mean, double l2, double assumed)
{
    return (w - x) * (mean + l2 * (w + x) / 2 - assumed * (w - x) / 2);
}
