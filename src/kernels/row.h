/* Inline row operations, for files that are compiled once per instruction set. */
#pragma once

#if LANES > 2
#include <immintrin.h>
#endif

#include "base/rows.h"
#include "kernels/isa.h"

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

/* ---- Prefetching ---- */

ALWAYS_INLINE void prefetch_to_l2(const void *address)
{
    __builtin_prefetch(address, 0, 2);
}

/* Asks for the cache line of entry k of a row that is needed later. */
ALWAYS_INLINE void entry_prefetch(struct row row, int64_t k)
{
    if (value_size(row.layout))
        prefetch_to_l2((const char *)row.values + k * value_size(row.layout));
    if (!is_dense(row.layout))
        prefetch_to_l2(row.indices + k);
}

/* The first few lines. The loops below stream in the rest of a long row, spread over their work. */
ALWAYS_INLINE void row_prefetch(struct row row)
{
#pragma GCC unroll 3
    for (int64_t at = 0; at < 3 * (int64_t)CACHE_LINE; at += CACHE_LINE) {
        if (value_size(row.layout))
            __builtin_prefetch((const char *)row.values + at);
        if (!is_dense(row.layout))
            __builtin_prefetch((const char *)row.indices + at);
    }
}

/* Asks for a sparse row's coordinates in x. A burst of prefetches keeps far more cache misses in
 * flight than the loads themselves can. `later` is the row that will be treated so next. */
ALWAYS_INLINE void row_prefetch_coordinates(struct row row, const double *x, int shift,
                                            struct row later)
{
    int64_t k = 0;
    for (; k + 8 <= row.count; k += 8) {
        prefetch_to_l2(later.indices + k);
#pragma GCC unroll 8
        for (int lane = 0; lane < 8; lane++)
            prefetch_to_l2(x + ((int64_t)row.indices[k + lane] << shift));
    }
    for (; k < row.count; k++)
        prefetch_to_l2(x + ((int64_t)row.indices[k] << shift));
}

/* ---- Loops over a row. In a step, the one that reads streams in the first half of a dense `next`
 * row, and the one that writes the second, so that memory is never idle. ---- */

/* a.x */
ALWAYS_INLINE double row_dot(struct row row, const double *x, struct row next)
{
    int64_t k = 0;
    double sum = 0;
    if (is_dense(row.layout)) {
        vector even = {0}, odd = {0};
        for (; k + 2 * LANES <= row.count; k += 2 * LANES) {
            entry_prefetch(next, k / 2);
            even += load_values(row, k) * load(x + k);
            odd += load_values(row, k + LANES) * load(x + k + LANES);
        }
        if (k + LANES <= row.count) {
            even += load_values(row, k) * load(x + k);
            k += LANES;
        }
        sum = add_lanes(even + odd);
        for (; k < row.count; k++)
            sum += row_value(row, k) * x[k];
        return sum;
    }
    const bool is_constant = row.layout == SPARSE_CONSTANT;
    double part[4] = {0};
    for (; k + 8 <= row.count; k += 8) {
        entry_prefetch(next, k);
#pragma GCC unroll 8
        for (int lane = 0; lane < 8; lane++)
            part[lane % 4] +=
                (is_constant ? 1 : row_value(row, k + lane)) * x[row.indices[k + lane]];
    }
    for (; k < row.count; k++)
        sum += (is_constant ? 1 : row_value(row, k)) * x[row.indices[k]];
    sum += (part[0] + part[1]) + (part[2] + part[3]);
    return is_constant ? sum * row_value(row, 0) : sum;
}

typedef void entry_function(const void *context, int64_t column, double value);

ALWAYS_INLINE void apply_to_vector(struct row row, int64_t k, entry_function *apply,
                                   const void *context)
{
    double values[LANES];
    store(values, load_values(row, k));
#pragma omp simd simdlen(LANES)
    for (int lane = 0; lane < LANES; lane++)
        apply(context, k + lane, values[lane]);
}

/* Calls `apply` for each entry. The calls must be independent. */
ALWAYS_INLINE void row_each(struct row row, entry_function *apply, const void *context,
                            struct row next)
{
    int64_t k = 0;
    if (is_dense(row.layout)) {
        for (; k + 2 * LANES <= row.count; k += 2 * LANES) {
            entry_prefetch(next, (row.count + k) / 2);
            apply_to_vector(row, k, apply, context);
            apply_to_vector(row, k + LANES, apply, context);
        }
        if (k + LANES <= row.count) {
            apply_to_vector(row, k, apply, context);
            k += LANES;
        }
        for (; k < row.count; k++)
            apply(context, k, row_value(row, k));
        return;
    }
    /* A copy that `apply` cannot be thought to overwrite. */
    const double constant = row.layout == SPARSE_CONSTANT ? row_value(row, 0) : 0;
    for (; k + 4 <= row.count; k += 4) {
#pragma GCC unroll 4
        for (int lane = 0; lane < 4; lane++)
            apply(context, row.indices[k + lane],
                  row.layout == SPARSE_CONSTANT ? constant : row_value(row, k + lane));
    }
    for (; k < row.count; k++)
        apply(context, row.indices[k],
              row.layout == SPARSE_CONSTANT ? constant : row_value(row, k));
}

struct pair {
    double first, second;
};

/* Two sums over the entries at once. */
ALWAYS_INLINE struct pair row_sums(struct row row,
                                   struct pair (*term)(const void *, int64_t, double),
                                   const void *context, struct row next)
{
    struct pair sum = {0};
    int64_t k = 0;
    if (is_dense(row.layout) && row.count >= LANES) {
        vector firsts = {0}, seconds = {0};
        for (; k + LANES <= row.count; k += LANES) {
            double values[LANES], first[LANES], second[LANES];
            entry_prefetch(next, k / 2);
            store(values, load_values(row, k));
#pragma omp simd simdlen(LANES)
            for (int lane = 0; lane < LANES; lane++) {
                const struct pair part = term(context, k + lane, values[lane]);
                first[lane] = part.first;
                second[lane] = part.second;
            }
            firsts += load(first);
            seconds += load(second);
        }
        sum = (struct pair){add_lanes(firsts), add_lanes(seconds)};
    }
    for (; k < row.count; k++) {
        if (!is_dense(row.layout))
            entry_prefetch(next, k);
        const struct pair part = term(context, row_column(row, k), row_value(row, k));
        sum.first += part.first;
        sum.second += part.second;
    }
    return sum;
}
