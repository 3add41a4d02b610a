/* The cost model. Choices rest on it and never on the clock, so that runs repeat. */
#pragma once

#include "problem/problem.h"

/* What a row costs before its first value, in values. A sweep also looks up its table entry and
 * evaluates a prox, and cannot vectorize the loss. */
enum { PASS_ROW_VALUES = 16, SWEEP_ROW_VALUES = 32 };

/* The same in cycles, for one output, with the share of the epoch's set-up. A sparse value costs a
 * scattered load and a scattered store. */
enum { SWEEP_ROW_CYCLES = 150, DENSE_VALUE_CYCLES = 1, SPARSE_VALUE_CYCLES = 4 };

/* Cholesky takes size^3 / 6 multiply-adds, at nearly three a cycle. Before that, each entry of the
 * matrix is cleared, gathered and copied. */
enum { CHOLESKY_DIVISOR = 16, MATRIX_ENTRY_CYCLES = 10 };

/* Of SDCA, on one core. Solvers state their costs in these epochs. */
static inline double epoch_cycles(const struct problem *p)
{
    const double per_value = is_dense(p->rows->layout) ? DENSE_VALUE_CYCLES : SPARSE_VALUE_CYCLES;
    return (double)p->n * (double)p->outputs *
           (SWEEP_ROW_CYCLES + per_value * rows_mean_length(p->rows));
}
