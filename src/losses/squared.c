/* phi(z) = (z - y)^2 / 2.  phi*(g) = yg + g^2/2. */
#include "losses/loss.h"

static double value(const struct term *t, const double *z)
{
    return square(*z - t->target) / 2;
}

static void gradient(const struct term *t, const double *z, double *g)
{
    *g = *z - t->target;
}

static void solve(const struct term *t, const double *z, double q, const double *old, double *g)
{
    *g = (*z - t->target + q * *old) / (1 + q);
}

static double conjugate(const struct term *t, const double *g)
{
    return t->target * *g + square(*g) / 2;
}

static void hessian(const struct term *t, const double *g, const double *v, double *out)
{
    *out = *v;
}

const struct loss loss_squared = {
    .name = "squared",
    .smoothness = 1,
    .value = value,
    .gradient = gradient,
    .solve = solve,
    .conjugate = conjugate,
    .hessian = hessian,
};
