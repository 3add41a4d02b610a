/* Level-1 operations on dense vectors, through the row kernels. */
#pragma once

#include "kernels/kernels.h"

static inline double dense_dot(const struct kernels *kernels, const double *a, const double *b,
                               int64_t count)
{
    double result;
    kernels->scores(&(struct row){a, NULL, (int32_t)count, DENSE_F64}, 1,
                    (struct shape){1, count, -1}, ENTRY_VALUE, b, &result);
    return result;
}

/* y += alpha x */
static inline void dense_axpy(const struct kernels *kernels, double alpha, const double *x,
                              double *y, int64_t count)
{
    kernels->accumulate(&(struct row){x, NULL, (int32_t)count, DENSE_F64}, 1,
                        (struct shape){1, count, -1}, ENTRY_VALUE, &alpha, y);
}
