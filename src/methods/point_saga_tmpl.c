/* Point-SAGA (Defazio 2016), with the L2 penalty inside each term: r = 1 / (1 + gamma l2).
 *
 *   z     = w + gamma (g_i a_i - mean)
 *   g'    = phi'(a_i.w) at the new w, which is an equation in g'
 *   w     = r (z - gamma g' a_i)
 *   mean += (g' - g_i) a_i / n */
#include "methods/sweep.h"

/* The new w if g' equals g_i, and its slope in the correction. */
static inline struct pair without_correction(const struct local_state *s, struct entry e)
{
    const int64_t j = e.j;
    return (struct pair){s->shrink[e.c] * (s->w[j] - s->dense_step[e.c] * s->mean[j]),
                         s->shrink[e.c] * s->step[e.c]};
}

ALWAYS_INLINE void evaluate(struct local_state *s, struct sample sample)
{
    find_dual_prox(s, sample,
                   probe_scores(s, sample, without_correction) * sample.example->importance);
    update_table(s, sample);
}

ALWAYS_INLINE void update(const struct local_state *s, struct entry e)
{
    const struct pair base = without_correction(s, e);
    s->w[e.j] = base.first - base.second * e.correction;
    s->mean[e.j] += s->sigma[e.c] * e.increment;
}

const struct method ISA_NAME(method_point_saga) = {
    .vectors = {[VECTOR_W] = ITERATE, [VECTOR_MEAN] = SUMMED},
    .has_table = true,
    .is_proximal = true,
    .needs_smooth_penalty = true,
    .has_textbook = true,
    .step_size = point_saga_step_size,
    .constants = primal_constants,
    METHOD_FUNCTIONS,
};
