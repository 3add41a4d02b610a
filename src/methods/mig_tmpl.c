/* MiG (Zhou, Shang, Cheng 2018). coupled.h has the step of z, and its mean.
 *
 *   x = theta z + (1 - theta) w
 *   w = theta (the mean of z) + (1 - theta) w        after each inner loop */
#include "methods/coupled.h"

static inline struct pair coupled(const struct local_state *s, struct entry e)
{
    return (struct pair){s->w[e.j] + s->parameters.of[THETA] * (s->aux[e.j] - s->w[e.j]), 0};
}

static inline void follow_z(const struct local_state *s, int64_t j, double move)
{
    s->aux2[j] -= s->rate * move;
}

ALWAYS_INLINE void update(const struct local_state *s, struct entry e)
{
    follow_z(s, e.j, step_z(s, e));
}

static void end_loop(double *const vectors[VECTORS], const struct method_parameters *parameters,
                     double epochs, struct range range)
{
    double *w = vectors[VECTOR_W], *z = vectors[VECTOR_AUX], *to_mean = vectors[VECTOR_AUX2];
    for (int64_t j = range.first; j < range.end; j++) {
        w[j] += parameters->of[THETA] * (z[j] + to_mean[j] - w[j]);
        to_mean[j] = 0;
    }
}

const struct method ISA_NAME(method_mig) = {
    .vectors = {[VECTOR_W] = READ_ONLY,
                [VECTOR_MEAN] = READ_ONLY,
                [VECTOR_AUX] = ITERATE,
                [VECTOR_AUX2] = ITERATE},
    COUPLED_FUNCTIONS,
};
