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

/* Beside one vector of each row, at entry k. */
ALWAYS_INLINE void micro_prefetch(struct row upcoming, int64_t k)
{
#pragma GCC unroll 2
    for (int64_t at = 0; at < 2 * LANES; at += CACHE_LINE / value_size(upcoming.layout))
        prefetch_value(upcoming, 2 * k + at);
}

ALWAYS_INLINE vector micro_values(struct row row, int64_t k, enum entry_form form, bool is_rest)
{
    const vector values = is_rest ? load_rest(row, k) : load_values(row, k);
    return form == ENTRY_SQUARE ? values * values : values;
}

/* z[r stride] = intercept + f(a_r).x, for the values or their squares */
ALWAYS_INLINE void micro_scores(const struct row *from, enum layout layout, enum entry_form form,
                                const double *x, double intercept, struct row upcoming, double *z,
                                int64_t stride)
{
    const struct row rows[MICRO_ROWS] = {from[0], from[1], from[2], from[3]};
    const struct row model = {x, NULL, rows->count, DENSE_F64};
    vector sums[MICRO_ROWS] = {0};
    int64_t k = 0;
#pragma GCC unroll 2
    for (; k + LANES <= model.count; k += LANES) {
        micro_prefetch(upcoming, k);
        EACH_MICRO_ROW (r)
            sums[r] += micro_values(with_layout(rows[r], layout), k, form, false) * load(x + k);
    }
    if (k < model.count) {
        micro_prefetch(upcoming, k);
        EACH_MICRO_ROW (r)
            sums[r] += micro_values((struct row){rows[r].values, NULL, model.count, layout}, k,
                                    form, true) *
                       load_rest(model, k);
    }
    EACH_MICRO_ROW (r)
        z[r * stride] = intercept + add_lanes(sums[r]);
}

/* With many outputs the arithmetic outlasts the wait for the rows, so several outputs share each
 * load of those, and nothing is prefetched. The tile's sums take half of the registers. */
enum { MANY_OUTPUTS = 8, TILE_OUTPUTS = LANES == 8 ? 4 : 2 };

#define EACH_TILE_OUTPUT(o) _Pragma("GCC unroll 4") for (int o = 0; o < TILE_OUTPUTS; o++)

ALWAYS_INLINE void micro_tile_step(const struct row *rows, enum layout layout, const double *w,
                                   int64_t width, int64_t k, bool is_rest,
                                   vector sums[TILE_OUTPUTS][MICRO_ROWS])
{
    vector values[MICRO_ROWS];
    EACH_MICRO_ROW (r)
        values[r] = micro_values((struct row){rows[r].values, NULL, rows->count, layout}, k,
                                 ENTRY_VALUE, is_rest);
    EACH_TILE_OUTPUT (o) {
        const vector x = micro_values((struct row){w + o * width, NULL, rows->count, DENSE_F64}, k,
                                      ENTRY_VALUE, is_rest);
        EACH_MICRO_ROW (r)
            sums[o][r] += values[r] * x;
    }
}

/* The sums of micro_scores, for the first TILE_OUTPUTS vectors of w. */
ALWAYS_INLINE void micro_tile(const struct row *rows, enum layout layout, struct shape shape,
                              const double *w, double *z)
{
    vector sums[TILE_OUTPUTS][MICRO_ROWS] = {0};
    int64_t k = 0;
    for (; k + LANES <= rows->count; k += LANES)
        micro_tile_step(rows, layout, w, shape.width, k, false, sums);
    if (k < rows->count)
        micro_tile_step(rows, layout, w, shape.width, k, true, sums);
    EACH_TILE_OUTPUT (o) {
        const double intercept = shape.intercept < 0 ? 0 : w[o * shape.width + shape.intercept];
        EACH_MICRO_ROW (r)
            z[r * shape.outputs + o] = intercept + add_lanes(sums[o][r]);
    }
}

/* sum_o += sum_r c[r][o] a_r  for the first TILE_OUTPUTS outputs, in `vectors` vectors from entry
 * k. They stay in registers for all the rows. */
ALWAYS_INLINE void micro_tile_add(const struct row *rows, int count, enum layout layout,
                                  struct shape shape, int64_t k, int vectors, const double *c,
                                  double *sum)
{
    vector sums[TILE_OUTPUTS][MICRO_ROWS];
    EACH_TILE_OUTPUT (o)
        EACH_MICRO_ROW (v)
            sums[o][v] = v < vectors ? load(sum + o * shape.width + k + v * LANES) : (vector){0};
    for (int r = 0; r < count; r++, c += shape.outputs)
        EACH_MICRO_ROW (v)
            EACH_TILE_OUTPUT (o)
                if (v < vectors)
                    sums[o][v] += c[o] * load_values(with_layout(rows[r], layout), k + v * LANES);
    EACH_TILE_OUTPUT (o)
        EACH_MICRO_ROW (v)
            if (v < vectors)
                store(sum + o * shape.width + k + v * LANES, sums[o][v]);
}

/* out += sum_r c[r stride] f(a_r), likewise. The columns after the last whole vector go to `rest`.
 */
ALWAYS_INLINE void micro_add(const struct row *from, enum layout layout, enum entry_form form,
                             const double *c, int64_t stride, struct row upcoming, double *out,
                             vector *rest)
{
    const struct row rows[MICRO_ROWS] = {from[0], from[1], from[2], from[3]};
    const double times[MICRO_ROWS] = {c[0], c[stride], c[2 * stride], c[3 * stride]};
    int64_t k = 0;
#pragma GCC unroll 2
    for (; k + LANES <= rows->count; k += LANES) {
        micro_prefetch(upcoming, k);
        vector sum = load(out + k);
        EACH_MICRO_ROW (r)
            sum += times[r] * micro_values(with_layout(rows[r], layout), k, form, false);
        store(out + k, sum);
    }
    if (k < rows->count) {
        micro_prefetch(upcoming, k);
        EACH_MICRO_ROW (r)
            *rest +=
                times[r] * micro_values((struct row){rows[r].values, NULL, rows->count, layout}, k,
                                        form, true);
    }
}
