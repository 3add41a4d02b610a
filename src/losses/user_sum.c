/* The user's own sum, as a loss: each row is a single 1, so its "scores" are the model itself.
 * A row stands for the mean of one fixed batch of terms. */
#include "losses/loss.h"

static struct range terms_of(const struct term *t)
{
    const sumopt_sum *sum = t->parameters->sum;
    const int64_t first = (int64_t)t->target * sum->fixed_batch;
    return (struct range){first, min64(first + sum->fixed_batch, sum->terms)};
}

static double value(const struct term *t, const double *z)
{
    const sumopt_sum *sum = t->parameters->sum;
    const struct range terms = terms_of(t);
    double total = 0;
    for (int64_t i = terms.first; i < terms.end; i++)
        total += sum->value(sum->context, i, z);
    return total / (double)(terms.end - terms.first);
}

static void gradient(const struct term *t, const double *z, double *g)
{
    const sumopt_sum *sum = t->parameters->sum;
    const struct range terms = terms_of(t);
    const double weight = 1 / (double)(terms.end - terms.first);
    zero_doubles(g, sum->dimension);
    for (int64_t i = terms.first; i < terms.end; i++) {
        sum->gradient(sum->context, i, z, t->scratch);
        for (int64_t k = 0; k < sum->dimension; k++)
            g[k] += weight * t->scratch[k];
    }
}

/* Moreau: g = (m - prox(m)) / q  at  m = z + q old. */
static void dual_prox(const struct term *t, const double *z, double q, const double *old, double *g)
{
    const sumopt_sum *sum = t->parameters->sum;
    for (int64_t k = 0; k < sum->dimension; k++)
        t->scratch[k] = g[k] = z[k] + q * old[k];
    sum->prox(sum->context, terms_of(t).first, q, t->scratch);
    for (int64_t k = 0; k < sum->dimension; k++)
        g[k] = (g[k] - t->scratch[k]) / q;
}

static void values(const struct terms *block, const double *z, double *out)
{
    for (int64_t i = 0; i < block->count; i++)
        out[i] = value(&(struct term){block->parameters, block->scratch, block->targets[i]},
                       z + i * block->parameters->outputs);
}

static void gradients(const struct terms *block, const double *z, double *g)
{
    for (int64_t i = 0, outputs = block->parameters->outputs; i < block->count; i++)
        gradient(&(struct term){block->parameters, block->scratch, block->targets[i]},
                 z + i * outputs, g + i * outputs);
}

const struct loss loss_user_sum = {
    .name = "user",
    .value = value,
    .gradient = gradient,
    .dual_prox = dual_prox,
    .values = values,
    .gradients = gradients,
};
