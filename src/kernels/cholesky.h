/* The Cholesky factorization A = L L' of a dense, positive semidefinite matrix. */
#pragma once

#include "kernels/kernels.h"

/* Factors the principal submatrix on `count` increasing `indices` (NULL: the first `count`) of a
 * `size` by `size` matrix, from its lower triangle. `factor` receives L, `count` by `count`, with
 * reciprocals on its diagonal. */
void cholesky_factor(const struct kernels *kernels, const double *matrix, int64_t size,
                     const int32_t *indices, int64_t count, double *factor);
/* x = (L L')^-1 x */
void cholesky_solve(const struct kernels *kernels, const double *factor, int64_t count, double *x);
