/* Point-SAGA (Defazio 2016), with the L2 penalty inside each term: r = 1 / (1 + gamma l2).
 *
 *   z     = w + gamma (g_i a_i - mean)
 *   g'    = solve(r a_i.z, gamma r |a_i|^2)
 *   w     = r (z - gamma g' a_i)
 *   mean += (g' - g_i) a_i / n */
#include "methods/sweep.h"

/* The new w, were g' equal to g_i. */
static inline struct pair drifted(const struct view *v, struct entry e)
{
    const int64_t j = e.j;
    return (struct pair){v->shrink[e.c] * (v->w[j] - v->spread[e.c] * v->mean[j]),
                         v->shrink[e.c] * v->step[e.c]};
}

ALWAYS_INLINE void evaluate(struct view *v, struct turn turn)
{
    find_prox(v, turn, probe_scores(v, turn, drifted) * turn.visit->boost);
    exchange(v, turn);
}

ALWAYS_INLINE void update(const struct view *v, struct entry e)
{
    const struct pair drift = drifted(v, e);
    v->w[e.j] = drift.first - drift.second * e.correction;
    v->mean[e.j] += v->gain[e.c] * e.increment;
}

const struct method ISA_NAME(method_point_saga) = {
    .reads = USES_W | USES_MEAN,
    .writes = USES_W | USES_MEAN,
    .has_table = true,
    .is_proximal = true,
    .needs_smooth_penalty = true,
    .step_size = point_saga_step_size,
    SWEEPS,
};
