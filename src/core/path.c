/* Along a path in l2 the solution moves smoothly. Where the points are close, auto leaps ahead to
 * solve at a few landmarks, and proves a blend of those for each point between them. A blend that
 * falls short, or reaches beyond the landmarks, is where SDCA starts. */
#include "core/path.h"

#include "core/blend.h"

static void set_penalty(struct path *path, sumopt_penalty penalty)
{
    path->problem->l1 = penalty.l1;
    path->problem->l2 = penalty.l2;
}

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

/* A blend's gap grows with about the eighth power of the landmarks' spacing in log l2, unless rows
 * that reach the flat part of a loss put kinks in the path. A leap costs as much as two points. */
static int count_leaps(const struct path *path)
{
    const sumopt_options *options = path->solver->options;
    /* A limit on the epochs is meant for each point, and a leap serves several. */
    if (options->method != SUMOPT_METHOD_AUTO || options->max_epochs ||
        path->problem->loss->has_flat_parts)
        return 0;
    const double spacing = 1.5 * pow(lesser(options->tol, 1e-3) / 1e-4, 1.0 / 8);
    const double leaps = ceil(fabs(log(last_l2(path) / path->penalties[0].l2)) / spacing);
    return 2 * leaps < path->count - 1 ? (int)leaps : 0;
}

void path_begin(struct path *path)
{
    const sumopt_method method = path->solver->options->method;
    set_penalty(path, path->penalties[0]);
    const struct problem *p = path->problem;
    const bool is_smooth = p->loss->hessian && !p->nonnegative && all_penalized(p);
    path->can_blend = path->count > 1 && p->outputs == 1 && is_smooth && is_monotone_in_l2(path) &&
                      (method == SUMOPT_METHOD_AUTO || method == SUMOPT_METHOD_SDCA);
    path->leaps_left = path->can_blend ? count_leaps(path) : 0;
    path->frontier = path->problem->l2;
}

/* Newton does better to go on from its own last step, with the Hessian that it has. */
static bool runs_newton(const struct path *path)
{
    return path->solver->number == SUMOPT_METHOD_NEWTON;
}

/* Solves from the solver's state, and keeps the solution as a landmark if there is use for one. */
static bool solve(struct path *path, sumopt_status *status)
{
    struct solver *s = path->solver;
    if (!path->can_blend || runs_newton(path))
        return solver_run(s, status);
    s->judge.witness = landmarks_make_room(&path->landmarks, &s->geometry, path->penalties[0].l2);
    if (!s->judge.witness || !solver_run(s, status))
        return false;
    s->judge.witness = NULL;
    if (s->engine.method) /* unless Newton was cheaper from the start */
        landmarks_add(&path->landmarks, &s->geometry);
    if (*status != SUMOPT_STATUS_CONVERGED || runs_newton(path))
        path->leaps_left = 0;
    return true;
}

static bool adopt_blend(struct path *path, struct standing *proof)
{
    struct solver *s = path->solver;
    struct blend blend = {.landmarks = &path->landmarks};
    if (!blend_fit(&blend, &s->geometry))
        return false;
    *proof = blend_prove(&blend, s);
    solver_adopt(s);
    return !crew_failed(s->crew);
}

/* Half of the tolerance is left for the blends' own error. */
static bool leap(struct path *path)
{
    struct solver *s = path->solver;
    const double rest = 1 - 1.0 / path->leaps_left--;
    path->frontier = last_l2(path) * pow(path->frontier / last_l2(path), rest);
    path->problem->l2 = path->frontier;
    s->is_subproblem = true;
    s->tol = s->options->tol / 2;
    struct standing proof;
    sumopt_status status;
    const bool ok = adopt_blend(path, &proof) && solve(path, &status);
    s->is_subproblem = false;
    s->tol = s->options->tol;
    s->ledger->leap_epochs = s->ledger->epochs;
    return ok;
}

static int landmarks_ahead(const struct path *path, int point)
{
    int ahead = 0;
    for (int k = 0; k < path->landmarks.count; k++)
        ahead += !is_behind(path, path->landmarks.l2[k], path->penalties[point].l2);
    return ahead;
}

/* A blend is best with as many landmarks ahead as behind. */
static bool wants_leap(const struct path *path, int point)
{
    const int count = path->landmarks.count;
    return path->leaps_left && count &&
           (count < LANDMARKS || landmarks_ahead(path, point) < LANDMARKS / 2);
}

bool path_solve(struct path *path, int point, sumopt_status *status)
{
    struct solver *s = path->solver;
    set_penalty(path, path->penalties[point]);
    if (point && crew_should_halt(s->crew, 0)) {
        *status = solver_pass_over(s, path->penalties[point - 1]);
        return true;
    }
    while (wants_leap(path, point))
        if (!leap(path))
            return false;
    set_penalty(path, path->penalties[point]);

    /* Beyond the landmarks, a blend is only a start, and Newton has a better one. */
    if (landmarks_ahead(path, point) || (path->landmarks.count && !runs_newton(path))) {
        struct standing proof;
        if (!adopt_blend(path, &proof))
            return false;
        *status = SUMOPT_STATUS_CONVERGED;
        if (solver_accept(s, &proof))
            return true;
        if (runs_newton(path))
            path->landmarks.count = 0;
    }
    return solve(path, status);
}
