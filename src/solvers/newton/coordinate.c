/* The direction by coordinate descent on a copy of the columns, as in glmnet (Friedman, Hastie,
 * Tibshirani 2010) and LIBLINEAR (Yuan, Ho, Lin 2012). */
#include "problem/cost.h"
#include "solvers/newton/newton.h"

/* Typical sweeps in a step, in reads of every column, and what a column costs before its first
 * value. Sparse columns are seldom centred. Without an intercept to eliminate, each then corrects
 * the same common error, which takes UNCENTRED_SWEEPS. */
static const double SWEEPS = 12, UNCENTRED_SWEEPS = 46, COLUMN_CYCLES = 60;

struct coordinate_descent {
    struct rows columns;
    struct quadratic quadratic;
    double *curvatures, *probabilities; /* with several outputs */
};

/* The workers that it leaves idle count too. */
static double serial_sweep_cycles(const struct problem *p, int workers)
{
    return workers * (double)p->outputs *
           (COLUMN_CYCLES * (double)p->width + value_cycles(p) * (double)rows_values(p->rows));
}

static double price(const struct problem *p, struct processors on)
{
    if (on.ranks || !penalty_is_nonsmooth(&p->penalty) || is_user_sum(p))
        return HUGE_VAL;
    const double sweep = dmin(serial_sweep_cycles(p, on.workers), shotgun_cycles(p, on.workers));
    const double sweeps = p->has_intercept || is_dense(p->rows->layout) ? SWEEPS : UNCENTRED_SWEEPS;
    return 1 + matrix_transpose_passes(p->matrix) / SMOOTH_STEPS + sweeps * sweep / epoch_cycles(p);
}

static struct coordinate_descent *create(const struct newton *n)
{
    const struct problem *p = &n->problem;
    const int64_t count = p->rows->count * p->outputs;
    const int workers = n->workers->count;
    struct coordinate_descent *c = POOL_NEW(n->pool, struct coordinate_descent, 1);
    if (!c)
        return NULL;
    c->columns = (struct rows){SPARSE_F64, p->matrix->rows.columns, p->rows->count};
    c->curvatures = p->outputs > 1 ? POOL_NEW(n->pool, double, count) : n->curvatures;
    c->probabilities = p->outputs > 1 ? POOL_NEW(n->pool, double, count) : NULL;
    c->quadratic = (struct quadratic){.workers = n->workers,
                                      .problem = p,
                                      .columns = &c->columns,
                                      .curvatures = c->curvatures,
                                      .probabilities = c->probabilities};
    const bool in_bundles = shotgun_cycles(p, workers) < serial_sweep_cycles(p, workers);
    const bool has_columns =
        (in_bundles && !is_dense(p->matrix->rows.layout)) ||
        matrix_transpose(n->workers, p->matrix, n->may_round, &c->columns, n->pool);
    return has_columns && (!in_bundles || shotgun_init(&c->quadratic, n->may_round, n->pool)) &&
                   quadratic_init(&c->quadratic, n->pool)
               ? c
               : NULL;
}

static void transpose_curvatures(const void *context, struct range rows, double *totals)
{
    const struct newton *n = context;
    const struct problem *p = &n->problem;
    const struct coordinate_descent *c = n->coordinate;
    for (int64_t row = rows.first; row < rows.end; row++) {
        const double *d = n->curvatures + row * p->outputs;
        double sum = TINY;
        for (int64_t k = 0; k < p->outputs; k++)
            sum += d[k];
        for (int64_t k = 0, to = row; k < p->outputs; k++, to += p->rows->count)
            c->probabilities[to] = (c->curvatures[to] = d[k]) / sum;
    }
}

void newton_set_ridge(const struct newton *n, struct quadratic *q)
{
    const struct problem *p = &n->problem;
    const double damping = n->damping * newton_curvature(n), *sizes = p->statistics->mean_squares;
    for (int64_t column = 0; column < p->width; column++)
        q->ridge[column] = penalty_l2(&p->penalty, column) + damping * sizes[column] + TINY;
    quadratic_forget(q);
}

void newton_minimize(const struct newton *n, struct quadratic *q, const double *gradient)
{
    const struct problem *p = &n->problem;
    q->sizes = p->statistics->mean_squares;
    quadratic_minimize(q, n->iterate->w, gradient, n->reduction);
    for (int64_t j = 0; j < problem_size(p); j++)
        n->direction[j] = q->x[j] - n->iterate->w[j];
}

static bool find(struct newton *n)
{
    const struct problem *p = &n->problem;
    if (!n->coordinate && !(n->coordinate = create(n)))
        return false;
    struct quadratic *q = &n->coordinate->quadratic;
    if (p->outputs > 1)
        parallel_for(n->workers, p->rows->count, (double)p->outputs, transpose_curvatures, n);
    q->values_read = 0;
    newton_set_ridge(n, q);
    newton_minimize(n, q, n->gradient);
    /* An epoch reads each value twice. One is left for the step itself. */
    const double epochs =
        q->values_read / (2 * (double)((rows_values(&p->matrix->rows) + 1) * p->outputs));
    charge_epochs(n->context, dmin(floor(epochs), epochs_left(n->context, p) - 1));
    n->workers->work += epochs * (double)p->n * pass_row_cycles(p);
    workers_count(n->workers, epochs * (double)p->n * pass_row_cycles(p),
                  q->shotgun ? n->workers->count : 1,
                  epochs * (double)(p->outputs * rows_bytes(&p->matrix->rows)));
    n->spent += epochs * (q->shotgun ? 1 : n->workers->count);
    return true;
}

const struct direction direction_coordinate = {.price = price, .find = find};
