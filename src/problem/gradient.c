#include "problem/gradient.h"

static void add_gradients(const void *context, const struct pass_block *b)
{
    double *const *table = context;
    const struct loss *loss = b->problem->loss;
    double losses[MAX_BLOCK];
    loss->values(&b->terms, b->z, losses);
    b->sums[0] += block_weighted_sum(b, losses);
    loss->gradients(&b->terms, b->z, b->g);
    block_weigh(b, b->g);
    if (*table)
        block_write_table(b, *table);
}

double full_gradient(struct workers *workers, const struct problem *p, const double *w,
                     double *gradient, double *table)
{
    const struct pass pass = {.w = w, .sum = gradient, .visit = add_gradients, .context = &table};
    return pass_run(workers, p, &pass).sum[0];
}
