/* What Katyusha and MiG share. A method's file includes this in place of sweep.h.
 *
 * Both take SVRG's gradient at a point x that couples a fast sequence z to the snapshot. Here w is
 * the snapshot, `mean` the gradient there, and `aux` is z:
 *
 *   z = prox_{gamma h}(z - gamma ((phi'(a_i.x) - phi'(a_i.w)) a_i + mean))
 *
 * The next snapshot is a mean of the inner loop's iterates, with weights (1 + gamma mu)^t. `aux2`
 * is that mean minus the last iterate. A move adds to it in proportion to the weight of the steps
 * before, which is `rate`; so a coordinate that stays put costs nothing. */
#pragma once

#define IS_COMPACT true
#define HAS_OWN_RATE
#include "methods/sweep.h"

enum { THETA, GROWTH, PER_TOTAL_WEIGHT, LIMIT /* see Katyusha */ };

static void configure(struct method_parameters *parameters, const struct configuration *c)
{
    const struct momentum momentum = coupled_momentum(c);
    parameters->of[THETA] = momentum.theta;
    parameters->of[LIMIT] = c->has_light_damping ? momentum.theta / (momentum.theta + 0.5) : 0;
    parameters->of[GROWTH] = momentum.exponent;
    parameters->of[PER_TOTAL_WEIGHT] = 1 / expm1(momentum.exponent * c->conditioning.loop_epochs);
}

ALWAYS_INLINE double own_rate(const struct local_state *s)
{
    return expm1(s->parameters.of[GROWTH] * loop_time(s)) * s->parameters.of[PER_TOTAL_WEIGHT];
}

/* The method's x. */
static inline struct pair coupled(const struct local_state *s, struct entry e);

ALWAYS_INLINE void evaluate(struct local_state *s, struct sample sample)
{
    plain_scores(s, sample, s->w);
    s->loss->gradient(s->term, s->z, s->change);
    probe_scores(s, sample, coupled);
    subtract_snapshot_gradient(s, sample);
}

/* Moves z, and returns by how much. */
ALWAYS_INLINE double step_z(const struct local_state *s, struct entry e)
{
    const double z = s->aux[e.j];
    return (s->aux[e.j] = descend(s, e, z)) - z;
}

static double inner_epochs(const struct conditioning *c, double step, const uint64_t *random)
{
    return c->loop_epochs;
}

static void snapshot(double *const vectors[VECTORS], const double *gradient, struct range range)
{
    copy_doubles(vectors[VECTOR_MEAN] + range.first, gradient + range.first,
                 range.end - range.first);
}

static void start(double *const vectors[VECTORS], struct range range)
{
    const int64_t first = range.first, count = range.end - first;
    start_aux_at_w(vectors, range);
    zero_doubles(vectors[VECTOR_AUX2] + first, count);
    if (vectors[VECTOR_AUX3])
        copy_doubles(vectors[VECTOR_AUX3] + first, vectors[VECTOR_W] + first, count);
}

#define COUPLED_FUNCTIONS                                                                          \
    .has_momentum = true, .needs_separable_penalty = true, .step_size = coupled_step_size,         \
    .constants = primal_constants, .configure = configure, .start = start,                         \
    .inner_epochs = inner_epochs, .snapshot = snapshot, .end_loop = end_loop,                      \
    .follow_z = follow_z, METHOD_FUNCTIONS
