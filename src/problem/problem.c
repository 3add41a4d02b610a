#include "problem/problem.h"

/* Wider outputs are padded again, after the intercept, so that each starts on a cache line. */
enum { MAX_UNALIGNED_WIDTH = 64 };

void problem_set_matrix(struct problem *p, struct matrix *matrix)
{
    p->matrix = matrix;
    p->rows = &matrix->rows;
    p->outputs = p->parameters.outputs;
    p->width = max64(1, padded(p->rows->columns) + p->has_intercept);
    if (p->outputs > 1 && p->width > MAX_UNALIGNED_WIDTH)
        p->width = padded(p->width);
    p->penalty.shape = problem_shape(p);
}

void problem_set_penalty_factors(struct problem *p, const double *l1_factors,
                                 const double *l2_factors)
{
    struct penalty *h = &p->penalty;
    h->l1_factors = l1_factors;
    h->l2_factors = l2_factors;
    h->zero_factors = 0;
    for (int64_t column = 0; l2_factors && column < p->rows->columns; column++)
        h->zero_factors += l2_factors[column] == 0;
}

static void add_values(const void *context, struct range columns, double *totals)
{
    const struct penalty_point *at = context;
    totals[0] = at->penalty->ops->value(at->penalty, at->w, columns);
}

double problem_penalty(struct workers *workers, const struct problem *p, const double *w)
{
    const struct penalty_point at = {.penalty = &p->penalty, .w = w};
    return over_columns(workers, p, add_values, &at).sum[0];
}
