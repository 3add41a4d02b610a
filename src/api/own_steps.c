/* Proximal Newton steps on a user's own loss (Lee, Sun, Saunders 2014). The solvers minimize its
 * quadratic model plus the penalty, and a line search on the rows' scores says how far to go. */
#include "api/own_loss.h"
#include "driver/incumbent.h"
#include "driver/monitor.h"

/* Where the loss is nearly straight, damping keeps the minimum of a row's model within a reach.
 * That is FIRST_REACH at first, and grows by REACH_GROWTH after each full step, up to MAX_REACH
 * times the typical score: more would slow the solvers and no longer change the steps. */
static const double FIRST_REACH = 1e3, REACH_GROWTH = 4, MAX_REACH = 1e3;
/* Where it is flat, the model has LEAST_CURVATURE of the mean. */
static const double LEAST_CURVATURE = 1e-9;
/* Scores beyond RUNAWAY show an objective without a lower bound. */
static const double RUNAWAY = 1e50;

/* A step must gain ARMIJO of its promise, or is cut by a factor between these, down to SHORTEST. */
static const double ARMIJO = 1e-4, DEEPEST_CUT = 0.1, LEAST_CUT = 0.5, SHORTEST = 1e-12;
/* A loss that flattens makes Newton's steps too short. One that leaves STEEP of its slope is
 * extended, up to LONGEST. */
static const double STEEP = 0.1, LONGEST = 4;

/* A model is solved only as far as it will be right: the first to FIRST_GAP of the objective, and
 * the others to FORCING of the last one's error, or less as those fall faster. But TOL_MARGIN of
 * the tolerance is enough, which is divided by TIGHTENING after each failed proof. A void one gets
 * that much more room too. Rounding leaves no solver a relative gap below MIN_TOL. */
static const double FIRST_GAP = 0.1, FORCING = 0.25, TOL_MARGIN = 0.5, TIGHTENING = 8;
static const double MIN_TOL = 1e-14;
/* A run has stalled after MAX_IDLE_STEPS in a row that gain under IDLE_GAIN of the tolerance. */
enum { MAX_IDLE_STEPS = 5 };
static const double IDLE_GAIN = 1e-2;

/* One point of a path. */
struct run {
    struct own_loss *own;
    struct path *path;
    struct workers *workers;
    double penalty;     /* at the iterate */
    struct proof proof; /* of the iterate; its gap is NaN until there is one */

    /* Of the last step. */
    const double *table;
    int64_t bytes; /* that its solver held */
    double gain;
    double model_gap;   /* what its solver left */
    double model_error; /* about what the next step can gain, because the loss is not its model */
};

static double objective_of(const struct run *run)
{
    return run->own->means.loss + run->penalty;
}

/* What a tolerance is relative to, as in the incumbent. */
static double size_against(const struct problem *p, double initial_loss, double objective)
{
    return dmax(is_fully_penalized(p) ? 0 : NEGLIGIBLE_OBJECTIVE * initial_loss, fabs(objective));
}

/* ---- The model ---- */

static void find_means(struct own_loss *own)
{
    const struct problem *p = &own->task->problem;
    struct own_means means = {0};
    for (int64_t at = 0; at < p->n; at++) {
        const int64_t row = listed_row(p->active, at);
        const struct expansion *e = &own->at[row];
        const double share = row_share(p, row);
        means.loss += share * e->value;
        means.value += share * fabs(e->value);
        means.score += share * fabs(e->score);
        means.slope += share * fabs(e->slope);
        means.curvature += share * fabs(e->curvature);
    }
    own->means = means;
}

static void set_reach(struct own_loss *own, double reach)
{
    const struct problem *p = &own->task->problem;
    const struct own_means *means = &own->means;
    const double typical = means->score + means->slope / (means->curvature + TINY);
    const double damping = 1 / (dmin(reach, MAX_REACH * typical) + sqrt(TINY));
    const double curvature = means->curvature + damping * means->slope;
    own->expansions =
        (struct expansions){own->at, damping, curvature > 0 ? LEAST_CURVATURE * curvature : 1};
    double loss = 0, largest = 0;
    for (int64_t at = 0; at < p->n; at++) {
        const int64_t row = listed_row(p->active, at);
        const double h = model_curvature(&own->expansions, &own->at[row]);
        loss += row_share(p, row) * square(own->at[row].slope) / (2 * h);
        largest = dmax(largest, h);
    }
    own->expansions.constant = loss;
    own->model.smoothness = largest;
}

