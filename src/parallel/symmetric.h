/* Dense symmetric matrices, on the workers. */
#pragma once

#include "parallel/workers.h"

/* The Gram kernel loads and stores its whole sum, so it takes up to GRAM_DEPTH vectors at a time.
 */
enum { GRAM_DEPTH = 192 };

enum { MAX_SUM_DOUBLES = 1 << 26 }; /* of all workers' copies of a Gram matrix together */

/* Whether sparse rows, with an intercept, are cheaper as scattered outer products than as dense
 * blocks. The two break even where one value in SPARSE_ADVANTAGE is stored. */
static inline bool is_short_for_gram(double length, int64_t width)
{
    enum { SPARSE_ADVANTAGE = 5 };
    return SPARSE_ADVANTAGE * (length + 1) < (double)width;
}

/* For `count` vectors. The spare line keeps the panels from competing for the same cache sets. */
static inline struct packing packing_of(int64_t count, bool is_single)
{
    return (struct packing){GRAM_PADDING, (count + 1) * GRAM_PADDING, is_single};
}

/* One of `parts` bands of rows with equal shares of a lower triangle. Its bounds are multiples of
 * GRAM_PADDING, as `order` must be. */
struct range triangle_band(int64_t order, int part, int parts);

/* Copies the lower triangle to the upper one. */
void symmetric_mirror(struct workers *workers, double *matrix, int64_t size, int64_t stride);
/* out = matrix x. It reads only the rows where x is not 0. */
void symmetric_times(struct workers *workers, const double *matrix, int64_t size, int64_t stride,
                     const double *x, double *out);
