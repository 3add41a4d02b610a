/* Proximal SDCA (Shalev-Shwartz, Zhang 2013). The table is minus the dual variables.
 *
 *   w     = softthreshold(-mean, l1) / l2          (never stored)
 *   g'    = solve(a_i.w + q g_i, q),   q = damping |a_i|^2 / (l2 n)
 *   mean += (g' - g_i) a_i / n */
#define IS_DUAL true
#include "methods/sweep.h"

static inline struct pair primal(const struct view *v, struct entry e)
{
    return (struct pair){prox(v, e, -v->mean[e.j]), v->shrink[e.c]};
}

/* Under plain L2, w is a multiple of `mean`, and the norm of the row is known. */
ALWAYS_INLINE double plain_l2_scores(const struct view *v, struct turn turn)
{
    for (int64_t k = 0; k < v->shape.outputs; k++) {
        const double *mean = v->mean + k * v->shape.width;
        const double bias = v->shape.bias < 0 ? 0 : -v->bias_shrink * mean[v->shape.bias];
        v->z[k] = bias - v->common_shrink * row_dot(turn.row, mean, turn_ahead(v, turn, k));
    }
    return v->common_shrink * turn.visit->norm + v->bias_shrink;
}

ALWAYS_INLINE void evaluate(struct view *v, struct turn turn)
{
    const double q = v->shrink ? probe_scores(v, turn, primal) : plain_l2_scores(v, turn);
    find_prox(v, turn, q * v->damping);
    exchange(v, turn);
}

ALWAYS_INLINE void update(const struct view *v, struct entry e)
{
    v->mean[e.j] += e.increment;
}

const struct method ISA_NAME(method_sdca) = {
    .reads = USES_MEAN,
    .writes = USES_MEAN,
    .has_table = true,
    .is_proximal = true,
    SWEEPS,
};
