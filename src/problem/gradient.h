#pragma once

#include "problem/pass.h"

/* One pass. Returns the mean loss at w, and sets its gradient and, unless `table` is NULL, each
 * row's. */
double full_gradient(struct workers *workers, const struct problem *p, const double *w,
                     double *gradient, double *table);
