/* With a = 2 - power and b = power - 1, both in (0, 1), and y >= 0:
 *
 *   phi(z) = exp(az)/a + y exp(-bz)/b - y^a/(ab)
 *
 * phi* has a closed form only at y = 0. Elsewhere it is  gz - phi(z)  at the z where phi' is g. */
#include "losses/log_link.h"

static inline double value(const struct term *t, const double *z)
{
    const double a = 2 - t->parameters->constant, b = 1 - a;
    const double log_y = inline_log(t->target), excess = *z - log_y;
    const double rise = a * *z > MAX_EXPONENT ? HUGE_VAL : bounded_exp(a * *z) / a;
    const double near = inline_expm1(a * excess) / a + inline_expm1(-b * excess) / b;
    return t->target > 0 && a * excess < MAX_EXPONENT ? inline_exp(a * log_y) * near : rise;
}

static inline struct derivatives derivatives(const struct term *t, double z)
{
    const double a = 2 - t->parameters->constant, b = 1 - a, rising = bounded_exp(a * z);
    const double falling = t->target > 0 ? bounded_exp(inline_log(t->target) - b * z) : 0;
    return (struct derivatives){rising - falling, a * rising + b * falling};
}

/* The u >= 0 with  exp(au) - exp(-(1 - a) u) = c >= 0.  In logarithms the equation is concave, so
 * Newton's method climbs to the root from 0. */
static __attribute__((noinline)) double invert(double a, double c)
{
    for (double u = 0;;) {
        const double fall = inline_expm1((a - 1) * u);
        const double slope = a + (1 - a) * (1 + fall) / (1 + fall + c);
        const double move = (inline_log1p(c + fall) - a * u) / slope;
        if (!(move > 1e-8 * u)) /* the next would be below rounding */
            return u + move;
        u += move;
    }
}

static inline double score_at(const struct term *t, double g)
{
    const double a = 2 - t->parameters->constant, log_y = inline_log(t->target);
    if (t->target == 0)
        return inline_log(g) / a;
    const double c = g / inline_exp(a * log_y);
    return log_y + (c > 0 ? invert(a, c) : -invert(1 - a, -c));
}

static inline struct interval dual_domain(const struct term *t)
{
    return (struct interval){t->target > 0 ? -HUGE_VAL : 0, HUGE_VAL};
}

static inline double conjugate(const struct term *t, const double *g)
{
    if (t->target == 0)
        return (x_log_x(*g) - *g) / (2 - t->parameters->constant);
    const double z = score_at(t, *g), loss = value(t, &z);
    return loss < HUGE_VAL ? *g * z - loss : HUGE_VAL;
}

static inline double curvature(const struct term *t, double g)
{
    return derivatives(t, score_at(t, g)).second;
}

const struct loss ISA_NAME(loss_tweedie) = {
    .name = "tweedie",
    LOG_LINK_FUNCTIONS,
};
