/* Groups of columns, and the minimizer of a group's norm plus a diagonal quadratic. */
#pragma once

#include "penalties/penalty.h"

enum { NO_GROUP = -1 }; /* for the intercept, the padding, and columns without a penalty */

struct groups {
    int64_t count;
    const int32_t *of_column;
    const int64_t *starts; /* in `members` */
    const int32_t *members;
    const double *weights; /* the root of each one's size, columns that were dropped included */
};

/* Borrows both arrays. NULL if memory is short, or if it was for `of_column`. */
const struct groups *groups_create(const int32_t *of_column, int64_t width, const double *weights,
                                   int64_t count, struct pool *pool);

struct group_view {
    const int32_t *members; /* increasing */
    int64_t size;
    double weight;
};

/* The group of a column, if it has one and l1 is positive; else of size 0. */
static inline struct group_view group_of_column(const struct penalty *h, int64_t column)
{
    const struct groups *groups = h->groups;
    const int32_t g = groups && h->l1 > 0 ? groups->of_column[column] : NO_GROUP;
    if (g == NO_GROUP)
        return (struct group_view){0};
    return (struct group_view){groups->members + groups->starts[g],
                               groups->starts[g + 1] - groups->starts[g], groups->weights[g]};
}

/* One coordinate of   sum_k (c_k/2) x_k^2 - u_k x_k + |t x|_2,   where t multiplies entry by entry.
 */
struct member {
    double u, c, t;
};

/* Clamping u is exact only for bounds that are 0 or infinite, so groups take no others. */
static inline struct member group_member(const struct penalty *h, struct group_view group,
                                         int64_t column, double u, double c)
{
    return (struct member){clamp(u, h->common.low, h->common.high), c,
                           group.weight * penalty_l1(h, column)};
}

/* The minimizer's coordinate, given its |t x|. */
static inline double member_at(struct member m, double norm)
{
    return norm > 0 ? m.u / (m.c + m.t * (m.t / norm)) : 0;
}

typedef struct member member_function(const void *context, int64_t k);

/* The minimizer's |t x|, which is the root of  1 / |t u / (c norm + t^2)| = 1.  That function is
 * concave, and linear if c / t^2 is constant, so Newton's method climbs to it from 0. */
ALWAYS_INLINE double group_norm_at_minimum(int64_t size, member_function *member,
                                           const void *context)
{
    for (double norm = 0;;) {
        double squares = 0, slope = 0;
        for (int64_t k = 0; k < size; k++) {
            const struct member m = member(context, k);
            const double growth = m.c / m.t, divisor = growth * norm + m.t;
            squares += square(m.u / divisor);
            slope += square(m.u / divisor) * growth / divisor;
        }
        const double step = squares > 1 ? squares / slope * (sqrt(squares) - 1) : 0;
        if (!(step > 1e-9 * norm)) /* the next would be below rounding */
            return norm + step;
        norm += step;
    }
}
