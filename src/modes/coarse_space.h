/* Lets SDCA's workers step without damping.
 *
 * Their changes overshoot only along the few directions in which many rows agree. So a worker
 * publishes only P times its change, and withholds the rest:
 *
 *   P = D + Z (M - 1) Z',   D = least + (1 - least) S^2,
 *   M = least + (1 - least) (1 + Z'GZ / (1 - least))^-1.
 *
 * G is the gain of a round (see damping.c), and Z spans the coarse space: the heaviest columns, and
 * a few directions among the others. All workers together then take about a Newton step in Z,
 * however many they are. The diagonal S scales down the next heaviest columns, as in Jacobi's
 * method. A worker corrects an error only once, however large G is, so least = 1 / (1 + workers).
 *
 * What is withheld is passed through P again in later rounds, until the mean that the workers see
 * is that of the table. */
#pragma once

#include "parallel/workers.h"

/* Beyond so many columns, the inverse takes as long as an epoch on many workers. */
enum { MAX_HEAVY = 600, MAX_DIRECTIONS = 32, MAX_COARSE = MAX_HEAVY + 1 + MAX_DIRECTIONS };

/* P is kept in floats, whose errors only change what is withheld. */
struct coarse_space {
    int64_t first, width; /* the local columns that it lies in */
    int64_t heavy;        /* columns, the intercept's included */
    int32_t *locals;      /* of those, counted from the first */
    int directions;
    struct row basis[MAX_DIRECTIONS]; /* S times orthonormal vectors that are 0 on those columns */
    float *diagonal;                  /* D */
    struct row *rows;                 /* of M - 1 */
    double release;                   /* the part of what is withheld that a round takes up */
    double *withheld;                 /* by each worker */
    double *previous;                 /* for extrapolation: one worker's share, an epoch ago */
};

static inline int64_t coarse_size(const struct coarse_space *z)
{
    return z->heavy + z->directions;
}

/* Ends a worker's round, in which its replica has gone from `start` to `local`. */
void coarse_space_precondition(const struct coarse_space *z, const struct workers *workers,
                               int worker, const double *start, double *local);
/* All workers call this when all have ended their rounds. It shares what is withheld evenly, since
 * their parts largely cancel. */
void coarse_space_balance(const struct coarse_space *z, int worker, int workers);
void coarse_space_clear(const struct coarse_space *z, int workers);
/* Gives all workers the first one's share. */
void coarse_space_share(const struct coarse_space *z, int workers);
/* Adds a multiple of that share to a mean. `columns` are those of a replica; NULL: all. */
void coarse_space_add_withheld(const struct coarse_space *z, double factor, const int32_t *columns,
                               double *mean);
