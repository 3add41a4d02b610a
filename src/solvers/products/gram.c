/* Least squares from the Gram matrix of the columns. After the one pass that sums it, no penalty
 * or target reads a row again, and the factor is kept for as long as l2 stays. */
#include "problem/cost.h"
#include "problem/products.h"
#include "quadratic/quadratic.h"
#include "solvers/solver.h"

/* What a solve reads, in passes over the matrix. */
static const double MATRIX_PASSES = 20;
/* Of the gradient in one step, under the group lasso. */
static const double REDUCTION = 1e-3;

struct state {
    const struct context *context;
    const struct problem *problem;
    struct iterate *iterate;
    double *gradient;
    struct estimate now;
};

static struct traits traits(sumopt_method method)
{
    return (struct traits){.has_exact_estimate = true,
                           .takes_bounds = true,
                           .takes_groups = true,
                           .needs_squared_loss = true};
}

static double cost(const struct problem *p, int workers)
{
    if (!p->loss->is_quadratic || p->width > MAX_ORDER || (double)p->width > affordable_order(p))
        return HUGE_VAL;
    const double width = (double)p->width, solves = (double)max64(1, p->solves);
    const double sum = has_column_products(p) ? 0 : 1 + gram_cost(p, (double)p->n, false, workers);
    /* The lasso uses no more columns than there are rows, and the elastic net seldom many more. */
    const double support =
        p->penalty.l2 > 0 && p->penalty.l1 == 0 ? width : dmin(width, (double)p->n);
    return (sum + factor_cost(p, support, workers)) / solves +
           MATRIX_PASSES * MATRIX_READ_CYCLES * support * width * workers / epoch_cycles(p);
}

static void *create(const struct context *context, const struct problem *p, struct iterate *iterate,
                    struct pool *pool)
{
    struct state *s = POOL_NEW(pool, struct state, 1);
    pool->failed |= breaks_budget(p->matrix, matrix_bytes((double)p->width, 1));
    if (s)
        *s = (struct state){context, p, iterate, .gradient = POOL_NEW(pool, double, p->width)};
    return pool->failed ? NULL : s;
}

static void create_quadratic(struct workers *workers, const struct problem *p)
{
    struct products *products = p->products;
    struct quadratic *q = POOL_NEW(&products->pool, struct quadratic, 1);
    double *sizes = POOL_NEW(&products->pool, double, p->width);
    if (products->pool.failed)
        return;
    *q = (struct quadratic){.workers = workers,
                            .problem = p,
                            .sizes = sizes,
                            .matrix = products->columns.matrix,
                            .stride = products->columns.stride};
    for (int64_t column = 0; column < p->width; column++)
        sizes[column] = q->matrix[column * (q->stride + 1)];
    products->quadratic_l2 = (double)NAN;
    products->quadratic = quadratic_init(q, &products->pool) ? q : NULL;
}

static void evaluate(struct state *s)
{
    struct workers *workers = s->context->workers;
    const struct residuals r = products_residuals(workers, s->problem, s->iterate->w, s->gradient);
    s->now = estimate_gap(workers, s->problem, (struct row_terms){.loss = dmax(0, r.loss)},
                          s->iterate->w, s->gradient);
}

static bool start(void *self, const struct attempt *attempt)
{
    struct state *s = self;
    struct workers *workers = s->context->workers;
    const struct problem *p = s->problem;
    struct products *products = p->products;
    s->iterate->holds = HOLDS_MODEL;
    if (products_find_columns(workers, p) && !products->quadratic)
        create_quadratic(workers, p);
    struct quadratic *q = products->quadratic;
    if (!q)
        return !products->pool.failed;
    q->problem = p;
    if (products->quadratic_l2 != p->penalty.l2) {
        quadratic_forget(q);
        products->quadratic_l2 = p->penalty.l2;
        for (int64_t column = 0; column < p->width; column++)
            q->ridge[column] =
                penalty_l2(&p->penalty, column) + MIN_RIDGE * q->sizes[column] + TINY;
    }
    evaluate(s);
    return true;
}

/* It goes on while it halves the gap, or lowers the objective by more than rounding. */
static bool step(void *self)
{
    struct state *s = self;
    struct quadratic *q = s->problem->products->quadratic;
    if (!q) /* it was stopped */
        return false;
    const struct estimate before = s->now;
    q->values_read = 0;
    quadratic_minimize(q, s->iterate->w, s->gradient, REDUCTION);
    copy_doubles(s->iterate->w, q->x, s->problem->width);
    const double epochs = floor(MATRIX_READ_CYCLES * q->values_read / epoch_cycles(s->problem));
    charge_epochs(s->context, dmax(1, dmin(epochs, epochs_left(s->context, s->problem))));
    s->context->workers->work += MATRIX_READ_CYCLES * q->values_read;
    workers_count(s->context->workers, MATRIX_READ_CYCLES * q->values_read, 1, 0);
    evaluate(s);
    return s->now.gap < before.gap / 2 ||
           s->now.objective < before.objective * (1 - sum_error(s->problem));
}

static struct estimate estimate(void *self)
{
    return ((const struct state *)self)->now;
}

const struct solver solver_gram = {
    .traits = traits,
    .cost = cost,
    .create = create,
    .start = start,
    .step = step,
    .estimate = estimate,
};
