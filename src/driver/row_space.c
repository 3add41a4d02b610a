#include "driver/row_space.h"

#include "problem/cost.h"
#include "problem/pass.h"
#include "problem/products.h"
#include "problem/row_products.h"

/* Rows must be so many times as long as those of L, and have so many values in all. Fewer are
 * solved in a few milliseconds as they are. */
static const double MIN_SHRINKING = 6, MIN_VALUES = 1 << 18;
/* Nearly orthogonal rows take SDCA only a few epochs, and others hundreds. So L may cost no more
 * than a typical run, and a kink in the loss makes that longer. */
static const double SMOOTH_EPOCHS = 40, KINKED_EPOCHS = 100;
/* This much of their diagonal keeps the products definite, through the factorization's rounding. */
static const double DAMPING = 1e-11;
/* The rest of the tolerance is for that, and for the way back. */
static const double TOL_MARGIN = 0.9;

struct row_space {
    struct pool pool; /* owns the space too */
    const struct context *context;
    const struct problem *problem;
    struct solve *whole;
    struct iterate *iterate;

    struct cholesky factor;
    struct matrix matrix;
    struct problem sub;
    struct iterate sub_iterate;
    struct solve *solve; /* NULL until the factor is known */
    double *multiples;   /* of each row and output, in w */
    double *solution;    /* two such for the active rows, and one output */
};

/* The squared loss has a solver of its own in this form. */
bool row_space_pays(const struct context *context, const struct problem *p)
{
    const double n = (double)p->n, length = rows_mean_length(p->rows);
    if (context->options->method != SUMOPT_METHOD_AUTO || context->options->tol == 0 ||
        is_user_sum(p) || p->loss->is_quadratic || p->penalty.l2 == 0 || p->penalty.l2_factors ||
        penalty_is_nonsmooth(&p->penalty) || p->rows->paging || length < MIN_SHRINKING * n ||
        n * length < MIN_VALUES || (double)p->rows->count > affordable_order(p))
        return false;
    /* Long rows wait for memory, so an epoch with several outputs takes little more than with one.
     */
    const double epochs = (double)p->outputs * (row_products_cost(p, false) +
                                                factor_cost(p, n, context->workers->count));
    const bool has_kink = !has_smooth_loss(p) || p->loss->has_flat_parts;
    return epochs < (has_kink ? KINKED_EPOCHS : SMOOTH_EPOCHS) * (double)max64(1, p->solves);
}

struct row_space *row_space_create(const struct context *context, const struct problem *p,
                                   struct solve *whole, struct iterate *iterate)
{
    struct pool pool = {0};
    struct row_space *space = POOL_NEW(&pool, struct row_space, 1);
    double *factor = POOL_NEW(&pool, double, CHOLESKY_DOUBLES(cholesky_stride(p->n)));
    double *multiples = POOL_NEW(&pool, double, p->rows->count * p->outputs);
    double *solution = POOL_NEW(&pool, double, 2 * p->n);
    if (pool.failed) {
        pool_clear(&pool);
        return NULL;
    }
    *space = (struct row_space){.pool = pool,
                                .context = context,
                                .problem = p,
                                .whole = whole,
                                .iterate = iterate,
                                .factor = cholesky_of(factor, p->n),
                                .multiples = multiples,
                                .solution = solution};
    return space;
}

void row_space_destroy(struct row_space *space)
{
    if (!space)
        return;
    solve_destroy(space->solve);
    pool_clear(&space->matrix.pool);
    pool_clear(&space->pool);
}

/* ---- There ---- */

static double damping_at(const struct problem *p, int64_t position)
{
    return DAMPING * p->matrix->norms[listed_row(p->active, position)] + TINY;
}

