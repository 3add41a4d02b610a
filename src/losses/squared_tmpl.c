/* phi(z) = (z - y)^2 / 2.  phi*(g) = yg + g^2/2. */
#include "losses/smooth.h"

static inline double value(const struct term *t, const double *z)
{
    return square(*z - t->target) / 2;
}

static inline void gradient(const struct term *t, const double *z, double *g)
{
    *g = *z - t->target;
}

static void dual_prox(const struct term *t, const double *z, double q, const double *old, double *g)
{
    *g = (*z - t->target + q * *old) / (1 + q);
}

static inline struct interval dual_domain(const struct term *t)
{
    return (struct interval){-HUGE_VAL, HUGE_VAL};
}

static inline double conjugate(const struct term *t, const double *g)
{
    return t->target * *g + square(*g) / 2;
}

static inline double curvature(const struct term *t, double g)
{
    return 1;
}

const struct loss ISA_NAME(loss_squared) = {
    .name = "squared",
    .is_quadratic = true,
    .smoothness = 1,
    LOSS_FUNCTIONS,
    .dual_prox = dual_prox,
    .best_constant = the_mean,
    SMOOTH_LOSS_FUNCTIONS,
};
