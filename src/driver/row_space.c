/* Under plain L2 the solution is a combination of the rows, so it depends on them only through
 * their products  A A' = L L'.  With far more columns than rows, solve on the rows of L instead.
 * Its weights u give  w = A' L'^-1 u,  with the same scores and norm. */
#include "driver/reduction.h"
#include "problem/cost.h"
#include "problem/row_products.h"

/* Rows must be MIN_SHRINKING times as long as those of L. Fewer than MIN_VALUES in all are solved
 * in a few milliseconds as they are. */
static const double MIN_SHRINKING = 6, MIN_VALUES = 1 << 18;
/* Nearly orthogonal rows take SDCA only a few epochs, and others hundreds. So L may cost no more
 * than a typical run, and a kink in the loss makes that longer. */
static const double SMOOTH_EPOCHS = 40, KINKED_EPOCHS = 100;
/* This much of their diagonal keeps the products definite, through the factorization's rounding. */
static const double DAMPING = 1e-11;

/* Under the squared loss, method `kernel` needs one factorization where this would need two. */
static bool pays(const struct context *context, const struct problem *p)
{
    const double n = (double)p->n, length = rows_mean_length(p->rows);
    if (context->options->method != SUMOPT_METHOD_AUTO || context->options->tol == 0 ||
        context->workers->cluster || is_user_sum(p) || p->loss->is_quadratic ||
        p->penalty.l2 == 0 || p->penalty.l2_factors || penalty_is_nonsmooth(&p->penalty) ||
        p->rows->paging || length < MIN_SHRINKING * n || n * length < MIN_VALUES ||
        (double)p->rows->count > affordable_order(p))
        return false;
    /* Long rows wait for memory, so an epoch takes about as long for any number of outputs. */
    const double epochs = (double)p->outputs * (row_products_cost(p, false) +
                                                factor_cost(p, n, context->workers->count));
    const bool has_kink = !has_smooth_loss(p) || p->loss->has_flat_parts;
    return epochs < (has_kink ? KINKED_EPOCHS : SMOOTH_EPOCHS) * (double)max64(1, p->solves);
}

/* Leaves L in r->state, and its rows in the subproblem. After a stop there are none. */
static bool take_factor(struct reduction *r)
{
    struct workers *workers = r->context->workers;
    struct products products = {0};
    struct problem p = *r->problem;
    p.products = &products;
    const bool is_factored = products_factor_rows(workers, &p, 0, DAMPING, false);
    const struct cholesky l = products.row_factor;
    pool_release(&products.pool, products.rows);
    pool_adopt(&r->pool, &products.pool);
    r->pool.failed |= products.pool.failed;
    if (!is_factored || !(r->state = POOL_NEW(&r->pool, struct cholesky, 1)))
        return false;
    *(struct cholesky *)r->state = l;
    subproblem_close(r);
    double *values = POOL_NEW(&r->sub.matrix.pool, double, p.rows->count *l.count);
    for (int64_t at = 0; values && at < l.count; at++) {
        double *row = values + listed_row(p.active, at) * l.count;
        copy_doubles(row, l.factor + at * l.stride, at);
        row[at] = 1 / l.factor[at * (l.stride + 1)];
    }
    return values && matrix_from_dense(&r->sub.matrix, workers, values, p.rows->count, l.count) &&
           subproblem_open(r, p.solves);
}

/* If the first round fails, rounding has cost too much. */
static enum restricted restrict_problem(struct reduction *r, int round)
{
    return !round && (r->sub.solve || take_factor(r)) ? RESTRICTED_ANEW : RESTRICTED_NOT;
}

/* The damping takes a part off each score, which a loss with a kink would mind. One step of
 * iterative refinement puts it back. */
static void lift(struct reduction *r)
{
    struct workers *workers = r->context->workers;
    const struct problem *p = r->problem;
    const struct cholesky l = *(const struct cholesky *)r->state;
    const int64_t width = r->sub.problem.width;
    double *x = POOL_NEW(&workers->pool, double, 2 * p->n + p->rows->count * p->outputs);
    if (!x)
        return;
    double *correction = x + p->n, *multiples = correction + p->n;
    for (int64_t k = 0; k < p->outputs; k++) {
        copy_doubles(x, r->sub.iterate.w + k * width, p->n);
        cholesky_solve_upper(&workers->kernels, l, x);
        for (int64_t at = 0; at < p->n; at++)
            correction[at] = DAMPING * p->matrix->norms[listed_row(p->active, at)] * x[at];
        cholesky_solve(&workers->kernels, l, correction);
        for (int64_t at = 0; at < p->n; at++)
            multiples[listed_row(p->active, at) * p->outputs + k] = x[at] + correction[at];
    }
    sum_multiples(workers, p, multiples, r->iterate->w);
    for (int64_t k = 1; p->has_intercept && k <= p->outputs; k++)
        r->iterate->w[k * p->width - 1] = r->sub.iterate.w[k * width - 1];
    pool_release(&workers->pool, x);
}

const struct reducer row_space = {pays, restrict_problem, lift};
