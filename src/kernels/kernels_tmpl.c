#include "kernels/kernels.h"
#include "kernels/microkernel.h"

/* Within a block of rows, whose coordinates in x may be far away. */
ALWAYS_INLINE struct prefetch plan_in_block(const struct row *rows, int r, int count,
                                            enum layout layout, const double *x, struct shape shape)
{
    const int at = r + prefetch_lead(rows->count);
    if (is_dense(layout) || !is_wide(shape, 0) || at >= count)
        return plan_sequential(with_layout(rows[max64(r, 0)], layout));
    const struct row next = with_layout(rows[at], layout);
    return (struct prefetch){next, at + 1 < count ? rows[at + 1] : plan_sequential(next).later, x,
                             .coordinates = next.count};
}

ALWAYS_INLINE void prefetch_first_rows(const struct row *rows, int count, enum layout layout,
                                       const double *x, struct shape shape)
{
    for (int r = -prefetch_lead(rows->count); !is_dense(layout) && r < 0; r++)
        prefetch_rest(plan_in_block(rows, r, count, layout, x, shape), 0);
}

/* Short sparse rows on a model that is in the cache. Planning their prefetches would take as long
 * as reading them, and the hardware follows such a stream by itself. */
ALWAYS_INLINE bool are_short(const struct row *rows, int count, enum layout layout,
                             struct shape shape)
{
    enum { SHORT_ROW = 16 };
    return !is_dense(layout) && !is_wide(shape, 0) &&
           rows[0].count + rows[count / 2].count + rows[count - 1].count <= 3 * SHORT_ROW;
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
    const bool has_tiles = is_dense(layout) && form == ENTRY_VALUE &&
                           shape.outputs >= MANY_OUTPUTS && count % MICRO_ROWS == 0;
    int64_t k = 0;
    for (; has_tiles && k + TILE_OUTPUTS <= shape.outputs; k += TILE_OUTPUTS)
        for (int r = 0; r < count; r += MICRO_ROWS)
            micro_tile(rows + r, layout, shape, w + k * shape.width, z + r * shape.outputs + k);
    for (; k < shape.outputs; k++) {
        const struct operand x = {.form = form, .in = w + k * shape.width};
        const double intercept = shape.intercept < 0 ? 0 : x.in[shape.intercept];
        prefetch_first_rows(rows, count, layout, x.in, shape);
        int r = 0;
        for (; is_dense(layout) && r + MICRO_ROWS <= count; r += MICRO_ROWS)
            micro_scores(rows + r, layout, form, x.in, intercept,
                         micro_upcoming(rows, layout, r, count, false), z + r * shape.outputs + k,
                         shape.outputs);
        for (const bool is_short = are_short(rows, count, layout, shape); is_short && r < count;
             r++) {
            const struct row row = with_layout(rows[r], layout);
            double sum = 0;
            for (int64_t at = 0; at < row.count; at++)
                sum += product(&x, row.indices[at], sparse_value(row, at, 1)).first;
            z[r * shape.outputs + k] = intercept + in_form(form, constant_of(row)) * sum;
        }
        for (; r < count; r++) {
            const struct row row = with_layout(rows[r], layout);
            const struct prefetch next = plan_in_block(rows, r, count, layout, x.in, shape);
            z[r * shape.outputs + k] =
                intercept + (form == ENTRY_VALUE ? row_dot(row, x.in, next)
                                                 : row_sums(row, product, &x, next).first);
        }
    }
}

static void scores(const struct row *rows, int count, struct shape shape, enum entry_form form,
                   const double *w, double *z)
{
    if (form == ENTRY_VALUE)
        WITH_LAYOUT(rows->layout, scores_in, rows, count, shape, ENTRY_VALUE, w, z);
    else
        WITH_LAYOUT(rows->layout, scores_in, rows, count, shape, ENTRY_SQUARE, w, z);
}

static inline void add_multiple(const void *context, int64_t column, double a)
{
    const struct operand *x = context;
    x->out[column] += x->times * in_form(x->form, a);
}

/* The features of the first TILE_OUTPUTS outputs. */
ALWAYS_INLINE void accumulate_tile(enum layout layout, const struct row *rows, int count,
                                   struct shape shape, const double *c, double *sum)
{
    int64_t k = 0;
    for (; k + MICRO_ROWS * LANES <= rows->count; k += MICRO_ROWS * LANES)
        micro_tile_add(rows, count, layout, shape, k, MICRO_ROWS, c, sum);
    for (; k + LANES <= rows->count; k += LANES)
        micro_tile_add(rows, count, layout, shape, k, 1, c, sum);
    for (; k < rows->count; k++)
        for (int r = 0; r < count; r++)
            EACH_TILE_OUTPUT (o)
                sum[o * shape.width + k] +=
                    c[r * shape.outputs + o] * row_value(with_layout(rows[r], layout), k);
}

