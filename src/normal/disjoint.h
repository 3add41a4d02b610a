/* Small blocks of columns, where no two blocks share a row: the levels of one categorical variable,
 * each with the rare levels of others that go with it. Their part of the matrix is block diagonal,
 * so it is eliminated at little cost, however many they are:
 *
 *   [B  C]     [L  0] [L' E]
 *   [C' G]  =  [E' I] [0  S],     B = L L',   E = L^-1 C,   S = G - E'E. */
#pragma once

#include "normal/normal.h"
#include "parallel/cholesky.h"

enum { MAX_BLOCK_COLUMNS = 8 }; /* a block costs by their square */

struct elimination {
    int64_t size;
    int32_t columns[MAX_BLOCK_COLUMNS];
    struct range rows; /* in the list of all */
    int64_t count;     /* the factored columns that share a row with the block */
    int32_t *shared;   /* which they are, in order */
    double *block;     /* [L' E], by rows; in each, a column's outputs are side by side */
};

struct disjoint {
    int64_t count;
    struct elimination *eliminations;
    int32_t *rows;
    uint8_t *places; /* per column: 1 + its place in its block, or 0 */
    int64_t doubles; /* of all blocks */
    int64_t order;   /* of S */
    double *sums;    /* like S's vectors, one for each of `parts` parts of the blocks */
    int parts;
};

/* These allocate in `pool`, and return false if memory is short. */
bool disjoint_find(struct disjoint *d, const struct normal *e, struct pool *pool);
/* Turns the lower triangle of G, the Gram matrix of `part`, into that of S. In both, each column's
 * outputs are side by side. */
bool disjoint_eliminate(struct disjoint *d, const struct normal *e, const struct problem *part,
                        const double *ridge, struct cholesky gram, struct pool *pool);

/* Before and after the solution with S, in place on `factored`. `out` is a model, which in between
 * holds L^-1 r. */
void disjoint_forward(const struct disjoint *d, const struct normal *e, const double *r,
                      double *out, double *factored);
void disjoint_backward(const struct disjoint *d, const struct normal *e, double *out,
                       const double *factored);

static inline bool is_disjoint(const struct disjoint *d, int64_t column)
{
    return d->count && d->places[column];
}
