/* Proximal stochastic gradient descent. `mean` holds only an outer loop's -kappa centre.
 *
 *   w = prox_{gamma_t h}(w - gamma_t phi'(a_i.w) a_i),   gamma_t = gamma rate */
#define HAS_PLAIN_LOOPS false /* its step is hardly ever constant */
#include "methods/sweep.h"

ALWAYS_INLINE void evaluate(struct local_state *s, struct sample sample)
{
    plain_scores(s, sample, s->w);
    find_gradient(s, sample);
    for (int64_t k = 0; k < s->shape.outputs; k++)
        s->change[k] = s->g[k];
}

ALWAYS_INLINE void update(const struct local_state *s, struct entry e)
{
    const int64_t j = e.j;
    const double x =
        s->w[j] - s->rate * (s->step[e.c] * e.correction + s->dense_step[e.c] * s->mean[j]);
    s->w[j] = elastic_net_prox(x, s->rate * s->threshold[e.c],
                               scheduled_shrink(s->shrink[e.c], s->rate), e.bounds);
}

static double step_size(const struct conditioning *c)
{
    return 1 / (2 * c->batch_smoothness);
}

const struct method ISA_NAME(method_sgd) = {
    .vectors = {[VECTOR_W] = ITERATE, [VECTOR_MEAN] = READ_ONLY},
    .needs_schedule = true,
    .has_textbook = true,

    .sweep_shared = sweep_shared,
    .step_size = step_size,
    .constants = primal_constants,
    METHOD_FUNCTIONS,
};
