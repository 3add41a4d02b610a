#include "problem/gradient.h"

#include "kernels/elementary.h"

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

enum { TARGET, OFFSET, EXPOSURE };

/* The exposure exp(offset) is taken relative to a typical offset, so that it cannot overflow. */
static void add_targets(const void *context, const struct pass_block *b)
{
    const double *typical = context, *offsets = b->problem->parameters.offsets.values;
    EACH_ROW (b, i) {
        b->sums[TARGET] += b->weights[i] * problem_target(b->problem, b->rows[i]);
        const double offset = offsets ? offsets[b->rows[i]] : 0;
        b->sums[OFFSET] += b->weights[i] * offset;
        b->sums[EXPOSURE] += typical ? b->weights[i] * bounded_exp(offset - *typical) : 0;
    }
}

double best_constant(struct workers *workers, const struct problem *p)
{
    if (!p->loss->best_constant)
        return 0;
    const struct totals means = pass_run(workers, p, &(struct pass){.visit = add_targets});
    double offset = means.sum[OFFSET];
    const struct pass exposures = {.visit = add_targets, .context = &offset};
    if (p->loss->has_log_link && p->parameters.offsets.values)
        offset += log(pass_run(workers, p, &exposures).sum[EXPOSURE]);
    return p->loss->best_constant(means.sum[TARGET]) - offset;
}

double mean_target(struct workers *workers, const struct problem *p)
{
    return pass_run(workers, p, &(struct pass){.visit = add_targets}).sum[TARGET];
}
