/* Small things that every part needs. */
#pragma once

#include <float.h>
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <time.h>

#include "sumopt.h"

#define COUNT_OF(array) ((int)(sizeof(array) / sizeof *(array)))
/* Specializing every loop takes most of the time to compile, and only a fast build needs it. */
#if defined __OPTIMIZE__ && !defined IS_SANITIZED
#define ALWAYS_INLINE static inline __attribute__((always_inline))
#define FLATTEN __attribute__((flatten))
#else
#define ALWAYS_INLINE static inline
#define FLATTEN
#endif
#define PRINTF_LIKE(text, first) __attribute__((format(printf, text, first)))

enum { CACHE_LINE = 64 };

/* Stands in for a divisor of 0. It is far enough from underflow to be multiplied by a count. */
#define TINY 1e-280

/* Unlike fmin and fmax these are one instruction, and vectorize. A NaN in `b` comes through. */
ALWAYS_INLINE double dmin(double a, double b)
{
    return a < b ? a : b;
}

ALWAYS_INLINE double dmax(double a, double b)
{
    return a > b ? a : b;
}

ALWAYS_INLINE double clamp(double x, double low, double high)
{
    return dmin(high, dmax(low, x));
}

ALWAYS_INLINE double square(double x)
{
    return x * x;
}

ALWAYS_INLINE double soft_threshold(double x, double threshold)
{
    return x - clamp(x, -threshold, threshold);
}

/* The rounding error of a mean of products over the rows, over the root mean squares of the two
 * factors: about sqrt(n) roundings, and a few more. */
static inline double rounding_of_sum(int64_t rows)
{
    return (16 + sqrt((double)rows)) * DBL_EPSILON;
}

static inline int64_t min64(int64_t a, int64_t b)
{
    return a < b ? a : b;
}

static inline int64_t max64(int64_t a, int64_t b)
{
    return a > b ? a : b;
}

static inline int64_t divide_up(int64_t a, int64_t b)
{
    return (a + b - 1) / b;
}

struct interval {
    double low, high;
};

struct range {
    int64_t first, end;
};

/* One of `parts` near-equal parts of [0, count). */
static inline struct range range_part(int64_t count, int64_t part, int64_t parts)
{
    return (struct range){count * part / parts, count * (part + 1) / parts};
}

/* The first position in a sorted list whose value is at least `key`. */
static inline int64_t search_sorted(const int32_t *sorted, int64_t count, int64_t key)
{
    int64_t low = 0;
    while (low < count) {
        const int64_t middle = (low + count) / 2;
        if (sorted[middle] < key)
            low = middle + 1;
        else
            count = middle;
    }
    return low;
}

static inline void copy_doubles(double *to, const double *from, int64_t count)
{
    memcpy(to, from, (size_t)count * sizeof *to);
}

static inline void zero_doubles(double *to, int64_t count)
{
    memset(to, 0, (size_t)count * sizeof *to);
}

static inline double seconds_now(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}

/* The first position of the largest value. */
static inline int64_t argmax(const double *x, int64_t count)
{
    int64_t best = 0;
    for (int64_t k = 1; k < count; k++)
        best = x[k] > x[best] ? k : best;
    return best;
}

/* Whether the solve ended because it met the tolerance, by a proof or by an estimate. */
static inline bool is_solved(sumopt_status status)
{
    return status == SUMOPT_STATUS_CONVERGED || status == SUMOPT_STATUS_UNPROVED;
}

/* In the order of the enumeration, but any other end is worse than a solved one. */
static inline sumopt_status worse_status(sumopt_status a, sumopt_status b)
{
    if (is_solved(a) != is_solved(b))
        return is_solved(a) ? b : a;
    return a > b ? a : b;
}
