/* The micro-kernels of passes over dense rows: four rows share each load and store of the model. */
#pragma once

#include "kernels/row.h"

#define EACH_MICRO_ROW(r) _Pragma("GCC unroll 4") for (int r = 0; r < MICRO_ROWS; r++)

/* A pass scores a block of rows and then sums it. Each of the two prefetches one half of the next
 * block. Returns where the four rows from row r of `count` start their part of that. */
ALWAYS_INLINE struct row micro_upcoming(const struct row *rows, enum layout layout, int r,
                                        int count, bool is_summing)
{
    const int64_t entries = (int64_t)rows->count * (2 * count + is_summing * count + r) / 2;
    return (struct row){(const char *)rows->values + entries * value_size(layout),
                        .layout = layout};
}

/* Beside two vectors of each row, from entry k on. */
ALWAYS_INLINE void micro_prefetch(struct row upcoming, int64_t k)
{
#pragma GCC unroll 4
    for (int64_t at = 0; at < 4 * LANES; at += CACHE_LINE / value_size(upcoming.layout))
        prefetch_value(upcoming, 2 * k + at);
}

ALWAYS_INLINE vector micro_values(const struct row *rows, enum layout layout, int r, int64_t k,
                                  enum entry_form form)
{
    const vector values = load_values(with_layout(rows[r], layout), k);
    return form == ENTRY_SQUARE ? values * values : values;
}

/* z[r stride] = intercept + f(a_r).x, for the values or their squares */
ALWAYS_INLINE void micro_scores(const struct row *from, enum layout layout, enum entry_form form,
                                const double *x, double intercept, struct row upcoming, double *z,
                                int64_t stride)
{
    const struct row rows[MICRO_ROWS] = {from[0], from[1], from[2], from[3]};
    vector sums[MICRO_ROWS] = {0};
    int64_t k = 0;
    for (; k + 2 * LANES <= rows->count; k += 2 * LANES) {
        micro_prefetch(upcoming, k);
        EACH_MICRO_ROW (r)
            sums[r] += micro_values(rows, layout, r, k, form) * load(x + k) +
                       micro_values(rows, layout, r, k + LANES, form) * load(x + k + LANES);
    }
    if (k + LANES <= rows->count) {
        EACH_MICRO_ROW (r)
            sums[r] += micro_values(rows, layout, r, k, form) * load(x + k);
        k += LANES;
    }
    EACH_MICRO_ROW (r) {
        double sum = intercept + add_lanes(sums[r]);
        for (int64_t j = k; j < rows->count; j++)
            sum += in_form(form, row_value(with_layout(rows[r], layout), j)) * x[j];
        z[r * stride] = sum;
    }
}

ALWAYS_INLINE void add_vectors(const struct row *rows, enum layout layout, enum entry_form form,
                               const double *times, int64_t k, double *out)
{
    vector sum = load(out + k);
    EACH_MICRO_ROW (r)
        sum += times[r] * micro_values(rows, layout, r, k, form);
    store(out + k, sum);
}

/* out += sum_r c[r stride] f(a_r), likewise */
ALWAYS_INLINE void micro_add(const struct row *from, enum layout layout, enum entry_form form,
                             const double *c, int64_t stride, struct row upcoming, double *out)
{
    const struct row rows[MICRO_ROWS] = {from[0], from[1], from[2], from[3]};
    const double times[MICRO_ROWS] = {c[0], c[stride], c[2 * stride], c[3 * stride]};
    int64_t k = 0;
    for (; k + 2 * LANES <= rows->count; k += 2 * LANES) {
        micro_prefetch(upcoming, k);
        add_vectors(rows, layout, form, times, k, out);
        add_vectors(rows, layout, form, times, k + LANES, out);
    }
    if (k + LANES <= rows->count) {
        add_vectors(rows, layout, form, times, k, out);
        k += LANES;
    }
    for (; k < rows->count; k++)
        EACH_MICRO_ROW (r)
            out[k] += times[r] * in_form(form, row_value(with_layout(rows[r], layout), k));
}
