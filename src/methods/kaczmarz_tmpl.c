/* Randomized Kaczmarz (Strohmer, Vershynin 2009), for a consistent system  a_i.w = y_i.  A step
 * projects w onto one equation, and gamma relaxes it:
 *
 *   w -= gamma (a_i.w - y_i) a_i / |a_i|^2 */
#define IS_COMPACT true
#include "methods/sweep.h"

enum { RELAXATION };

static void configure(struct method_parameters *parameters, const struct configuration *c)
{
    parameters->of[RELAXATION] = c->step;
}

static inline struct pair model(const struct local_state *s, struct entry e)
{
    return (struct pair){s->w[e.j], s->step[e.c]};
}

/* A projection is the same whatever the row's weight and rate, so q takes them out again. */
ALWAYS_INLINE void evaluate(struct local_state *s, struct sample sample)
{
    const struct example *row = sample.example;
    const double q = probe_scores(s, sample, model) * row->weight * row->importance;
    *s->change = q > 0 ? s->parameters.of[RELAXATION] * (*s->z - row->target) / q : 0;
}

ALWAYS_INLINE void update(const struct local_state *s, struct entry e)
{
    s->w[e.j] -= s->step[e.c] * e.correction;
}

/* 1, but the mean of a batch's projections falls short unless the rows are parallel (Necoara 2019).
 */
static double step_size(const struct conditioning *c)
{
    return c->row_smoothness / c->batch_smoothness;
}

const struct method ISA_NAME(method_kaczmarz) = {
    .vectors = {[VECTOR_W] = ITERATE},
    .solves_equations = true,
    .step_size = step_size,
    .constants = primal_constants,
    .configure = configure,
    METHOD_FUNCTIONS,
};
