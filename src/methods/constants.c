/* Step sizes and per-coordinate constants that several methods share. */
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
