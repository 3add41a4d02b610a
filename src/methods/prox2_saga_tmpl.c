/* Prox2-SAGA (Liu et al. 2018): a Douglas-Rachford step on one term. `aux` is y.
 *
 *   z     = w + gamma (g_i a_i - mean)
 *   g'    = solve(a_i.(z + w - y), gamma |a_i|^2)
 *   y     = z - gamma g' a_i
 *   w     = prox_{gamma h}(y)
 *   mean += (g' - g_i) a_i / n */
#include "methods/sweep.h"

static inline struct pair reflected(const struct view *v, struct entry e)
{
    const int64_t j = e.j;
    return (struct pair){2 * v->w[j] - v->aux[j] - v->spread[e.c] * v->mean[j], v->step[e.c]};
}

ALWAYS_INLINE void evaluate(struct view *v, struct turn turn)
{
    find_prox(v, turn, probe_scores(v, turn, reflected) * turn.visit->boost);
    exchange(v, turn);
}

ALWAYS_INLINE void update(const struct view *v, struct entry e)
{
    const int64_t j = e.j;
    v->aux[j] = v->w[j] - v->step[e.c] * e.correction - v->spread[e.c] * v->mean[j];
    v->w[j] = prox(v, e, v->aux[j]);
    v->mean[j] += v->gain[e.c] * e.increment;
}

const struct method ISA_NAME(method_prox2_saga) = {
    .reads = USES_W | USES_MEAN | USES_AUX,
    .writes = USES_W | USES_MEAN | USES_AUX,
    .has_table = true,
    .is_proximal = true,
    .step_size = point_saga_step_size,
    SWEEPS,
};
