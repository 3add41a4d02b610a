/* Sparse rows against a transposed model, where one index serves all the outputs. */
#include "kernels/kernels.h"

typedef double quad __attribute__((vector_size(QUAD * sizeof(double)), may_alias, aligned(8)));

enum { MAX_QUADS = 6, MAX_OUTPUTS = MAX_QUADS * QUAD }; /* that stay in registers */
enum { AHEAD = 12 }; /* entries, which about covers a miss of L2 */

#define EACH_QUAD(q, quads) _Pragma("GCC unroll 6") for (int64_t q = 0; q < (quads); q++)

/* Some outputs of one row. Arrays start at the first of them. */
struct part {
    struct row row;
    int64_t pitch, intercept;
    enum entry_form form;
    int64_t outputs; /* from there to the last */
};

ALWAYS_INLINE void prefetch_column(struct part p, int quads, const double *model, int64_t k)
{
    for (int64_t q = 0; quads > 1 && k < p.row.count && q < quads; q += 2)
        __builtin_prefetch(model + p.row.indices[k] * p.pitch + q * QUAD);
}

ALWAYS_INLINE void score_part(struct part p, int quads, const double *w, double *z)
{
    quad sums[MAX_QUADS] = {0};
    EACH_QUAD (q, quads)
        if (p.intercept >= 0)
            sums[q] = ((const quad *)(w + p.intercept * p.pitch))[q];
    for (int64_t k = 0; k < p.row.count; k++) {
        const double a = in_form(p.form, row_value(p.row, k));
        const quad *column = (const quad *)(w + p.row.indices[k] * p.pitch);
        prefetch_column(p, quads, w, k + AHEAD);
        EACH_QUAD (q, quads)
            sums[q] += a * column[q];
    }
    EACH_QUAD (q, quads)
        EACH_QUAD (lane, QUAD)
            if (q + 1 < quads || QUAD * q + lane < p.outputs)
                z[QUAD * q + lane] = sums[q][lane];
}

ALWAYS_INLINE void add_part(struct part p, int quads, const double *c, double *sum)
{
    quad times[MAX_QUADS] = {0};
    EACH_QUAD (q, quads)
        EACH_QUAD (lane, QUAD)
            if (q + 1 < quads || QUAD * q + lane < p.outputs)
                times[q][lane] = c[QUAD * q + lane];
    for (int64_t k = 0; k < p.row.count; k++) {
        const double a = in_form(p.form, row_value(p.row, k));
        quad *column = (quad *)(sum + p.row.indices[k] * p.pitch);
        prefetch_column(p, quads, sum, k + AHEAD);
        EACH_QUAD (q, quads)
            column[q] += a * times[q];
    }
    EACH_QUAD (q, quads)
        if (p.intercept >= 0)
            ((quad *)(sum + p.intercept * p.pitch))[q] += times[q];
}

typedef void part_function(struct part p, int quads, const double *in, double *out);

/* Makes the number of quads a constant. */
ALWAYS_INLINE void each_part(part_function *apply, struct row row, struct shape shape,
                             enum entry_form form, const double *in, double *out)
{
    for (int64_t first = 0; first < shape.outputs; first += MAX_OUTPUTS) {
        const struct part p = {row, transposed_pitch(shape), shape.intercept, form,
                               shape.outputs - first};
        EACH_QUAD (q, MAX_QUADS)
            if (q + 1 == min64(MAX_QUADS, divide_up(p.outputs, QUAD)))
                apply(p, (int)q + 1, in + first, out + first);
    }
}

static void transposed_scores(const struct row *rows, int count, struct shape shape,
                              enum entry_form form, const double *w, double *z)
{
    for (int r = 0; r < count; r++)
        each_part(score_part, rows[r], shape, form, w, z + r * shape.outputs);
}

static void transposed_accumulate(const struct row *rows, int count, struct shape shape,
                                  enum entry_form form, const double *c, double *sum)
{
    for (int r = 0; r < count; r++)
        each_part(add_part, rows[r], shape, form, c + r * shape.outputs, sum);
}

const struct row_kernels ISA_NAME(transposed_kernels) = {transposed_scores, transposed_accumulate};
