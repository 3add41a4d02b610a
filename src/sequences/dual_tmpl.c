/* The step of dual.h, on the corpus's links. */
#include "sequences/dual.h"

#include "kernels/vector.h"

/* Runs the statement for each place of a row, a vector at a time. */
#define EACH_PLACE(b, width)                                                                       \
    for (int64_t first_ = 0; first_ < (width); first_ += LANES)                                    \
    _Pragma("omp simd") for (int64_t b = first_; b < first_ + LANES; b++)

/* How many links ahead the first reading of u prefetches. */
enum { ROWS_AHEAD = 8, PAIRS_AHEAD = 48 };

static bool ends_run(struct links links, int64_t k)
{
    return k + 1 == links.count || links.each[k + 1].weight != links.each[k].weight;
}

/* scores = A_i w */
static void score(const struct dual *shared, const double *u, int64_t i, const struct chain *c)
{
    const struct dual d = *shared; /* a copy, which no store can change */
    const struct links rows = corpus_links(d.corpus, i, ROW_LINKS);
    const struct links pairs = corpus_links(d.corpus, i, PAIR_LINKS);
    const int64_t width = c->width;
    double *scores = c->scores;
    zero_doubles(scores, chain_cells(c));
    for (int64_t k = 0; k < rows.count; k++) {
        const struct link link = rows.each[k];
        const double factor = value_or_one(rows.values, k) * dual_inverse(&d, link.norm);
        const double *ahead = u + rows.each[min64(k + ROWS_AHEAD, rows.count - 1)].weight;
        prefetch_cells(ahead, width);
        EACH_PLACE (b, width)
            scores[link.cell + b] += dual_weight(&d, u[link.weight + b], factor);
    }
    for (int64_t k = 0; k < pairs.count; k++) {
        const struct link link = pairs.each[k];
        __builtin_prefetch(u + pairs.each[min64(k + PAIRS_AHEAD, pairs.count - 1)].weight);
        scores[link.cell] += value_or_one(pairs.values, k) *
                             dual_weight(&d, u[link.weight], dual_inverse(&d, link.norm));
    }
}

/* Leaves the gradient in the chain's marginals. */
static double evaluate(const struct dual *d, const double *u, int64_t i, const struct chain *c)
{
    score(d, u, i, c);
    const double log_z = ISA_NAME(chain_infer)(c);
    return log_z - chain_subtract_labels(c, dual_labels(d, i));
}

static double loss(const struct dual *d, const double *u, double *room, int64_t i)
{
    const struct chain c = dual_chain(d, room, i);
    return evaluate(d, u, i, &c);
}

/* Of the step that adds A_i' change to u. */
static double find_curvature(const struct dual *shared, const struct lane *lane, int64_t i,
                             const double *change)
{
    const struct dual d = *shared;
    const struct links rows = corpus_links(d.corpus, i, ROW_LINKS);
    const struct links pairs = corpus_links(d.corpus, i, PAIR_LINKS);
    const int64_t width = d.corpus->width;
    const double *u = lane->u;
    double *run = lane->direction, *sums = run + width, total = 0, sum = 0;
    zero_doubles(run, 2 * width);
    for (int64_t k = 0; k < rows.count; k++) {
        const struct link link = rows.each[k];
        const double value = value_or_one(rows.values, k), ends = kept_if(ends_run(rows, k), 1);
        const double inverse = ends * dual_inverse(&d, link.norm);
        EACH_PLACE (b, width) {
            const double so_far = run[b] + value * change[link.cell + b];
            sums[b] += dual_curvature(&d, u[link.weight + b], inverse, so_far);
            run[b] = (1 - ends) * so_far;
        }
    }
    for (int64_t b = 0; b < width; b++)
        total += sums[b];

    for (int64_t k = 0; k < pairs.count; k++) {
        const struct link link = pairs.each[k];
        const bool ends = ends_run(pairs, k);
        sum += value_or_one(pairs.values, k) * change[link.cell];
        total +=
            kept_if(ends, dual_curvature(&d, u[link.weight], dual_inverse(&d, link.norm), sum));
        sum = kept_if(!ends, sum);
    }
    return total;
}

/* to += factor A_i' cells */
static void add_transposed(const struct corpus *corpus, int64_t i, const double *cells,
                           double factor, double *to)
{
    const struct links rows = corpus_links(corpus, i, ROW_LINKS);
    const struct links pairs = corpus_links(corpus, i, PAIR_LINKS);
    const int64_t width = corpus->width;
    for (int64_t k = 0; k < rows.count; k++) {
        const struct link link = rows.each[k];
        const double value = factor * value_or_one(rows.values, k);
        EACH_PLACE (b, width)
            to[link.weight + b] += value * cells[link.cell + b];
    }
    for (int64_t k = 0; k < pairs.count; k++) {
        const struct link link = pairs.each[k];
        to[link.weight] += factor * value_or_one(pairs.values, k) * cells[link.cell];
    }
}

static void add_gradient(const struct dual *d, int64_t i, double *sum)
{
    add_transposed(d->corpus, i, dual_gradient(d, i), 1, sum);
}

static void step(const struct dual *d, const struct lane *lane, int64_t i)
{
    const struct chain c = dual_chain(d, lane->room, i);
    const int64_t cells = chain_cells(&c);
    struct bound *bound = d->bounds + i;
    double *g = dual_gradient(d, i), *change = c.marginals, old = 0, new = 0;
    bound->loss = evaluate(d, lane->u, i, &c);
#pragma omp simd reduction(+ : old, new)
    for (int64_t k = 0; k < cells; k++) {
        old += g[k] * c.scores[k];
        new += c.marginals[k] * c.scores[k];
        change[k] = g[k] - c.marginals[k];
    }
    bound->gap = dmax(0, bound->loss - bound->entropy - old);
    const double s = dual_fraction(bound->gap, find_curvature(d, lane, i, change));
    bound->entropy += s * (bound->loss - new - bound->entropy);
#pragma omp simd
    for (int64_t k = 0; k < cells; k++)
        g[k] -= s * change[k];
    add_transposed(d->corpus, i, change, s * d->sigma, lane->u);
}

const struct dual_kernels ISA_NAME(dual_kernels) = {step, loss, add_gradient};