ALWAYS_INLINE void accumulate_in(enum layout layout, const struct row *rows, int count,
                                 struct shape shape, enum entry_form form, const double *c,
                                 double *sum)
{
    const bool has_tiles = is_dense(layout) && form == ENTRY_VALUE && shape.outputs >= MANY_OUTPUTS;
    int64_t k = 0;
    for (; has_tiles && k + TILE_OUTPUTS <= shape.outputs; k += TILE_OUTPUTS)
        accumulate_tile(layout, rows, count, shape, c + k, sum + k * shape.width);
    for (; k < shape.outputs; k++) {
        double *out = sum + k * shape.width;
        prefetch_first_rows(rows, count, layout, out, shape);
        int r = 0;
        vector rest = {0};
        for (; is_dense(layout) && form <= ENTRY_SQUARE && r + MICRO_ROWS <= count; r += MICRO_ROWS)
            micro_add(rows + r, layout, form, c + r * shape.outputs + k, shape.outputs,
                      micro_upcoming(rows, layout, r, count, true), out, &rest);
        for (int lane = 0; r && lane < rows->count % LANES; lane++)
            out[(rows->count & -LANES) + lane] += rest[lane];
        for (const bool is_short = are_short(rows, count, layout, shape); is_short && r < count;
             r++) {
            const struct operand x = {.form = form, .out = out, .times = c[r * shape.outputs + k]};
            const struct row row = with_layout(rows[r], layout);
            const double constant = constant_of(row);
            for (int64_t at = 0; x.times != 0 && at < row.count; at++)
                add_multiple(&x, row.indices[at], sparse_value(row, at, constant));
        }
        for (; r < count; r++) {
            const struct operand x = {.form = form, .out = out, .times = c[r * shape.outputs + k]};
            const struct row row = with_layout(rows[r], layout);
            struct prefetch next = plan_in_block(rows, r, count, layout, out, shape);
            if (next.coordinates && c[(r + prefetch_lead(rows->count)) * shape.outputs + k] == 0)
                next.coordinates = 0;
            if (x.times != 0)
                row_each(row, add_multiple, &x, next);
            else
                row_skip(row, next);
        }
    }
    for (k = 0; shape.intercept >= 0 && k < shape.outputs; k++) {
        double total = 0;
        for (int r = 0; r < count; r++)
            total += c[r * shape.outputs + k];
        sum[k * shape.width + shape.intercept] += total;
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

/* Indices increase within every row if the only places where they do not are the rows' starts.
 * Counting both is one long loop, where a loop per row would be mostly its own overhead. */
static bool indices_are_sound(const struct rows *rows, struct range range)
{
    const int32_t *indices = rows->indices;
    const int64_t first = rows->offsets[range.first], end = rows->offsets[range.end];
    int64_t descents = 0;
    uint32_t highest = first < end ? (uint32_t)indices[first] : 0;
    for (int64_t from = first + 1; from < end; from += INT32_MAX) {
        int32_t count = 0;
#pragma omp simd reduction(+ : count) reduction(max : highest)
        for (int64_t at = from; at < min64(end, from + INT32_MAX); at++) {
            count += indices[at] <= indices[at - 1];
            highest = highest > (uint32_t)indices[at] ? highest : (uint32_t)indices[at];
        }
        descents += count;
    }
    for (int64_t i = range.first; i < range.end; i++) {
        const int64_t start = rows->offsets[i];
        if (start > first && start < rows->offsets[i + 1])
            descents -= indices[start] <= indices[start - 1];
    }
    return first == end || (!descents && highest < rows->columns);
}

ALWAYS_INLINE bool all_equal(const struct rows *rows, enum layout layout, struct range range,
                             double value)
{
    const struct row all = with_layout(rows_get(rows, range.first), layout);
    const int64_t count = rows->offsets[range.end] - rows->offsets[range.first];
    int64_t different = 0;
#pragma omp simd reduction(| : different)
    for (int64_t k = 0; k < count; k++)
        different |= row_value(all, k) != value;
    return !different;
}

ALWAYS_INLINE double squared_norm(struct row row)
{
    vector squares = {0};
    int64_t k = 0;
    for (const struct prefetch plan = plan_sequential(row); k + LANES <= row.count; k += LANES) {
        prefetch_value(plan.next, k);
        if (!is_dense(row.layout))
            prefetch_to_l2(plan.later.indices + k);
        squares += load_values(row, k) * load_values(row, k);
    }
    const vector rest = load_rest(row, k);
    return add_lanes(squares + rest * rest);
}

ALWAYS_INLINE bool inspect_in(enum layout layout, const struct rows *rows, struct range range,
                              double first, double *norms)
{
    enum { BLOCK = 64 };
    struct rows typed = *rows;
    typed.layout = layout;
    bool constant = !is_dense(layout);
    for (; range.first < range.end; range.first += BLOCK) {
        const struct range block = {range.first, min64(range.first + BLOCK, range.end)};
        constant = constant && all_equal(&typed, layout, block, first);
        for (int64_t i = block.first; i < block.end; i++) {
            const struct row row = rows_get(&typed, i);
            norms[i] = constant || layout == SPARSE_CONSTANT ? row.count * square(first)
                                                             : squared_norm(row);
        }
        if (!is_dense(layout) && !indices_are_sound(&typed, block))
            for (int64_t i = block.first; i < block.end; i++)
                norms[i] =
                    indices_are_sound(&typed, (struct range){i, i + 1}) ? norms[i] : (double)NAN;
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

ALWAYS_INLINE void to_float32_in(enum layout layout, const struct rows *rows, struct range range,
                                 int64_t stride, float *out)
{
    for (int64_t i = range.first; i < range.end; i++) {
        float *to = out + i * stride;
        const struct row row = with_layout(rows_get(rows, i), layout);
        row_each(row, put_float, &to, plan_sequential(row));
    }
}

static void to_float32(const struct rows *rows, struct range range, int64_t stride, float *out)
{
    WITH_LAYOUT(rows->layout, to_float32_in, rows, range, stride, out);
}

ALWAYS_INLINE void add_product_in(enum layout layout, double alpha, const double *c, struct row a,
                                  double *y)
{
    a = with_layout(a, layout);
#pragma omp simd
    for (int64_t k = 0; k < a.count; k++)
        y[k] += alpha * c[k] * row_value(a, k);
}

static void add_product(double alpha, const double *c, struct row a, double *y)
{
    if (a.layout == DENSE_F32)
        add_product_in(DENSE_F32, alpha, c, a, y);
    else
        add_product_in(DENSE_F64, alpha, c, a, y);
}

/* Whether the next LANES indices are consecutive, as those of a factor or an embedding are. */
ALWAYS_INLINE bool is_run(const int32_t *indices)
{
    if (indices[LANES - 1] != indices[0] + LANES - 1)
        return false;
    int32_t differences = 0;
#pragma omp simd reduction(| : differences)
    for (int32_t lane = 0; lane < LANES; lane++)
        differences |= indices[lane] - indices[0] - lane;
    return !differences;
}

static void gather(struct row row, const double *x, double *packed)
{
    int32_t k = 0;
    for (; k + LANES <= row.count && is_run(row.indices + k); k += LANES)
        store(packed + k, load(x + row.indices[k]));
#pragma GCC unroll 4
    for (; k < row.count; k++)
        packed[k] = x[row.indices[k]];
}

static void scatter(struct row row, double times, const double *packed, double *sum)
{
    int32_t k = 0;
    for (; k + LANES <= row.count && is_run(row.indices + k); k += LANES)
        store(sum + row.indices[k], load(sum + row.indices[k]) + times * load(packed + k));
#pragma GCC unroll 4
    for (; k < row.count; k++)
        sum[row.indices[k]] += times * packed[k];
}

const struct kernels ISA_NAME(kernels) = {
    .scores = scores,
    .accumulate = accumulate,
    .transposed = &ISA_NAME(transposed_kernels),
    .inspect = inspect,
    .to_float32 = to_float32,
    .quantize = ISA_NAME(quantize),
    .accumulate_quantized = ISA_NAME(accumulate_quantized),
    .pack = ISA_NAME(pack_rows),
    .gram = ISA_NAME(add_products),
    .outer_products = ISA_NAME(add_outer_products),
    .add_product = add_product,
    .gather = gather,
    .scatter = scatter,
    .renumber = ISA_NAME(renumber),
    .reflect = ISA_NAME(reflect),
    .inverse_forms = ISA_NAME(inverse_forms),
};
