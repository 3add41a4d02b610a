/* Ridge regression in the n by n form, for more columns than rows. With the products K of the rows,
 * and v_i = weight_i g_i / n:
 *
 *   (K / l2 + diag(n / weight)) v = b - y,   sum v = 0 under an intercept b,   w = -A' v / l2
 *
 * The first step solves that, and any others refine it. So K may be in single precision, if it is
 * well conditioned. */
#include "problem/cost.h"
#include "problem/products.h"
#include "problem/row_products.h"
#include "solvers/solver.h"

enum { REFINEMENTS = 3 }; /* steps after which single precision, and then double, is given up */
static const double PASSES = 2; /* a step and its proof */

struct state {
    const struct context *context;
    const struct problem *problem;
    struct iterate *iterate;
    double *scores;           /* per row */
    double *change, *balance; /* per active row: that of v, and what a unit of b adds to it */
    double loss;
    int steps;
};

static struct traits traits(sumopt_method method)
{
    return (struct traits){.has_table = true, .needs_squared_loss = true, .needs_ridge = true};
}

/* Several solves would each pay for the refinement. */
static bool prefers_single(const struct problem *p)
{
    return p->solves <= 1 &&
           repays_single(p, row_products_cost(p, false) - row_products_cost(p, true));
}

static double cost(const struct problem *p, int workers)
{
    if (!p->loss->is_quadratic || penalty_is_nonsmooth(&p->penalty) || !is_fully_penalized(p) ||
        (double)p->n > dmin(MAX_ORDER, affordable_order(p)))
        return HUGE_VAL;
    const double products =
        p->products && p->products->rows ? 0 : row_products_cost(p, prefers_single(p));
    return PASSES + products / (double)max64(1, p->solves) + factor_cost(p, (double)p->n, workers);
}

static void *create(const struct context *context, const struct problem *p, struct iterate *iterate,
                    struct pool *pool)
{
    struct state *s = POOL_NEW(pool, struct state, 1);
    pool->failed |= breaks_budget(p->matrix, matrix_bytes((double)p->n, 1));
    if (s)
        *s = (struct state){context,
                            p,
                            iterate,
                            .scores = POOL_NEW(pool, double, p->rows->count),
                            .change = POOL_NEW(pool, double, p->n),
                            .balance = POOL_NEW(pool, double, p->n)};
    return pool->failed ? NULL : s;
}

/* v_i over g_i */
static double share_of(const struct problem *p, int64_t position)
{
    return problem_weight(p, listed_row(p->active, position)) / (double)p->n;
}

static bool has_sound_pivots(const struct problem *p)
{
    const struct cholesky l = p->products->row_factor;
    for (int64_t at = 0; at < p->n; at++)
        if (!pivot_bears_single(l, at, p->products->rows[at * (l.stride + 1)]))
            return false;
    return true;
}

/* The factor is that of l2 times the matrix. */
static bool start_in(struct state *s, bool may_be_single)
{
    struct workers *workers = s->context->workers;
    const struct problem *p = s->problem;
    s->iterate->holds = HOLDS_MODEL;
    s->steps = 0;
    zero_doubles(s->iterate->table, p->rows->count);
    zero_doubles(s->scores, p->rows->count);
    if (!products_factor_rows(workers, p, p->penalty.l2, 0, may_be_single) ||
        (p->products->are_rows_single && !has_sound_pivots(p) &&
         !products_factor_rows(workers, p, p->penalty.l2, 0, false)))
        return !p->products->pool.failed;
    for (int64_t at = 0; at < p->n; at++)
        s->balance[at] = p->penalty.l2;
    cholesky_solve(&workers->kernels, p->products->row_factor, s->balance);
    return true;
}

static bool start(void *self, const struct attempt *attempt)
{
    struct state *s = self;
    return start_in(s, prefers_single(s->problem));
}

static void sum_table(const void *table, const struct pass_block *b)
{
    block_read_table(b, table);
    block_weigh(b, b->g);
    EACH_ROW (b, i)
        b->sums[0] += b->c[i] * b->g[i] / 2;
}

/* Corrects the table for the rows' residuals, and returns the change of the intercept. */
static double correct_table(const struct state *s)
{
    const struct problem *p = s->problem;
    double *table = s->iterate->table, sum = 0, per_intercept = 0;
    for (int64_t at = 0; at < p->n; at++) {
        const int64_t row = listed_row(p->active, at);
        s->change[at] = p->penalty.l2 * (s->scores[row] - p->targets[row] - table[row]);
        sum += share_of(p, at) * table[row];
    }
    cholesky_solve(&s->context->workers->kernels, p->products->row_factor, s->change);
    for (int64_t at = 0; at < p->n; at++) {
        sum += s->change[at];
        per_intercept += s->balance[at];
    }
    const double shift = p->has_intercept ? -sum / per_intercept : 0;
    for (int64_t at = 0; at < p->n; at++)
        table[listed_row(p->active, at)] +=
            (s->change[at] + shift * s->balance[at]) / share_of(p, at);
    return shift;
}

static bool step(void *self)
{
    struct state *s = self;
    struct workers *workers = s->context->workers;
    const struct problem *p = s->problem;
    const struct iterate *it = s->iterate;
    if (p->products->are_rows_single && s->steps == REFINEMENTS && !start_in(s, false))
        return false;
    if (!p->products->rows) /* it was stopped */
        return false;
    if (s->steps)
        pass_run(workers, p, &(struct pass){.w = it->w, .new_scores = s->scores});
    const double intercept = (s->steps ? it->w[p->width - 1] : 0) + correct_table(s);
    const struct pass pass = {.sum = it->mean, .visit = sum_table, .context = it->table};
    s->loss = pass_run(workers, p, &pass).sum[0];
    for (int64_t column = 0; column < p->width; column++)
        it->w[column] = is_intercept(p, column)
                            ? intercept
                            : -it->mean[column] / penalty_l2(&p->penalty, column);
    charge_epochs(s->context, 1);
    return s->steps++ < REFINEMENTS;
}

/* Only rounding leaves a gap, and only a proof can tell how much. */
static struct estimate estimate(void *self)
{
    const struct state *s = self;
    return (struct estimate){
        .objective = s->loss + problem_penalty(s->context->workers, s->problem, s->iterate->w)};
}

const struct solver solver_kernel = {
    .traits = traits,
    .cost = cost,
    .create = create,
    .start = start,
    .step = step,
    .estimate = estimate,
};
