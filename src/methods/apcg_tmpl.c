/* APCG on the dual (Lin, Lu, Xiao 2014): SDCA with momentum. dual.h defines w and q. Beside the
 * table g there is a second sequence z. With  c = 1 / max phi''  and  alpha = theta / n:
 *
 *   y, z = (g + alpha z) / (1 + alpha),  (z + alpha g) / (1 + alpha)         in every row
 *   h    = phi'(a_i.w(y) - c (y_i - z_i) - (theta (q + c) - c) h) - z_i
 *   g    = y,   g_i += theta h,   z_i += h
 *
 * The first line keeps g + z, and shrinks u = (g - z) / 2 by a constant factor. So within an epoch
 * the state is the g and u that would have led to the present ones from its start, and `rate` is
 * how far u has shrunk since. u is the row's `aux`, and its mean is the vector `aux`. */
#define IS_COMPACT true
#define HAS_OWN_RATE
#include "methods/dual.h"

enum { THETA = DUAL_PARAMETERS, DECAY, CONVEXITY, ROW_THETA };

static void configure(struct method_parameters *parameters, const struct configuration *c)
{
    configure_dual(parameters, c);
    const struct momentum momentum = apcg_momentum(c);
    parameters->of[THETA] = parameters->of[ROW_THETA] = momentum.theta;
    parameters->of[DECAY] = momentum.exponent;
    parameters->of[CONVEXITY] = 1 / c->smoothness;
}

ALWAYS_INLINE double own_rate(const struct local_state *s)
{
    return exp(-s->parameters.of[DECAY] * (loop_time(s) + s->tick));
}

static inline struct pair primal_of_y(const struct local_state *s, struct entry e)
{
    const double mean = s->mean[e.j] + (s->rate - 1) * s->aux[e.j];
    return (struct pair){prox(s, e, -mean), s->shrink[e.c]};
}

/* What the stored g and u move by, per unit of h. */
ALWAYS_INLINE struct pair moves(const struct local_state *s)
{
    const double theta = s->parameters.of[ROW_THETA], u = (theta - 1) / (2 * s->rate);
    return (struct pair){(1 + theta) / 2 + u, u};
}

ALWAYS_INLINE void evaluate(struct local_state *s, struct sample sample)
{
    const struct example *row = sample.example;
    double *of = s->parameters.of, *g = row->table, *u = row->aux, *z = s->change;
    const double norm = s->structure
                            ? structure_dual_scores(s->structure, row->row, s->rate - 1, s->z)
                            : probe_scores(s, sample, primal_of_y);
    const double q = norm * of[SIGMA_OVER_N] * row->weight;
    const double c = of[CONVEXITY], theta = of[ROW_THETA] = dmin(1, of[THETA] * row->importance);
    for (int64_t k = 0; k < s->shape.outputs; k++) {
        z[k] = g[k] - (1 + s->rate) * u[k];
        s->z[k] -= 2 * c * s->rate * u[k];
    }
    s->loss->dual_prox(s->term, s->z, dmax(0, theta * (q + c) - c), z, s->g);
    for (int64_t k = 0; k < s->shape.outputs; k++) {
        s->change[k] = s->g[k] - z[k];
        g[k] += moves(s).first * s->change[k];
        u[k] += moves(s).second * s->change[k];
    }
}

ALWAYS_INLINE void update(const struct local_state *s, struct entry e)
{
    s->mean[e.j] += moves(s).first * e.increment;
    s->aux[e.j] += moves(s).second * e.increment;
}

static void start(double *const vectors[VECTORS], struct range range)
{
    zero_doubles(vectors[VECTOR_AUX] + range.first, range.end - range.first);
}

static void end_loop(double *const vectors[VECTORS], const struct method_parameters *parameters,
                     double epochs, struct range range)
{
    const double rate = exp(-parameters->of[DECAY] * epochs);
    double *g = vectors[VECTOR_MEAN], *u = vectors[VECTOR_AUX];
    for (int64_t j = range.first; j < range.end; j++) {
        g[j] += (rate - 1) * u[j];
        u[j] *= rate;
    }
}

const struct method ISA_NAME(method_apcg) = {
    .vectors = {[VECTOR_MEAN] = ITERATE, [VECTOR_AUX] = ITERATE},
    .has_table = true,
    .row_aux = ROW_MOMENTUM,
    .is_proximal = true,
    .has_momentum = true,
    .constants = dual_constants,
    .configure = configure,
    .start = start,
    .end_loop = end_loop,
    METHOD_FUNCTIONS,
};
