/* phi(z) = max(0, 1 - yz)^2.  phi*(g) = yg + g^2/4 for yg <= 0. */
#include "losses/smooth.h"

static inline double value(const struct term *t, const double *z)
{
    return square(dmax(0, 1 - t->target * *z));
}

static inline void gradient(const struct term *t, const double *z, double *g)
{
    *g = -2 * t->target * dmax(0, 1 - t->target * *z);
}

static void dual_prox(const struct term *t, const double *z, double q, const double *old, double *g)
{
    const double y = t->target;
    *g = -y * dmax(0, 1 - y * (*z + q * *old)) / (q + 0.5);
}

static inline struct interval dual_domain(const struct term *t)
{
    return classifier_domain(t, HUGE_VAL);
}

static inline double conjugate(const struct term *t, const double *g)
{
    return t->target * *g + square(*g) / 4;
}

static inline double curvature(const struct term *t, double g)
{
    return g != 0 ? 2 : 0;
}

static void pieces(const struct term *t, struct piece *out)
{
    out[0] = (struct piece){1, -t->target};
}

const struct loss ISA_NAME(loss_squared_hinge) = {
    .name = "squared-hinge",
    .classifies = true,
    .has_flat_parts = true,
    .smoothness = 2,
    LOSS_FUNCTIONS,
    .dual_prox = dual_prox,
    .piece_count = 1,
    .pieces = pieces,
    SMOOTH_LOSS_FUNCTIONS,
};
