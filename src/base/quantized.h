/* A row of layout DENSE_I16 has 16-bit multiples of a unit of its own, which follows them as a
 * float. The row's largest value takes the whole range. */
#pragma once

#include <float.h>

#include "base/rows.h"

/* No value is further than MAX_QUANTIZATION_ERROR units from the one that it stands for. */
static const double MAX_QUANTIZATION_ERROR = 0.51;

/* In 16-bit numbers. */
static inline int64_t quantized_stride(int64_t columns)
{
    return 16 * divide_up(columns + 2, 16);
}

/* It is a normal float, and rounding it down leaves the multiples in range. */
static inline float quantization_unit(double largest)
{
    return (float)dmax(largest / (INT16_MAX - 1), (double)FLT_MIN);
}

ALWAYS_INLINE double quantized_unit(struct row row)
{
    float unit;
    memcpy(&unit, (const int16_t *)row.values + row.count, sizeof unit);
    return (double)unit;
}
