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
    find_gradient(s, sample);
    for (int64_t k = 0; k < s->shape.outputs; k++)
        s->change[k] = s->g[k] - s->change[k];
}

ALWAYS_INLINE void update(const struct local_state *s, struct entry e)
{
    const int64_t j = e.j;
    s->w[j] = prox(s, e, s->w[j] - s->step[e.c] * e.correction - s->dense_step[e.c] * s->mean[j]);
}

static double step_size(const struct conditioning *c)
{
    return 1 / (3 * c->batch_smoothness);
}

/* 2n steps by default, as in the paper. S2GD (Konecny, Richtarik 2017) draws t of at most m steps
 * with probability proportional to (1 - gamma mu)^(m - t). */
static double inner_epochs(const sumopt_options *options, const struct conditioning *c, double step,
                           uint64_t random)
{
    const double m = options->inner_length ? (double)options->inner_length : 2 * c->n;
    if (!options->random_inner_length)
        return m / c->n;
    const double rate = 1e-9 + step * c->convexity * m; /* never quite 0 */
    return ceil(m * (1 + log1p(random_unit(&random) * expm1(-rate)) / rate)) / c->n;
}

static void snapshot(double *const vectors[VECTORS], const double *gradient, struct range range)
{
    const int64_t first = range.first, count = range.end - first;
    copy_doubles(vectors[VECTOR_AUX] + first, vectors[VECTOR_W] + first, count);
    copy_doubles(vectors[VECTOR_MEAN] + first, gradient + first, count);
}

const struct method ISA_NAME(method_svrg) = {
    .vectors = {[VECTOR_W] = MERGED, [VECTOR_MEAN] = READ_ONLY, [VECTOR_AUX] = READ_ONLY},
    .step_size = step_size,
    .constants = primal_constants,
    .inner_epochs = inner_epochs,
    .snapshot = snapshot,
    METHOD_FUNCTIONS,
};
