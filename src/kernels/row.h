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

/* For sparse rows, which are read once an epoch and should not push the model out of the shared
 * cache. */
ALWAYS_INLINE void prefetch_in_passing(const void *address)
{
    __builtin_prefetch(address, 0, 0);
}

ALWAYS_INLINE const char *value_address(struct row row, int64_t k)
{
    return (const char *)row.values + k * value_size(row.layout);
}

/* The first few lines. The loops below stream in the rest of a long row, spread over their work. */
ALWAYS_INLINE void row_prefetch(struct row row)
{
#pragma GCC unroll 3
    for (int64_t at = 0; at < 3 * (int64_t)CACHE_LINE; at += CACHE_LINE) {
        if (is_dense(row.layout))
            __builtin_prefetch((const char *)row.values + at);
        else
            prefetch_in_passing((const char *)row.indices + at);
        if (!is_dense(row.layout) && value_size(row.layout))
            prefetch_in_passing((const char *)row.values + at);
    }
}

/* What a loop over one row asks for on behalf of the next, a little at a time so that memory is
 * never idle and the loop never waits for it. */
struct ahead {
    struct row next;
    struct row later; /* the row after that, whose indices will be needed to do the same */
    const double *x;  /* where the coordinates of `next` are, 1 << shift apart */
    int shift;
    int64_t reach; /* how many of those to ask for: 0 if x is in the cache anyway */
    bool is_split; /* the loop that reads asks for one half, and the one that writes for the rest */
};

ALWAYS_INLINE void prefetch_value(struct row row, int64_t k)
{
    if (value_size(row.layout))
        prefetch_to_l2(value_address(row, k));
}

/* The columns of two entries. Sparse loops are short of load slots, so this takes only one. */
struct columns {
    int64_t first, second;
};

ALWAYS_INLINE struct columns columns_at(const int32_t *indices)
{
#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
    uint64_t both;
    memcpy(&both, indices, sizeof both);
    return (struct columns){(uint32_t)both, (int64_t)(both >> 32)};
#else
    return (struct columns){indices[0], indices[1]};
#endif
}

/* For entries k to k + 3 of a sparse row. A second request for one line would hold up others. */
ALWAYS_INLINE void ask_for_four(struct ahead ahead, int64_t k)
{
    if (k % 16 == 0)
        prefetch_in_passing(ahead.later.indices + k);
    if (value_size(ahead.next.layout) && k * value_size(ahead.next.layout) % CACHE_LINE == 0)
        prefetch_in_passing(value_address(ahead.next, k));
    if (k + 4 > ahead.reach)
        return;
#pragma GCC unroll 2
    for (int lane = 0; lane < 4; lane += 2) {
        const struct columns two = columns_at(ahead.next.indices + k + lane);
        prefetch_to_l2(ahead.x + (two.first << ahead.shift));
        prefetch_to_l2(ahead.x + (two.second << ahead.shift));
    }
}

/* Beside entries k to k + 7 of a sparse row; the requests of this loop began at `start`. */
ALWAYS_INLINE void ask_beside(struct ahead ahead, int64_t start, int64_t k)
{
    ask_for_four(ahead, start + (ahead.is_split ? k / 2 : k));
    if (!ahead.is_split)
        ask_for_four(ahead, k + 4);
}

/* How far one loop over a sparse row gets with its requests. */
ALWAYS_INLINE int64_t asked_beside(struct ahead ahead, struct row row)
{
    return (int64_t)(row.count >> 3) << (ahead.is_split ? 2 : 3);
}

ALWAYS_INLINE void ask_for_rest(struct ahead ahead, int64_t k)
{
    for (; k + 4 <= ahead.reach; k += 4)
        ask_for_four(ahead, k);
    for (k = (k + 15) & ~15; ahead.reach && k < ahead.later.count; k += 16)
        prefetch_in_passing(ahead.later.indices + k);
    for (k = ahead.reach & ~3; k < ahead.reach; k++)
        prefetch_to_l2(ahead.x + ((int64_t)ahead.next.indices[k] << ahead.shift));
}

/* ---- Loops over a row ---- */

/* The value of entry k. `constant` is a copy that stores cannot be thought to overwrite. */
ALWAYS_INLINE double sparse_value(struct row row, int64_t k, double constant)
{
    return row.layout == SPARSE_CONSTANT ? constant : row_value(row, k);
}

