/* sumopt_train and its kin: from solutions to models and reports. */
#include "api/options.h"
#include "api/ranks.h"
#include "api/report.h"
#include "api/side_by_side.h"
#include "api/sparse.h"
#include "distributed/distributed.h"
#include "driver/auto.h"
#include "driver/path.h"
#include "io/schema.h"
#include "problem/gradient.h"
#include "problem/products.h"

/* Problems run in batches of so many, so that their reports take bounded memory. */
enum { BATCH = 1 << 14 };
/* A margin at which no classifier's loss is above 1e-27. */
static const double CERTAIN_MARGIN = 64;

static sumopt_model *new_model(const struct task *task)
{
    const struct matrix *matrix = task->problem.matrix;
    const sumopt_loss loss = task->options.loss;
    sumopt_model *model =
        task_is_sparse(task)
            ? model_new_sparse(loss, task->classes, task->positives, task->data.features)
            : model_new(loss, task->classes, task->data.features, matrix->features,
                        matrix->rows.columns);
    if (!model)
        return NULL;
    model->constant = loss_parameter(&task->options, model->loss);
    model->needs_offsets = task->data.score_offsets;
    copy_doubles(model->labels, task->labels, task->classes);
    if (task->data.schema && !(model->schema = schema_copy(task->data.schema))) {
        sumopt_model_free(model);
        return NULL;
    }
    return model;
}

/* What centring adds to the intercept. */
static double centre_score(const struct matrix *matrix, const double *w)
{
    double score = 0;
    for (int64_t column = 0; matrix->centre && column < matrix->rows.columns; column++)
        score += matrix->centre[column] * w[column];
    return score;
}

struct storing {
    const struct matrix *matrix;
    const sumopt_model *model;
    const double *w;
    double *coef;
};

static void store_columns(const void *context, struct range columns, double *totals)
{
    const struct storing *job = context;
    for (int64_t column = columns.first; column < columns.end; column++) /* -0 is 0 */
        job->coef[model_column(job->model, job->matrix->features, column)] = job->w[column] + 0.0;
}

/* A sparse model gets its weights later. */
static void store_solution(struct task *task, const double *w, int which, sumopt_model *model)
{
    const struct problem *p = &task->problem;
    for (int64_t k = which; k < which + p->outputs; k++, w += p->width) {
        if (!model->starts)
            parallel_for(&task->workers, p->rows->columns, 1, store_columns,
                         &(struct storing){p->matrix, model, w, model->coef + k * model->columns});
        model->intercepts[k] =
            p->has_intercept ? w[p->width - 1] - centre_score(p->matrix, w) + target_shift(task)
                             : 0;
    }
}

static void load_solution(const struct task *task, const sumopt_model *model, int which, double *w)
{
    const struct problem *p = &task->problem;
    for (int k = which; k < which + p->outputs; k++, w += p->width) {
        for (int64_t column = 0; column < p->rows->columns; column++) {
            sumopt_model_coef(model, k, listed_row(p->matrix->features, column), 1, &w[column]);
            w[column] = penalty_clamp(&p->penalty, column, w[column]);
        }
        if (p->has_intercept)
            w[p->width - 1] =
                model->intercepts[k] - target_shift(task) + centre_score(p->matrix, w);
    }
}

static sumopt_code check_warm_start(const struct task *task, sumopt_error *error)
{
    const sumopt_model *model = task->options.warm_start;
    const int vectors = model_vectors(task->problem.loss, task->classes, task->positives);
    if (model && (model->classes != task->classes || model->vectors != vectors))
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "the warm start has %d classes and %d weight vectors, but this problem has %d "
                    "and %d",
                    model->classes, model->vectors, task->classes, vectors);
    return SUMOPT_OK;
}

