/* Level-1 operations on dense vectors of any length, through the row kernels. */
#pragma once

#include "kernels/kernels.h"

/* As much of a vector as a row, with its 32-bit count, can hold. */
static inline struct row dense_row(const double *x, int64_t count)
{
    return (struct row){x, NULL, (int32_t)min64(count, INT32_MAX), DENSE_F64};
}

static inline double dense_dot(const struct kernels *kernels, const double *a, const double *b,
                               int64_t count)
{
    double sum = 0, part;
    for (int64_t at = 0; at < count; at += INT32_MAX) {
        const struct row row = dense_row(a + at, count - at);
        kernels->scores(&row, 1, (struct shape){1, row.count, -1}, ENTRY_VALUE, b + at, &part);
        sum += part;
    }
    return sum;
}

/* y += alpha x */
static inline void dense_axpy(const struct kernels *kernels, double alpha, const double *x,
                              double *y, int64_t count)
{
    for (int64_t at = 0; at < count; at += INT32_MAX) {
        const struct row row = dense_row(x + at, count - at);
        kernels->accumulate(&row, 1, (struct shape){1, row.count, -1}, ENTRY_VALUE, &alpha, y + at);
    }
}
