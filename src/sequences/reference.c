/* The step of dual.h by the plain formulas, on the caller's own arrays. */
#include "sequences/dual.h"

/* A matrix entry of A_i. */
typedef void entry_visitor(void *context, int64_t cell, int64_t weight, double value);

static void each_entry(const struct corpus *corpus, int64_t i, entry_visitor *visit, void *context)
{
    const sumopt_sequences *data = corpus->data;
    const sumopt_crf *model = corpus->features.model;
    int64_t row = 0;
    for (; row < corpus->labels * corpus->width; row++)
        visit(context, row, row, 1);
    for (int64_t item = data->starts[i]; item < data->starts[i + 1]; item++, row += corpus->width)
        for (int64_t k = data->offsets[item]; k < data->offsets[item + 1]; k++) {
            const struct range pairs = crf_pairs(model, data->indices[k]);
            for (int64_t pair = pairs.first; pair < pairs.end; pair++)
                visit(context, row + model->pair_labels[pair],
                      corpus_place(corpus, data->indices[k], pair), value_or_one(data->values, k));
        }
}

struct product {
    const struct dual *d;
    const double *from;
    double *to;
    double total;
};

static double inverse_at(const struct dual *d, int64_t weight)
{
    return dual_inverse(d, d->corpus->norms[weight]);
}

static void add_score(void *context, int64_t cell, int64_t weight, double value)
{
    const struct product *p = context;
    p->to[cell] += value * dual_weight(p->d, p->from[weight], inverse_at(p->d, weight));
}

static void add_transposed(void *context, int64_t cell, int64_t weight, double value)
{
    const struct product *p = context;
    p->to[weight] += value * p->from[cell];
}

/* Clears the direction as it goes, so that each weight counts once. */
static void add_curvature(void *context, int64_t cell, int64_t weight, double value)
{
    struct product *p = context;
    p->total += dual_curvature(p->d, p->from[weight], inverse_at(p->d, weight), p->to[weight]);
    p->to[weight] = 0;
}

static double loss(const struct dual *d, const double *u, double *room, int64_t i)
{
    const struct chain c = dual_chain(d, room, i);
    zero_doubles(c.scores, chain_cells(&c));
    each_entry(d->corpus, i, add_score, &(struct product){d, u, c.scores});
    const double log_z = chain_infer_in_logs(&c);
    return log_z - chain_subtract_labels(&c, dual_labels(d, i));
}

static void add_gradient(const struct dual *d, int64_t i, double *sum)
{
    each_entry(d->corpus, i, add_transposed, &(struct product){d, dual_gradient(d, i), sum});
}

static void step(const struct dual *d, const struct lane *lane, int64_t i)
{
    const struct chain c = dual_chain(d, lane->room, i);
    struct bound *bound = d->bounds + i;
    bound->loss = loss(d, lane->u, lane->room, i);
    double *g = dual_gradient(d, i), *change = c.work, least = bound->entropy,
           entropy = bound->loss;
    for (int64_t k = 0; k < chain_cells(&c); k++) {
        least += g[k] * c.scores[k];
        entropy -= c.marginals[k] * c.scores[k];
        change[k] = g[k] - c.marginals[k];
    }
    bound->gap = dmax(0, bound->loss - least);

    struct product curvature = {d, lane->u, lane->direction};
    each_entry(d->corpus, i, add_transposed, &(struct product){d, change, lane->direction});
    each_entry(d->corpus, i, add_curvature, &curvature);
    const double s = dual_fraction(bound->gap, curvature.total);

    bound->entropy = (1 - s) * bound->entropy + s * entropy;
    for (int64_t k = 0; k < chain_cells(&c); k++) {
        g[k] = (1 - s) * g[k] + s * c.marginals[k];
        change[k] *= s;
    }
    each_entry(d->corpus, i, add_transposed, &(struct product){d, change, lane->u});
}

const struct dual_kernels dual_kernels_reference = {step, loss, add_gradient};
