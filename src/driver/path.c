/* Along a path in l2 the solution moves smoothly. Where the points are close, auto solves ahead of
 * them at a few knots, and certifies an interpolant of those for each point in between. An
 * interpolant that falls short, or that extrapolates, is where SDCA starts.
 *
 * `./run bench --suite paths` checks the constants. */
#include "driver/path.h"

#include "driver/interpolate.h"
#include "driver/monitor.h"

/* With four knots, an interpolant's gap grows as the eighth power of their spacing in log l2. This
 * spacing meets this tolerance; above the last tolerance the law no longer holds. */
static const double SPACING = 1.5, SPACING_TOL = 1e-4, MAX_SPACING_TOL = 1e-3;
/* A knot ahead costs as much as so many points, and is solved to this part of the tolerance. The
 * rest is left for the interpolation. */
static const double LOOKAHEAD_COST = 2, LOOKAHEAD_TOL = 0.5;

static double last_l2(const struct path *path)
{
    return path->penalties[path->count - 1].l2;
}

static bool is_behind(const struct path *path, double l2, double other)
{
    return last_l2(path) < path->penalties[0].l2 ? l2 > other : l2 < other;
}

static bool is_monotone_in_l2(const struct path *path)
{
    const sumopt_penalty *at = path->penalties;
    for (int point = 0; point < path->count; point++)
        if (at[point].l1 > 0 || at[point].l2 == 0 ||
            (point && is_behind(path, at[point].l2, at[point - 1].l2)))
            return false;
    return true;
}

static int count_lookaheads(const struct path *path)
{
    const sumopt_options *options = path->context->options;
    /* A limit on the epochs is meant for each point, and a knot serves several. Where rows enter
     * and leave the flat part of a loss, the path is not smooth. */
    if (options->method != SUMOPT_METHOD_AUTO || options->max_epochs ||
        path->problem.loss->has_flat_parts)
        return 0;
    const double spacing =
        SPACING * pow(dmin(options->tol, MAX_SPACING_TOL) / SPACING_TOL, 1.0 / 8);
    const double knots = ceil(fabs(log(last_l2(path) / path->penalties[0].l2)) / spacing);
    return LOOKAHEAD_COST * knots < path->count - 1 ? (int)knots : 0;
}

bool path_open(struct path *path, const struct context *context, const struct problem *problem,
               const sumopt_penalty *penalties, int count)
{
    const sumopt_method method = context->options->method;
    const struct problem *p = &path->problem;
    *path = (struct path){.context = context,
                          .problem = *problem,
                          .penalties = penalties,
                          .count = count,
                          .frontier = penalties[0].l2};
    problem_set_strengths(&path->problem, penalties[0]);
    path->problem.solves = max64(1, problem->solves) * count;
    path->can_interpolate =
        count > 1 && p->outputs == 1 && p->loss->smoothness > 0 &&
        !penalty_is_nonsmooth(&p->penalty) && is_fully_penalized(p) && is_monotone_in_l2(path) &&
        8.0 * COEFFICIENTS * (double)(p->rows->count + p->width) <= matrix_room(p->matrix) &&
        (method == SUMOPT_METHOD_AUTO || method_traits(method).is_dual_ascent);
    path->lookaheads = path->can_interpolate ? count_lookaheads(path) : 0;
    if ((path->solve = solve_create(context, p, &path->iterate)))
        path->problem.statistics = solve_statistics(path->solve); /* for the solvers' prices */
    return path->solve;
}

void path_close(struct path *path)
{
    working_set_destroy(path->working_set);
    row_space_destroy(path->row_space);
    solve_destroy(path->solve);
    pool_clear(&path->knots.pool);
    pool_clear(&path->pool);
}

static bool is_incremental(sumopt_method method)
{
    return method != SUMOPT_METHOD_AUTO && method_traits(method).is_incremental;
}

/* A second-order solver does better to go on from its own last step, with its Hessian. */
static bool runs_second_order(const struct path *path)
{
    const sumopt_method method = solve_last_method(path->solve);
    return method != SUMOPT_METHOD_AUTO && !is_incremental(method);
}

/* Solves from the iterate, and keeps the solution as a knot if there is use for one. */
static bool solve_point(struct path *path, struct goal goal, struct outcome *outcome)
{
    const struct context *context = path->context;
    const struct problem *p = &path->problem;
    if (working_set_pays(context, p)) {
        if (!path->working_set)
            path->working_set = working_set_create(context, p, path->solve, &path->iterate);
        return path->working_set && working_set_run(path->working_set, &goal, outcome);
    }
    if (!path->can_interpolate && (path->row_space || path->iterate.holds == HOLDS_NOTHING) &&
        row_space_pays(context, p)) {
        if (!path->row_space)
            path->row_space = row_space_create(context, p, path->solve, &path->iterate);
        return path->row_space && row_space_run(path->row_space, &goal, outcome);
    }
    if (!path->can_interpolate || runs_second_order(path))
        return solve_run(path->solve, &goal, outcome);

    goal.record = knots_make_room(&path->knots, context->workers, p, path->penalties[0].l2);
    if (!goal.record || !solve_run(path->solve, &goal, outcome))
        return false;
    path->has_run_incremental |= is_incremental(context->counters->first_method);
    if (path->has_run_incremental)
        knots_add(&path->knots, context->workers, p);
    if (outcome->status != SUMOPT_STATUS_CONVERGED || runs_second_order(path))
        path->lookaheads = 0;
    return true;
}

