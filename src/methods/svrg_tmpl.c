/* SVRG (Johnson, Zhang 2013). No table: `aux` is a snapshot of w, and `mean` the gradient there.
 *
 *   w = prox_{gamma h}(w - gamma ((phi'(a_i.w) - phi'(a_i.aux)) a_i + mean)) */
#include "base/random.h"
#include "methods/sweep.h"

ALWAYS_INLINE void evaluate(struct local_state *s, struct sample sample)
{
    plain_scores(s, sample, s->aux);
    s->loss->gradient(s->term, s->z, s->change);
    plain_scores(s, sample, s->w);
    subtract_snapshot_gradient(s, sample);
}

ALWAYS_INLINE void update(const struct local_state *s, struct entry e)
{
    s->w[e.j] = descend(s, e, s->w[e.j]);
}

static double step_size(const struct conditioning *c)
{
    return 1 / (3 * c->batch_smoothness);
}

/* S2GD (Konecny, Richtarik 2017) draws t of at most m steps with
 * probability proportional to (1 - gamma mu)^(m - t). */
static double inner_epochs(const struct conditioning *c, double step, const uint64_t *random)
{
    if (!random)
        return c->loop_epochs;
    const double m = round(c->loop_epochs * c->n), u = random_unit(&(uint64_t){*random});
    const double rate = 1e-9 + step * c->convexity * m; /* never quite 0 */
    return ceil(m * (1 + log1p(u * expm1(-rate)) / rate)) / c->n;
}

static void snapshot(double *const vectors[VECTORS], const double *gradient, struct range range)
{
    const int64_t first = range.first, count = range.end - first;
    copy_doubles(vectors[VECTOR_AUX] + first, vectors[VECTOR_W] + first, count);
    copy_doubles(vectors[VECTOR_MEAN] + first, gradient + first, count);
}

const struct method ISA_NAME(method_svrg) = {
    .vectors = {[VECTOR_W] = ITERATE, [VECTOR_MEAN] = READ_ONLY, [VECTOR_AUX] = READ_ONLY},
    .has_textbook = true,
    .textbook_step = 0.1,
    .sweep_shared = sweep_shared,
    .step_size = step_size,
    .constants = primal_constants,
    .inner_epochs = inner_epochs,
    .snapshot = snapshot,
    METHOD_FUNCTIONS,
};
