/* task_fit: every class or label, at every penalty. */
#include "api/options.h"
#include "api/own_loss.h"
#include "api/report.h"
#include "api/side_by_side.h"
#include "api/solution.h"
#include "api/sparse.h"
#include "base/cluster.h"
#include "driver/monitor.h"
#include "driver/panel.h"
#include "driver/path.h"
#include "problem/gradient.h"

/* Problems run BATCH at a time, so that their reports take bounded memory. */
enum { BATCH = 1 << 14 };
/* Fewer classes are quick anyway, and each gets the solver that suits it. */
enum { MIN_PANELS = 2 };
/* A label whose proof fails in a panel runs once more, until its estimate is this much lower. */
static const double RETRY_FACTOR = 0.1;
/* A margin at which no classifier's loss is above 1e-27. */
static const double CERTAIN_MARGIN = 64;

struct fitting {
    int count, first_problem;
    const sumopt_penalty *penalties;
    sumopt_model **models;
    sumopt_report *reports;    /* `count` for each problem of the batch */
    int first, batch;          /* its first problem, and how many it has */
    double tol;                /* for the solvers */
    struct sparse_fit *sparse; /* or NULL */
};

static bool starts_at_origin(const struct task *task)
{
    return !task->options.warm_start && !task->data.score_offsets &&
           !penalty_excludes_zero(&task->problem.penalty);
}

/* After a stop, a class that has not begun keeps its zero weights. Every row then has the loss of a
 * score of 0, so even thousands of classes end at once. */
static struct outcome outcome_at_origin(const struct task *task, sumopt_penalty penalty)
{
    struct problem p = task->problem;
    problem_set_strengths(&p, penalty);
    const double loss = p.loss->value(&(struct term){&p.parameters, .target = 1}, &(double){0});
    return (struct outcome){.status = stop_status(task->workers.stop),
                            .objective = loss,
                            .gap = problem_has_proof(&p) ? loss : (double)NAN};
}

/* The intercept alone takes the objective as near to its optimum of 0 as need be. */
static struct outcome fit_constant(struct task *task, int which, sumopt_model *model)
{
    const struct problem *p = &task->problem;
    const double target = copysign(1, mean_target(&task->workers, p));
    double margin = CERTAIN_MARGIN;
    for (int64_t row = 0; task->data.score_offsets && row < task->data.rows; row++)
        margin = dmax(margin, CERTAIN_MARGIN - target * task->data.score_offsets[row]);
    model->intercepts[which] = target * cluster_survey(task->options.cluster, margin).most;
    const struct loss *plain = loss_find((int)task->options.loss); /* without the offsets */
    const struct term term = {&p->parameters, .target = 1};
    const double loss = plain->value(&term, &CERTAIN_MARGIN), tol = task->options.tol;
    return (struct outcome){
        .status = status_near_zero(loss, plain->value(&term, &(double){0}), tol,
                                   tol > 0 ? SUMOPT_STATUS_STALLED : SUMOPT_STATUS_MAX_EPOCHS),
        .objective = loss,
        .gap = loss};
}

/* Where a job is in its work on one problem. */
struct place {
    int index, point; /* the first within the batch */
    double start;     /* since when the time has gone to this point */
};

static bool store_point(struct task *task, const struct fitting *job, const struct context *context,
                        const struct problem *p, const double *w, struct outcome outcome,
                        struct place *at)
{
    const int which = job->first + at->index;
    double *pruned = job->sparse ? POOL_NEW(&task->pool, double, p->width) : NULL;
    if (pruned)
        sparse_prune(job->sparse, task, p, w, pruned, &outcome);
    store_solution(task, pruned ? pruned : w, which, job->models[at->point]);
    const bool ok = !job->sparse || (pruned && !workers_failed(&task->workers) &&
                                     sparse_add(job->sparse, task, which, at->point, pruned));
    if (pruned)
        pool_release(&task->pool, pruned);

    const double now = seconds_now();
    sumopt_report *report = &job->reports[(ptrdiff_t)at->index * job->count + at->point];
    *report = report_of(context, job->penalties[at->point], &outcome, now - at->start);
    report->is_paged = p->rows->paging != NULL;
    report->budget = p->matrix->budget.is_tight ? (int64_t)p->matrix->budget.limit : 0;
    report->memory = outcome.bytes + pool_bytes(&task->pool);
    if (outcome.stall_column)
        report->stall_feature = 1 + listed_row(p->matrix->features, outcome.stall_column - 1);
    at->start = now;
    return ok;
}

struct checkpoint {
    struct task *task;
    const struct fitting *job;
    const struct place *at;
    const struct iterate *iterate;
    double objective; /* of the last one */
};

/* Stands in for the progress callback, and so follows each step. */
static int keep_checkpoint(void *context, const sumopt_progress *progress)
{
    struct checkpoint *c = context;
    struct task *task = c->task;
    const sumopt_options *options = &task->options;
    sumopt_model *model = c->job->models[c->at->point];
    if (progress->objective < c->objective &&
        seconds_now() >=
            dmax(task->stop.start, task->last_checkpoint) + options->checkpoint_seconds) {
        c->objective = progress->objective;
        store_solution(task, c->iterate->w, c->job->first + c->at->index, model);
        options->checkpoint(options->context, model);
        task->last_checkpoint = seconds_now();
    }
    return options->progress && options->progress(options->context, progress);
}

