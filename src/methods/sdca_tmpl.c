/* Proximal SDCA (Shalev-Shwartz, Zhang 2013). dual.h defines w and q.
 *
 *   g'    = phi'(a_i.w - q (g' - g_i))
 *   mean += (g' - g_i) a_i / n */
#include "methods/dual.h"

ALWAYS_INLINE void evaluate(struct local_state *s, struct sample sample)
{
    find_dual_prox(s, sample, dual_scores(s, sample));
    update_table(s, sample);
}

ALWAYS_INLINE void update(const struct local_state *s, struct entry e)
{
    s->mean[e.j] += e.increment;
}

const struct method ISA_NAME(method_sdca) = {
    .vectors = {[VECTOR_MEAN] = MERGED},
    .has_table = true,
    .is_proximal = true,
    .constants = dual_constants,
    .configure = configure_dual,
    METHOD_FUNCTIONS,
};
