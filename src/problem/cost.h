/* The cost model. Choices rest on it and never on the clock, so that runs repeat. */
#pragma once

#include "parallel/cholesky.h"
#include "problem/problem.h"

/* What a row costs before its first value, for one output. A sweep also looks up its table entry,
 * evaluates a prox, and cannot vectorize the loss. A sparse value costs a scattered load and a
 * scattered store. */
enum {
    PASS_ROW_CYCLES = 40,
    SWEEP_ROW_CYCLES = 150,
    DENSE_VALUE_CYCLES = 1,
    SPARSE_VALUE_CYCLES = 4,
    PASS_ROW_VALUES = PASS_ROW_CYCLES / SPARSE_VALUE_CYCLES,
    SWEEP_ROW_VALUES = SWEEP_ROW_CYCLES / SPARSE_VALUE_CYCLES
};

/* The dense kernel sums the triangle of an outer product of order d in d^2 / DENSE_PAIRS_PER_CYCLE
 * cycles. */
enum { DENSE_PAIRS_PER_CYCLE = 22 };

static inline double dense_pairs_per_cycle(bool is_single)
{
    return DENSE_PAIRS_PER_CYCLE << is_single;
}

/* Before a matrix is factored, each entry is cleared, gathered and copied. */
enum { MATRIX_ENTRY_CYCLES = 6 };

/* Of reading an entry of a dense matrix or of its factor, for a product with a vector. */
static const double MATRIX_READ_CYCLES = 0.5;

/* Work of up to INSTANT_CYCLES takes under a millisecond, so the more exact way is taken whatever
 * the others cost. */
static const double INSTANT_CYCLES = 2e6;

static inline double value_cycles(const struct problem *p)
{
    return is_dense(p->rows->layout) ? DENSE_VALUE_CYCLES : SPARSE_VALUE_CYCLES;
}

/* Of copying a column to a worker's replica and merging it back; of finding a value's place in
 * a sparse one; and of correcting a column in the coarse space. */
enum { MERGED_COLUMN_CYCLES = 3, RENUMBERED_VALUE_CYCLES = 2, CORRECTED_COLUMN_CYCLES = 20 };

/* Of a step of SDCA. */
static inline double row_cycles(const struct problem *p)
{
    return (double)p->outputs * (SWEEP_ROW_CYCLES + value_cycles(p) * rows_mean_length(p->rows));
}

/* Of SDCA, on one core. Solvers state their costs in these epochs. */
static inline double epoch_cycles(const struct problem *p)
{
    return (double)p->n * row_cycles(p);
}

/* A pass vectorizes the losses, which matters on short rows. */
static inline double pass_row_cycles(const struct problem *p)
{
    return (double)p->outputs * (PASS_ROW_CYCLES + value_cycles(p) * rows_mean_length(p->rows));
}

/* In epochs. */
static inline double pass_cost(const struct problem *p)
{
    return pass_row_cycles(p) / row_cycles(p);
}

/* Whether products in single precision are worth their errors, if they save `epochs`. Correcting
 * those takes up to MIN_EPOCHS, and under MIN_CYCLES, a few milliseconds, exactness is worth more.
 */
static inline bool repays_single(const struct problem *p, double epochs)
{
    enum { MIN_EPOCHS = 3, MIN_CYCLES = 20000000 };
    return epochs > MIN_EPOCHS && epochs * epoch_cycles(p) > MIN_CYCLES;
}

/* Of filling a matrix and factoring it, in epochs. Workers that it leaves idle count too. */
static inline double factor_cost(const struct problem *p, double size, int workers)
{
    const double idle = (double)workers / cholesky_workers((int64_t)size, workers);
    return size * size * (idle * size / CHOLESKY_DIVISOR + MATRIX_ENTRY_CYCLES) / epoch_cycles(p);
}

/* Wide data adds no convexity to the penalty's, and a piecewise quadratic loss keeps its largest
 * curvature at the optimum. */
static inline bool keeps_worst_conditioning(const struct problem *p)
{
    return problem_total_columns(p) > p->n && (p->loss->has_flat_parts || p->loss->is_quadratic);
}

/* Of a matrix, its factor, and with several outputs the sums that it is gathered from. */
static inline double matrix_bytes(double order, int64_t outputs)
{
    return 8 * order * order * (outputs > 1 ? 3 : 2);
}

/* Of a gradient table, with the workers' shards of it. Sparse terms keep theirs in place. */
static inline double table_bytes(const struct problem *p)
{
    return (has_sparse_terms(p) ? 1 : 2) * 8 * (double)table_size(p);
}

/* The largest matrix that the memory budget has room for. */
static inline double affordable_order(const struct problem *p)
{
    return sqrt(matrix_room(p->matrix) / matrix_bytes(1, p->outputs));
}