/* A checkpoint keeps the start of the classes that have not begun. `w` is for scratch. */
static void copy_warm_start(struct task *task, sumopt_model *model, double *w)
{
    for (int which = 1; which < task_problems(task); which++) {
        load_solution(task, task->options.warm_start, which, w);
        store_solution(task, w, which, model);
    }
}

static int problem_number(const struct fitting *job, struct place at)
{
    return job->first_problem + (job->first + at.index) * job->count + at.point;
}

/* Solves the selected problem from that point to the last. `start` may be NULL. */
static sumopt_code follow_path(struct task *task, const struct fitting *job, struct place at,
                               const double *start, sumopt_error *error)
{
    struct counters counters = {0};
    sumopt_options options = task->options;
    options.tol = job->tol;
    const struct context context = {&task->workers, &options, &counters};
    const int first = at.point;
    struct path path;
    struct checkpoint checkpoint = {task, job, &at, &path.iterate};
    /* A sparse model has no weights until all its labels are solved. */
    if (options.cluster && options.checkpoint && !task_is_sparse(task)) {
        options.progress = keep_checkpoint;
        options.context = &checkpoint;
    }
    bool ok =
        path_open(&path, &context, &task->problem, job->penalties + first, job->count - first);
    if (ok && options.warm_start && options.checkpoint && job->first + at.index == 0)
        copy_warm_start(task, job->models[0], path.iterate.w);
    if (ok && (start || options.warm_start)) {
        if (start)
            copy_doubles(path.iterate.w, start, task->problem.width);
        else
            load_solution(task, options.warm_start, job->first + at.index, path.iterate.w);
        path.iterate.holds = HOLDS_MODEL;
    }
    for (; ok && at.point < job->count; at.point++) {
        counters_next(&counters, problem_number(job, at));
        struct outcome outcome;
        checkpoint.objective = HUGE_VAL;
        ok = task_solve(task, &path, at.point - first, &outcome) &&
             store_point(task, job, &context, &path.problem, path.iterate.w, outcome, &at);
    }
    path_close(&path);
    TRY(own_loss_fault(task, error));
    if (!ok && options.memory)
        return FAIL(error, SUMOPT_ERROR_MEMORY,
                    "out of memory: method %s needs more than the budget allows or the system has",
                    method_name((int)counters.method));
    return ok ? SUMOPT_OK : out_of_memory(error);
}

/* Selects a problem, and returns whether it needs a solver. If not, it is finished. */
static bool begin_problem(struct task *task, const struct fitting *job, int index)
{
    const int which = job->first + index;
    const bool is_late = which && starts_at_origin(task) && workers_should_stop(&task->workers);
    if (!is_late) {
        task_select_problem(task, which);
        if (!task_is_constant(task))
            return true;
    }
    const struct context context = {&task->workers, &task->options, &(struct counters){0}};
    for (int point = 0; point < job->count; point++) {
        const struct outcome outcome = is_late ? outcome_at_origin(task, job->penalties[point])
                                               : fit_constant(task, which, job->models[point]);
        job->reports[(ptrdiff_t)index * job->count + point] =
            report_of(&context, job->penalties[point], &outcome, 0);
    }
    return false;
}

static sumopt_code fit_problem(struct task *task, int index, void *job, sumopt_error *error)
{
    const struct place at = {.index = index, .start = seconds_now()};
    return begin_problem(task, job, index) ? follow_path(task, job, at, NULL, error) : SUMOPT_OK;
}

/* Stores the selected label if its lane has a proof. */
static bool store_lane(struct task *task, const struct fitting *job, struct panel *panel, int lane,
                       struct place *at, bool *is_proved)
{
    const struct proof proof = panel_prove(panel, lane, task->problem.targets, job->tol);
    const struct outcome outcome = {status_of_proof(proof, job->tol, SUMOPT_STATUS_STALLED),
                                    proof.objective, proof.gap, proof_lower_bound(proof)};
    if (workers_failed(&task->workers) || panel->statistics.pool.failed)
        return false;
    if (!(*is_proved = is_solved(outcome.status)))
        return true;
    const struct context context = {&task->workers, &task->options, &(struct counters){0}};
    counters_next(context.counters, problem_number(job, *at));
    counters_note_method(context.counters, SUMOPT_METHOD_SDCA, SUMOPT_REASON_CHEAPER);
    charge_epochs(&context, panel->epochs);
    charge_seconds(&context, seconds_now() - at->start, 0);
    report_progress(&context, outcome.objective, outcome.gap, true);
    return store_point(task, job, &context, &panel->problem, panel->w, outcome, at);
}

/* One point for the labels from `first` on. Those that the panel cannot prove leave it, and finish
 * their paths alone. */
