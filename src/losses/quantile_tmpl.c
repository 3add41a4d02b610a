/* With r = y - z,  phi(z) = max(Q r, (Q - 1) r).  phi*(g) = yg for g in [-Q, 1 - Q]. */
#include "losses/nonsmooth.h"

static inline struct interval dual_domain(const struct term *t)
{
    return (struct interval){-t->parameters->constant, 1 - t->parameters->constant};
}

static inline void gradient(const struct term *t, const double *z, double *g)
{
    *g = *z < t->target ? dual_domain(t).low : *z > t->target ? dual_domain(t).high : 0;
}

static inline double value(const struct term *t, const double *z)
{
    return dmax(dual_domain(t).low * (*z - t->target), dual_domain(t).high * (*z - t->target));
}

static void dual_prox(const struct term *t, const double *z, double q, const double *old, double *g)
{
    *g = clamp((*z - t->target) / positive(q) + *old, dual_domain(t).low, dual_domain(t).high);
}

static inline double conjugate(const struct term *t, const double *g)
{
    return t->target * *g;
}

static void pieces(const struct term *t, struct piece *out)
{
    const struct interval slopes = dual_domain(t);
    out[0] = (struct piece){-slopes.low * t->target, slopes.low};
    out[1] = (struct piece){-slopes.high * t->target, slopes.high};
}

const struct loss ISA_NAME(loss_quantile) = {
    .name = "quantile",
    .has_flat_parts = true,
    LOSS_FUNCTIONS,
    NONSMOOTH_LOSS_FUNCTIONS,
    .piece_count = 2,
    .pieces = pieces,
    .best_constant = the_mean,
};
