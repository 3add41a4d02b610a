/* Estimates of the objective and of the duality gap. They steer the solvers and say when a proof is
 * worth its pass. Where no proof exists, they are all that a run can stop on. */
#pragma once

#include "certificate/gap.h"

struct estimate {
    double objective, gap;
    double loss_gap;
    double curvature;     /* see struct row_terms */
    double halving_steps; /* in which a sound run may be expected to halve its gap */
    bool is_bold;         /* its steps rest on estimates, and a restart would take safe ones */
};

/* What the rows contribute. */
struct row_terms {
    double loss, loss_gap;
    double curvature; /* E c^2 / E c  for  c_i = phi_i'' |a_i|^2;  0 if unknown */
};

/* From a sample of the rows, unless there are few. `w` NULL is the origin, and `table` NULL stands
 * for the gradients at w. A few rows can hold most of the gap; `moves`, if not NULL, says how far
 * each row's entry has moved of late, so that the sample finds them. */
struct row_terms sample_moving_rows(struct workers *workers, const struct problem *p,
                                    const double *w, const double *table, const float *moves);

static inline struct row_terms sample_rows(struct workers *workers, const struct problem *p,
                                           const double *w, const double *table)
{
    return sample_moving_rows(workers, p, w, table, NULL);
}

/* Adds the penalty's terms, given the table's mean. Without a proof, it needs the statistics' mean
 * squares. */
struct estimate estimate_gap(struct workers *workers, const struct problem *p,
                             struct row_terms rows, const double *w, const double *mean);

/* The same from every row, in place of `certify` where a problem has no proof. The objective is
 * exact. Overwrites `mean` with the table's. */
struct estimate estimate_without_proof(struct workers *workers, const struct problem *p,
                                       const double *w, const double *table, double *mean);
