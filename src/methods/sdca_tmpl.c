/* Proximal SDCA (Shalev-Shwartz, Zhang 2013). dual.h defines w and q.
 *
 *   g'    = phi'(a_i.w - q (g' - g_i))
 *   mean += (g' - g_i) a_i / n */
#include "methods/dual.h"

#include <stdalign.h>

#include "base/quantized.h"
#include "kernels/kernels.h"

ALWAYS_INLINE void evaluate(struct local_state *s, struct sample sample)
{
    find_dual_prox(s, sample, dual_scores(s, sample));
    update_table(s, sample);
}

ALWAYS_INLINE void update(const struct local_state *s, struct entry e)
{
    s->mean[e.j] += e.increment;
}

/* All of a step but the features' part, which adds z to the score. Returns the multiple of the row
 * that their mean gets. */
ALWAYS_INLINE double plain_l2_step(const struct local_state *s, struct sample sample, double z,
                                   double *intercept_mean)
{
    const double *of = s->parameters.of;
    s->term->target = sample.example->target;
    *s->z = z - of[INVERSE_INTERCEPT_L2] * *intercept_mean;
    find_dual_prox(s, sample, plain_l2_q(s, sample) * of[SIGMA_OVER_N]);
    update_table(s, sample);
    const double increment = *s->change * sample.example->weight * s->per_row;
    *intercept_mean += increment;
    return increment;
}

/* ---- Long, dense rows of floats, or quantized ones, under plain L2 ----
 *
 * Widening them would take half of the time. So the scores come from a rounded w plus its change,
 * which starts from 0 in each sweep and so keeps the digits of small steps. */

enum { MIN_SINGLE_COLUMNS = 64, SINGLE_LANES = 2 * LANES };

/* These two are in the row's unit. */
ALWAYS_INLINE singles singles_at(struct row row, int64_t k)
{
    return row.layout == DENSE_I16 ? load_shorts_as_singles((const int16_t *)row.values + k)
                                   : load_singles((const float *)row.values + k);
}

ALWAYS_INLINE float single_at(struct row row, int64_t k)
{
    return row.layout == DENSE_I16 ? (float)((const int16_t *)row.values)[k]
                                   : ((const float *)row.values)[k];
}

ALWAYS_INLINE double single_score(struct row row, const float *w, const float *change,
                                  struct row next)
{
    singles sums[2] = {0};
    int64_t k = 0;
    for (; k + 2 * SINGLE_LANES <= row.count; k += 2 * SINGLE_LANES) {
        prefetch_value(next, k / 2);
#pragma GCC unroll 2
        for (int64_t half = 0, at = k; half < 2; half++, at += SINGLE_LANES)
            sums[half] += singles_at(row, at) * (load_singles(w + at) + load_singles(change + at));
    }
    float rest = 0;
#pragma omp simd simdlen(4) reduction(+ : rest)
    for (int64_t at = k; at < row.count; at++)
        rest += single_at(row, at) * (w[at] + change[at]);
    return add_lanes(widen(sums[0] + sums[1], 0) + widen(sums[0] + sums[1], 1)) + (double)rest;
}

ALWAYS_INLINE void single_step(struct row row, float times, float *change, struct row next)
{
    int64_t k = 0;
    for (; k + 2 * SINGLE_LANES <= row.count; k += 2 * SINGLE_LANES) {
        prefetch_value(next, (row.count + k) / 2);
#pragma GCC unroll 2
        for (int64_t at = k; at < k + 2 * SINGLE_LANES; at += SINGLE_LANES)
            store_singles(change + at, load_singles(change + at) + times * singles_at(row, at));
    }
#pragma omp simd simdlen(4)
    for (int64_t at = k; at < row.count; at++)
        change[at] += times * single_at(row, at);
}

