/* The row operations of full passes, one table per instruction set. Each takes a block of rows. */
#pragma once

#include "base/rows.h"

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

/* Vectors of a model's shape: output k starts at k * width, and `bias` is where every row has an
 * implied 1, or -1. */
struct shape {
    int64_t outputs, width, bias;
};

enum { GRAM_PADDING = 16 };

struct kernels {
    /* z[r][k] = f(a_r).w_k */
    void (*scores)(const struct row *rows, int count, struct shape shape, enum entry_form form,
                   const double *w, double *z);
    /* sum_k += sum_r c[r][k] f(a_r) */
    void (*accumulate)(const struct row *rows, int count, struct shape shape, enum entry_form form,
                       const double *c, double *sum);
    /* |a_i|^2 for a range of rows; NaN for a row whose indices are out of order or range. Returns
     * whether every value equals `first`. */
    bool (*inspect)(const struct rows *rows, struct range range, double first, double *norms);
    /* Rows as dense floats, `stride` apart in zeroed memory. */
    void (*narrow)(const struct rows *rows, struct range range, int64_t stride, float *out);
    /* gram += left' right on and below the diagonal, for two blocks of `count` rows. All three are
     * `size` wide, a multiple of GRAM_PADDING. */
    void (*gram)(const double *left, const double *right, int count, int64_t size, double *gram);
};

#ifdef HAS_VECTOR_LEVELS
#define DECLARE_PER_ISA(type, name) extern type name##_portable, name##_avx2, name##_avx512
#define PER_ISA(name)                                                                              \
    {                                                                                              \
        NULL, &name##_portable, &name##_avx2, &name##_avx512                                       \
    }
#else
#define DECLARE_PER_ISA(type, name) extern type name##_portable
#define PER_ISA(name)                                                                              \
    {                                                                                              \
        NULL, &name##_portable                                                                     \
    }
#endif

enum { ISA_COUNT = SUMOPT_ISA_AVX512 + 1 };

DECLARE_PER_ISA(const struct kernels, kernels);

/* The best level of this CPU that is not above `limit`. */
sumopt_isa isa_choose(sumopt_isa limit);
const struct kernels *kernels_find(sumopt_isa isa);
