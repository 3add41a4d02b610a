/* What the dual methods share. A method's file includes this in place of sweep.h.
 *
 * The table is minus the dual variables, and  w = softthreshold(-mean, l1) / l2  is never stored. A
 * change of g_i moves the row's own score by -q times as much, where  q = sigma |a_i|^2 / (l2 n).
 */
#pragma once

#define IS_DUAL true
#include "methods/structure.h"
#include "methods/sweep.h"

enum { INVERSE_L2, INVERSE_INTERCEPT_L2, SIGMA_OVER_N, DUAL_PARAMETERS };

static inline void configure_dual(struct method_parameters *parameters,
                                  const struct configuration *c)
{
    parameters->of[INVERSE_L2] = c->common_l2 > 0 ? 1 / c->common_l2 : 0;
    parameters->of[INVERSE_INTERCEPT_L2] = c->intercept_l2 > 0 ? 1 / c->intercept_l2 : 0;
    parameters->of[SIGMA_OVER_N] = c->row_sigma / c->n;
}

static inline struct pair primal(const struct local_state *s, struct entry e)
{
    return (struct pair){prox(s, e, -read_vector(s, s->mean + e.j)), s->shrink[e.c]};
}

/* Under plain L2, w is a multiple of `mean`, and the norm of the row is known. */
ALWAYS_INLINE double plain_l2_q(const struct local_state *s, struct sample sample)
{
    return s->parameters.of[INVERSE_L2] * sample.example->norm +
           s->parameters.of[INVERSE_INTERCEPT_L2];
}

ALWAYS_INLINE double plain_l2_scores(const struct local_state *s, struct sample sample)
{
    const double shrink = s->parameters.of[INVERSE_L2];
    const double intercept_shrink = s->parameters.of[INVERSE_INTERCEPT_L2];
    for (int64_t k = 0; k < s->shape.outputs; k++) {
        double *mean = s->mean + k * s->shape.width;
        const double intercept =
            s->shape.intercept < 0 ? 0
                                   : -intercept_shrink * read_vector(s, mean + s->shape.intercept);
        s->z[k] = intercept - shrink * feature_score(s, sample, s->mean, k);
    }
    return plain_l2_q(s, sample);
}

/* Sets s->z = a_i.w, and returns q. */
ALWAYS_INLINE double dual_scores(const struct local_state *s, struct sample sample)
{
    double q;
    if (s->structure)
        q = structure_dual_scores(s->structure, sample.example->row, 0, s->z);
    else
        q = s->shrink ? probe_scores(s, sample, primal) : plain_l2_scores(s, sample);
    return q * s->parameters.of[SIGMA_OVER_N];
}
