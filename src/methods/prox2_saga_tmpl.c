/* Prox2-SAGA (Liu et al. 2018): a Douglas-Rachford step on one term. `aux` is y.
 *
 *   z     = w + gamma (g_i a_i - mean)
 *   g'    = phi'(a_i.(z + w - y) - gamma |a_i|^2 g')
 *   y     = z - gamma g' a_i
 *   w     = prox_{gamma h}(y)
 *   mean += (g' - g_i) a_i / n */
#include "methods/sweep.h"

enum { DERIVES_Y };

/* Every step resets y - w in full, so workers that add up their changes would overshoot it. Under
 * light damping, y is therefore derived from w instead. */
static void configure(struct method_parameters *parameters, const struct configuration *c)
{
    parameters->of[DERIVES_Y] = c->has_light_damping;
}

/* The y whose prox is w. At a kink there are many: the one nearest to what it is at the optimum. */
static inline double derived_y(const struct local_state *s, struct entry e)
{
    const double w = s->w[e.j], unshrunk = w / s->shrink[e.c], t = s->threshold[e.c];
    const double least = unshrunk + (w > 0 ? t : -t), most = unshrunk + (w < 0 ? -t : t);
    return clamp(w - s->dense_step[e.c] * s->mean[e.j], w == e.bounds.low ? -HUGE_VAL : least,
                 w == e.bounds.high ? HUGE_VAL : most);
}

static inline struct pair reflect(const struct local_state *s, struct entry e, double y)
{
    return (struct pair){2 * s->w[e.j] - y - s->dense_step[e.c] * s->mean[e.j], s->step[e.c]};
}

/* Two functions, since a branch would keep the loop over a dense row from being vectorized. */
static inline struct pair reflect_stored(const struct local_state *s, struct entry e)
{
    return reflect(s, e, s->aux[e.j]);
}

static inline struct pair reflect_derived(const struct local_state *s, struct entry e)
{
    return reflect(s, e, derived_y(s, e));
}

ALWAYS_INLINE void evaluate(struct local_state *s, struct sample sample)
{
    const double q = s->parameters.of[DERIVES_Y] != 0 ? probe_scores(s, sample, reflect_derived)
                                                      : probe_scores(s, sample, reflect_stored);
    find_dual_prox(s, sample, q * sample.example->importance);
    update_table(s, sample);
}

ALWAYS_INLINE void update(const struct local_state *s, struct entry e)
{
    const int64_t j = e.j;
    const double y = s->w[j] - s->step[e.c] * e.correction - s->dense_step[e.c] * s->mean[j];
    s->aux[j] = s->parameters.of[DERIVES_Y] != 0 ? s->aux[j] : y;
    s->w[j] = prox(s, e, y);
    s->mean[j] += s->sigma[e.c] * e.increment;
}

const struct method ISA_NAME(method_prox2_saga) = {
    .vectors = {[VECTOR_W] = ITERATE, [VECTOR_MEAN] = SUMMED, [VECTOR_AUX] = ITERATE},
    .has_table = true,
    .is_proximal = true,
    .step_size = point_saga_step_size,
    .constants = primal_constants,
    .configure = configure,
    .start = start_aux_at_w,
    METHOD_FUNCTIONS,
};
