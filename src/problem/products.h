/* Least squares depends on its rows only through their products: of the columns with each other
 * and with the targets, or of the rows with each other. They are found on first demand, and then
 * serve every penalty and every target. */
#pragma once

#include "parallel/cholesky.h"
#include "problem/gram.h"

struct products {
    struct pool pool;
    /* All that share these, end to end. The problem's is one of them. NULL: only the problem's. */
    const double *targets;
    int64_t target_count;

    struct gram columns;     /* the weighted mean of a a'; `matrix` is NULL until it is known */
    double *target_products; /* for each target: the mean of y a, and then that of y^2 */
    double *rows;            /* see row_products, with the inverse l2 factors; NULL until known */
    bool are_rows_single;    /* in precision */

    /* The solvers keep their factorizations here, with the l2 that each is for. */
    struct quadratic *quadratic;
    struct cholesky row_factor;
    double quadratic_l2, row_factor_l2;
};

static inline bool has_column_products(const struct problem *p)
{
    return p->products && p->products->columns.matrix;
}

/* These are false after a stop, or if memory is short. */
bool products_find_columns(struct workers *workers, const struct problem *p);
bool products_find_rows(struct workers *workers, const struct problem *p, bool may_be_single);
/* Makes `row_factor` that of the rows' products, with  l2 n / weight_i  and `damping` times the
 * row's squared norm added to the diagonal. It is kept for as long as l2 stays. */
bool products_factor_rows(struct workers *workers, const struct problem *p, double l2,
                          double damping, bool may_be_single);

/* ---- From the columns' products ---- */

struct residuals {
    double loss;
    double mean; /* 0 without an intercept */
    double size; /* bounds the root mean square of the terms that cancel in them */
};

struct residuals products_residuals(struct workers *workers, const struct problem *p,
                                    const double *w, double *gradient);
/* Makes the gradient that of the residuals less their mean, if there is an intercept. */
void products_centre(const struct problem *p, double *gradient);

/* What their rounding errors can hide of a duality gap, at the worst. If the computed gap is G, the
 * true one is at most  (sqrt(G + linear) + sqrt(quadratic))^2. */
struct products_error {
    double linear, quadratic;
};

/* `penalty` is h(w). Every feature must have one. */
struct products_error products_worst_error(const struct problem *p, struct residuals r,
                                           double penalty);
