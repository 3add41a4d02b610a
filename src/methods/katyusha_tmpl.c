/* Katyusha (Allen-Zhu 2017), with the paper's option II, which takes one prox. coupled.h has the
 * step of z, and the mean. `aux3` is y.
 *
 *   x = theta z + w / 2 + (1/2 - theta) y
 *   y = x + theta (the move of z)
 *   w = the mean of y                                after each inner loop */
#include "methods/coupled.h"

static inline struct pair coupled(const struct local_state *s, struct entry e)
{
    const double y = s->aux3[e.j];
    return (struct pair){(s->w[e.j] + y) / 2 + s->parameters.of[THETA] * (s->aux[e.j] - y), 0};
}

ALWAYS_INLINE void set_y(const struct local_state *s, int64_t j, double y)
{
    s->aux2[j] -= s->rate * (y - s->aux3[j]);
    s->aux3[j] = y;
}

ALWAYS_INLINE void update(const struct local_state *s, struct entry e)
{
    const double x = coupled(s, e).first;
    set_y(s, e.j, x + s->parameters.of[THETA] * step_z(s, e));
}

static void follow_z(const struct local_state *s, int64_t j, double move)
{
    set_y(s, j, s->aux3[j] + s->parameters.of[THETA] * move);
}

static void end_loop(double *const vectors[VECTORS], const struct method_parameters *parameters,
                     double epochs, struct range range)
{
    double *y = vectors[VECTOR_AUX3], *to_mean = vectors[VECTOR_AUX2];
    for (int64_t j = range.first; j < range.end; j++) {
        vectors[VECTOR_W][j] = y[j] + to_mean[j];
        to_mean[j] = 0;
    }
}

const struct method ISA_NAME(method_katyusha) = {
    .vectors = {[VECTOR_W] = READ_ONLY,
                [VECTOR_MEAN] = READ_ONLY,
                [VECTOR_AUX] = ITERATE,
                [VECTOR_AUX2] = ITERATE,
                [VECTOR_AUX3] = ITERATE},
    COUPLED_FUNCTIONS,
};
