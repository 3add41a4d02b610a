/* One convex problem, as the solvers see it:
 *
 *   (1/n) sum_i weight_i loss(target_i, a_i.w) + sum_j l1_j |w_j| + (l2_j/2) w_j^2
 *
 * The model is one vector of `width` coordinates for each output of the loss: the columns, then
 * padding that no row touches, and last the intercept, where every row has a 1 and no penalty
 * applies. */
#pragma once

#include "base/rows.h"

struct problem {
    const struct rows *rows;
    const double *norms; /* squared, of each row */
    const double *targets;
    const double *weights; /* their mean over the active rows is 1; NULL: all 1 */
    const int32_t *active; /* the rows of positive weight; NULL: all */
    int64_t n;             /* how many are active */

    const struct loss *loss;
    const sumopt_sum *sum; /* the user's own, or NULL */
    double epsilon;
    int64_t outputs, width;
    bool intercept, nonnegative;

    double l1, l2;
    const double *l1_factors, *l2_factors; /* per column; NULL together, and zero together */
};

/* Whole vectors spare the kernels their scalar tails. */
static inline int64_t padded(int64_t count)
{
    return count < 8 ? count : 8 * divide_up(count, 8);
}

static inline void problem_set_width(struct problem *p)
{
    p->width = max64(1, padded(p->rows->columns) + p->intercept);
    if (p->outputs > 1 && p->width > 64)
        p->width = padded(p->width);
}

static inline int64_t problem_size(const struct problem *p)
{
    return p->outputs * p->width;
}

static inline double problem_weight(const struct problem *p, int64_t row)
{
    return p->weights ? p->weights[row] : 1;
}

static inline bool is_intercept(const struct problem *p, int64_t column)
{
    return p->intercept && column == p->width - 1;
}

static inline double problem_l1(const struct problem *p, int64_t column)
{
    return is_intercept(p, column) ? 0 : p->l1_factors ? p->l1 * p->l1_factors[column] : p->l1;
}

static inline double problem_l2(const struct problem *p, int64_t column)
{
    return is_intercept(p, column) ? 0 : p->l2_factors ? p->l2 * p->l2_factors[column] : p->l2;
}

static inline double problem_penalty(const struct problem *p, int64_t column, double w)
{
    return problem_l1(p, column) * fabs(w) + problem_l2(p, column) / 2 * w * w;
}

static inline double problem_penalty_at(const struct problem *p, const double *w)
{
    double sum = 0;
    for (int64_t start = 0; start < problem_size(p); start += p->width)
        for (int64_t column = 0; column < p->width; column++)
            sum += problem_penalty(p, column, w[start + column]);
    return sum;
}

/* The least value that a coordinate may take. */
static inline double problem_floor(const struct problem *p, int64_t column)
{
    return p->nonnegative && !is_intercept(p, column) ? 0 : -HUGE_VAL;
}

/* argmin_x  l1_j |x| + (curvature/2) x^2 - pull x,  times the curvature. */
static inline double problem_shrunk(const struct problem *p, int64_t column, double pull)
{
    return greater(problem_floor(p, column), soft_threshold(pull, problem_l1(p, column)));
}

/* How hard a gradient pulls a coordinate off zero, in the directions that it may go. */
static inline double problem_pull(const struct problem *p, double gradient)
{
    return p->nonnegative ? -gradient : fabs(gradient);
}

static inline bool has_own_penalty(const struct problem *p)
{
    return p->sum && p->sum->penalty;
}

/* Whether the penalty is anything but a multiple of w^2. */
static inline bool has_kinks(const struct problem *p)
{
    return p->l1 > 0 || p->nonnegative || has_own_penalty(p);
}

/* Roughly the cycles that an epoch takes. Choices rest on this and never on the clock, so that
 * runs repeat. */
static inline double problem_epoch_cost(const struct problem *p)
{
    const double per_value = is_dense(p->rows->layout) ? 1 : 4;
    return (double)p->n * (double)p->outputs * (150 + per_value * rows_mean_length(p->rows));
}
