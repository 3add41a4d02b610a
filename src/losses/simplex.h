/* The domain of the multiclass losses' conjugates. */
#pragma once

#include "losses/loss.h"

#define HAS_MANY_OUTPUTS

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

static inline void clip(const struct term *t, double *g)
{
    if (is_in_domain(t, g))
        return;
    for (int64_t k = 0; k < t->parameters->outputs; k++)
        g[k] = dmax(0, g[k]);
    subtract_true_class(t, g);
    const double others = -g[true_class(t)];
    for (int64_t k = 0; others > 1 && k < t->parameters->outputs; k++)
        g[k] /= others;
}
