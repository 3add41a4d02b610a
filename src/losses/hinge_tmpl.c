/* phi(z) = max(0, 1 - yz).  phi*(g) = yg for -yg in [0, 1]. */
#include "losses/nonsmooth.h"

static inline double value(const struct term *t, const double *z)
{
    return dmax(0, 1 - t->target * *z);
}

static inline void gradient(const struct term *t, const double *z, double *g)
{
    *g = t->target * *z < 1 ? -t->target : 0;
}

static void dual_prox(const struct term *t, const double *z, double q, const double *old, double *g)
{
    const double y = t->target;
    *g = -y * clamp((1 - y * *z) / positive(q) - y * *old, 0, 1);
}

static inline struct interval dual_domain(const struct term *t)
{
    return classifier_domain(t, 1);
}

static inline double conjugate(const struct term *t, const double *g)
{
    return t->target * *g;
}

static void pieces(const struct term *t, struct piece *out)
{
    out[0] = (struct piece){1, -t->target};
    out[1] = (struct piece){0, 0};
}

const struct loss ISA_NAME(loss_hinge) = {
    .name = "hinge",
    .classifies = true,
    .has_flat_parts = true,
    LOSS_FUNCTIONS,
    NONSMOOTH_LOSS_FUNCTIONS,
    .piece_count = 2,
    .pieces = pieces,
};
