#include "kernels/kernels.h"
#include "kernels/row.h"

/* Passes read in order, so what lies a little further on is needed soon. */
ALWAYS_INLINE struct row further_on(struct row row)
{
    enum { ENTRIES = 512 };
    row.values = (const char *)row.values + ENTRIES * value_size(row.layout);
    if (!is_dense(row.layout))
        row.indices += ENTRIES;
    return row;
}

struct operand {
    enum entry_form form;
    const double *in;
    double *out, times;
};

static inline struct pair product(const void *context, int64_t column, double a)
{
    const struct operand *x = context;
    return (struct pair){in_form(x->form, a) * x->in[column], 0};
}

ALWAYS_INLINE void scores_in(enum layout layout, const struct row *rows, int count,
                             struct shape shape, enum entry_form form, const double *w, double *z)
{
    for (int r = 0; r < count; r++) {
        const struct row row = with_layout(rows[r], layout), next = further_on(row);
        for (int64_t k = 0; k < shape.outputs; k++) {
            const struct operand x = {.form = form, .in = w + k * shape.width};
            *z++ = (shape.bias < 0 ? 0 : x.in[shape.bias]) +
                   (form == ENTRY_VALUE ? row_dot(row, x.in, next)
                                        : row_sums(row, product, &x, next).first);
        }
    }
}

static void scores(const struct row *rows, int count, struct shape shape, enum entry_form form,
                   const double *w, double *z)
{
    WITH_LAYOUT(rows->layout, scores_in, rows, count, shape, form, w, z);
}

static inline void add_multiple(const void *context, int64_t column, double a)
{
    const struct operand *x = context;
    x->out[column] += x->times * in_form(x->form, a);
}

ALWAYS_INLINE void accumulate_in(enum layout layout, const struct row *rows, int count,
                                 struct shape shape, enum entry_form form, const double *c,
                                 double *sum)
{
    for (int r = 0; r < count; r++)
        for (int64_t k = 0; k < shape.outputs; k++) {
            const struct operand x = {.form = form, .out = sum + k * shape.width, .times = *c++};
            if (x.times == 0)
                continue;
            row_each(with_layout(rows[r], layout), add_multiple, &x);
            if (shape.bias >= 0)
                x.out[shape.bias] += x.times;
        }
}

static void accumulate(const struct row *rows, int count, struct shape shape, enum entry_form form,
                       const double *c, double *sum)
{
    if (form == ENTRY_VALUE)
        WITH_LAYOUT(rows->layout, accumulate_in, rows, count, shape, ENTRY_VALUE, c, sum);
    else if (form == ENTRY_SQUARE)
        WITH_LAYOUT(rows->layout, accumulate_in, rows, count, shape, ENTRY_SQUARE, c, sum);
    else if (form == ENTRY_MAGNITUDE)
        WITH_LAYOUT(rows->layout, accumulate_in, rows, count, shape, ENTRY_MAGNITUDE, c, sum);
    else
        WITH_LAYOUT(rows->layout, accumulate_in, rows, count, shape, ENTRY_PRESENCE, c, sum);
}

ALWAYS_INLINE bool indices_are_sound(struct row row, int64_t columns)
{
    int disorder = 0;
#pragma omp simd reduction(| : disorder)
    for (int64_t k = 1; k < row.count; k++)
        disorder |= row.indices[k] <= row.indices[k - 1];
    return !row.count || (!disorder && row.indices[0] >= 0 && row.indices[row.count - 1] < columns);
}

ALWAYS_INLINE bool inspect_in(enum layout layout, const struct rows *rows, struct range range,
                              double first, double *norms)
{
    bool constant = !is_dense(layout);
    for (int64_t i = range.first; i < range.end; i++) {
        const struct row row = with_layout(rows_get(rows, i), layout), next = further_on(row);
        vector squares = {0};
        double tail = 0;
        int64_t k = 0;
        for (; k + LANES <= row.count; k += LANES) {
            entry_prefetch(next, k);
            squares += load_values(row, k) * load_values(row, k);
        }
        for (; k < row.count; k++)
            tail += square(row_value(row, k));
        norms[i] = is_dense(layout) || indices_are_sound(row, rows->columns)
                       ? add_lanes(squares) + tail
                       : (double)NAN;
        if (constant) {
            int64_t different = 0;
#pragma omp simd reduction(| : different)
            for (int64_t at = 0; at < row.count; at++)
                different |= row_value(row, at) != first;
            constant = !different;
        }
    }
    return constant;
}

static bool inspect(const struct rows *rows, struct range range, double first, double *norms)
{
    return WITH_LAYOUT(rows->layout, inspect_in, rows, range, first, norms);
}

static inline void put_float(const void *context, int64_t column, double a)
{
    float *const *out = context;
    (*out)[column] = (float)a;
}

ALWAYS_INLINE void narrow_in(enum layout layout, const struct rows *rows, struct range range,
                             int64_t stride, float *out)
{
    for (int64_t i = range.first; i < range.end; i++) {
        float *to = out + i * stride;
        row_each(with_layout(rows_get(rows, i), layout), put_float, &to);
    }
}

static void narrow(const struct rows *rows, struct range range, int64_t stride, float *out)
{
    WITH_LAYOUT(rows->layout, narrow_in, rows, range, stride, out);
}

/* Tiles of 4 rows by 2 vectors: eight independent sums, which fit the registers of every level. */
static void gram(const double *left, const double *right, int count, int64_t size, double *gram)
{
    for (int64_t j = 0; j < size; j += 2 * LANES)
        for (int64_t i = j; i < size; i += 4) {
            vector tile[4][2] = {0};
            for (int64_t at = 0; at < count * size; at += size)
#pragma GCC unroll 4
                for (int row = 0; row < 4; row++)
#pragma GCC unroll 2
                    for (int64_t half = 0; half < 2; half++)
                        tile[row][half] += left[at + i + row] * load(right + at + j + half * LANES);
#pragma GCC unroll 4
            for (int row = 0; row < 4; row++)
#pragma GCC unroll 2
                for (int64_t half = 0; half < 2; half++) {
                    double *to = gram + (i + row) * size + j + half * LANES;
                    store(to, load(to) + tile[row][half]);
                }
        }
}

const struct kernels ISA_NAME(kernels) = {scores, accumulate, inspect, narrow, gram};
