/* The Cholesky factorization A = L L' of a dense, positive semidefinite matrix. */
#pragma once

#include "parallel/workers.h"

/* The doubles from one row of the factor to the next. */
static inline int64_t cholesky_stride(int64_t count)
{
    return GRAM_PADDING * divide_up(count, GRAM_PADDING);
}

/* No solver chooses to factor a matrix above MAX_ORDER. One of MAX_QUICK_ORDER takes 32 MB and
 * about a second, which is the limit for a Hessian that changes and for a proof. */
enum { MAX_ORDER = 4096, MAX_QUICK_ORDER = 2048 };
enum { CHOLESKY_DIVISOR = 24 }; /* it takes size^3 / 6 multiply-adds, at over four a cycle */
enum { CHOLESKY_PANEL = 32 };   /* rows or columns of a factor, which stay in L2 together */

/* A matrix is factored with a ridge of at least MIN_RIDGE of its diagonal, for a few hundred
 * rounding errors. Eliminating columns that may be dependent subtracts, and needs
 * MIN_RIDGE_TO_ELIMINATE. */
static const double MIN_RIDGE = 1e-13, MIN_RIDGE_TO_ELIMINATE = 1e-10;

/* The doubles of a factor, with its scratch. */
#define CHOLESKY_DOUBLES(stride) ((stride) * ((stride) + 2 * CHOLESKY_PANEL + 1))

/* L, with reciprocals on its diagonal. The stride may leave it room to grow. */
struct cholesky {
    double *factor;
    int64_t count, stride;
};

static inline struct cholesky cholesky_of(double *factor, int64_t count)
{
    return (struct cholesky){factor, count, cholesky_stride(count)};
}

/* Copies the lower triangle, from row `first` on, of the principal submatrix on `indices` (NULL:
 * the first ones) of a symmetric matrix that is `size` wide. */
void cholesky_load(struct workers *workers, struct cholesky l, int64_t first, const double *matrix,
                   int64_t size, const int32_t *indices);
/* Replaces the loaded matrix by L. The result does not depend on the number of workers. */
void cholesky_factor(struct workers *workers, struct cholesky l);
/* The same where the rows before `first` are L's already, and the others are few. */
void cholesky_extend(struct workers *workers, struct cholesky l, int64_t first);
/* Takes a row and its column out of the matrix. */
void cholesky_remove(struct cholesky *l, int64_t row);
/* x = (L L')^-1 x */
void cholesky_solve(const struct kernels *kernels, struct cholesky l, double *x);
/* x = L^-1 x */
void cholesky_solve_lower(const struct kernels *kernels, struct cholesky l, double *x);
/* x = L'^-1 x */
void cholesky_solve_upper(const struct kernels *kernels, struct cholesky l, double *x);

/* Whether a pivot has kept about half of a float's digits of that row's diagonal entry. */
static inline bool pivot_bears_single(struct cholesky l, int64_t row, double diagonal)
{
    return 1e-4 * diagonal * square(l.factor[row * (l.stride + 1)]) < 1;
}

/* The workers that a factorization can keep busy. */
int cholesky_workers(int64_t count, int workers);
