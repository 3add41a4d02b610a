/* The gradient of a multiclass loss is a distribution over the classes minus the true class. */
#pragma once

#include "losses/loss.h"

#define HAS_MANY_OUTPUTS

static inline int64_t true_class(const struct term *t)
{
    return (int64_t)t->target;
}

static inline double probability_of(const struct term *t, const double *g, int64_t k)
{
    return g[k] + (k == true_class(t));
}

/* Turns a distribution into a gradient. Summing the others keeps a tiny gradient accurate. */
static inline void subtract_true_class(const struct term *t, double *p)
{
    double others = p[true_class(t)] = 0;
    for (int64_t k = 0; k < t->parameters->outputs; k++)
        others += p[k];
    p[true_class(t)] = -others;
}

/* Whether g + e_y is in the simplex. */
static inline bool is_in_domain(const struct term *t, const double *g)
{
    const double own = g[true_class(t)];
    double sum = 0;
    for (int64_t k = 0; k < t->parameters->outputs; k++) {
        if (g[k] < 0 && k != true_class(t))
            return false;
        sum += g[k];
    }
    return own >= -1 - DOMAIN_ROUNDING && fabs(sum) <= DOMAIN_ROUNDING * -own + TINY;
}
