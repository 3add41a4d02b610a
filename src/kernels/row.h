/* Inline row operations for files that are compiled once per instruction set. Meson defines ISA,
 * the suffix of that level's symbols, and LANES, its doubles per vector. */
#pragma once

#if LANES > 2
#include <immintrin.h>
#endif

#include "base/rows.h"

#define PASTE(name, suffix) name##_##suffix
#define SUFFIXED(name, suffix) PASTE(name, suffix)
#define ISA_NAME(name) SUFFIXED(name, ISA)

/* Calls `function(layout, ...)` with the layout as a constant, so that each gets its own loop. */
#define WITH_LAYOUT(layout, function, ...)                                                         \
    ((layout) == DENSE_F64    ? function(DENSE_F64, __VA_ARGS__)                                   \
     : (layout) == DENSE_F32  ? function(DENSE_F32, __VA_ARGS__)                                   \
     : (layout) == SPARSE_F64 ? function(SPARSE_F64, __VA_ARGS__)                                  \
     : (layout) == SPARSE_F32 ? function(SPARSE_F32, __VA_ARGS__)                                  \
                              : function(SPARSE_CONSTANT, __VA_ARGS__))

typedef double vector __attribute__((vector_size(LANES * sizeof(double))));

ALWAYS_INLINE vector load(const double *from)
{
    vector v;
    memcpy(&v, from, sizeof v);
    return v;
}

ALWAYS_INLINE void store(double *to, vector v)
{
    memcpy(to, &v, sizeof v);
}

/* Compilers make several instructions of a generic conversion. */
ALWAYS_INLINE vector load_floats(const float *from)
{
#if LANES == 8
    return _mm512_cvtps_pd(_mm256_loadu_ps(from));
#elif LANES == 4
    return _mm256_cvtps_pd(_mm_loadu_ps(from));
#else
    return (vector){(double)from[0], (double)from[1]};
#endif
}

ALWAYS_INLINE vector load_values(struct row row, int64_t k)
{
    if (row.layout == SPARSE_CONSTANT)
        return (vector){0} + row_value(row, 0);
    return value_size(row.layout) == 4 ? load_floats((const float *)row.values + k)
                                       : load((const double *)row.values + k);
}

ALWAYS_INLINE double add_lanes(vector v)
{
#if LANES == 8
    return _mm512_reduce_add_pd(v);
#elif LANES == 4
    const __m128d half = _mm256_castpd256_pd128(v) + _mm256_extractf128_pd(v, 1);
    return half[0] + half[1];
#else
    return v[0] + v[1];
#endif
}

ALWAYS_INLINE struct row with_layout(struct row row, enum layout layout)
{
    row.layout = layout;
    return row;
}

ALWAYS_INLINE void prefetch_bytes(const void *start, int64_t bytes)
{
    for (int64_t at = 0; at < bytes; at += CACHE_LINE)
        __builtin_prefetch((const char *)start + at);
    if (bytes)
        __builtin_prefetch((const char *)start + bytes - 1);
}

/* Only the head of a long row: a burst of more would wait for the cache's few fill buffers. */
ALWAYS_INLINE void row_prefetch(struct row row)
{
    const int64_t head = min64(row.count, 48);
    prefetch_bytes(row.values, head * value_size(row.layout));
    if (!is_dense(row.layout))
        prefetch_bytes(row.indices, head * 4);
}

/* Asks for the cache line of entry k of a row that is needed later. */
ALWAYS_INLINE void entry_prefetch(struct row row, int64_t k)
{
    if (value_size(row.layout))
        __builtin_prefetch((const char *)row.values + k * value_size(row.layout), 0, 2);
    if (!is_dense(row.layout))
        __builtin_prefetch(row.indices + k, 0, 2);
}

/* a.x, while `next` streams in. */
ALWAYS_INLINE double row_dot(struct row row, const double *x, struct row next)
{
    int64_t k = 0;
    double sum = 0;
    if (is_dense(row.layout)) {
        vector even = {0}, odd = {0};
        for (; k + 2 * LANES <= row.count; k += 2 * LANES) {
            for (int64_t line = 0; line < 2 * LANES; line += CACHE_LINE / value_size(row.layout))
                entry_prefetch(next, k + line);
            even += load_values(row, k) * load(x + k);
            odd += load_values(row, k + LANES) * load(x + k + LANES);
        }
        if (k + LANES <= row.count) {
            even += load_values(row, k) * load(x + k);
            k += LANES;
        }
        if (k)
            sum = add_lanes(even + odd);
    } else {
        double part[4] = {0};
        for (; k + 4 <= row.count; k += 4) {
            entry_prefetch(next, k);
#pragma GCC unroll 4
            for (int lane = 0; lane < 4; lane++)
                part[lane] += row_value(row, k + lane) * x[row.indices[k + lane]];
        }
        sum = (part[0] + part[1]) + (part[2] + part[3]);
    }
    double tail = 0;
    for (; k < row.count; k++)
        tail += row_value(row, k) * x[row_column(row, k)];
    return sum + tail;
}

/* Calls `apply(context, column, value)` for each entry. The calls must be independent. */
ALWAYS_INLINE void row_each(struct row row, void (*apply)(const void *, int64_t, double),
                            const void *context)
{
    if (is_dense(row.layout)) {
#pragma omp simd simdlen(LANES)
        for (int64_t k = 0; k < row.count; k++)
            apply(context, k, row_value(row, k));
    } else {
#pragma GCC unroll 4
        for (int64_t k = 0; k < row.count; k++)
            apply(context, row.indices[k], row_value(row, k));
    }
}

struct pair {
    double first, second;
};

/* Two sums over the entries at once. */
ALWAYS_INLINE struct pair row_sums(struct row row,
                                   struct pair (*term)(const void *, int64_t, double),
                                   const void *context, struct row next)
{
    enum { BLOCK = 2 * LANES };
    struct pair sum = {0};
    int64_t k = 0;
    if (is_dense(row.layout) && row.count >= BLOCK) {
        double first[BLOCK] = {0}, second[BLOCK] = {0};
        for (; k + BLOCK <= row.count; k += BLOCK) {
            for (int64_t line = 0; line < BLOCK; line += CACHE_LINE / value_size(row.layout))
                entry_prefetch(next, k + line);
#pragma omp simd simdlen(LANES)
            for (int lane = 0; lane < BLOCK; lane++) {
                const struct pair part = term(context, k + lane, row_value(row, k + lane));
                first[lane] += part.first;
                second[lane] += part.second;
            }
        }
        sum.first = add_lanes(load(first) + load(first + LANES));
        sum.second = add_lanes(load(second) + load(second + LANES));
    }
    for (; k < row.count; k++) {
        if (!is_dense(row.layout) && k % 8 == 0)
            entry_prefetch(next, k);
        const struct pair part = term(context, row_column(row, k), row_value(row, k));
        sum.first += part.first;
        sum.second += part.second;
    }
    return sum;
}
