/* phi(z) = (y + theta) log((exp(z) + theta) / (y + theta)) - y (z - log y),  for y >= 0.
 * With  m = y + g >= 0  and  r = theta - g >= 0,  phi*(g) = m log m - y log y + r log(r / theta).
 */
#include "losses/log_link.h"

/* Beyond this exponent the loss is straight to the last digit, and below it nothing overflows. */
static const double STRAIGHT = MAX_EXPONENT / 2;

/* Swapping y and theta turns z - log y around. Starting from the smaller one cancels less. */
static inline double value(const struct term *t, const double *z)
{
    const double y = t->target, theta = t->parameters->constant, less = dmin(y, theta);
    const double excess = y > 0 ? (y < theta ? 1 : -1) * (*z - inline_log(y)) : *z;
    const double bent = dmin(STRAIGHT, excess);
    const double rise = y > 0 ? less * inline_expm1(bent) : bounded_exp(bent);
    return (y + theta) * (inline_log1p(rise / (y + theta)) + (excess - bent)) - less * excess;
}

static inline struct derivatives derivatives(const struct term *t, double z)
{
    const double theta = t->parameters->constant, mean = bounded_exp(z);
    const double share = theta / (theta + mean);
    return (struct derivatives){share * (mean - t->target),
                                share * mean * ((theta + t->target) / (theta + mean))};
}

static inline struct interval dual_domain(const struct term *t)
{
    return (struct interval){-t->target, t->parameters->constant};
}

static inline double conjugate(const struct term *t, const double *g)
{
    const double theta = t->parameters->constant;
    return change_of_x_log_x(t->target, *g) +
           (*g < theta ? (theta - *g) * inline_log1p(-*g / theta) : 0);
}

static inline double curvature(const struct term *t, double g)
{
    const double theta = t->parameters->constant;
    return dmax(0, (t->target + g) * (theta - g)) / (t->target + theta);
}

const struct loss ISA_NAME(loss_negative_binomial) = {
    .name = "negative-binomial",
    LOG_LINK_FUNCTIONS,
};
