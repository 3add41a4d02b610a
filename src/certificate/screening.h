/* A proof under an L1 term needs little from a column whose weight is 0: that its entry of the mean
 * is no larger than l1. A bound from quantized rows shows that, for a quarter of the reading. */
#pragma once

#include "certificate/certify.h"

/* Whether that applies to the columns outside a restriction. */
bool can_screen(struct workers *workers, const struct problem *p, struct restriction restriction);

/* For  m = sum_i c_i a_i,  sets `mean` to `known` on the restriction's columns and the intercept.
 * Elsewhere it is at least as large as m, which can only overstate the gap. Returns false if it
 * would be much larger. */
bool screen(struct workers *workers, const struct problem *p, struct restriction restriction,
            const double *c, const double *known, double *mean);
