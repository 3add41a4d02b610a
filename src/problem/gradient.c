#include "problem/gradient.h"

#include "kernels/elementary.h"

void add_losses(const void *context, const struct pass_block *b)
{
    b->sums[0] += block_loss(b, b->z);
}

static void add_gradients(const void *context, const struct pass_block *b)
{
    double *const *table = context;
    add_losses(NULL, b);
    b->problem->loss->gradients(&b->terms, b->z, b->g);
    block_weigh(b, b->g);
    if (*table)
        block_write_table(b, *table);
}

double full_gradient(struct workers *workers, const struct problem *p, const double *w,
                     double *gradient, double *table)
{
    const struct pass pass = {.w = w,
                              .sum = gradient,
                              .may_stop = true,
                              .visit = has_sparse_terms(p) && !table ? NULL : add_gradients,
                              .context = &table};
    return pass_run(workers, p, &pass).sum[0];
}

enum { TARGET, OFFSET };

static void add_targets(const void *context, const struct pass_block *b)
{
    const double *offsets = b->problem->parameters.offsets.values;
    EACH_ROW (b, i) {
        b->sums[TARGET] += b->weights[i] * problem_target(b->problem, b->rows[i]);
        b->sums[OFFSET] += offsets ? b->weights[i] * offsets[b->rows[i]] : 0;
    }
}

enum { EXPECTED, OBSERVED };

/* Under a log link phi'(z) = v (exp(z) - y), where a common shift of the scores multiplies every v
 * alike. So the best shift makes the means of  v exp(z)  and  v y  equal. The offsets are taken
 * relative to a typical one, so that they cannot overflow. */
static void add_expectations(const void *typical, const struct pass_block *b)
{
    const struct loss_parameters *parameters = &b->problem->parameters;
    EACH_ROW (b, i) {
        const double z = parameters->offsets.values[b->rows[i]] - *(const double *)typical;
        double expected;
        parameters->offsets.loss->gradient(&(struct term){parameters}, &z, &expected);
        b->sums[EXPECTED] += b->weights[i] * expected;
        b->sums[OBSERVED] +=
            b->weights[i] * expected * bounded_exp(-z) * problem_target(b->problem, b->rows[i]);
    }
}

double best_constant(struct workers *workers, const struct problem *p)
{
    if (!p->loss->best_constant)
        return 0;
    const struct totals means = pass_run(workers, p, &(struct pass){.visit = add_targets});
    const double offset = means.sum[OFFSET];
    if (!p->loss->has_log_link || !p->parameters.offsets.values)
        return p->loss->best_constant(means.sum[TARGET]) - offset;
    const struct totals t =
        pass_run(workers, p, &(struct pass){.visit = add_expectations, .context = &offset});
    return p->loss->best_constant(t.sum[OBSERVED] / t.sum[EXPECTED]) - offset;
}

double mean_target(struct workers *workers, const struct problem *p)
{
    return pass_run(workers, p, &(struct pass){.visit = add_targets}).sum[TARGET];
}
