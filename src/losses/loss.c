#include "losses/loss.h"

static const struct loss *const losses[][ISA_COUNT] = {
    [SUMOPT_LOSS_LOGISTIC] = PER_ISA(loss_logistic),
    [SUMOPT_LOSS_HINGE] = PER_ISA(loss_hinge),
    [SUMOPT_LOSS_SQUARED_HINGE] = PER_ISA(loss_squared_hinge),
    [SUMOPT_LOSS_SQUARED] = PER_ISA(loss_squared),
    [SUMOPT_LOSS_EPSILON_INSENSITIVE] = PER_ISA(loss_epsilon_insensitive),
    [SUMOPT_LOSS_SQUARED_EPSILON_INSENSITIVE] = PER_ISA(loss_squared_epsilon_insensitive),
    [SUMOPT_LOSS_MULTINOMIAL] = PER_ISA(loss_multinomial),
    [SUMOPT_LOSS_CRAMMER_SINGER] = PER_ISA(loss_crammer_singer),
};

const struct loss *loss_for_isa(int number, sumopt_isa isa)
{
    return number >= 0 && number < COUNT_OF(losses) ? losses[number][isa] : NULL;
}

/* Whether a gradient step of 1/curvature gains what that curvature promises. */
static bool descends(const struct term *t, const double *z, const double *g, double value,
                     double norm, double curvature)
{
    double *trial = t->scratch + (LOSS_SCRATCH_VECTORS - 1) * t->problem->outputs;
    for (int64_t k = 0; k < t->problem->outputs; k++)
        trial[k] = z[k] - g[k] / curvature;
    return t->problem->loss->value(t, trial) <= value - 0.4999 * norm / curvature;
}

double loss_search_curvature(const struct term *t, const double *z, const double *g,
                             double estimate, int halvings)
{
    const struct loss *loss = t->problem->loss;
    const double value = loss->value(t, z);
    double norm = 0;
    for (int64_t k = 0; k < t->problem->outputs; k++)
        norm += square(g[k]);
    /* Below this the test compares rounding errors. */
    const double limit = norm / (1e-9 * fabs(value) + 1e-100);
    if (!(estimate < limit))
        return estimate;

    bool lowered = false;
    for (; halvings > 0 && estimate > 1e-30 && descends(t, z, g, value, norm, estimate / 2);
         halvings--) {
        estimate /= 2;
        lowered = true;
    }
    const double ceiling = loss->smoothness > 0 ? loss->smoothness : limit;
    while (!lowered && estimate < ceiling && !descends(t, z, g, value, norm, estimate))
        estimate *= 2;
    return estimate;
}
