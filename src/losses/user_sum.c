/* The user's own sum, as a loss: each row is a single 1, so its "scores" are the model itself.
 * A row stands for the mean of one fixed batch of terms. The scores of a sparse term are its own
 * coordinates. */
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
        total +=
            sum->term ? sum->term(sum->context, i, z, t->scratch) : sum->value(sum->context, i, z);
    return total / (double)(terms.end - terms.first);
}

static void term_gradient(const sumopt_sum *sum, int64_t i, const double *z, double *g)
{
    if (sum->term)
        sum->term(sum->context, i, z, g);
    else
        sum->gradient(sum->context, i, z, g);
}

static void gradient(const struct term *t, const double *z, double *g)
{
    const sumopt_sum *sum = t->parameters->sum;
    const struct range terms = terms_of(t);
    if (terms.end - terms.first == 1) {
        term_gradient(sum, terms.first, z, g);
        return;
    }
    const double weight = 1 / (double)(terms.end - terms.first);
    zero_doubles(g, sum->dimension);
    for (int64_t i = terms.first; i < terms.end; i++) {
        term_gradient(sum, i, z, t->scratch);
        for (int64_t k = 0; k < sum->dimension; k++)
            g[k] += weight * t->scratch[k];
    }
}

/* Moreau: g = (m - prox(m)) / q  at  m = z + q old. */
static void dual_prox(const struct term *t, const double *z, double q, const double *old, double *g)
{
    const sumopt_sum *sum = t->parameters->sum;
    const int64_t outputs = term_outputs(t);
    for (int64_t k = 0; k < outputs; k++)
        t->scratch[k] = g[k] = z[k] + q * old[k];
    sum->prox(sum->context, terms_of(t).first, q, t->scratch);
    for (int64_t k = 0; k < outputs; k++)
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

static int64_t outputs_of(const struct terms *block)
{
    return term_outputs(&(struct term){block->parameters, .target = *block->targets});
}

static void known_value(const struct terms *block, const double *z, double *out)
{
    *out = block->scratch[outputs_of(block)];
}

static void known_gradient(const struct terms *block, const double *z, double *g)
{
    copy_doubles(g, block->scratch, outputs_of(block));
}

const struct loss loss_sparse_terms = {
    .name = "user",
    .value = value,
    .gradient = gradient,
    .dual_prox = dual_prox,
    .values = known_value,
    .gradients = known_gradient,
};