ALWAYS_INLINE void sweep_single(enum layout layout, struct local_state *s,
                                const struct example *examples, int count)
{
    alignas(CACHE_LINE) float w[MAX_SINGLE_COLUMNS], change[MAX_SINGLE_COLUMNS];
    const double shrink = s->parameters.of[INVERSE_L2];
    const int64_t columns = examples->row.count;
    double none = 0, *mean = s->mean;
    double *intercept_mean = s->shape.intercept < 0 ? &none : mean + s->shape.intercept;
    for (int64_t j = 0; j < columns; j++) {
        w[j] = (float)(-shrink * mean[j]);
        change[j] = 0;
    }
    for (const struct example *e = examples; e < examples + count; e++) {
        const struct sample sample = {with_layout(e->row, layout), e};
        const struct row next = with_layout(e[1 + (layout == DENSE_I16)].row, layout);
        const double unit = layout == DENSE_I16 ? quantized_unit(sample.row) : 1;
        row_prefetch(with_layout(e[LOOKAHEAD].row, layout));
        prefetch_value(next, columns);
        const double z = unit * single_score(sample.row, w, change, next);
        const double increment = plain_l2_step(s, sample, z, intercept_mean);
        if (increment != 0)
            single_step(sample.row, (float)(-shrink * increment * unit), change, next);
    }
    for (int64_t j = 0; j < columns; j++)
        mean[j] -= (double)change[j] * (1 / shrink);
    s->clock += count;
}

/* ---- Long, dense rows and several outputs, under plain L2 ----
 *
 * Such a model is read from a distant cache. So a block of rows is scored at once, and added at
 * once. The products of its rows say what each step does to the later scores, and so the steps are
 * those of a plain sweep. */

enum { BLOCK_ROWS = 16, BLOCK_SCORES = 8192 }; /* on the stack */

static int block_rows(const struct local_state *s)
{
    return (int)min64(BLOCK_ROWS, BLOCK_SCORES / s->shape.outputs / MICRO_ROWS * MICRO_ROWS);
}

ALWAYS_INLINE double product_of(struct row a, struct row b)
{
    vector sums[4] = {0};
    int64_t k = 0;
    for (; k + 4 * LANES <= a.count; k += 4 * LANES)
#pragma GCC unroll 4
        for (int64_t v = 0; v < 4; v++)
            sums[v] += load_values(a, k + v * LANES) * load_values(b, k + v * LANES);
    double sum = add_lanes((sums[0] + sums[1]) + (sums[2] + sums[3]));
    for (; k < a.count; k++)
        sum += row_value(a, k) * row_value(b, k);
    return sum;
}

/* A row without its features reads and moves only the intercepts. Once a row has stepped, its
 * products with the mean give way to its multiples in it. */
ALWAYS_INLINE void step_block(enum layout layout, struct local_state *s,
                              const struct example *examples, int count, int coming)
{
    const int64_t outputs = s->shape.outputs;
    const struct shape features = {outputs, s->shape.width, -1};
    double numbers[BLOCK_SCORES];
    struct row rows[BLOCK_ROWS];
    for (int r = 0; r < count; r++)
        rows[r] = examples[r].row;
    ISA_NAME(kernels).scores(rows, count, features, ENTRY_VALUE, s->mean, numbers);
    for (int r = 0; r < count; r++) {
        const struct sample bare = {{.layout = layout}, examples + r};
        double *own = numbers + r * outputs;
        for (int earlier = 0; earlier < r; earlier++) {
            const double product =
                product_of(with_layout(rows[r], layout), with_layout(rows[earlier], layout));
#pragma omp simd
            for (int64_t k = 0; k < outputs; k++)
                own[k] += product * numbers[earlier * outputs + k];
        }
        for (int64_t k = 0; r < coming && k < rows->count; k += CACHE_LINE / value_size(layout))
            prefetch_value(with_layout(examples[count + r].row, layout), k);
        s->term->target = examples[r].target;
        const double q = dual_scores(s, bare);
        for (int64_t k = 0; k < outputs; k++)
            s->z[k] -= s->parameters.of[INVERSE_L2] * own[k];
        find_dual_prox(s, bare, q);
        update_table(s, bare);
        update_row(s, bare);
        for (int64_t k = 0; k < outputs; k++)
            own[k] = s->change[k] * examples[r].weight * s->per_row;
    }
    ISA_NAME(kernels).accumulate(rows, count, features, ENTRY_VALUE, numbers, s->mean);
}