static bool fit_lanes(struct task *task, const struct fitting *job, struct panel *panel, int first,
                      unsigned *lanes, struct place *at)
{
    panel_set_l2(panel, job->penalties[at->point].l2);
    for (unsigned open = *lanes, is_retry = false; open; is_retry = true) {
        const unsigned ready = panel_run(panel, open, job->tol * (is_retry ? RETRY_FACTOR : 1));
        for (int lane = 0; lane < PANEL; lane++) {
            const unsigned bit = 1U << lane;
            bool is_proved = false;
            if (!(open & bit))
                continue;
            at->index = first + lane;
            task_select_problem(task, job->first + at->index);
            if (ready & bit && !store_lane(task, job, panel, lane, at, &is_proved))
                return false;
            if (!is_proved && (is_retry || !(ready & bit))) {
                *lanes &= ~bit;
                if (follow_path(task, job, *at, panel_take(panel, lane), NULL))
                    return false;
                at->start = seconds_now();
            }
            open &= is_proved ? ~bit : *lanes;
        }
    }
    return true;
}

static sumopt_code fit_panel(struct task *task, int index, void *data, sumopt_error *error)
{
    const struct fitting *job = data;
    const int first = index * PANEL;
    struct place at = {.start = seconds_now()};
    struct panel panel = {0};
    unsigned lanes = 0;
    bool ok = true;
    for (int lane = 0; ok && lane < min64(PANEL, job->batch - first); lane++)
        if (begin_problem(task, job, first + lane) &&
            (ok =
                 lanes || panel_open(&panel, &task->workers, &task->problem, task->options.seed))) {
            panel_add(&panel, lane, &task->problem);
            lanes |= 1U << lane;
        }
    for (; ok && lanes && at.point < job->count; at.point++)
        ok = fit_lanes(task, job, &panel, first, &lanes, &at);
    panel_close(&panel);
    return ok ? SUMOPT_OK : out_of_memory(error);
}

static sumopt_code fit_problems(struct task *task, struct fitting *job, sumopt_report *reports,
                                sumopt_error *error)
{
    const int problems = task_problems(task);
    const bool has_panels =
        !task->options.cluster && problems >= max64(MIN_PANELS, task->workers.count) * PANEL &&
        panel_applies(&task->options, &task->problem, job->count, job->penalties);
    for (job->first = 0; job->first < problems; job->first += BATCH) {
        const int batch = job->batch = (int)min64(BATCH, problems - job->first);
        TRY(has_panels ? run_independent(task, (int)divide_up(batch, PANEL), fit_panel, job, error)
                       : run_independent(task, batch, fit_problem, job, error));
        for (int64_t at = 0; at < (int64_t)batch * job->count; at++)
            if (job->first == 0 && at < job->count)
                reports[at] = job->reports[at];
            else
                report_add(&reports[at % job->count], &job->reports[at]);
    }
    return !job->sparse || sparse_finish(job->sparse, task->problem.matrix, job->count, job->models)
               ? SUMOPT_OK
               : out_of_memory(error);
}

/* Problems that ran side by side took less time than the sum of theirs. */
static void limit_seconds(sumopt_report *reports, int count, double seconds)
{
    double sum = 0;
    for (int point = 0; point < count; point++)
        sum += reports[point].solve_seconds;
    for (int point = 0; sum > seconds && point < count; point++) {
        reports[point].solve_seconds *= seconds / sum;
        reports[point].epoch_seconds *= seconds / sum;
    }
}

sumopt_code task_fit(struct task *task, int count, const sumopt_penalty *penalties,
                     sumopt_model **models, sumopt_report *reports, int first_problem,
                     sumopt_error *error)
{
    TRY(check_warm_start(task, error));
    for (int point = 0; point < count; point++)
        TRY(options_check_penalty(&task->options, penalties[point], error));
    const int64_t problems = task_problems(task);
    if (problems * count > INT32_MAX)
        return FAIL(error, SUMOPT_ERROR_OPTION, "penalties times classes must be under 2^31");
    const double start = seconds_now();
    struct sparse_fit sparse = {0};
    struct fitting job = {
        .count = count,
        .first_problem = first_problem,
        .penalties = penalties,
        .models = models,
        .reports = POOL_NEW(&task->pool, sumopt_report, min64(BATCH, problems) * count),
        .sparse = task_is_sparse(task) ? &sparse : NULL,
    };
    bool ok = job.reports && (!job.sparse || sparse_open(&sparse, task, count, penalties));
    job.tol = job.sparse ? sparse.tol : task->options.tol;
    for (int point = 0; point < count; point++) {
        models[point] = ok ? new_model(task) : NULL;
        ok = models[point];
    }
    const sumopt_code code = ok ? fit_problems(task, &job, reports, error) : out_of_memory(error);
    if (!code)
        limit_seconds(reports, count, seconds_now() - start);
    for (int point = 0; code && point < count; point++) {
        sumopt_model_free(models[point]);
        models[point] = NULL;
    }
    sparse_close(&sparse);
    pool_release(&task->pool, job.reports);
    return code;
}
