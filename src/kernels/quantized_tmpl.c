/* Making quantized rows, and summing them. */
#include "base/quantized.h"
#include "kernels/kernels.h"
#include "kernels/microkernel.h"

/* As row_largest. This loop and the next each prefetch one half of the next row. */
ALWAYS_INLINE double largest_of(struct row row, struct prefetch plan)
{
    enum { WIDTH = 2 * LANES };
    double lanes[WIDTH] = {0};
    int64_t k = 0;
    for (; k + WIDTH <= row.count; k += WIDTH) {
        prefetch_value(plan.next, k / 2);
#pragma omp simd simdlen(LANES)
        for (int lane = 0; lane < WIDTH; lane++)
            lanes[lane] = dmax(lanes[lane], fabs(row_value(row, k + lane)));
    }
    for (; k < row.count; k++)
        lanes[0] = dmax(lanes[0], fabs(row_value(row, k)));
    return row_largest((struct row){lanes, NULL, WIDTH, DENSE_F64});
}

ALWAYS_INLINE void put_multiples(struct row row, double per_unit, struct prefetch plan,
                                 int16_t *out)
{
    /* Truncation rounds a positive number down, whatever the rounding mode. */
    const double shift = INT16_MAX + 0.5;
    int64_t k = 0;
    for (; is_dense(row.layout) && k + LANES <= row.count; k += LANES) {
        prefetch_value(plan.next, (row.count + k) / 2);
        store_shorts(out + k, load_values(row, k) * per_unit + shift, INT16_MAX);
    }
    for (; k < row.count; k++)
        out[row_column(row, k)] =
            (int16_t)((int32_t)(row_value(row, k) * per_unit + shift) - INT16_MAX);
}

ALWAYS_INLINE void quantize_in(enum layout layout, const struct rows *rows, struct range range,
                               int64_t columns, int16_t *out)
{
    for (int64_t i = range.first; i < range.end; i++) {
        const struct row row = with_layout(rows_get(rows, i), layout);
        const float unit = quantization_unit(largest_of(row, plan_sequential(row)));
        int16_t *multiples = out + i * quantized_stride(columns);
        put_multiples(row, 1 / (double)unit, plan_sequential(row), multiples);
        memcpy(multiples + columns, &unit, sizeof unit);
    }
}

void ISA_NAME(quantize)(const struct rows *rows, struct range range, int64_t columns, int16_t *out)
{
    WITH_LAYOUT(rows->layout, quantize_in, rows, range, columns, out);
}

void ISA_NAME(accumulate_quantized)(const struct row *rows, int count, struct shape shape,
                                    enum entry_form form, const double *c, double *sum)
{
    const int64_t columns = rows->count;
    for (int first = 0; first < count; first += MICRO_ROWS) {
        const int16_t *values[MICRO_ROWS];
        double times[MICRO_ROWS];
        EACH_MICRO_ROW (r) {
            const struct row row = rows[min64(first + r, count - 1)];
            values[r] = row.values;
            times[r] = first + r < count ? c[first + r] * quantized_unit(row) : 0;
        }
        const int16_t *upcoming = values[MICRO_ROWS - 1] + quantized_stride(columns);
        for (int64_t k = 0; k < columns; k += LANES) {
            prefetch_to_l2(upcoming + MICRO_ROWS * k);
            vector total = load(sum + k);
            EACH_MICRO_ROW (r)
                total += times[r] * load_shorts(values[r] + k);
            store(sum + k, total);
        }
    }
}
