/* phi(z) = max(0, |z - y| - epsilon).  phi*(g) = yg + epsilon |g| for |g| <= 1. */
#include "losses/nonsmooth.h"

static inline double value(const struct term *t, const double *z)
{
    return fabs(soft_threshold(*z - t->target, t->parameters->constant));
}

static inline void gradient(const struct term *t, const double *z, double *g)
{
    *g = value(t, z) > 0 ? copysign(1, *z - t->target) : 0;
}

static void dual_prox(const struct term *t, const double *z, double q, const double *old, double *g)
{
    const double excess = soft_threshold(*z - t->target + q * *old, t->parameters->constant);
    *g = clamp(excess / positive(q), -1, 1);
}

static inline struct interval dual_domain(const struct term *t)
{
    return (struct interval){-1, 1};
}

static inline double conjugate(const struct term *t, const double *g)
{
    return t->target * *g + t->parameters->constant * fabs(*g);
}

static void pieces(const struct term *t, struct piece *out)
{
    out[0] = (struct piece){-t->target - t->parameters->constant, 1};
    out[1] = (struct piece){t->target - t->parameters->constant, -1};
    out[2] = (struct piece){0, 0};
}

const struct loss ISA_NAME(loss_epsilon_insensitive) = {
    .name = "epsilon-insensitive",
    .has_flat_parts = true,
    LOSS_FUNCTIONS,
    NONSMOOTH_LOSS_FUNCTIONS,
    .piece_count = 3,
    .pieces = pieces,
    .best_constant = the_mean,
};
