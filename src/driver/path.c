#include "driver/path.h"

bool path_open(struct path *path, const struct context *context, const struct problem *problem,
               const sumopt_penalty *penalties, int count)
{
    *path = (struct path){.context = context, .problem = *problem, .penalties = penalties};
    problem_set_strengths(&path->problem, penalties[0]);
    path->problem.solves = max64(1, problem->solves) * count;
    if ((path->solve = solve_create(context, &path->problem, &path->iterate)))
        path->problem.statistics = solve_statistics(path->solve); /* for the solvers' prices */
    return path->solve;
}

void path_close(struct path *path)
{
    reduction_destroy(path->reduction);
    solve_destroy(path->solve);
    pool_clear(&path->pool);
}

/* ---- The start: a solution is nearly linear in the logarithm of the penalty ---- */

struct extrapolation {
    struct path *path;
    double beta;
};

static double log_step(const sumopt_penalty *to)
{
    return log(to->l1 != to[-1].l1 ? to->l1 / to[-1].l1 : to->l2 / to[-1].l2);
}

/* Under L1, a weight stays at 0 once it is there. */
static void extrapolate_model(const void *context, struct range columns, double *totals)
{
    const struct extrapolation *job = context;
    const struct problem *p = &job->path->problem;
    double *w = job->path->iterate.w, *earlier = job->path->earlier.w;
    EACH_COORDINATE (p, columns, j, column) {
        const double now = w[j], next = now + job->beta * (now - earlier[j]);
        earlier[j] = now;
        if (now != 0)
            w[j] =
                penalty_clamp(&p->penalty, column, next * now < 0 && p->penalty.l1 > 0 ? 0 : next);
    }
}

static void extrapolate_table(const void *context, const struct pass_block *b)
{
    const struct extrapolation *job = context;
    block_read_table(b, job->path->iterate.table);
    block_read(b, job->path->earlier.table, b->c);
    block_write_table(b, job->path->earlier.table);
    for (int64_t at = 0; at < b->terms.count * b->problem->outputs; at++)
        b->g[at] += job->beta * (b->g[at] - b->c[at]);
    b->problem->loss->clip_to_domain(&b->terms, b->g);
    block_write_table(b, job->path->iterate.table);
    block_weigh(b, b->g);
}

/* Dual ascent gains from an extrapolated table, and Newton's method on a working set from a model.
 * The others would lose a gradient or a factor that fits the last point. */
static enum holds what_to_extrapolate(const struct path *path)
{
    const sumopt_method method = path->context->counters->method;
    if (path->iterate.holds == HOLDS_OWN_TABLE && method_traits(method).is_dual_ascent)
        return HOLDS_MODEL_AND_DUAL;
    const bool is_on_set = path->reduction && path->reduction->sub.columns;
    return is_on_set && method == SUMOPT_METHOD_NEWTON && !path->reduction->sub.iterate.is_predicted
               ? HOLDS_MODEL
               : HOLDS_NOTHING;
}

static bool extrapolate(struct path *path, int point)
{
    struct workers *workers = path->context->workers;
    const struct problem *p = &path->problem;
    struct iterate *it = &path->iterate, *earlier = &path->earlier;
    const enum holds what = what_to_extrapolate(path), known = earlier->holds;
    if ((earlier->holds = what) == HOLDS_NOTHING)
        return true;
    if (!earlier->w)
        earlier->w = shared_zeros(workers, &path->pool, problem_size(p));
    if (!earlier->table && what == HOLDS_MODEL_AND_DUAL)
        earlier->table = shared_zeros(workers, &path->pool, p->rows->count * p->outputs);
    if (path->pool.failed)
        return false;
    const sumopt_penalty *at = path->penalties + point;
    const double ahead = known == what ? log_step(at) / log_step(at - 1) : 0;
    const struct extrapolation job = {path, ahead > 0 && isfinite(ahead) ? dmin(1, ahead) : 0};
    over_columns(workers, p, extrapolate_model, &job);
    if (what == HOLDS_MODEL_AND_DUAL)
        pass_run(workers, p,
                 &(struct pass){.sum = job.beta > 0 ? it->mean : NULL,
                                .visit = extrapolate_table,
                                .context = &job});
    it->holds = job.beta > 0 ? what : it->holds;
    return true;
}

/* ---- The points ---- */

static bool solve_point(struct path *path, struct goal goal, struct outcome *outcome)
{
    static const struct reducer *const REDUCERS[] = {&working_set, &row_space, NULL};
    const struct context *context = path->context;
    for (int i = 0; REDUCERS[i]; i++) {
        const struct reducer *reducer = REDUCERS[i];
        const bool goes_on = path->reduction && path->reduction->reducer == reducer;
        const bool can_start = reducer->reads_iterate || path->iterate.holds == HOLDS_NOTHING;
        if (!(goes_on || can_start) || !reducer->pays(context, &path->problem))
            continue;
        if (!goes_on) {
            reduction_destroy(path->reduction);
            path->reduction =
                reduction_create(reducer, context, &path->problem, path->solve, &path->iterate);
        }
        return path->reduction && reduction_run(path->reduction, &goal, outcome);
    }
    return solve_run(path->solve, &goal, outcome);
}

bool path_solve(struct path *path, int point, struct outcome *outcome)
{
    struct workers *workers = path->context->workers;
    struct problem *p = &path->problem;
    if (point && workers_should_stop(workers)) {
        /* The last model stands for this point too, with the trivial bound. That takes no pass. */
        double objective = path->last.objective - problem_penalty(workers, p, path->iterate.w);
        problem_set_strengths(p, path->penalties[point]);
        objective += problem_penalty(workers, p, path->iterate.w);
        const double gap = problem_has_proof(p) ? objective - trivial_lower_bound(p) : (double)NAN;
        *outcome = path->last = (struct outcome){stop_status(workers->stop), objective, gap};
        return true;
    }
    problem_set_strengths(p, path->penalties[point]);
    const struct goal goal = {path->penalties[point], path->context->options->tol};
    const bool ok = (!point || extrapolate(path, point)) && solve_point(path, goal, &path->last);
    *outcome = path->last;
    return ok;
}

/* ---- A loss that changes ---- */

/* A table is still a good start, but a gradient no longer holds. */
static void forget_loss(struct solve *solve, struct iterate *iterate, const struct loss *loss)
{
    struct statistics *stats = solve_statistics(solve);
    if (stats->smoothness > 0) /* else the solve has yet to begin */
        stats->smoothness = loss->smoothness;
    if (iterate->holds == HOLDS_OWN_GRADIENT)
        iterate->holds = HOLDS_MODEL;
}

bool path_solve_changed(struct path *path, double tol, struct outcome *outcome,
                        const double **table)
{
    const struct problem *p = &path->problem;
    const double epochs = path->context->counters->epochs;
    forget_loss(path->solve, &path->iterate, p->loss);
    if (path->reduction && path->reduction->sub.solve)
        forget_loss(path->reduction->sub.solve, &path->reduction->sub.iterate, p->loss);
    const bool ok = solve_point(path, (struct goal){{p->penalty.l1, p->penalty.l2}, tol}, outcome);
    const struct solve *sub = path->reduction ? path->reduction->sub.solve : NULL;
    *table = path->context->counters->epochs > epochs ? solve_table(sub ? sub : path->solve) : NULL;
    return ok;
}
