/* SAGA (Defazio, Bach, Lacoste-Julien 2014).
 *
 *   g'    = phi'(a_i.w)
 *   w     = prox_{gamma h}(w - gamma ((g' - g_i) a_i + mean))
 *   mean += (g' - g_i) a_i / n */
#include "methods/sweep.h"

ALWAYS_INLINE void evaluate(struct local_state *s, struct sample sample)
{
    plain_scores(s, sample, s->w);
    find_gradient(s, sample);
    update_table(s, sample);
}

ALWAYS_INLINE void update(const struct local_state *s, struct entry e)
{
    s->w[e.j] = descend(s, e, s->w[e.j]);
    s->mean[e.j] += s->sigma[e.c] * e.increment;
}

static double step_size(const struct conditioning *c)
{
    const double l = c->batch_smoothness;
    return 1 / (2 * l + dmin(2 * c->n / c->batch * c->convexity, l));
}

const struct method ISA_NAME(method_saga) = {
    .vectors = {[VECTOR_W] = ITERATE, [VECTOR_MEAN] = SUMMED},
    .has_table = true,
    .has_textbook = true,
    .textbook_step = 1.0 / 3,
    .sweep_shared = sweep_shared,
    .step_size = step_size,
    .constants = primal_constants,
    METHOD_FUNCTIONS,
};