ALWAYS_INLINE double constant_of(struct row row)
{
    return row.layout == SPARSE_CONSTANT ? row_value(row, 0) : 1;
}

struct pair {
    double first, second;
};

typedef struct pair term_function(const void *context, int64_t column, double value);

ALWAYS_INLINE struct pair add_pairs(struct pair a, struct pair b)
{
    return (struct pair){a.first + b.first, a.second + b.second};
}

ALWAYS_INLINE struct pair sparse_sums(struct row row, double constant, term_function *term,
                                      const void *context, struct ahead ahead)
{
    struct pair even = {0}, odd = {0};
    int64_t k = 0;
    for (; k + 8 <= row.count; k += 8) {
        ask_beside(ahead, 0, k);
#pragma GCC unroll 4
        for (int lane = 0; lane < 8; lane += 2) {
            const struct columns two = columns_at(row.indices + k + lane);
            even = add_pairs(even, term(context, two.first, sparse_value(row, k + lane, constant)));
            odd = add_pairs(odd,
                            term(context, two.second, sparse_value(row, k + lane + 1, constant)));
        }
    }
    if (!ahead.is_split)
        ask_for_rest(ahead, k);
    for (; k < row.count; k++)
        even = add_pairs(even, term(context, row.indices[k], sparse_value(row, k, constant)));
    return add_pairs(even, odd);
}

/* Two sums over the entries at once. */
ALWAYS_INLINE struct pair row_sums(struct row row, term_function *term, const void *context,
                                   struct ahead ahead)
{
    if (!is_dense(row.layout))
        return sparse_sums(row, constant_of(row), term, context, ahead);
    struct pair sum = {0};
    int64_t k = 0;
    if (row.count >= LANES) {
        vector firsts = {0}, seconds = {0};
        for (; k + LANES <= row.count; k += LANES) {
            double values[LANES], first[LANES], second[LANES];
            prefetch_value(ahead.next, k / 2);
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
    for (; k < row.count; k++)
        sum = add_pairs(sum, term(context, k, row_value(row, k)));
    return sum;
}

static inline struct pair times_coordinate(const void *x, int64_t column, double a)
{
    return (struct pair){a * ((const double *)x)[column], 0};
}

/* a.x */
ALWAYS_INLINE double row_dot(struct row row, const double *x, struct ahead ahead)
{
    if (!is_dense(row.layout))
        return constant_of(row) * sparse_sums(row, 1, times_coordinate, x, ahead).first;
    vector even = {0}, odd = {0};
    int64_t k = 0;
    for (; k + 2 * LANES <= row.count; k += 2 * LANES) {
        prefetch_value(ahead.next, k / 2);
        even += load_values(row, k) * load(x + k);
        odd += load_values(row, k + LANES) * load(x + k + LANES);
    }
    if (k + LANES <= row.count) {
        even += load_values(row, k) * load(x + k);
        k += LANES;
    }
    double sum = add_lanes(even + odd);
    for (; k < row.count; k++)
        sum += row_value(row, k) * x[k];
    return sum;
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
                            struct ahead ahead)
{
    const double constant = constant_of(row);
    int64_t k = 0;
    if (is_dense(row.layout)) {
        for (; k + 2 * LANES <= row.count; k += 2 * LANES) {
            prefetch_value(ahead.next, (row.count + k) / 2);
            apply_to_vector(row, k, apply, context);
            apply_to_vector(row, k + LANES, apply, context);
        }
        if (k + LANES <= row.count) {
            apply_to_vector(row, k, apply, context);
            k += LANES;
        }
    } else {
        const int64_t start = ahead.is_split ? asked_beside(ahead, row) : 0;
        for (; k + 8 <= row.count; k += 8) {
            ask_beside(ahead, start, k);
#pragma GCC unroll 4
            for (int lane = 0; lane < 8; lane += 2) {
                const struct columns two = columns_at(row.indices + k + lane);
                apply(context, two.first, sparse_value(row, k + lane, constant));
                apply(context, two.second, sparse_value(row, k + lane + 1, constant));
            }
        }
        ask_for_rest(ahead, k);
    }
    for (; k < row.count; k++)
        apply(context, row_column(row, k), sparse_value(row, k, constant));
}

/* Makes the requests of a row_each that is left out. */
ALWAYS_INLINE void row_skip(struct row row, struct ahead ahead)
{
    if (!is_dense(row.layout))
        ask_for_rest(ahead, ahead.is_split ? asked_beside(ahead, row) : 0);
}
