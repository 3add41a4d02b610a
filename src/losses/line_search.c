/* The local Lipschitz constant of one loss's gradient, by line search. */
#include "losses/loss.h"

/* Just under the 1/2 of the descent lemma, so that a quadratic passes at its own curvature. */
static const double DESCENT = 0.4999;
/* A decrease below this fraction of the loss cannot be told from rounding error. */
static const double MIN_DECREASE = 1e-9;
/* Keeps the estimate a normal float, which is how the modes store it. */
static const double MIN_CURVATURE = 1e-30;

struct point {
    const struct loss *loss;
    const struct term *term;
    const double *z, *g;
    double value, squared_gradient;
};

/* phi(z - g/L) <= phi(z) - |g|^2 / (2L) */
static bool descends(const struct point *at, double curvature)
{
    const int64_t outputs = term_outputs(at->term);
    double *trial = at->term->scratch + (LOSS_SCRATCH_VECTORS - 1) * outputs;
    for (int64_t k = 0; k < outputs; k++)
        trial[k] = at->z[k] - at->g[k] / curvature;
    return at->loss->value(at->term, trial) <=
           at->value - DESCENT * at->squared_gradient / curvature;
}

double loss_search_curvature(const struct loss *loss, const struct term *t, const double *z,
                             const double *g, double estimate, int halvings)
{
    struct point at = {.loss = loss, .term = t, .z = z, .g = g, .value = loss->value(t, z)};
    double size = fabs(at.value); /* a loss that has cancelled to 0 still has its scores' errors */
    for (int64_t k = 0, outputs = term_outputs(t); k < outputs; k++) {
        at.squared_gradient += square(g[k]);
        size += fabs(g[k] * z[k]);
    }
    const double limit = at.squared_gradient / (MIN_DECREASE * size + 1e-100);
    if (!(estimate < limit))
        return estimate;

    bool lowered = false;
    for (; halvings > 0 && estimate > MIN_CURVATURE && descends(&at, estimate / 2); halvings--) {
        estimate /= 2;
        lowered = true;
    }
    const double ceiling = loss->smoothness > 0 ? loss->smoothness : limit;
    while (!lowered && estimate < ceiling && !descends(&at, estimate))
        estimate *= 2;
    return estimate;
}

double loss_curvature(const struct loss *loss, const struct term *t, const double *g)
{
    const int64_t outputs = t->parameters->outputs;
    double *image = t->scratch + (LOSS_SCRATCH_VECTORS - 1) * outputs, along = 0, length = 0;
    loss->hessian(t, g, outputs > 1 ? g : &(double){1}, image);
    for (int64_t k = 0; outputs > 1 && k < outputs; k++) {
        along += image[k] * g[k];
        length += square(g[k]);
    }
    return outputs == 1 ? *image : length > 0 ? along / length : 0;
}
