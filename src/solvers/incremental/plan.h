/* The shape of SDCA's rounds under a preconditioner: which columns are in the coarse space, how
 * long the others wait, and what that costs. Columns go by the levels of levels.h. */
#pragma once

#include "solvers/incremental/coarse.h"

/* What a plan rests on. */
struct planner {
    const struct mode *mode;
    const struct levels *columns;
    double gain;         /* see gain_of_step; or less, once the curvatures are known */
    double selected;     /* the part of the rows that an epoch visits */
    double acceleration; /* sqrt(1 + kappa / mu) of an outer loop with momentum, now or soon */
};

struct plan {
    int heavy_level;    /* the first in the coarse space; 0: there is no plan */
    int scaled_level;   /* the first that is scaled down, unless it is heavy */
    int frequent_level; /* the first that waits less than an epoch; 0: no column waits */
    int directions;     /* in the coarse space */
    bool splits;        /* the rows: see lagged.h */
    double eigenvalue;  /* see struct coarse */
};

/* The rows from which to measure the levels. A revised plan can ask for more than an empty one. */
int64_t plan_sample_size(const struct planner *p, const struct plan *plan);
/* With a price below `most`, if the columns occur independently. */
struct plan plan_choose(const struct planner *p, double most);
/* For columns that have proved to occur together: the largest coarse space that is affordable. */
struct plan plan_enlarge(const struct planner *p, struct plan plan);
/* Once the eigenvalue has been measured. The coarse space stays. */
struct plan plan_revise(const struct planner *p, struct plan plan, double eigenvalue);

/* All workers' work, over that of a serial run. Infinite if the plan is not possible. */
double plan_price(const struct planner *p, const struct plan *plan);
/* The same for an epoch under damping, in the mode's present rounds. */
double plan_damped_price(const struct mode *m);
/* The part of a serial run that measuring the columns takes, before any plan. */
double plan_sample_price(const struct planner *p);
/* Of one worker. */
double plan_round_rows(const struct planner *p, const struct plan *plan);
/* See struct coarse_space; for the mode's present rounds. */
double plan_release(const struct planner *p);
struct coarse_shape plan_coarse_shape(const struct planner *p, const struct plan *plan);
/* The first level of a tier; 0 if no column waits. */
int plan_tier_level(const struct planner *p, const struct plan *plan, int tier);
