/* phi(z) = exp(z) - yz + y log y - y,  for y >= 0.
 * With the mean m = g + y >= 0,  phi*(g) = m log m - y log y - g. */
#include "losses/log_link.h"

static inline double value(const struct term *t, const double *z)
{
    const double y = t->target, excess = *z - inline_log(y);
    const double mean = *z > MAX_EXPONENT ? HUGE_VAL : bounded_exp(*z);
    return y > 0 && excess < MAX_EXPONENT ? y * (inline_expm1(excess) - excess) : mean;
}

static inline struct derivatives derivatives(const struct term *t, double z)
{
    const double mean = bounded_exp(z);
    return (struct derivatives){mean - t->target, mean};
}

static inline struct interval dual_domain(const struct term *t)
{
    return (struct interval){-t->target, HUGE_VAL};
}

static inline double conjugate(const struct term *t, const double *g)
{
    return change_of_x_log_x(t->target, *g) - *g;
}

static inline double curvature(const struct term *t, double g)
{
    return dmax(0, g + t->target);
}

const struct loss ISA_NAME(loss_poisson) = {
    .name = "poisson",
    LOG_LINK_FUNCTIONS,
};
