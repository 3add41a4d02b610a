#pragma once

#include "problem/pass.h"

/* A visitor that adds the losses to sum 0. */
void add_losses(const void *context, const struct pass_block *b);

/* One pass. Returns the mean loss at w, and sets its gradient and, unless `table` is NULL, each
 * row's. A stop cuts it short. */
double full_gradient(struct workers *workers, const struct problem *p, const double *w,
                     double *gradient, double *table);

/* A good intercept for weights of 0, or 0 if the loss knows none. It reads no row. */
double best_constant(struct workers *workers, const struct problem *p);
double mean_target(struct workers *workers, const struct problem *p);
