/* Momentum on the dual variables of SDCA. Before each epoch,
 *
 *   table += beta (table - the table before the last epoch),   beta = (t - 1) / (t + 2),
 *
 * clipped to the conjugate's domain, as in the extrapolated block coordinate descent of Xu and Yin
 * (2013). t restarts whenever the dual objective has fallen (O'Donoghue, Candes 2015), or has
 * nearly stopped rising.
 *
 * Unlike Catalyst it needs no kappa and no smooth loss, and a row that an epoch skips does no harm.
 */
#pragma once

#include "solvers/incremental/outer.h"

struct extrapolation {
    const struct outer *outer;
    bool is_on;
    double iterations; /* t; 0 until there is a previous point */
    double beta;
    double highest_rise; /* of the dual objective in an epoch, since the restart */

    double *previous_table, *previous_mean; /* the mean is without the outer loop's term */
    double conjugates;                      /* the mean phi* of the previous table */
    double *unclipped;                      /* per row and output */
    uint64_t *masks;                        /* a bit for each row that was clipped */
    int32_t *clipped;                       /* those rows */
};

/* False if memory is short. */
bool extrapolation_start(struct extrapolation *e, const struct outer *outer);
/* Moves the table and its mean. */
void extrapolate_dual(struct extrapolation *e);
