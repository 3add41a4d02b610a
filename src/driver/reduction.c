#include "driver/reduction.h"

/* A subproblem is solved to TOL_MARGIN times the goal, which leaves the rest for the way back. One
 * that is likely to fall short is solved only to  ROUGH_TOL / rounds^2,  so that the errors have a
 * finite sum. */
static const double TOL_MARGIN = 0.9, ROUGH_TOL = 1e-2;
/* While the same subproblem fails the proof, its tolerance is divided by TIGHTENING. Below
 * MIN_TOL_FRACTION times the goal, the run has stalled. */
static const double TIGHTENING = 4, MIN_TOL_FRACTION = 1e-3;

void subproblem_close(struct reduction *r)
{
    solve_destroy(r->sub.solve);
    pool_clear(&r->sub.matrix.pool);
    pool_clear(&r->sub.products.pool);
    r->sub = (struct subproblem){.matrix.budget = r->problem->matrix->budget};
    r->sub.matrix.budget.spent += r->sub.matrix.budget.solves * (double)pool_bytes(&r->pool);
}

bool subproblem_open(struct reduction *r, int64_t solves)
{
    struct subproblem *sub = &r->sub;
    const int64_t columns = sub->matrix.rows.columns;
    sub->problem = *r->problem;
    sub->problem.products = &sub->products;
    sub->problem.solves = solves;
    sub->problem.columns_elsewhere = sub->columns ? 0 : r->problem->rows->columns - columns;
    problem_set_matrix(&sub->problem, &sub->matrix);
    if (!sub->columns ||
        penalty_select(&sub->problem.penalty, sub->columns, columns, &sub->matrix.pool))
        sub->solve = solve_create(r->context, &sub->problem, &sub->iterate);
    r->pool.failed |= !sub->solve;
    return sub->solve;
}

struct reduction *reduction_create(const struct reducer *reducer, const struct context *context,
                                   const struct problem *p, struct solve *whole,
                                   struct iterate *iterate)
{
    struct pool pool = {0};
    struct reduction *r = POOL_NEW(&pool, struct reduction, 1);
    if (r)
        *r = (struct reduction){pool, reducer, NULL, context, p, whole, iterate};
    return r;
}

void reduction_destroy(struct reduction *r)
{
    if (!r)
        return;
    subproblem_close(r);
    pool_clear(&r->pool);
}

static bool run_rounds(struct reduction *r, const struct goal *goal, sumopt_status *status)
{
    const struct context *context = r->context;
    struct subproblem *sub = &r->sub;
    struct outcome last = {0};
    double tol = HUGE_VAL;
    /* Along a path, the gradient of the last point will do. */
    bool is_done = r->reducer->reads_iterate && !r->state &&
                   solve_check(r->whole, NULL, (struct restriction){0});
    for (int round = 0; !is_done && !must_stop(context, r->problem, status); round++) {
        const enum restricted how = r->reducer->restrict_problem(r, round);
        if (r->pool.failed || sub->matrix.pool.failed || workers_failed(context->workers))
            return false;
        if (how == RESTRICTED_NOT)
            return solve_continue(r->whole, status);
        if (how == RESTRICTED_AS_BEFORE && round &&
            (!is_solved(last.status) || (tol /= TIGHTENING) < MIN_TOL_FRACTION * goal->tol))
            break;
        tol = how == RESTRICTED_ROUGHLY ? dmax(ROUGH_TOL / square(1 + round), goal->tol)
                                        : dmin(tol, TOL_MARGIN * goal->tol);
        const struct goal part = {goal->penalty, tol, r->reducer->lift, r,
                                  how != RESTRICTED_AS_BEFORE || !round};
        if (!solve_run(sub->solve, &part, &last))
            return false;
        r->reducer->lift(r);
        r->iterate->holds = HOLDS_MODEL;
        charge_epochs(context, clamp(epochs_left(context, r->problem), 0, 1));
        const struct restriction copy = {sub->columns ? &sub->problem : NULL, sub->iterate.w,
                                         sub->columns};
        is_done = solve_check(r->whole, solve_table(sub->solve), copy);
    }
    return true;
}

bool reduction_run(struct reduction *r, const struct goal *goal, struct outcome *outcome)
{
    sumopt_status status = SUMOPT_STATUS_STALLED;
    if (!solve_begin(r->whole, goal) || !run_rounds(r, goal, &status) ||
        !solve_end(r->whole, status, outcome))
        return false;
    outcome->bytes += pool_bytes(&r->pool) + pool_bytes(&r->sub.matrix.pool);
    return true;
}
