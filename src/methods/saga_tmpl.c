/* SAGA (Defazio, Bach, Lacoste-Julien 2014).
 *
 *   g'    = phi'(a_i.w)
 *   w     = prox_{gamma h}(w - gamma ((g' - g_i) a_i + mean))
 *   mean += (g' - g_i) a_i / n */
#include "methods/sweep.h"

ALWAYS_INLINE void evaluate(struct view *v, struct turn turn)
{
    plain_scores(v, turn, v->w);
    find_gradient(v, turn);
    exchange(v, turn);
}

ALWAYS_INLINE void update(const struct view *v, struct entry e)
{
    const int64_t j = e.j;
    v->w[j] = prox(v, e, v->w[j] - v->step[e.c] * e.correction - v->spread[e.c] * v->mean[j]);
    v->mean[j] += v->gain[e.c] * e.increment;
}

static double step_size(const struct conditioning *c)
{
    const double l = c->batch_smoothness;
    return 1 / (2 * l + lesser(2 * c->n / c->batch * c->convexity, l));
}

const struct method ISA_NAME(method_saga) = {
    .reads = USES_W | USES_MEAN,
    .writes = USES_W | USES_MEAN,
    .has_table = true,
    .step_size = step_size,
    SWEEPS,
};
