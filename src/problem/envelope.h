/* The loss as a second-order method sees it. A nonsmooth one is replaced by its Moreau envelope
 * around a table of multipliers,
 *
 *   psi(z) = max_g  g.z - phi*(g) - (smoothing/2) |g - multiplier|^2,   psi' = dual_prox,
 *
 * and the multipliers follow the table whenever psi is nearly minimized. That is the augmented
 * Lagrangian method (Rockafellar 1976), and ends at the optimum of the loss itself. */
#pragma once

#include "problem/pass.h"

struct envelope {
    double *multipliers; /* per row and output; NULL for a smooth loss, where psi is phi */
    double smoothing;
};

enum { ENVELOPE_LOSS, ENVELOPE_SMOOTHED_LOSS, ENVELOPE_LOSS_GAP, ENVELOPE_SUMS };

/* With several outputs: puts in b->c the distributions that the gradients b->g stand for. */
void block_probabilities(const struct pass_block *b);
/* Adds to the ENVELOPE_SUMS sums, and puts psi' in b->g. */
void envelope_evaluate(const struct envelope *envelope, const struct pass_block *b);
/* Follows envelope_evaluate, and puts psi'' in b->c: with several outputs, as the vector d of
 * normal.h. */
void envelope_curvatures(const struct envelope *envelope, const struct pass_block *b);