/* Makes the probes the iterate. */
static bool renew_model(struct own_loss *own, double reach)
{
    struct expansion *old = own->at;
    own->at = own->probes;
    own->probes = old;
    find_means(own);
    set_reach(own, reach);
    return own_check_curvatures(own);
}

static void find_scores(const struct run *run)
{
    const struct problem *p = &run->path->problem;
    const struct iterate *it = &run->path->iterate;
    pass_run(run->workers, p, &(struct pass){.w = it->w, .new_scores = run->own->numbers});
}

static bool begin(const struct run *run)
{
    struct own_loss *own = run->own;
    const struct problem *p = &run->path->problem;
    struct iterate *it = &run->path->iterate;
    if (it->holds == HOLDS_NOTHING && penalty_excludes_zero(&p->penalty)) {
        penalty_project(&p->penalty, it->w);
        it->holds = HOLDS_MODEL;
    }
    if (it->holds != HOLDS_NOTHING)
        find_scores(run);
    for (int64_t row = 0; row < p->rows->count; row++)
        own->probes[row].score = it->holds == HOLDS_NOTHING ? 0 : own->numbers[row];
    if (workers_failed(run->workers))
        return false;
    own_evaluate(own, p->active, p->n);
    if (!own_mean_loss(own, false, &(double){0}) || !renew_model(own, FIRST_REACH))
        return false;
    own->first_value = own->means.value;
    own->first_model = model_objective(own, 0);
    return own_check_derivatives(own, true);
}

/* ---- The line search, from own->vector to the iterate, whose scores are own->numbers ---- */

/* At the length t, the penalty has changed by at most  t slope + t^2 bend / 2.  That takes the L1
 * term by its chord, and so holds up to t = 1 if there is one. */
struct line {
    double slope, bend;
    double descent; /* the slope of the whole objective at 0 */
    double longest; /* move of a score */
};

/* The mean loss's slope along the line, where it has these expansions. */
static double loss_slope(const struct own_loss *own, const struct expansion *rows)
{
    const struct problem *p = &own->task->problem;
    double slope = 0;
    for (int64_t at = 0; at < p->n; at++) {
        const int64_t row = listed_row(p->active, at);
        slope += row_share(p, row) * rows[row].slope * (own->numbers[row] - own->at[row].score);
    }
    return slope;
}

static void add_bend(const void *context, struct range columns, double *totals)
{
    const struct run *run = context;
    const double *from = run->own->vector, *to = run->path->iterate.w;
    double bend = 0;
    for (int64_t j = columns.first; j < columns.end; j++)
        bend += penalty_l2(&run->path->problem.penalty, j) * square(to[j] - from[j]);
    totals[0] = bend;
}

static struct line begin_line(const struct run *run)
{
    const struct own_loss *own = run->own;
    const struct problem *p = &run->path->problem;
    struct line line = {.bend = over_columns(run->workers, p, add_bend, run).sum[0]};
    line.slope =
        problem_penalty(run->workers, p, run->path->iterate.w) - run->penalty - line.bend / 2;
    line.descent = line.slope + loss_slope(own, own->at);
    for (int64_t at = 0; at < p->n; at++) {
        const int64_t row = listed_row(p->active, at);
        line.longest = dmax(line.longest, fabs(own->numbers[row] - own->at[row].score));
    }
    return line;
}

/* Puts the probes at the length t, and finds the change of the objective. */
static bool try_length(struct own_loss *own, struct line line, double t, double *change)
{
    const struct problem *p = &own->task->problem;
    for (int64_t at = 0; at < p->n; at++) {
        const int64_t row = listed_row(p->active, at);
        own->probes[row].score = (1 - t) * own->at[row].score + t * own->numbers[row];
    }
    own_evaluate(own, p->active, p->n);
    if (!own_mean_loss(own, true, change))
        return false;
    *change += t * (line.slope + t * line.bend / 2) - own->means.loss;
    return true;
}