static __attribute__((noinline)) void sweep_blocks(struct local_state *s,
                                                   const struct example *examples, int count)
{
    for (int at = 0; at < count; at += block_rows(s)) {
        const int size = (int)min64(block_rows(s), count - at);
        if (examples->row.layout == DENSE_F32)
            step_block(DENSE_F32, s, examples + at, size, count - at - size);
        else
            step_block(DENSE_F64, s, examples + at, size, count - at - size);
    }
    s->clock += count;
}

/* ---- Sparse rows and several outputs, under plain L2 ----
 *
 * In a transposed mean, an entry of a row costs a few cache lines and not one for each output. */

static __attribute__((noinline)) void sweep_transposed(struct local_state *s,
                                                       const struct example *examples, int count)
{
    const struct row_kernels kernels = ISA_NAME(transposed_kernels);
    const struct shape features = {s->shape.outputs, s->shape.width, -1};
    const double *of = s->parameters.of;
    for (const struct example *e = examples; e < examples + count; e++) {
        const struct sample sample = {e->row, e};
        row_prefetch(e[LOOKAHEAD].row);
        kernels.scores(&e->row, 1, features, ENTRY_VALUE, s->mean, s->z);
        for (int64_t k = 0; k < features.outputs; k++)
            s->z[k] *= -of[INVERSE_L2];
        for (int64_t k = 0; s->shape.intercept >= 0 && k < features.outputs; k++)
            s->z[k] -= of[INVERSE_INTERCEPT_L2] * s->mean[s->shape.intercept * s->pitch + k];
        s->term->target = e->target;
        find_dual_prox(s, sample, plain_l2_q(s, sample) * of[SIGMA_OVER_N]);
        update_table(s, sample);
        bool moves = false;
        for (int64_t k = 0; k < features.outputs; k++)
            moves |= (s->change[k] *= e->weight * s->per_row) != 0;
        if (moves)
            kernels.accumulate(&e->row, 1, s->shape, ENTRY_VALUE, s->change, s->mean);
    }
    s->clock += count;
}

static void sweep_any(struct local_state *s, const struct example *examples, int count,
                      double *changes)
{
    const struct row first = examples->row;
    if (s->pitch)
        sweep_transposed(s, examples, count);
    else if (first.layout == DENSE_I16)
        sweep_single(DENSE_I16, s, examples, count);
    else if (s->may_round && first.layout == DENSE_F32 && first.count >= MIN_SINGLE_COLUMNS &&
             first.count <= MAX_SINGLE_COLUMNS && s->shape.outputs == 1 && !s->shrink && !changes)
        sweep_single(DENSE_F32, s, examples, count);
    else if (is_dense(first.layout) && first.count >= MIN_SINGLE_COLUMNS && s->shape.outputs > 1 &&
             block_rows(s) && !s->shrink && !s->structure && !changes)
        sweep_blocks(s, examples, count);
    else
        sweep(s, examples, count, changes);
}

const struct method ISA_NAME(method_sdca) = {
    .vectors = {[VECTOR_MEAN] = ITERATE},
    .has_table = true,
    .is_proximal = true,
    .reads_quantized = LANES > 2, /* else unpacking them costs more than it saves */
    .reads_transposed = true,
    .has_textbook = true,
    .sweep_shared = sweep_shared,
    .constants = dual_constants,
    .configure = configure_dual,
    METHOD_FUNCTIONS_WITH(sweep_any),
};
