/* The row operations of full passes, one table per instruction set. Each takes a block of rows. */
#pragma once

#include "base/rows.h"
#include "base/shape.h"
#include "kernels/isa.h"

enum entry_form {
    ENTRY_VALUE,
    ENTRY_SQUARE,
    ENTRY_MAGNITUDE,
    ENTRY_PRESENCE /* 1, even for a stored zero */
};

ALWAYS_INLINE double in_form(enum entry_form form, double a)
{
    return form == ENTRY_VALUE       ? a
           : form == ENTRY_SQUARE    ? a * a
           : form == ENTRY_MAGNITUDE ? fabs(a)
                                     : 1;
}

enum { GRAM_PADDING = 8 };

/* Some vectors, cut into panels of GRAM_PADDING doubles, or of twice as many floats. */
struct packing {
    int64_t vector_step, panel_step; /* in doubles: from one vector to the next, and one panel */
    bool is_single;
};

ALWAYS_INLINE int64_t panel_entries(struct packing packing)
{
    return GRAM_PADDING << packing.is_single;
}

/* In doubles, or in floats. */
ALWAYS_INLINE int64_t packed_at(struct packing packing, int64_t entry)
{
    const uint64_t panel = (uint64_t)entry / GRAM_PADDING >> packing.is_single;
    return ((int64_t)panel * packing.panel_step << packing.is_single) +
           (entry & (panel_entries(packing) - 1));
}

/* Of a packing that is `size` entries wide. */
ALWAYS_INLINE int64_t packed_doubles(struct packing packing, int64_t size)
{
    return divide_up(size, panel_entries(packing)) * packing.panel_step;
}

ALWAYS_INLINE void packed_put(struct packing packing, void *out, int64_t entry, double value)
{
    if (packing.is_single)
        ((float *)out)[packed_at(packing, entry)] = (float)value;
    else
        ((double *)out)[packed_at(packing, entry)] = value;
}

enum { MICRO_ROWS = 4 }; /* dense blocks are quickest in multiples of this */

/* Whether a sparse row's coordinates are likely to be out of the core's own caches. */
static inline bool is_wide(struct shape shape, int log_stride)
{
    return (shape.outputs * shape.width) << log_stride > 1 << 16;
}

/* How many rows ahead to prefetch such coordinates: a miss can take as long as 250 values. */
enum { MAX_LEAD = 8 };

static inline int prefetch_lead(double row_length)
{
    return row_length < 50 ? MAX_LEAD : row_length < 125 ? 3 : 1;
}

/* Lists the columns that some sparse rows touch, in order, and returns their number. `indices`
 * receives the rows' indices into that list, end to end. `bitmap` is zero before and after. */
enum { RENUMBER_SLACK = 4 }; /* `columns` needs room for RENUMBER_SLACK more */
typedef int64_t renumber_function(const struct rows *rows, const int32_t *list,
                                  struct range positions, uint64_t *bitmap, int32_t *columns,
                                  int32_t *indices);
DECLARE_PER_ISA(renumber_function, renumber);

static inline int64_t bitmap_words(int64_t columns)
{
    return (2 * 64 + 1) * divide_up(columns, 4096);
}

/* z[r][k] = f(a_r).w_k, for the values or their squares */
typedef void scores_function(const struct row *rows, int count, struct shape shape,
                             enum entry_form form, const double *w, double *z);
/* sum_k += sum_r c[r][k] f(a_r) */
typedef void accumulate_function(const struct row *rows, int count, struct shape shape,
                                 enum entry_form form, const double *c, double *sum);

/* A transposed model has each column's outputs side by side, padded to a multiple of QUAD. */
enum { QUAD = 4 };

static inline int64_t transposed_pitch(struct shape shape)
{
    return QUAD * divide_up(shape.outputs, QUAD);
}

struct row_kernels {
    scores_function *scores;
    accumulate_function *accumulate;
};

DECLARE_PER_ISA(const struct row_kernels, transposed_kernels);

/* Rows as DENSE_I16 with `columns` entries each, a multiple of 8, in zeroed memory. */
typedef void quantize_function(const struct rows *rows, struct range range, int64_t columns,
                               int16_t *out);
DECLARE_PER_ISA(quantize_function, quantize);
/* For the values and one output. It leaves the intercept's sum as it is. */
DECLARE_PER_ISA(accumulate_function, accumulate_quantized);

/* Makes c_r a_r the vectors of a packing that is `size` wide, with the implied 1 if `intercept` is
 * not -1. */
typedef void pack_function(const struct row *rows, int count, int64_t intercept, const double *c,
                           int64_t size, struct packing packing, double *out);
/* gram += left' right, for two packings of `count` vectors: in some rows of `gram`, from a column
 * to the diagonal. Bounds are multiples of GRAM_PADDING, and that column starts a panel. */
typedef void gram_function(const double *left, const double *right, int count,
                           struct packing packing, struct range rows, int64_t first_column,
                           double *gram, int64_t stride);
/* gram += sum_r c_r a_r a_r'  in its lower triangle, for sparse rows with any implied 1 last. Only
 * in the rows of `gram` whose owner is `self`, unless `owners` is NULL. */
typedef void outer_function(const struct row *rows, int count, int64_t intercept, const double *c,
                            const uint8_t *owners, int self, double *gram, int64_t stride);
DECLARE_PER_ISA(outer_function, add_outer_products);
DECLARE_PER_ISA(pack_function, pack_rows);
DECLARE_PER_ISA(gram_function, add_products);

/* In the lower triangle of a symmetric matrix, A -= v w' + w v'. Then product = A x. */
typedef void reflect_function(double *matrix, int64_t order, int64_t stride, const double *v,
                              const double *w, const double *x, double *product);
DECLARE_PER_ISA(reflect_function, reflect);

/* Tridiagonal matrices L D L', side by side: entry j of matrix k is at j * pitch + k. */
struct bidiagonals {
    int64_t order, pitch; /* the latter is a multiple of GRAM_PADDING */
    double *multipliers;  /* below L's diagonal, in row j */
    double *inverses;     /* of D */
};

/* forms[r * pitch + k] = u_r' (L D L')^-1 u_r,  for at most MICRO_ROWS vectors, `stride` apart. */
typedef void forms_function(const struct bidiagonals *factors, const double *u, int count,
                            int64_t stride, double *forms);
DECLARE_PER_ISA(forms_function, inverse_forms);

struct kernels {
    scores_function *scores;
    accumulate_function *accumulate;
    const struct row_kernels *transposed; /* the same two, for sparse rows and such a model */
    /* |a_i|^2 for a range of rows; NaN for a row whose indices are out of order or range. Returns
     * whether every value equals `first`. */
    bool (*inspect)(const struct rows *rows, struct range range, double first, double *norms);
    /* Rows as dense floats, `stride` apart in zeroed memory. */
    void (*to_float32)(const struct rows *rows, struct range range, int64_t stride, float *out);
    quantize_function *quantize;
    accumulate_function *accumulate_quantized;
    pack_function *pack;
    gram_function *gram;
    outer_function *outer_products;
    /* y += alpha c a, entry by entry, for a dense row */
    void (*add_product)(double alpha, const double *c, struct row a, double *y);
    /* Between a vector and a packed one, which has a number for each index of a sparse row. */
    void (*gather)(struct row row, const double *x, double *packed);
    void (*scatter)(struct row row, double times, const double *packed, double *sum); /* adds */
    renumber_function *renumber;
    reflect_function *reflect;
    forms_function *inverse_forms;
};

DECLARE_PER_ISA(const struct kernels, kernels);

const struct kernels *kernels_find(sumopt_isa isa);
