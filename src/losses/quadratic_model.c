/* What the solvers see of a user's own loss phi: for each row, its model around the score z0,
 *
 *   m(z) = (g0 + h (z - z0))^2 / 2h + c,   m*(g) = g z0 - m(z0) + (g - g0)^2 / 2h,
 *
 * where g0 = phi'(z0), and h is phi''(z0) or more. The constant c is positive, so that a relative
 * tolerance can be met even where m has an exact fit.
 *
 * Shifted by a constant to meet m at z0, phi has the same conjugate but for the last term. At the
 * slope of a tangent, that term is the tangent's distance below phi(z0). It is convex, so between
 * g0 and such a slope it lies below the chord. With the chords in its place, a gap at z0 holds for
 * phi itself. */
#include "losses/loss.h"

struct model {
    double score, slope, curvature, constant;
    const struct tangent *tangents; /* NULL outside a proof */
};

static inline struct model model_of(const struct loss_parameters *parameters, double target)
{
    const struct expansions *all = parameters->expansions;
    const int64_t row = (int64_t)target;
    return (struct model){all->rows[row].score, all->rows[row].slope,
                          model_curvature(all, &all->rows[row]), all->constant,
                          all->tangents ? all->tangents[row] : NULL};
}

static inline double slope_at(struct model m, double z)
{
    return m.slope + m.curvature * (z - m.score);
}

static inline double value_at(struct model m, double z)
{
    return square(slope_at(m, z)) / (2 * m.curvature) + m.constant;
}

/* The first case is m* with its last two terms joined, which would cancel near an exact fit. */
static double conjugate(struct model m, double g)
{
    if (!m.tangents || g == m.slope)
        return g * (m.score + (g / 2 - m.slope) / m.curvature) - m.constant;
    const struct tangent end = m.tangents[g > m.slope];
    const double part = fabs(g - m.slope) / fabs(end.slope - m.slope);
    return part <= 1 ? g * m.score - value_at(m, m.score) + part * end.distance : HUGE_VAL;
}

static double value(const struct term *t, const double *z)
{
    return value_at(model_of(t->parameters, t->target), *z);
}

static void gradient(const struct term *t, const double *z, double *g)
{
    *g = slope_at(model_of(t->parameters, t->target), *z);
}

static void dual_prox(const struct term *t, const double *z, double q, const double *old, double *g)
{
    const struct model m = model_of(t->parameters, t->target);
    *g = slope_at(m, *z + q * *old) / (1 + q * m.curvature);
}

static void hessian(const struct term *t, const double *g, const double *v, double *out)
{
    *out = model_of(t->parameters, t->target).curvature * *v;
}

static void values(const struct terms *block, const double *z, double *out)
{
    for (int i = 0; i < block->count; i++)
        out[i] = value_at(model_of(block->parameters, block->targets[i]), z[i]);
}

static void gradients(const struct terms *block, const double *z, double *g)
{
    for (int i = 0; i < block->count; i++)
        g[i] = slope_at(model_of(block->parameters, block->targets[i]), z[i]);
}

static void curvatures(const struct terms *block, const double *z, const double *g, double *out)
{
    for (int i = 0; i < block->count; i++)
        out[i] = model_of(block->parameters, block->targets[i]).curvature;
}

static void conjugates(const struct terms *block, const double *g, double *out)
{
    for (int i = 0; i < block->count; i++)
        out[i] = conjugate(model_of(block->parameters, block->targets[i]), g[i]);
}

static void clip_to_domain(const struct terms *block, double *g)
{
    for (int i = 0; block->parameters->expansions->tangents && i < block->count; i++) {
        const struct tangent *ends = model_of(block->parameters, block->targets[i]).tangents;
        g[i] = clamp(g[i], ends[0].slope, ends[1].slope);
    }
}

const struct loss loss_quadratic_model = {
    .name = "of your own",
    .value = value,
    .gradient = gradient,
    .dual_prox = dual_prox,
    .hessian = hessian,
    .values = values,
    .gradients = gradients,
    .curvatures = curvatures,
    .conjugates = conjugates,
    .clip_to_domain = clip_to_domain,
};
