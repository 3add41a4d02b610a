/* The primal-dual Newton step on one function of affine pieces  a_k = offset_k + slope_k z.
 *
 * Each piece has a multiplier and a slack, both positive, whose product is steered to a target:
 *
 * - the largest piece:  slack = t - a + smoothing multiplier,  where t makes the multipliers sum
 *   to 1;
 * - positive squares:  slack = multiplier / 2 - a;
 * - a bound, a <= 0:  slack = -a.
 *
 * The function's gradient is  sum_k multiplier_k slope_k.  The step is affine in the change of z,
 * so it is found in two parts: pieces_aim for no change, and pieces_follow for the rest. */
#pragma once

#include "problem/problem.h"

struct pair {
    struct piece piece;
    double multiplier, slack;
    double multiplier_step, slack_step;
};

enum combination { LARGEST, SQUARES, BOUND };

struct pieces {
    enum combination kind;
    struct pair *pairs;
    int64_t count;
    bool has_many_outputs; /* piece k reads z[k]; otherwise all read z[0] */
    double smoothing;      /* of the largest: see struct loss */
};

/* Makes every product about `product`, at a distance of about `slack` from each kink. */
void pieces_start(struct pieces f, const double *z, double slack, double product);
/* The step's curvature, as normal.h takes it. */
void pieces_weights(struct pieces f, double *weights);
/* Aims at a product. A corrector also cancels the second-order term of the last step. */
void pieces_aim(struct pieces f, const double *z, double product, bool is_corrector);
void pieces_follow(struct pieces f, const double *change);
/* After a step of that length. With many outputs, `own` is the true class. */
void pieces_gradient(struct pieces f, double length, int64_t own, double *g);
/* Each multiplier and slack stops at the part `kept` of its value. */
void pieces_move(struct pieces f, double length, double kept);

/* After a step of length t, the products add up to  PRODUCTS + t FIRST_ORDER + t^2 SECOND_ORDER.
 * MAGNITUDES is SECOND_ORDER without signs: what a full step at a product of 0 leaves.
 * SHORTFALL is a maximum: 1 over the length at which a multiplier or a slack reaches 0. */
enum piece_sum { PRODUCTS, FIRST_ORDER, SECOND_ORDER, MAGNITUDES, SHORTFALL, PIECE_SUMS };

void pieces_add_sums(struct pieces f, double weight, double *sums);
