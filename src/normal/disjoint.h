/* Columns of which no two share a row, such as the levels of one categorical variable. Their block
 * of the matrix is block diagonal, so it is eliminated at little cost, however many they are:
 *
 *   [B  C]     [L  0] [L' E]
 *   [C' G]  =  [E' I] [0  S],     B = L L',   E = L^-1 C,   S = G - E'E. */
#pragma once

#include "normal/normal.h"

struct disjoint {
    struct range columns; /* a run that holds them; empty if there is no long one */
    int64_t *starts;      /* per column of the run, into `rows`; equal for one that is left out */
    int32_t *rows;
    double *values; /* of the column in each of those */
    struct elimination {
        int64_t count;   /* the factored columns that share a row with this one */
        int32_t *shared; /* which they are */
        double *block;   /* [L' E], by rows */
    } * eliminations;
};

/* These allocate in `pool`, and return false if memory is short. */
bool disjoint_find(struct disjoint *d, const struct normal *e, struct pool *pool);
/* Turns G, the Gram matrix of `part`, into the lower triangle of S. */
bool disjoint_eliminate(struct disjoint *d, const struct normal *e, const struct problem *part,
                        const double *ridge, double *gram, struct pool *pool);

/* Before and after the solution with S, in place on `factored`, of the order of S. `out` is a
 * model, which in between holds L^-1 r. */
void disjoint_forward(const struct disjoint *d, const struct problem *p, const double *r,
                      double *out, double *factored, int64_t order);
void disjoint_backward(const struct disjoint *d, const struct problem *p, double *out,
                       const double *factored, int64_t order);

static inline bool is_disjoint(const struct disjoint *d, int64_t column)
{
    const int64_t at = column - d->columns.first;
    return at >= 0 && column < d->columns.end && d->starts[at] < d->starts[at + 1];
}
