/* Finds the coarse space of modes/coarse_space.h and its preconditioner, from a sample of the rows.
 *
 * Functions that return bool return false if memory is short. */
#pragma once

#include "modes/coarse_space.h"
#include "problem/statistics.h"
#include "solvers/incremental/levels.h"

/* An eigenvalue that the power method has not found by then is close to the others. */
enum { POWER_STEPS = 6 };

/* Each level is the first of its kind. */
struct coarse_shape {
    int heavy_level;  /* in the coarse space */
    int scaled_level; /* scaled down to the size of the level below it, unless it is heavy */
    int first_level;  /* that the space lies in, as levels_sort orders them; 0: all, unsorted */
    int directions;
    int log_rows; /* at least so many are searched for them */
};

struct coarse {
    struct coarse_shape shape;
    struct coarse_space space;
    double eigenvalue; /* the largest of S E aa' S in the other directions */

    float *basis, *matrix; /* the values of those rows of the space */
    int32_t *rows;         /* some of those that were searched */
    struct matrix sample;  /* those in the coarse space */
    double *gains;         /* of each, for a squared norm of 1 */
    double mean_gain;
    double *fitted; /* each one's share in the G that the preconditioner was made for */
};

static inline double least_published(const struct workers *workers)
{
    return 1 / (1.0 + workers->count);
}

/* It does nothing if it has that space. */
bool coarse_measure(struct coarse *c, const struct mode *m, const struct levels *levels,
                    struct coarse_shape shape, struct pool *pool);

/* ---- coarse_fit.c ---- */

/* Under the mode's kappa. The curvatures are those of a table, or if that is NULL the largest. */
void coarse_find_gains(struct coarse *c, const struct mode *m, const double *table);
/* Follows that. Fits the preconditioner to them and to the mode's rounds, unless it nearly does. */
bool coarse_fit(struct coarse *c, const struct mode *m);