struct fitting {
    int count, first_problem;
    const sumopt_penalty *penalties;
    sumopt_model **models;
    sumopt_report *reports;    /* `count` for each problem of the batch */
    int first;                 /* the batch's first problem */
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

/* No relative gap exists at an optimum of 0. As for an exact fit, an objective that is negligible
 * beside the initial loss ends the solve, and is its own gap. */
static struct outcome fit_constant(struct task *task, const struct fitting *job, int which)
{
    const struct problem *p = &task->problem;
    const double target = copysign(1, mean_target(&task->workers, p));
    double margin = CERTAIN_MARGIN;
    for (int64_t row = 0; task->data.score_offsets && row < task->data.rows; row++)
        margin = dmax(margin, CERTAIN_MARGIN - target * task->data.score_offsets[row]);
    margin = cluster_survey(task->options.cluster, margin).most;
    for (int point = 0; point < job->count; point++)
        job->models[point]->intercepts[which] = target * margin;
    const double loss = loss_find((int)task->options.loss)
                            ->value(&(struct term){&p->parameters, .target = 1}, &CERTAIN_MARGIN);
    return (struct outcome){.status = SUMOPT_STATUS_CONVERGED, .objective = loss, .gap = loss};
}

static bool store_point(struct task *task, const struct fitting *job, const struct path *path,
                        int which, int point, struct outcome *outcome)
{
    const struct problem *p = &path->problem;
    if (!job->sparse) {
        store_solution(task, path->iterate.w, which, job->models[point]);
        return true;
    }
    double *pruned = POOL_NEW(&task->pool, double, p->width);
    if (!pruned)
        return false;
    sparse_prune(job->sparse, task, p, path->iterate.w, pruned, outcome);
    store_solution(task, pruned, which, job->models[point]);
    const bool ok = sparse_add(job->sparse, which, point, pruned, p->rows->columns);
    pool_release(&task->pool, pruned);
    return ok && !workers_failed(&task->workers);
}

struct checkpoint {
    struct task *task;
    int which;
    sumopt_model *model;
};

/* A sparse model has no weights until all its labels are solved. */
static void keep_checkpoint(void *context, const double *w)
{
    const struct checkpoint *at = context;
    struct task *task = at->task;
    const sumopt_options *options = &task->options;
    if (!options->checkpoint || task_is_sparse(task) ||
        seconds_now() < dmax(task->stop.start, task->last_checkpoint) + options->checkpoint_seconds)
        return;
    store_solution(task, w, at->which, at->model);
    workers_release_caller(&task->workers, true);
    options->checkpoint(options->context, at->model);
    workers_release_caller(&task->workers, false);
    task->last_checkpoint = seconds_now();
}

static bool solve_point(struct task *task, const struct fitting *job, struct path *path, int which,
                        int point, struct outcome *outcome)
{
    if (!task->workers.cluster)
        return path_solve(path, point, outcome);
    struct checkpoint checkpoint = {task, which, job->models[point]};
    problem_set_strengths(&path->problem, job->penalties[point]);
    return distributed_solve(path->context, &path->problem, &path->iterate,
                             (struct keeper){keep_checkpoint, &checkpoint}, outcome);
}

static sumopt_code fit_problem(struct task *task, int index, void *data, sumopt_error *error)
{
    const struct fitting *job = data;
    const int which = job->first + index;
    sumopt_report *reports = job->reports + (ptrdiff_t)index * job->count;
    struct counters counters = {0};
    sumopt_options options = task->options;
    options.tol = job->sparse ? job->sparse->tol : options.tol;
    const struct context context = {&task->workers, &options, &counters};
    if (which && starts_at_origin(task) && workers_should_stop(&task->workers, 0)) {
        for (int point = 0; point < job->count; point++) {
            const struct outcome outcome = outcome_at_origin(task, job->penalties[point]);
            reports[point] = report_of(&context, job->penalties[point], &outcome, 0);
        }
        return SUMOPT_OK;
    }

    double start = seconds_now();
    task_select_problem(task, which);
    if (task_is_constant(task)) {
        const struct outcome outcome = fit_constant(task, job, which);
        for (int point = 0; point < job->count; point++)
            reports[point] = report_of(&context, job->penalties[point], &outcome, 0);
        return SUMOPT_OK;
    }
    struct path path;
    bool ok = path_open(&path, &context, &task->problem, job->penalties, job->count);
    if (ok && task->options.warm_start) {
        /* A checkpoint keeps the start of the classes that have not begun. */
        for (int later = 1; !which && task->options.checkpoint && later < task_problems(task); later++) {
            load_solution(task, task->options.warm_start, later, path.iterate.w);
            store_solution(task, path.iterate.w, later, job->models[0]);
        }
        load_solution(task, task->options.warm_start, which, path.iterate.w);
        path.iterate.holds = HOLDS_MODEL;
    }
    for (int point = 0; ok && point < job->count; point++) {
        counters_next(&counters, job->first_problem + which * job->count + point);
        struct outcome outcome;
        if (!(ok = solve_point(task, job, &path, which, point, &outcome) &&
                   store_point(task, job, &path, which, point, &outcome)))
            break;
        const double now = seconds_now();
        reports[point] = report_of(&context, job->penalties[point], &outcome, now - start);
        if (outcome.stall_column)
            reports[point].stall_feature =
                1 + listed_row(task->problem.matrix->features, outcome.stall_column - 1);
        start = now;
    }
    path_close(&path);
    return ok ? SUMOPT_OK : out_of_memory(error);
}

static sumopt_code fit_problems(struct task *task, struct fitting *job, sumopt_report *reports,
                                sumopt_error *error)
{
    const int problems = task_problems(task);
    for (job->first = 0; job->first < problems; job->first += BATCH) {
        const int batch = (int)min64(BATCH, problems - job->first);
        TRY(run_independent(task, batch, fit_problem, job, error));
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

/* Those that fill `count` models and reports. Without `penalties`, the options give them. */
typedef sumopt_code fitter(struct task *task, struct fitting *job, sumopt_error *error);

static sumopt_code fit_points(struct task *task, struct fitting *job, sumopt_error *error)
{
    const sumopt_penalty own = resolved_penalty(&task->options, task->total_weight);
    return task_fit(task, job->count, job->penalties ? job->penalties : &own, job->models,
                    job->reports, 0, error);
}

static sumopt_code fit_target(struct task *task, int which, void *data, sumopt_error *error)
{
    const struct fitting *job = data;
    const sumopt_penalty own = resolved_penalty(&task->options, task->total_weight);
    task->target = which;
    return task_fit(task, 1, job->penalties ? job->penalties + which : &own, job->models + which,
                    job->reports + which, which, error);
}

/* Whether the solver would work from products of the rows or columns, if all targets shared them.
 */
static bool shares_products(struct task *task, const struct fitting *job)
{
    struct problem p = task->problem;
    p.solves = job->count;
    p.statistics = &(struct statistics){0};
    problem_set_strengths(&p, job->penalties
                                  ? *job->penalties
                                  : resolved_penalty(&task->options, task->total_weight));
    statistics_init(&task->workers, &p);
    p.statistics->smoothness = p.loss->smoothness;
    const struct context context = {&task->workers, &task->options};
    return p.loss->is_quadratic && !working_set_pays(&context, &p) &&
           method_traits(auto_first(&context, &p, SUMOPT_METHOD_AUTO)).needs_squared_loss;
}

static sumopt_code fit_targets(struct task *task, struct fitting *job, sumopt_error *error)
{
    if (task->problem.loss->classifies || task->options.warm_start)
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "several targets need a regression loss, and take no warm start");
    if (!shares_products(task, job))
        return run_independent(task, job->count, fit_target, job, error);
    struct products products = {.targets = task->real_targets, .target_count = job->count};
    task->problem.products = &products;
    task->problem.solves = job->count;
    sumopt_code code = SUMOPT_OK;
    for (int which = 0; !code && which < job->count; which++)
        code = fit_target(task, which, job, error);
    task->problem.products = NULL;
    pool_clear(&products.pool);
    return code;
}

static sumopt_code train(fitter *fit, const sumopt_data *data, const sumopt_options *options,
                         int count, const sumopt_penalty *penalties, sumopt_model **models,
                         sumopt_report *results, sumopt_error *error)
{
    if (!models)
        return FAIL(error, SUMOPT_ERROR_OPTION, "the model argument is NULL");
    for (int point = 0; point < count; point++)
        models[point] = NULL;
    const double start = seconds_now();
    struct pool pool = {0};
    sumopt_error own;
    error = error ? error : &own; /* the other ranks need the message */
    struct task task = {.target_count = fit == fit_targets ? count : 1};
    sumopt_report *reports = POOL_NEW(&pool, sumopt_report, count);
    sumopt_code code = reports ? task_open(&task, data, options, error) : out_of_memory(error);
    if (!code)
        code = task_weigh(&task, NULL, 0, error);
    if (!code)
        code =
            fit(&task, &(struct fitting){count, 0, penalties, models, .reports = reports}, error);
    code = ranks_conclude(options, code, error);
    for (int point = 0; code && point < count; point++) {
        sumopt_model_free(models[point]);
        models[point] = NULL;
    }
    if (!code)
        report_cpu_times(reports, &task.workers, &task.options);
    task_close(&task);

    if (!code && results) {
        /* The first point bears the set-up. */
        double others = 0;
        for (int point = 1; point < count; point++)
            others += reports[point].solve_seconds;
        reports[0].solve_seconds = dmax(reports[0].solve_seconds, seconds_now() - start - others);
        const size_t size = results->size;
        for (int point = 0; point < count; point++)
            export_struct((char *)results + (size_t)point * size, size, &reports[point]);
    }
    pool_clear(&pool);
    return code;
}

sumopt_code sumopt_train(const sumopt_data *data, const sumopt_options *options,
                         sumopt_model **model, sumopt_report *report, sumopt_error *error)
{
    return train(fit_points, data, options, 1, NULL, model, report, error);
}

sumopt_code sumopt_path(const sumopt_data *data, const sumopt_options *options, int count,
                        const sumopt_penalty *penalties, sumopt_model **models,
                        sumopt_report *reports, sumopt_error *error)
{
    if (count < 1 || !penalties)
        return FAIL(error, SUMOPT_ERROR_OPTION, "a path needs at least one penalty");
    return train(fit_points, data, options, count, penalties, models, reports, error);
}

sumopt_code sumopt_train_targets(const sumopt_data *data, const sumopt_options *options, int count,
                                 const sumopt_penalty *penalties, sumopt_model **models,
                                 sumopt_report *reports, sumopt_error *error)
{
    if (count < 1)
        return FAIL(error, SUMOPT_ERROR_OPTION, "there must be at least one target");
    TRY(ranks_refuse(options, "sumopt_train_targets", error));
    return train(fit_targets, data, options, count, penalties, models, reports, error);
}
