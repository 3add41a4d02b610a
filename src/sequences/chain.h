/* Inference on one sequence.
 *
 * Its scores and marginals are *cells*: a row for each label a, for the transitions from a, and
 * then a row for each item. A transition's marginal is summed over the positions. Rows are padded
 * with zeros to whole cache lines. */
#pragma once

#include "base/common.h"
#include "kernels/isa.h"

struct chain {
    int64_t labels, width, length;
    double *scores, *marginals;
    double *work;
    const double *wanted; /* cells that the caller reads next, which inference prefetches */
};

enum { LINE_CELLS = CACHE_LINE / sizeof(double) };

static inline int64_t chain_width(int64_t labels)
{
    return LINE_CELLS * divide_up(labels, LINE_CELLS);
}

ALWAYS_INLINE void prefetch_cells(const double *cells, int64_t count)
{
    for (int64_t k = 0; k < count; k += LINE_CELLS)
        __builtin_prefetch(cells + k);
}

static inline int64_t chain_cells(const struct chain *c)
{
    return (c->labels + c->length) * c->width;
}

static inline int64_t item_cell(const struct chain *c, int64_t item)
{
    return (c->labels + item) * c->width;
}

/* The doubles that chain_in needs for up to so many items. */
static inline int64_t chain_room(int64_t labels, int64_t length)
{
    return 4 * (labels + length) * chain_width(labels);
}

static inline struct chain chain_in(double *room, int64_t labels, int64_t length)
{
    struct chain c = {labels, chain_width(labels), length, room};
    c.wanted = c.marginals = c.scores + chain_cells(&c);
    c.work = c.marginals + chain_cells(&c);
    return c;
}

/* Each of these needs at least one item. */

/* Fills the marginals, and returns log Z. */
typedef double chain_inference(const struct chain *c);
DECLARE_PER_ISA(chain_inference, chain_infer);
/* The same by the plain formulas, in logarithms: slow, and right for scores of any size. */
chain_inference chain_infer_in_logs;

/* The labels with the highest score. */
void chain_viterbi(const struct chain *c, int32_t *labels);
/* Takes the labels' counts from the marginals, which leaves the gradient of -log p(labels) in the
 * scores. Returns the labels' score. */
double chain_subtract_labels(const struct chain *c, const int32_t *labels);
