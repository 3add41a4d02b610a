/* Katyusha (Allen-Zhu 2017), with the paper's option II, which takes one prox. coupled.h has the
 * step of z, and the mean. `aux3` is y.
 *
 *   x = theta z + w / 2 + (1/2 - theta) y
 *   y = x + theta (the move of z)
 *   w = the mean of y                                after each inner loop
 *
 * Within a few steps y forgets where it was. So every worker would correct the same error in it,
 * which light damping cannot bear. It then stays at its limit,  (theta z + w / 2) / (theta + 1/2).
 */
#include "methods/coupled.h"

ALWAYS_INLINE double last_y(const struct local_state *s, int64_t j)
{
    const double limit = s->parameters.of[LIMIT];
    return limit > 0 ? s->w[j] + limit * (s->aux[j] - s->w[j]) : s->aux3[j];
}

static inline struct pair coupled(const struct local_state *s, struct entry e)
{
    const double y = last_y(s, e.j);
    return (struct pair){(s->w[e.j] + y) / 2 + s->parameters.of[THETA] * (s->aux[e.j] - y), 0};
}

ALWAYS_INLINE void move_y(const struct local_state *s, int64_t j, double move)
{
    s->aux2[j] -= s->rate * move;
    s->aux3[j] += move;
}

static inline void follow_z(const struct local_state *s, int64_t j, double move)
{
    move_y(s, j, dmax(s->parameters.of[THETA], s->parameters.of[LIMIT]) * move);
}

ALWAYS_INLINE void update(const struct local_state *s, struct entry e)
{
    move_y(s, e.j, coupled(s, e).first - last_y(s, e.j));
    follow_z(s, e.j, step_z(s, e));
}

static void end_loop(double *const vectors[VECTORS], const struct method_parameters *parameters,
                     double epochs, struct range range)
{
    const double limit = parameters->of[LIMIT];
    double *w = vectors[VECTOR_W], *y = vectors[VECTOR_AUX3], *to_mean = vectors[VECTOR_AUX2];
    for (int64_t j = range.first; j < range.end; j++) {
        if (limit > 0)
            y[j] = w[j] + limit * (vectors[VECTOR_AUX][j] - w[j]);
        w[j] = y[j] + to_mean[j];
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
