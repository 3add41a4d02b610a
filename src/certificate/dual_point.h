/* A table, and the scalings that make it feasible for the dual problem. An entry in its conjugate's
 * domain stays there. */
#pragma once

#include "problem/pass.h"

struct dual_point {
    const double *table; /* NULL: the gradients at the pass's scores */
    const double *tilts; /* per class, on each row's probabilities; NULL: 1 */
    double *factors;     /* per group of rows (see dual_point.c); NULL: 1 */
    double scale;        /* on all entries */
    double magnitude;    /* the mean size of an entry before `factors`, once they are found */
};

/* Without conjugates, only the gradients at w have a known loss gap: 0. */
static inline struct dual_point dual_point_of(const struct problem *p, const double *table)
{
    return (struct dual_point){.table = p->loss->conjugates ? table : NULL, .scale = 1};
}

/* Puts the rows' entries in b->g. */
void dual_point_read(const struct dual_point *dual, const struct pass_block *b);
/* Sets dual->factors, from workers->pool, with any tilts behind, so that each output's entries sum
 * to 0 for a free intercept. Without a table it needs the scores. `enough` is a relative gap. False
 * if memory is short. */
bool dual_point_zero_sums(struct dual_point *dual, struct workers *workers, const struct problem *p,
                          const double *scores, double enough);
