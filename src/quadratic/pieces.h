/* The columns for shotgun.c. Each of its workers has a part of the rows: their images, and its
 * piece of every column. */
#pragma once

#include "problem/cost.h"
#include "quadratic/descent.h"

/* What a worker pays for its piece of a column. A piece holds at least that much work, which also
 * keeps the pieces' offsets and slopes smaller than the columns. */
static const double PIECE_CYCLES = 16;

struct shotgun {
    int parts;
    int64_t least_bundles; /* that overshoots have called for */
    int64_t *first_rows;   /* of each part, and the end */
    struct rows *pieces;   /* each part's columns; sparse ones have the rows' true numbers */
    struct transposed all; /* sparse: their arrays, with each part's offsets in turn */
    int64_t *order;        /* the coordinates of a sweep, bundle by bundle */
    double *slopes;        /* each part's share in those of a bundle */
    double *olds, *steps;  /* of its coordinates */
    double *outputs;       /* for each part: the intercepts' steps, and the rises of their slopes */
};

static inline double column_cycles(const struct problem *p)
{
    return value_cycles(p) * (double)rows_values(&p->matrix->rows) / (double)p->width;
}

static inline int parts_of(const struct problem *p, int workers)
{
    const double parts = dmin(column_cycles(p) / PIECE_CYCLES, (double)p->n / MAX_BLOCK);
    return (int)clamp(parts, 1, workers);
}

static inline struct range rows_of(const struct quadratic *q, int part)
{
    return (struct range){q->shotgun->first_rows[part], q->shotgun->first_rows[part + 1]};
}

static inline double *outputs_of(const struct quadratic *q, int part)
{
    return q->shotgun->outputs + part * (2 * q->problem->outputs + CACHE_LINE / 8);
}

static inline double whole_product(const struct quadratic *q, int64_t position)
{
    double sum = 0;
    for (int part = 0; part < q->shotgun->parts; part++)
        sum += q->shotgun->slopes[part * padded(problem_size(q->problem)) + position];
    return sum;
}

/* Both take the coordinates at some positions in the order, and return the values that they read.
 * The first leaves the part's share in their products with x. The second adds their multiples to
 * it.
 */
double pieces_multiply(const struct quadratic *q, int part, struct range positions,
                       enum entry_form form, const double *x);
double pieces_add(const struct quadratic *q, int part, struct range positions,
                  const double *multiples, double *x);
