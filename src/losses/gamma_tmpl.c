/* phi(z) = z - log y + y exp(-z) - 1,  for y > 0.
 * phi*(g) = g log y + g + (1 - g) log(1 - g)  for g <= 1. */
#include "losses/log_link.h"

static inline double value(const struct term *t, const double *z)
{
    const double excess = *z - inline_log(t->target);
    return excess + inline_expm1(-excess);
}

static inline struct derivatives derivatives(const struct term *t, double z)
{
    const double ratio = bounded_exp(inline_log(t->target) - z);
    return (struct derivatives){1 - ratio, ratio};
}

static inline struct interval dual_domain(const struct term *t)
{
    return (struct interval){-HUGE_VAL, 1};
}

static inline double conjugate(const struct term *t, const double *g)
{
    return *g * (inline_log(t->target) + 1) + (1 - *g) * inline_log1p(-dmin(1, *g));
}

static inline double curvature(const struct term *t, double g)
{
    return dmax(0, 1 - g);
}

const struct loss ISA_NAME(loss_gamma) = {
    .name = "gamma",
    .needs_positive_targets = true,
    LOG_LINK_FUNCTIONS,
};
