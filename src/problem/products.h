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

    /* Optional: those of other columns of the same dense rows, with the place there of each of the
     * first `known` columns. They save summing those again, and are then cleared. */
    struct products *earlier;
    const int32_t *places;
    int64_t known;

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

void products_drop_earlier(struct products *products);

/* These are false after a stop, or if memory is short. */
bool products_find_columns(struct workers *workers, const struct problem *p);
bool products_find_rows(struct workers *workers, const struct problem *p, bool may_be_single);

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

/* What their rounding errors can add to a duality gap. Every feature must have a penalty. */
double products_gap_error(const struct problem *p, struct residuals r, double objective);
