/* The Cholesky factorization A = L L' of a dense, positive semidefinite matrix. */
#pragma once

#include "parallel/workers.h"

/* Rows of the factor are so many doubles apart. */
static inline int64_t cholesky_stride(int64_t count)
{
    return GRAM_PADDING * divide_up(count, GRAM_PADDING);
}

enum { CHOLESKY_PANEL = 32 };

/* The doubles of a factor, with its scratch. */
#define CHOLESKY_DOUBLES(stride) ((stride) * ((stride) + 2 * CHOLESKY_PANEL + 1))

/* Copies the lower triangle of the principal submatrix on `count` increasing `indices` (NULL: the
 * first `count`) of a matrix that is `size` wide. */
void cholesky_load(struct workers *workers, const double *matrix, int64_t size,
                   const int32_t *indices, int64_t count, double *factor);
/* Replaces the loaded matrix by L, with reciprocals on its diagonal. The result does not depend on
 * the number of workers. */
void cholesky_factor(struct workers *workers, int64_t count, double *factor);
/* x = (L L')^-1 x */
void cholesky_solve(const struct kernels *kernels, const double *factor, int64_t count, double *x);

/* The workers that a factorization can keep busy. */
int cholesky_workers(int64_t count, int workers);
