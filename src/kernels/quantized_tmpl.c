/* Making quantized rows, and summing them. */
#include "base/quantized.h"
#include "kernels/kernels.h"
#include "kernels/microkernel.h"

struct quantizing {
    double per_unit;
    int16_t *out;
};

static inline void put_multiple(const void *context, int64_t column, double a)
{
    const struct quantizing *job = context;
    job->out[column] = (int16_t)(int32_t)(a * job->per_unit + copysign(0.5, a));
}

/* As row_largest, with the prefetches that row_each leaves to the loop before it. */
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

ALWAYS_INLINE void quantize_in(enum layout layout, const struct rows *rows, struct range range,
                               int64_t columns, int16_t *out)
{
    for (int64_t i = range.first; i < range.end; i++) {
        const struct row row = with_layout(rows_get(rows, i), layout);
        const float unit = quantization_unit(largest_of(row, plan_sequential(row)));
        const struct quantizing job = {1 / (double)unit, out + i * quantized_stride(columns)};
        row_each(row, put_multiple, &job, plan_sequential(row));
        memcpy(job.out + columns, &unit, sizeof unit);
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
