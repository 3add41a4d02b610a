/* The low-rank part of the metric. Workers overshoot only along the few directions in which many
 * rows agree, so they step undamped, and their change x is corrected in a coarse space:
 *
 *   M x = x + Z (C - 1) Z' x,   C = least + (1 - least) (1 + Z'GZ / (1 - least))^-1.
 *
 * G is the gain of a round (see solvers/incremental/metric.h). Z spans the heaviest columns and a
 * few directions among the others. Together the workers then take about a Newton step in Z. Each
 * corrects an error only once, however large G is, so least = 1 / (1 + workers).
 *
 * A dual method's iterate is the table's mean, which must not lose x - M x. That part is withheld,
 * and passes through M again in later rounds. */
#pragma once

#include "parallel/workers.h"

/* Beyond these, a correction takes longer than a round on many workers. */
enum { MAX_HEAVY = 512, MAX_DIRECTIONS = 32, MAX_COARSE = MAX_HEAVY + 1 + MAX_DIRECTIONS };

/* Vectors have `width` entries for each output. Z and C are floats: any M near the right one will
 * do. */
struct coarse_space {
    int64_t width;
    int32_t *columns; /* that Z lies in, increasing */
    double *units;    /* on their entries, so that a step is the same in all columns */
    int64_t heavy;    /* columns, with the intercept last */
    int32_t *places;  /* of those among `columns`, increasing */
    int directions;
    struct row basis[MAX_DIRECTIONS]; /* orthonormal, and 0 on the heavy columns */
    struct row *rows;                 /* of C - 1 */

    double *withheld; /* of the mean, and then of any momentum; NULL under a primal method */
    double *previous; /* the same an epoch ago, for extrapolation */
    double *marked;   /* the mean on `columns`: see coarse_space_mark */
    double release;   /* the part of it that a round takes up */
};

static inline int64_t coarse_size(const struct coarse_space *z)
{
    return z->heavy + z->directions;
}

/* x = M x, for one output. `scratch` has room for as many entries. */
void coarse_space_correct(const struct coarse_space *z, const struct kernels *kernels, double *x,
                          double *scratch);

/* The same in three stages, for workers that take a slice of x or of the rows of C each. A slice
 * leaves MAX_DIRECTIONS products with the basis. */
void coarse_space_restrict(const struct coarse_space *z, const struct kernels *kernels,
                           const double *x, struct range slice, double *scaled, double *products);
void coarse_space_solve(const struct coarse_space *z, const struct kernels *kernels,
                        const double *scaled, const double *products, int64_t slices,
                        struct range rows, double *correction);
void coarse_space_prolong(const struct coarse_space *z, const struct kernels *kernels,
                          const double *correction, struct range slice, double *scratch, double *x);

/* Adds a multiple of what is withheld to a mean of that shape. */
void coarse_space_add_withheld(const struct coarse_space *z, double factor, struct shape shape,
                               double *mean);

/* Withholds what changes in the mean between these two calls, if z withholds anything; it may be
 * NULL. That is for the jumps between epochs. Workers that saw one at once would overshoot, and
 * what they left withheld would cause the next. */
void coarse_space_mark(const struct coarse_space *z, struct shape shape, const double *mean);
void coarse_space_withhold(const struct coarse_space *z, struct shape shape, double *mean);