/* Follows a full step that made this change, and goes on to where the secant of the slopes is 0. */
static bool extend(struct own_loss *own, struct line line, double change, double *length)
{
    const double left = (loss_slope(own, own->probes) + line.slope + line.bend) / line.descent;
    if (!(line.descent < 0 && left > STEEP && left < 1))
        return true;
    const double t = dmin(LONGEST, 1 / (1 - left));
    double further;
    if (!try_length(own, line, t, &further))
        return false;
    *length = further < change ? t : 1;
    return further < change || try_length(own, line, 1, &further);
}

/* Leaves the probes at *length, unless that is 0. After a stop it takes one trial. */
static bool find_length(const struct run *run, struct line line, double *length)
{
    struct own_loss *own = run->own;
    const struct problem *p = &run->path->problem;
    const double rounding = sum_error(p) * (own->means.value + run->penalty);
    *length = 0;
    for (double t = 1, change; line.descent <= rounding && t > SHORTEST;) {
        if (!try_length(own, line, t, &change))
            return false;
        const bool stops = workers_should_stop(run->workers);
        if (change <= ARMIJO * t * line.descent + rounding) {
            const bool may_extend = t == 1 && !stops && !penalty_is_nonsmooth(&p->penalty);
            *length = t;
            return (!may_extend || extend(own, line, change, length)) &&
                   own_check_tangents(own, p->active, p->n);
        }
        if (stops)
            break;
        t *= clamp(t * line.descent / (2 * (t * line.descent - change)), DEEPEST_CUT, LEAST_CUT);
    }
    return true;
}

/* The gap between the model's slopes at the probes and the loss's. */
static double find_model_error(const struct own_loss *own)
{
    const struct problem *p = &own->task->problem;
    double error = 0;
    for (int64_t at = 0; at < p->n; at++) {
        const int64_t row = listed_row(p->active, at);
        const struct expansion *from = &own->at[row], *to = &own->probes[row];
        const double h = model_curvature(&own->expansions, from);
        const double miss = to->slope - from->slope - h * (to->score - from->score);
        error += row_share(p, row) * square(miss) / (h + dmax(h, to->curvature));
    }
    return error;
}

static void set_length(const struct run *run, double length)
{
    const struct problem *p = &run->path->problem;
    const double *from = run->own->vector;
    double *w = run->path->iterate.w;
    for (int64_t j = 0; j < p->width; j++) /* without a length, w may be NaN */
        w[j] = length > 0 ? penalty_clamp(&p->penalty, j, from[j] + length * (w[j] - from[j]))
                          : from[j];
}

/* Solves the model to within `gap`, and moves towards its minimum. */
static bool take_step(struct run *run, double gap)
{
    struct own_loss *own = run->own;
    struct path *path = run->path;
    const struct problem *p = &path->problem;
    const double before = objective_of(run);
    const double size = size_against(p, own->first_model, model_objective(own, run->penalty));
    struct outcome model;
    parallel_copy(run->workers, own->vector, path->iterate.w, p->width);
    if (!path_solve_changed(path, dmax(MIN_TOL, gap / (size + TINY)), &model, &run->table))
        return false;
    run->model_gap = !isnan(model.gap) ? model.gap : is_solved(model.status) ? gap : HUGE_VAL;
    run->bytes = model.bytes;
    find_scores(run);
    charge_epochs(path->context, clamp(epochs_left(path->context, p), 0, 1));

    const struct line line = begin_line(run);
    double length;
    if (workers_failed(run->workers) || !find_length(run, line, &length))
        return false;
    if (length != 1)
        set_length(run, length);
    run->gain = run->model_error = 0;
    if (length == 0)
        return true;
    run->proof.gap = (double)NAN;
    run->model_error = find_model_error(own) + dmax(0, 1 - length) * fabs(line.descent);
    run->penalty = problem_penalty(run->workers, p, path->iterate.w);
    const double moved = length * line.longest, reach = 1 / own->expansions.damping;
    if (!renew_model(own, length < 1 ? moved : REACH_GROWTH * dmax(moved, reach)))
        return false;
    run->gain = before - objective_of(run);
    return true;
}

