/* The products of the rows with each other: the n by n counterpart of gram.h. */
#pragma once

#include "problem/problem.h"

/* In epochs: see cost.h. */
double row_products_cost(const struct problem *p, bool is_single);

/* Sets the lower triangle of  sum_j scales_j a_ij a_kj  over the active rows, without the
 * intercept. `out` is zero, and has cholesky_stride(n) rows of that length. Dense products may be
 * in single precision. After a stop it is incomplete. */
void row_products(struct workers *workers, const struct problem *p, const double *scales,
                  bool is_single, double *out);
