/* An independent solver for small problems, in extended precision. It shares nothing with the
 * library: not its losses, its conjugates or its algorithms. */
#pragma once

#include "support.h"

/* A row's loss at its scores, by the formulas of the manual. `y` is -1 or +1 for a binary loss, and
 * the class's number for a multiclass one. Sets `g` to the gradient of a smooth one. */
double oracle_loss(const sumopt_options *options, int outputs, double y, const double *z,
                   double *g);

/* Bounds on the optimum: the objective of a model, and that of a feasible dual point. Labels are
 * class numbers. If `near` is not NULL, the loss must be smooth and only the nonzero weights of
 * that fit move, which suits larger problems; the lower bound still covers all weights. */
struct interval oracle_bounds(const struct sample *s, const sumopt_options *options,
                              sumopt_penalty penalty, const struct fit *near);

/* By how much a fit can be above the optimum, from the lower bound near it. */
double oracle_gap(const struct sample *s, const sumopt_options *options, const struct fit *fit);
