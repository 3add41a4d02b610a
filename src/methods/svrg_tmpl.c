/* SVRG (Johnson, Zhang 2013). No table: `aux` is a snapshot of w, and `mean` the gradient there.
 *
 *   w = prox_{gamma h}(w - gamma ((phi'(a_i.w) - phi'(a_i.aux)) a_i + mean)) */
#include "methods/sweep.h"

ALWAYS_INLINE void evaluate(struct view *v, struct turn turn)
{
    plain_scores(v, turn, v->aux);
    v->term->problem->loss->gradient(v->term, v->z, v->change);
    plain_scores(v, turn, v->w);
    find_gradient(v, turn);
    for (int64_t k = 0; k < v->shape.outputs; k++)
        v->change[k] = v->g[k] - v->change[k];
}

ALWAYS_INLINE void update(const struct view *v, struct entry e)
{
    const int64_t j = e.j;
    v->w[j] = prox(v, e, v->w[j] - v->step[e.c] * e.correction - v->spread[e.c] * v->mean[j]);
}

static double step_size(const struct conditioning *c)
{
    return 1 / (3 * c->batch_smoothness);
}

const struct method ISA_NAME(method_svrg) = {
    .reads = USES_W | USES_MEAN | USES_AUX,
    .writes = USES_W,
    .takes_snapshots = true,
    .step_size = step_size,
    SWEEPS,
};
