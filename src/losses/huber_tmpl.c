/* With r = z - y,  phi(z) = r^2/2  up to |r| = delta, and then  delta (|r| - delta/2).
 * phi*(g) = yg + g^2/2 for |g| <= delta. */
#include "losses/smooth.h"

static inline void gradient(const struct term *t, const double *z, double *g)
{
    *g = clamp(*z - t->target, -t->parameters->constant, t->parameters->constant);
}

static inline double value(const struct term *t, const double *z)
{
    double g;
    gradient(t, z, &g);
    return g * (*z - t->target - g / 2);
}

static void dual_prox(const struct term *t, const double *z, double q, const double *old, double *g)
{
    const double delta = t->parameters->constant;
    *g = clamp((*z - t->target + q * *old) / (1 + q), -delta, delta);
}

static inline struct interval dual_domain(const struct term *t)
{
    return (struct interval){-t->parameters->constant, t->parameters->constant};
}

static inline double conjugate(const struct term *t, const double *g)
{
    return t->target * *g + square(*g) / 2;
}

static inline double curvature(const struct term *t, double g)
{
    return fabs(g) < t->parameters->constant;
}

static void pieces(const struct term *t, struct piece *out)
{
    const double delta = t->parameters->constant;
    out[0] = (struct piece){-delta * t->target, delta};
    out[1] = (struct piece){delta * t->target, -delta};
}

static double smoothing(const struct loss_parameters *parameters)
{
    return 2 * square(parameters->constant);
}

const struct loss ISA_NAME(loss_huber) = {
    .name = "huber",
    .has_flat_parts = true,
    .smoothness = 1,
    LOSS_FUNCTIONS,
    SMOOTH_LOSS_FUNCTIONS,
    .dual_prox = dual_prox,
    .piece_count = 2,
    .pieces = pieces,
    .smoothing = smoothing,
    .best_constant = the_mean,
};
