/* phi(z) = max_k (z_k + [k != y]) - z_y.  phi*(g) = g_y for g + e_y in the simplex. */
#include "losses/simplex.h"

#include "losses/nonsmooth.h"

static double *violations(const struct term *t, const double *z)
{
    for (int64_t k = 0; k < t->parameters->outputs; k++)
        t->scratch[k] = z[k] - z[true_class(t)] + (k != true_class(t));
    return t->scratch;
}

static inline double value(const struct term *t, const double *z)
{
    const double *violation = violations(t, z);
    return violation[argmax(violation, t->parameters->outputs)];
}

static inline void gradient(const struct term *t, const double *z, double *g)
{
    zero_doubles(g, t->parameters->outputs);
    g[argmax(violations(t, z), t->parameters->outputs)] = 1;
    subtract_true_class(t, g);
}

/* max(0, x - level), with the level at which that sums to 1 (Michelot 1986). */
static void project_on_simplex(double *x, int64_t count)
{
    const double peak = x[argmax(x, count)];
    double level = -1;
    for (int64_t kept = 0, before = -1; kept != before;) {
        double sum = 0;
        before = kept;
        kept = 0;
        for (int64_t k = 0; k < count; k++)
            if (x[k] - peak > level) {
                sum += x[k] - peak;
                kept++;
            }
        level = dmax((sum - 1) / (double)kept, level);
    }
    for (int64_t k = 0; k < count; k++)
        x[k] = dmax(0, x[k] - peak - level);
}

static void dual_prox(const struct term *t, const double *z, double q, const double *old, double *g)
{
    const double *violation = violations(t, z);
    for (int64_t k = 0; k < t->parameters->outputs; k++)
        g[k] = probability_of(t, old, k) + violation[k] / positive(q);
    project_on_simplex(g, t->parameters->outputs);
    subtract_true_class(t, g);
}

static inline double conjugate(const struct term *t, const double *g)
{
    return g[true_class(t)];
}

static void pieces(const struct term *t, struct piece *out)
{
    for (int64_t k = 0; k < t->parameters->outputs; k++)
        out[k] = (struct piece){k != true_class(t), 1};
}

const struct loss ISA_NAME(loss_crammer_singer) = {
    .name = "crammer-singer",
    .classifies = true,
    .has_output_per_class = true,
    .has_flat_parts = true,
    LOSS_FUNCTIONS,
    NONSMOOTH_LOSS_FUNCTIONS,
    .pieces = pieces,
};
