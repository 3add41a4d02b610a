/* MISO (Mairal 2015) and Finito (Defazio, Caetano, Domke 2014), with the damping of MISO-Prox (Lin,
 * Mairal, Harchaoui 2015). w minimizes the mean of a lower bound on each term; dual.h defines w and
 * q. With n >= 2 L / mu, delta is 1, which is the original method.
 *
 *   g'    = (1 - delta) g_i + delta phi'(a_i.w),   delta = min(1, 1 / (2 q max phi''))
 *   mean += (g' - g_i) a_i / n */
#define IS_COMPACT true
#include "methods/dual.h"

ALWAYS_INLINE void evaluate(struct local_state *s, struct sample sample)
{
    const double q = dual_scores(s, sample), *old = sample.example->table;
    if (s->loss->smoothness > 0) {
        const double delta = miso_delta(q * sample.example->weight, s->loss->smoothness);
        s->loss->gradient(s->term, s->z, s->g);
        for (int64_t k = 0; k < s->shape.outputs; k++)
            s->g[k] = (1 - delta) * old[k] + delta * s->g[k];
    } else { /* phi'' has no bound, so delta comes from an exact line search */
        find_dual_prox(s, sample, q);
    }
    update_table(s, sample);
}

ALWAYS_INLINE void update(const struct local_state *s, struct entry e)
{
    s->mean[e.j] += e.increment;
}

const struct method ISA_NAME(method_miso) = {
    .vectors = {[VECTOR_MEAN] = ITERATE},
    .has_table = true,
    .constants = dual_constants,
    .configure = configure_dual,
    METHOD_FUNCTIONS,
};
