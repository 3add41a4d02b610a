/* Operations on a few long vectors. */
#pragma once

#include "parallel/workers.h"

enum { MAX_LISTED = 32 };

struct vectors {
    double *const *each;
    int count; /* at most MAX_LISTED */
    int64_t size;
};

/* out[k] = vector k . x */
void vectors_dot(struct workers *workers, struct vectors v, const double *x, double *out);
/* out = base + sum_k factors[k] vector k.  `base` may be NULL, and `out` any of the others. */
void vectors_combine(struct workers *workers, struct vectors v, const double *factors,
                     const double *base, double *out);
