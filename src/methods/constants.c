/* Step sizes, momenta and per-coordinate constants that several methods, or a method and its
 * reference rule, share. */
#include "methods/method.h"

static struct constants with_dense_step(const struct coordinate *c, double dense_step)
{
    return (struct constants){
        .step = c->step,
        .dense_step = dense_step,
        .threshold = dense_step * c->l1,
        .shrink = 1 / (1 + dense_step * c->l2),
        .sigma = c->sigma,
    };
}

struct constants primal_constants(const struct coordinate *c)
{
    return with_dense_step(c, c->step / c->frequency);
}

/* Lazy updates make up for the steps that miss a coordinate, but not for the rounds that do. */
struct constants lazy_constants(const struct coordinate *c)
{
    return with_dense_step(c, c->step / c->coverage);
}

/* With these, the prox of -mean is w. */
struct constants dual_constants(const struct coordinate *c)
{
    return (struct constants){
        .step = 1, .dense_step = 1, .threshold = c->l1, .shrink = 1 / c->l2, .sigma = c->sigma};
}

/* Defazio's step, in a form that does not cancel; a batch of b proximal points allows sqrt(b) times
 * as much. Prox2-SAGA takes the same. */
double point_saga_step_size(const struct conditioning *c)
{
    const double n = c->n, l = c->row_smoothness, mu = c->convexity / c->batch;
    if (mu == 0)
        return 1 / c->batch_smoothness;
    return 2 / (mu * (sqrt(square(n - 1) + 4 * n * l / mu) + n - 1));
}

/* Katyusha and MiG keep  theta gamma = 1 / (3 L),  with theta at most 1/2. */
static const double COUPLED_FACTOR = 3, MAX_COUPLING = 0.5;

/* For m steps between snapshots,  theta = sqrt(m mu / (3 L)).  It starts on the 2 / (s + 4) of the
 * papers' forms without strong convexity, and follows that until mu takes over. */
double coupled_step_size(const struct conditioning *c)
{
    const double l = COUPLED_FACTOR * c->batch_smoothness, m = c->loop_epochs * c->steps;
    return 1 / (l * clamp(sqrt(m * c->convexity / l), 2 / (c->loops + 4), MAX_COUPLING));
}

/* The weights of the mean grow by 1 + gamma mu a step. They stay far from overflow, and are never
 * quite equal. */
struct momentum coupled_momentum(const struct configuration *c)
{
    const struct conditioning *k = &c->conditioning;
    return (struct momentum){
        dmin(MAX_COUPLING, 1 / (COUPLED_FACTOR * k->batch_smoothness * c->planned_step)),
        clamp(k->steps * log1p(c->step * k->convexity), 1e-100, 100 / k->loop_epochs)};
}

/* theta is the root of the dual's strong convexity, in units of a row's curvature. One step shrinks
 * the momentum by (1 - alpha) / (1 + alpha), which must not be near 0. */
struct momentum apcg_momentum(const struct configuration *c)
{
    const double steps = c->conditioning.steps;
    const double theta = dmin(steps / 2, 1 / sqrt(1 + c->typical_q * c->smoothness));
    return (struct momentum){theta, 2 * steps * atanh(theta / steps)};
}

void start_aux_at_w(double *const vectors[VECTORS], struct range range)
{
    copy_doubles(vectors[VECTOR_AUX] + range.first, vectors[VECTOR_W] + range.first,
                 range.end - range.first);
}
