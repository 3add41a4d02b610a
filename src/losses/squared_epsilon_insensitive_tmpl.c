/* phi(z) = max(0, |z - y| - epsilon)^2.  phi*(g) = yg + epsilon |g| + g^2/4. */
#include "losses/smooth.h"

static inline double value(const struct term *t, const double *z)
{
    return square(soft_threshold(*z - t->target, t->parameters->constant));
}

static inline void gradient(const struct term *t, const double *z, double *g)
{
    *g = 2 * soft_threshold(*z - t->target, t->parameters->constant);
}

static void dual_prox(const struct term *t, const double *z, double q, const double *old, double *g)
{
    *g = soft_threshold(*z - t->target + q * *old, t->parameters->constant) / (q + 0.5);
}

static inline struct interval dual_domain(const struct term *t)
{
    return (struct interval){-HUGE_VAL, HUGE_VAL};
}

static inline double conjugate(const struct term *t, const double *g)
{
    return t->target * *g + t->parameters->constant * fabs(*g) + square(*g) / 4;
}

static inline double curvature(const struct term *t, double g)
{
    return g != 0 || t->parameters->constant == 0 ? 2 : 0;
}

static void pieces(const struct term *t, struct piece *out)
{
    out[0] = (struct piece){-t->target - t->parameters->constant, 1};
    out[1] = (struct piece){t->target - t->parameters->constant, -1};
}

const struct loss ISA_NAME(loss_squared_epsilon_insensitive) = {
    .name = "squared-epsilon-insensitive",
    .has_flat_parts = true,
    .smoothness = 2,
    LOSS_FUNCTIONS,
    .dual_prox = dual_prox,
    .piece_count = 2,
    .pieces = pieces,
    .best_constant = the_mean,
    SMOOTH_LOSS_FUNCTIONS,
};
