/* Makes a table feasible for the dual of a problem with a free intercept. */
#pragma once

#include "core/geometry.h"

/* A table and its repairs. They only scale entries towards 0, where every conjugate is finite. */
struct dual {
    const double *table; /* NULL: the gradients at the pass's scores */
    double *factors;     /* per side; NULL: 1 */
    double shrinkage;    /* all entries are times 1 - shrinkage */
};

/* Puts the rows' repaired entries in b->g. */
void dual_of_rows(const struct dual *dual, const struct pass_block *b);
/* Sets dual->factors, from the geometry's pool, so that the entries of each output sum to 0. */
bool dual_balance(struct dual *dual, const struct geometry *g, const double *w);
