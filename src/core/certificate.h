/* How far a model is from the optimum.
 *
 * For any table g with weighted mean  m = (1/n) sum_i g_i a_i,  P(w) - Dual(g) is a sum of two
 * parts that are each at least 0 (Fenchel-Young):
 *
 *   slack  (1/n) sum_i  phi(z_i) + phi*(g_i) - g_i z_i      the table is not the gradient at w
 *   strain              h(w) + h*(-m) + m.w                 w is not what m asks for
 *
 * h* is finite only if m is 0 at the intercept, and within l1 where l2 is 0, so g is repaired
 * first. No repair covers a feature without any penalty. There a weak, imagined curvature turns
 * the gradient into a distance, and the result is a stopping rule and not a proof. */
#pragma once

#include <float.h>

#include "core/geometry.h"

struct standing {
    double objective, gap;
    double slack;
    double curvature; /* phi'' |a_i|^2 here, in the mean over the rows that have most of it */
};

/* The part of the objective and of the gap that the rows contribute. */
struct row_terms {
    double loss, slack, curvature;
};

enum side { PRIMAL, DUAL, SIDES };

/* What a certificate was made from. */
struct witness {
    double *columns[SIDES]; /* the model; the table's mean */
    double *rows[SIDES];    /* the scores; the repaired table */
};

struct judge {
    struct geometry *geometry;
    bool can_prove;
    double smoothness; /* the order of phi'', for the imagined curvature */
    double *scratch;
    struct witness *witness; /* for `certify` to fill, if not NULL; one output only */
};

/* The sums that make an objective are no more accurate than this. */
static inline double rounding_error(double objective)
{
    return 8 * DBL_EPSILON * fabs(objective);
}

/* Whether a certificate exists. */
bool all_penalized(const struct problem *p);
bool judge_init(struct judge *judge, struct geometry *geometry, double smoothness);

/* One pass: the loss at w, its gradient and, unless `table` is NULL, each row's gradient. */
double full_gradient(const struct geometry *g, const double *w, double *gradient, double *table);
/* From a sample of the rows, unless there are few. `w` NULL is the origin; `table` may be NULL. */
struct row_terms sample_rows(const struct geometry *g, const double *w, const double *table);

/* For a pass of one's own: adds the rows' losses at `z`, and their slack against b->g. The
 * pass's sums from JUDGE_SUMS on are left to the caller. */
enum { JUDGE_SUMS = 5 };
void judge_rows(const struct pass_block *b, const double *z);
struct row_terms row_terms_of(const struct pass *pass);

/* A cheap forecast of `certify`, given the table's mean. */
struct standing judge_forecast(const struct judge *judge, struct row_terms rows, const double *w,
                               const double *mean);
/* Computes everything afresh from the data. A NULL `table` stands for the gradients at w.
 * Overwrites `mean` with that of the repaired table. */
struct standing certify(const struct judge *judge, const double *w, bool w_is_zero,
                        const double *table, double *mean);
