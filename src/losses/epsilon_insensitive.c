/* phi(z) = max(0, |z - y| - epsilon).  phi*(g) = yg + epsilon |g| for |g| <= 1. */
#include "losses/loss.h"

static double value(const struct term *t, const double *z)
{
    return fabs(soft_threshold(*z - t->target, t->problem->epsilon));
}

static void gradient(const struct term *t, const double *z, double *g)
{
    *g = value(t, z) > 0 ? copysign(1, *z - t->target) : 0;
}

static void solve(const struct term *t, const double *z, double q, const double *old, double *g)
{
    const double excess = soft_threshold(*z - t->target + q * *old, t->problem->epsilon);
    *g = clamp(excess / positive(q), -1, 1);
}

static double conjugate(const struct term *t, const double *g)
{
    return t->target * *g + t->problem->epsilon * fabs(*g);
}

const struct loss loss_epsilon_insensitive = {
    .name = "epsilon-insensitive",
    .has_flat_parts = true,
    .value = value,
    .gradient = gradient,
    .solve = solve,
    .conjugate = conjugate,
};
