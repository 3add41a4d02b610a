/* Finds the coarse space of modes/coarse_space.h and its matrix C, from a sample of the rows.
 *
 * Functions that return bool return false if memory is short. */
#pragma once

#include "problem/statistics.h"
#include "solvers/incremental/levels.h"

struct coarse {
    struct pool *pool;
    struct coarse_space space;
    double eigenvalue;     /* the largest of E aa' outside the space, in the columns' steps */
    double norm;           /* see struct levels */
    float *matrix;         /* the values of C - 1 */
    double intercept_root; /* of its relative step, when those were made */

    /* Arrays have an entry for each sampled row. */
    int32_t *rows;
    struct matrix sample; /* the rows in the coarse space, with their whole squared norms */
    double *gains;        /* see row_gain */
    double mean_gain;
    double *fitted; /* each one's weight in the G that C was made for */
};

/* ---- coarse.c ---- */

/* Of finding a coarse space and fitting it once or twice. */
double coarse_cycles(const struct mode *m);
bool coarse_find(struct coarse *c, const struct mode *m, const struct levels *levels,
                 struct pool *pool);

/* ---- coarse_fit.c ---- */

/* What a step takes off the error of a row of squared norm 1, if its own is `norm`. */
double row_gain(const struct mode *m, double curvature, double norm);

/* The curvatures are those of a table, or if that is NULL those at w. In a cold start they are at
 * least the loss's largest. */
void coarse_find_gains(struct coarse *c, const struct mode *m, const double *table, bool is_cold);
/* Follows that. Fits C to the gains of a round's rows, on all workers, unless it nearly does. */
bool coarse_fit(struct coarse *c, const struct mode *m, double round_rows);
