/* Proximal stochastic gradient descent. `mean` holds nothing but an outer loop's pull.
 *
 *   w = prox_{gamma_t h}(w - gamma_t phi'(a_i.w) a_i),   gamma_t = gamma rate */
#include "methods/sweep.h"

ALWAYS_INLINE void evaluate(struct view *v, struct turn turn)
{
    plain_scores(v, turn, v->w);
    find_gradient(v, turn);
    for (int64_t k = 0; k < v->shape.outputs; k++)
        v->change[k] = v->g[k];
}

ALWAYS_INLINE void update(const struct view *v, struct entry e)
{
    const int64_t j = e.j;
    const double x =
        v->w[j] - v->rate * (v->step[e.c] * e.correction + v->spread[e.c] * v->mean[j]);
    v->w[j] = penalty_prox(x, v->rate * v->threshold[e.c], slowed_shrink(v, e.c), e.floor);
}

static double step_size(const struct conditioning *c)
{
    return 1 / (2 * c->batch_smoothness);
}

const struct method ISA_NAME(method_sgd) = {
    .reads = USES_W | USES_MEAN,
    .writes = USES_W,
    .decays = true,
    .step_size = step_size,
    SWEEPS,
};
