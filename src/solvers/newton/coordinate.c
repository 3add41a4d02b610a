/* The Newton direction by coordinate descent on a copy of the columns, as in glmnet (Friedman,
 * Hastie, Tibshirani 2010) and LIBLINEAR (Yuan, Ho, Lin 2012). */
#include "solvers/newton/newton.h"

struct coordinate_descent {
    struct rows columns;
    struct quadratic quadratic;
    double *curvatures, *probabilities;
};

static struct coordinate_descent *create(const struct newton *n)
{
    const struct problem *p = &n->problem;
    const int64_t count = p->rows->count * p->outputs;
    struct coordinate_descent *c = POOL_NEW(n->pool, struct coordinate_descent, 1);
    if (!c)
        return NULL;
    c->columns = (struct rows){SPARSE_F64, p->matrix->rows.columns, p->rows->count};
    c->curvatures = POOL_NEW(n->pool, double, count);
    c->probabilities = p->outputs > 1 ? POOL_NEW(n->pool, double, count) : NULL;
    c->quadratic = (struct quadratic){.workers = n->workers,
                                      .problem = p,
                                      .columns = &c->columns,
                                      .curvatures = c->curvatures,
                                      .probabilities = c->probabilities};
    const bool has_columns =
        newton_sweeps_in_parallel(p, n->workers->count)
            ? shotgun_init(&c->quadratic, n->may_round, n->pool)
            : matrix_transpose(n->workers, p->matrix, n->may_round, &c->columns, n->pool);
    return has_columns && quadratic_init(&c->quadratic, n->pool) ? c : NULL;
}

static void weigh_rows(const void *context, struct range positions, double *totals)
{
    const struct newton *n = context;
    const struct problem *p = &n->problem;
    const struct coordinate_descent *c = n->coordinate;
    for (int64_t at = positions.first; at < positions.end; at++) {
        const int64_t row = listed_row(p->active, at);
        const double weight = problem_weight(p, row) / (double)p->n;
        if (n->curvatures)
            c->curvatures[row] = weight * n->curvatures[row];
        const struct term term = {.target = p->targets[row]};
        for (int64_t k = 0, to = row; c->probabilities && k < p->outputs; k++, to += p->rows->count)
            c->curvatures[to] =
                weight *
                (c->probabilities[to] = probability_of(&term, n->table + row * p->outputs, k));
    }
}

bool newton_coordinate(struct newton *n)
{
    if (!n->coordinate && !(n->coordinate = create(n)))
        return false;
    struct quadratic *q = &n->coordinate->quadratic;
    over_rows(n->workers, &n->problem, weigh_rows, n);
    q->values_read = 0;
    newton_minimize_model(n, q);
    /* An epoch reads each value twice. One is left for the step itself. */
    const double epoch =
        2 * (double)((rows_values(&n->problem.matrix->rows) + 1) * n->problem.outputs);
    charge_epochs(n->context,
                  dmin(floor(q->values_read / epoch), epochs_left(n->context, &n->problem) - 1));
    return true;
}
