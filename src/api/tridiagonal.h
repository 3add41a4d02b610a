/* A positive semidefinite matrix as Q T Q', with Q orthogonal and T tridiagonal. Systems in the
 * matrix plus any multiple of I then take a rotation and a recurrence. */
#pragma once

#include "parallel/cholesky.h"

struct tridiagonal {
    int64_t order;
    double *diagonal, *beside; /* beside[j] is T[j][j - 1] */
    double *basis;             /* the columns of Q, `stride` apart; the caller gives the room */
    int64_t stride;
};

/* These are false after a stop, or if memory is short. */

/* Reads the lower triangle of the matrix, and overwrites it. Set t->basis and t->stride first. */
bool tridiagonal_find(struct workers *workers, struct cholesky matrix, struct tridiagonal *t,
                      struct pool *pool);
/* Factors T + shift I, for each of the positive shifts. */
bool tridiagonal_factor(const struct tridiagonal *t, int count, const double *shifts,
                        struct bidiagonals *factors, struct pool *pool);
/* x_k += (Q T Q' + shift_k I)^-1 b,  for the first `count` factors. The x_k are `stride` apart. */
bool tridiagonal_solve(struct workers *workers, const struct tridiagonal *t,
                       const struct bidiagonals *factors, int count, const double *b, double *x,
                       int64_t stride);
