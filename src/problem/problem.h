/* One convex problem, as the solvers see it:
 *
 *   P(w) = (1/n) sum_i weight_i phi_i(a_i.w) + h(w)
 *
 * The model is one vector of `width` coordinates for each output of the loss: the columns, then
 * padding that no row touches, and last the intercept, where every row has a 1 and no penalty
 * applies. */
#pragma once

#include <float.h>

#include "losses/loss.h"
#include "matrix/matrix.h"
#include "penalties/penalty.h"

struct problem {
    struct matrix *matrix;
    const struct rows *rows; /* the matrix's own, or one of its copies */
    const double *targets;
    const double *weights;     /* their mean over the active rows is 1; NULL: all 1 */
    const int32_t *active;     /* the rows of positive weight; NULL: all */
    int64_t n;                 /* how many are active */
    int64_t rows_elsewhere;    /* active on the other ranks of a cluster */
    int64_t columns_elsewhere; /* that the rows lost to a rotation, which kept their angles */

    const struct loss *loss;
    struct loss_parameters parameters;
    struct penalty penalty;
    int64_t outputs, width;
    bool has_intercept;

    struct statistics *statistics; /* within a solve */
    struct products *products;     /* likewise, unless several targets share them */
    int64_t solves;                /* that are expected on these rows, and share their products */
};

/* Sets the rows and the model's shape. Set `parameters` and `has_intercept` first. */
void problem_set_matrix(struct problem *p, struct matrix *matrix);
/* Each has `width` entries, or both are NULL. */
void problem_set_penalty_factors(struct problem *p, const double *l1_factors,
                                 const double *l2_factors);

/* h(w) */
double problem_penalty(struct workers *workers, const struct problem *p, const double *w);

static inline void problem_set_strengths(struct problem *p, sumopt_penalty strengths)
{
    p->penalty.l1 = strengths.l1;
    p->penalty.l2 = strengths.l2;
}

static inline struct shape problem_shape(const struct problem *p)
{
    return (struct shape){p->outputs, p->width, p->has_intercept ? p->width - 1 : -1};
}

static inline int64_t problem_size(const struct problem *p)
{
    return p->outputs * p->width;
}

static inline struct range all_columns(const struct problem *p)
{
    return (struct range){0, p->width};
}

static inline int64_t problem_total_rows(const struct problem *p)
{
    return p->n + p->rows_elsewhere;
}

/* The more there are, the more nearly orthogonal the rows tend to be. */
static inline int64_t problem_total_columns(const struct problem *p)
{
    return p->rows->columns + p->columns_elsewhere;
}

static inline double problem_weight(const struct problem *p, int64_t row)
{
    return p->weights ? p->weights[row] : 1;
}

/* A row's label, or its class, whether or not the loss has offsets. */
static inline double problem_target(const struct problem *p, int64_t row)
{
    return (p->parameters.offsets.loss ? p->parameters.offsets.targets : p->targets)[row];
}

static inline bool is_intercept(const struct problem *p, int64_t column)
{
    return p->has_intercept && column == p->width - 1;
}

static inline bool is_user_sum(const struct problem *p)
{
    return p->parameters.sum;
}

static inline bool is_nonconvex(const struct problem *p)
{
    return is_user_sum(p) && p->parameters.sum->nonconvex;
}

/* Then a row is a term's support, and has a score, and an entry in a table, for each value. */
static inline bool has_sparse_terms(const struct problem *p)
{
    return is_user_sum(p) && p->parameters.sum->support_offsets;
}

/* Where a row's entries start in a table. */
static inline int64_t table_offset(const struct problem *p, int64_t row)
{
    return has_sparse_terms(p) ? p->rows->offsets[row] : row * p->outputs;
}

static inline int64_t table_size(const struct problem *p)
{
    return table_offset(p, p->rows->count);
}

/* Whether a built-in loss has a second derivative, almost everywhere. */
static inline bool has_smooth_loss(const struct problem *p)
{
    return p->loss->hessian;
}

/* The features without a penalty. */
static inline int64_t free_features(const struct problem *p)
{
    return p->penalty.l1 > 0 || p->penalty.l2 > 0 ? p->penalty.zero_factors : p->rows->columns;
}

static inline bool is_plain_least_squares(const struct problem *p)
{
    return p->loss->is_quadratic && p->penalty.l2 == 0 && !penalty_is_nonsmooth(&p->penalty);
}

static inline double sum_error(const struct problem *p)
{
    return rounding_of_sum(problem_total_rows(p));
}

/* A parallel loop over positions in the list of active rows. */
static inline struct totals over_rows(struct workers *workers, const struct problem *p,
                                      loop_body *body, const void *context)
{
    return parallel_for(workers, p->n, 1, body, context);
}

/* A parallel loop over the columns, whose body takes each of them in every output. */
static inline struct totals over_columns(struct workers *workers, const struct problem *p,
                                         loop_body *body, const void *context)
{
    return parallel_for(workers, p->width, (double)p->outputs, body, context);
}
