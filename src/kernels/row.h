/* Inline row operations, for files that are compiled once per instruction set. */
#pragma once

#include "kernels/prefetch.h"
#include "kernels/vector.h"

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
                                      const void *context, struct prefetch plan)
{
    struct pair even = {0}, odd = {0};
    int64_t k = 0;
    for (; k + 8 <= row.count; k += 8) {
        prefetch_beside(plan, 0, k);
#pragma GCC unroll 4
        for (int lane = 0; lane < 8; lane += 2) {
            const struct columns two = columns_at(row.indices + k + lane);
            even = add_pairs(even, term(context, two.first, sparse_value(row, k + lane, constant)));
            odd = add_pairs(odd,
                            term(context, two.second, sparse_value(row, k + lane + 1, constant)));
        }
    }
    if (!plan.is_split)
        prefetch_rest(plan, k);
    for (; k < row.count; k++)
        even = add_pairs(even, term(context, row.indices[k], sparse_value(row, k, constant)));
    return add_pairs(even, odd);
}

/* Two sums over the entries at once. */
ALWAYS_INLINE struct pair row_sums(struct row row, term_function *term, const void *context,
                                   struct prefetch plan)
{
    if (!is_dense(row.layout))
        return sparse_sums(row, constant_of(row), term, context, plan);
    struct pair sum = {0};
    int64_t k = 0;
    if (row.count >= LANES) {
        vector firsts = {0}, seconds = {0};
        for (; k + LANES <= row.count; k += LANES) {
            double values[LANES], first[LANES], second[LANES];
            prefetch_value(plan.next, k / 2);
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
ALWAYS_INLINE double row_dot(struct row row, const double *x, struct prefetch plan)
{
    if (!is_dense(row.layout))
        return constant_of(row) * sparse_sums(row, 1, times_coordinate, x, plan).first;
    vector even = {0}, odd = {0};
    int64_t k = 0;
    for (; k + 2 * LANES <= row.count; k += 2 * LANES) {
        prefetch_value(plan.next, k / 2);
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
                            struct prefetch plan)
{
    const double constant = constant_of(row);
    int64_t k = 0;
    if (is_dense(row.layout)) {
        for (; k + 2 * LANES <= row.count; k += 2 * LANES) {
            prefetch_value(plan.next, (row.count + k) / 2);
            apply_to_vector(row, k, apply, context);
            apply_to_vector(row, k + LANES, apply, context);
        }
        if (k + LANES <= row.count) {
            apply_to_vector(row, k, apply, context);
            k += LANES;
        }
    } else {
        const int64_t start = plan.is_split ? prefetched_beside(plan, row) : 0;
        for (; k + 8 <= row.count; k += 8) {
            prefetch_beside(plan, start, k);
#pragma GCC unroll 4
            for (int lane = 0; lane < 8; lane += 2) {
                const struct columns two = columns_at(row.indices + k + lane);
                apply(context, two.first, sparse_value(row, k + lane, constant));
                apply(context, two.second, sparse_value(row, k + lane + 1, constant));
            }
        }
        prefetch_rest(plan, k);
    }
    for (; k < row.count; k++)
        apply(context, row_column(row, k), sparse_value(row, k, constant));
}

/* Makes the prefetches of a row_each that is skipped. */
ALWAYS_INLINE void row_skip(struct row row, struct prefetch plan)
{
    if (!is_dense(row.layout))
        prefetch_rest(plan, plan.is_split ? prefetched_beside(plan, row) : 0);
}
