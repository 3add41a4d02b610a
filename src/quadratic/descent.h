/* Coordinate descent: the serial sweeps of descent.c, and the parallel ones of shotgun.c. */
#pragma once

#include "penalties/group_lasso.h"
#include "quadratic/columns.h"

struct descent {
    bool is_prepared;
    double *curvatures; /* the Hessian's diagonal, once centred */
    double *couplings;  /* H's entries in the row of their output's intercept, or zeros */
    double *factors;    /* at a group's first coordinate: on its members' curvatures */
    double intercept_slope, per_intercept;

    int64_t *free;   /* under a shotgun: the blocks that a sweep of all visits */
    int64_t *active; /* the first coordinates of the blocks away from kinks */
    int64_t active_count;
    int64_t *moving; /* all their coordinates */
    int64_t moving_count;
    double *history, *trial;
    double *steps, *slopes, *new_slopes; /* of a group's members */
};

struct descent *descent_create(struct quadratic *q, struct pool *pool);
void descend(struct quadratic *q, double reduction, int64_t max_sweeps);

/* The proximal step of a group, from its members' slopes. */
void find_group_minimum(const struct quadratic *q, struct group_view group, struct place first,
                        const double *slopes, double *minimum);

/* ---- pieces.c and shotgun.c ---- */

/* Sets the curvatures and couplings, before centring. */
void shotgun_measure(struct quadratic *q);
/* Steps on the listed blocks, which have so many coordinates, and returns the steps' squared length
 * by their curvatures. */
double shotgun_sweep(struct quadratic *q, const int64_t *blocks, int64_t count,
                     int64_t coordinates);
/* Moves the listed coordinates to their places in `trial`, if that descends. */
void shotgun_try(struct quadratic *q, const int64_t *list, int64_t count, const double *trial);