/* Makes the best interpolant the iterate. */
static bool interpolate(struct path *path, struct proof *proof)
{
    struct workers *workers = path->context->workers;
    struct interpolant ip = {.knots = &path->knots};
    if (!interpolant_fit(&ip, workers, &path->problem))
        return false;
    *proof = interpolant_prove(&ip, workers, &path->problem, &path->iterate);
    path->iterate.holds = runs_second_order(path) ? HOLDS_MODEL : HOLDS_MODEL_AND_DUAL;
    return !workers_failed(workers);
}

static bool look_ahead(struct path *path)
{
    const double rest = 1 - 1.0 / path->lookaheads--;
    path->frontier = last_l2(path) * pow(path->frontier / last_l2(path), rest);
    const struct goal goal = {.penalty = {.l2 = path->frontier},
                              .tol = LOOKAHEAD_TOL * path->context->options->tol,
                              .is_subproblem = true};
    problem_set_strengths(&path->problem, goal.penalty);
    struct proof proof;
    struct outcome outcome;
    const bool ok = interpolate(path, &proof) && solve_point(path, goal, &outcome);
    counters_note_lookahead(path->context->counters);
    return ok;
}

static int knots_ahead(const struct path *path, int point)
{
    int ahead = 0;
    for (int k = 0; k < path->knots.count; k++)
        ahead += !is_behind(path, path->knots.l2[k], path->penalties[point].l2);
    return ahead;
}

/* An interpolant is best with as many knots ahead as behind. */
static bool wants_lookahead(const struct path *path, int point)
{
    const int count = path->knots.count;
    return path->lookaheads && count && (count < KNOTS || knots_ahead(path, point) < KNOTS / 2);
}

/* After a stop the last model stands for this point, with the trivial bound. That takes no pass
 * over the data. */
static struct outcome repeat_last(struct path *path, int point)
{
    struct workers *workers = path->context->workers;
    const double before = problem_penalty(workers, &path->problem, path->iterate.w);
    problem_set_strengths(&path->problem, path->penalties[point]);
    const double objective =
        path->last.objective + (problem_penalty(workers, &path->problem, path->iterate.w) - before);
    return (struct outcome){
        .status = stop_status(path->context->workers->stop),
        .objective = objective,
        .gap = problem_has_proof(&path->problem) ? objective - trivial_lower_bound(&path->problem)
                                                 : (double)NAN,
    };
}

/* Along a path in l1 the weights are nearly linear in its logarithm, until they reach 0. Only
 * Newton gains from that: the others keep a table or a factor that fits the last point. */
static bool extrapolate_in_l1(struct path *path, int point)
{
    const struct problem *p = &path->problem;
    const sumopt_penalty *at = path->penalties + point;
    double *w = path->iterate.w;
    if (!path->working_set || path->last_method != SUMOPT_METHOD_NEWTON) {
        path->earlier_l1 = 0;
        return true;
    }
    if (!path->earlier_w && !(path->earlier_w = POOL_NEW(&path->pool, double, problem_size(p))))
        return false;
    const double ahead = log(at->l1 / at[-1].l1) / log(at[-1].l1 / path->earlier_l1);
    const double beta = at->l1 > 0 && ahead > 0 ? dmin(1, ahead) : 0;
    EACH_COORDINATE (p, all_columns(p), j, column) {
        const double now = w[j], next = now + beta * (now - path->earlier_w[j]);
        path->earlier_w[j] = now;
        if (now != 0)
            w[j] = penalty_clamp(&p->penalty, column, next * now > 0 ? next : 0);
    }
    path->earlier_l1 = at[-1].l1;
    if (beta > 0)
        path->iterate.holds = HOLDS_MODEL;
    return true;
}

static bool reach_point(struct path *path, int point, struct outcome *outcome)
{
    const struct goal goal = {.penalty = path->penalties[point],
                              .tol = path->context->options->tol};
    while (wants_lookahead(path, point))
        if (!look_ahead(path))
            return false;
    problem_set_strengths(&path->problem, goal.penalty);

    /* Beyond the knots, an interpolant is only a start, and Newton has a better one. */
    if (knots_ahead(path, point) || (path->knots.count && !runs_second_order(path))) {
        struct proof proof;
        if (!interpolate(path, &proof))
            return false;
        *outcome =
            (struct outcome){.status = status_of_proof(proof, goal.tol, SUMOPT_STATUS_STALLED),
                             .objective = proof.objective,
                             .gap = proof.gap,
                             .lower_bound = proof_lower_bound(proof)};
        if (outcome->status != SUMOPT_STATUS_STALLED) {
            report_progress(path->context, proof.objective, proof.gap, true);
            return true;
        }
        if (runs_second_order(path))
            path->knots.count = 0;
    }
    if (!extrapolate_in_l1(path, point) || !solve_point(path, goal, outcome))
        return false;
    path->last_method = path->context->counters->method;
    return true;
}

bool path_solve(struct path *path, int point, struct outcome *outcome)
{
    if (point && workers_should_stop(path->context->workers, 0))
        *outcome = repeat_last(path, point);
    else if (!reach_point(path, point, outcome))
        return false;
    path->last = *outcome;
    return true;
}
