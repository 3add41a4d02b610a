/* A dual point for features that a penalty does not hold.
 *
 * Without a penalty, h*(-m) is finite only where m_j = 0. And where a column is huge against its
 * penalty, the rounding error of m_j alone exceeds any tolerance. For both kinds, the table takes
 * the least change that makes -m_j a subgradient of h at w_j, up to the rounding error of the sum.
 *
 * That much of what remains of m_j is then dropped. That is exact for data that differs from the
 * given by sum_error of each column, in norm: a bound of the kind that linear algebra
 * gives. */
#pragma once

#include "certificate/certify.h"

struct projection {
    struct pool pool;
    double *table;
    double *targets; /* m_j for those features; NaN for the others */
    double size;     /* the table's root mean square */
    bool separates;  /* the change is that of classes which the free features separate */
};

/* Whether a column may be too large for its penalty, at that objective. It reads no data. */
bool may_need_projection(const struct problem *p, double objective);

/* Under l2, it takes the columns whose error may be that `share` of the objective, or more.
 * False if there is no such feature, or if memory is short, which workers->pool then shows. Clear
 * the pool in any case. Overwrites c->mean. */
bool project_table(struct projection *out, struct workers *workers, const struct problem *p,
                   const struct candidate *c, double share);
/* Moves the table's `mean` towards the targets, by at most its rounding error. Returns what that
 * can hide of the gap at w: large weights magnify even rounding errors. */
double projection_drop_noise(const struct projection *projection, const struct problem *p,
                             const double *w, double *mean);