/* After a stop there is none. */
static bool find_factor(const struct row_space *space)
{
    struct workers *workers = space->context->workers;
    const struct cholesky l = space->factor;
    struct products products = {0};
    struct problem p = *space->problem;
    p.products = &products;
    if (products_find_rows(workers, &p, false)) {
        cholesky_load(workers, l, 0, products.rows, l.stride, NULL);
        for (int64_t at = 0; at < l.count; at++)
            l.factor[at * (l.stride + 1)] += damping_at(&p, at);
        cholesky_factor(workers, l);
    }
    const bool has_memory = !products.pool.failed && !workers_failed(workers);
    pool_clear(&products.pool);
    return has_memory;
}

static bool build_subproblem(struct row_space *space)
{
    const struct problem *p = space->problem;
    const struct cholesky l = space->factor;
    double *values = POOL_NEW(&space->matrix.pool, double, p->rows->count *l.count);
    if (!values)
        return false;
    for (int64_t at = 0; at < l.count; at++) {
        double *row = values + listed_row(p->active, at) * l.count;
        copy_doubles(row, l.factor + at * l.stride, at);
        row[at] = 1 / l.factor[at * (l.stride + 1)];
    }
    space->matrix.budget = p->matrix->budget;
    space->matrix.budget.spent +=
        (double)(pool_bytes(&space->pool) + pool_bytes(&space->matrix.pool));
    if (!matrix_from_dense(&space->matrix, space->context->workers, values, p->rows->count,
                           l.count))
        return false;
    space->sub = *p;
    space->sub.products = NULL;
    space->sub.columns_elsewhere = p->rows->columns - l.count;
    problem_set_matrix(&space->sub, &space->matrix);
    return (space->solve = solve_create(space->context, &space->sub, &space->sub_iterate));
}

/* ---- And back ---- */

/* The damping takes a part off each score, which a loss with a kink would mind. One step of
 * iterative refinement puts it back. */
static void find_multiples(const struct row_space *space, int64_t k)
{
    const struct kernels *kernels = &space->context->workers->kernels;
    const struct problem *p = space->problem;
    double *x = space->solution, *correction = x + p->n;
    copy_doubles(x, space->sub_iterate.w + k * space->sub.width, p->n);
    cholesky_solve_upper(kernels, space->factor, x);
    for (int64_t at = 0; at < p->n; at++)
        correction[at] = damping_at(p, at) * x[at];
    cholesky_solve(kernels, space->factor, correction);
    for (int64_t at = 0; at < p->n; at++)
        space->multiples[listed_row(p->active, at) * p->outputs + k] = x[at] + correction[at];
}

static void expand_model(const struct row_space *space)
{
    struct workers *workers = space->context->workers;
    const struct problem *p = space->problem;
    const int64_t width = space->sub.width;
    const double *u = space->sub_iterate.w;
    double *w = space->iterate->w;
    for (int64_t k = 0; k < p->outputs; k++)
        find_multiples(space, k);
    sum_multiples(workers, p, space->multiples, w);
    for (int64_t k = 1; p->has_intercept && k <= p->outputs; k++)
        w[k * p->width - 1] = u[k * width - 1];
    space->iterate->holds = HOLDS_MODEL;
}

/* The whole problem goes on from there if rounding has cost too much, and ends a run that has
 * stopped. */
bool row_space_run(struct row_space *space, const struct goal *goal, struct outcome *outcome)
{
    sumopt_status status = SUMOPT_STATUS_STALLED;
    if (!solve_begin(space->whole, goal) || (!space->solve && !find_factor(space)))
        return false;
    bool is_done = false;
    if (!must_stop(space->context, space->problem, &status)) {
        const struct goal inner = {
            .penalty = goal->penalty, .tol = TOL_MARGIN * goal->tol, .is_subproblem = true};
        if ((!space->solve && !build_subproblem(space)) ||
            !solve_run(space->solve, &inner, outcome))
            return false;
        expand_model(space);
        is_done = solve_check(space->whole, solve_table(space->solve), (struct restriction){0});
    }
    if ((!is_done && !solve_continue(space->whole, &status)) ||
        !solve_end(space->whole, status, outcome))
        return false;
    outcome->bytes += pool_bytes(&space->pool) + pool_bytes(&space->matrix.pool);
    return true;
}