/* ---- The loop ---- */

static double size_of(const struct run *run)
{
    return size_against(&run->path->problem, run->own->first_value, objective_of(run));
}

static bool prove(struct run *run, double expected)
{
    const double start = seconds_now();
    const bool ok = own_prove(run->own, run->path, run->table, expected, &run->proof);
    charge_seconds(run->path->context, 0, seconds_now() - start);
    return ok;
}

static sumopt_status status_of(const struct run *run, sumopt_status otherwise)
{
    struct proof proof = run->proof;
    proof.objective = size_of(run);
    return status_of_proof(proof, run->path->context->options->tol, otherwise);
}

/* *status is why it ends, unless the gap meets the tolerance. */
static bool take_steps(struct run *run, sumopt_status *status)
{
    const struct context *context = run->path->context;
    const sumopt_options *options = context->options;
    const bool has_proof = problem_has_proof(&run->path->problem);
    double last_error = dmin(size_of(run), model_objective(run->own, run->penalty));
    double useful = FIRST_GAP * last_error, margin = TOL_MARGIN, widening = 1;
    for (int steps = 1, idle = 0; !must_stop(context, &run->path->problem, status); steps++) {
        if (!take_step(run, dmax(useful, margin * options->tol * size_of(run))))
            return false;
        const double target = options->tol * size_of(run), left = run->model_gap + run->model_error;
        const bool is_near = left <= target && target > 0;
        const bool proves =
            has_proof && (is_near || (options->check_every && steps % options->check_every == 0));
        if (proves && !prove(run, dmax(widening * target, left)))
            return false;
        report_progress(context, objective_of(run), proves || !has_proof ? run->proof.gap : left,
                        proves);

        idle = run->gain > IDLE_GAIN * target + rounding_error(size_of(run)) ? 0 : idle + 1;
        const bool stalls = idle >= MAX_IDLE_STEPS && options->tol > 0;
        const bool runs_away = run->own->means.score > RUNAWAY;
        const bool is_estimated =
            is_near && (has_proof ? stalls && isinf(run->proof.gap) : run->gain <= target);
        *status = runs_away      ? SUMOPT_STATUS_DIVERGED
                  : is_estimated ? SUMOPT_STATUS_UNPROVED
                                 : SUMOPT_STATUS_STALLED;
        if (is_solved(status_of(run, *status)) || stalls || runs_away)
            break;
        margin /= is_near && has_proof ? TIGHTENING : 1;
        widening *= is_near && isinf(run->proof.gap) ? TIGHTENING : 1;
        useful = run->model_error * dmin(FORCING, run->model_error / (last_error + TINY));
        last_error = run->model_error;
    }
    return true;
}

static bool solve_point(struct own_loss *own, struct path *path, int point, struct outcome *outcome)
{
    struct run run = {own, path, path->context->workers, .proof.gap = (double)NAN};
    const struct problem *p = &path->problem;
    problem_set_strengths(&path->problem, path->penalties[point]);
    if (!point && !begin(&run))
        return false;
    run.penalty = problem_penalty(run.workers, p, path->iterate.w);
    if (point && workers_should_stop(run.workers)) /* nothing bounds such a loss without a pass */
        run.proof.gap = problem_has_proof(p) ? HUGE_VAL : run.proof.gap;

    sumopt_status status;
    if (!take_steps(&run, &status))
        return false;
    const double left = dmin(size_of(&run), run.model_gap + run.model_error + fabs(run.gain));
    if (isnan(run.proof.gap) && problem_has_proof(p) &&
        !prove(&run, left > 0 ? left : size_of(&run)))
        return false;
    status = status_of(&run, status);
    *outcome =
        (struct outcome){.status = status,
                         .objective = objective_of(&run),
                         .gap = status == SUMOPT_STATUS_UNPROVED ? (double)NAN : run.proof.gap,
                         .lower_bound = -HUGE_VAL,
                         .bytes = run.bytes};
    return own_check_derivatives(own, !is_solved(status));
}

bool task_solve(struct task *task, struct path *path, int point, struct outcome *outcome)
{
    return task->own ? solve_point(task->own, path, point, outcome)
                     : path_solve(path, point, outcome);
}
