/* The gradient of a multiclass loss is a distribution over the classes minus the true class. */
#pragma once

#include "losses/loss.h"

static inline int64_t true_class(const struct term *t)
{
    return (int64_t)t->target;
}

static inline double share_of(const struct term *t, const double *g, int64_t k)
{
    return g[k] + (k == true_class(t));
}

/* Turns a distribution into a gradient. Summing the others keeps a tiny gradient accurate. */
static inline void subtract_true_class(const struct term *t, double *p)
{
    double others = p[true_class(t)] = 0;
    for (int64_t k = 0; k < t->problem->outputs; k++)
        others += p[k];
    p[true_class(t)] = -others;
}
