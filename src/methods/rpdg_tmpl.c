/* The randomized primal-dual gradient method (Lan, Zhou 2015): SAGA's step, with each gradient
 * taken at a running mean z_i of extrapolated scores. z_i is the row's `aux`, and the vector `aux`
 * is w before its last step.
 *
 *   z_i   = (a_i.(w + alpha (w - aux)) + tau z_i) / (1 + tau)
 *   g'    = phi'(z_i)
 *   w     = prox_{gamma h}(w - gamma ((g' - g_i) a_i + mean))
 *   mean += (g' - g_i) a_i / n
 *
 * with  alpha = 1 / (1 + gamma mu)  and  tau = 4 gamma L.  Every worker's first step would
 * correct the same error in `aux`, which light damping cannot bear, so there alpha is 0. */
#define IS_COMPACT true
#include "methods/sweep.h"

enum { ALPHA, TAU };

static const double TAU_FACTOR = 4;

static void configure(struct method_parameters *parameters, const struct configuration *c)
{
    parameters->of[ALPHA] =
        c->has_light_damping ? 0 : 1 / (1 + c->step * c->conditioning.convexity);
    parameters->of[TAU] = TAU_FACTOR * c->planned_step * c->conditioning.batch_smoothness;
}

static inline struct pair extrapolated(const struct local_state *s, struct entry e)
{
    return (struct pair){s->w[e.j] + s->parameters.of[ALPHA] * (s->w[e.j] - s->aux[e.j]), 0};
}

ALWAYS_INLINE void evaluate(struct local_state *s, struct sample sample)
{
    const double tau = s->parameters.of[TAU];
    double *z = sample.example->aux;
    probe_scores(s, sample, extrapolated);
    for (int64_t k = 0; k < s->shape.outputs; k++)
        s->z[k] = z[k] += (s->z[k] - z[k]) / (1 + tau);
    find_gradient(s, sample);
    update_table(s, sample);
}

ALWAYS_INLINE void update(const struct local_state *s, struct entry e)
{
    if (s->parameters.of[ALPHA] > 0)
        s->aux[e.j] = s->w[e.j];
    s->w[e.j] = descend(s, e, s->w[e.j]);
    s->mean[e.j] += s->sigma[e.c] * e.increment;
}

/* The paper's is Point-SAGA's for a larger L. */
static double step_size(const struct conditioning *c)
{
    return point_saga_step_size(
        &(struct conditioning){.n = c->steps,
                               .batch = 1,
                               .row_smoothness = TAU_FACTOR * c->batch_smoothness,
                               .convexity = c->convexity});
}

const struct method ISA_NAME(method_rpdg) = {
    .vectors = {[VECTOR_W] = ITERATE, [VECTOR_MEAN] = SUMMED, [VECTOR_AUX] = ITERATE},
    .has_table = true,
    .row_aux = ROW_SCORES,
    .has_momentum = true,
    .step_size = step_size,
    .constants = primal_constants,
    .configure = configure,
    .start = start_aux_at_w,
    METHOD_FUNCTIONS,
};
