/* sumopt_train and its kin: from solutions to models and reports. */
#include "api/options.h"
#include "api/report.h"
#include "api/side_by_side.h"
#include "driver/auto.h"
#include "driver/path.h"
#include "io/schema.h"
#include "problem/products.h"

static sumopt_model *new_model(const struct task *task)
{
    const struct matrix *matrix = task->problem.matrix;
    sumopt_model *model = model_new(task->options.loss, task->classes, task->data.features,
                                    matrix->features, matrix->rows.columns);
    if (!model)
        return NULL;
    model->constant = loss_parameter(&task->options, model->loss);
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

static void store_solution(struct task *task, const double *w, int which, sumopt_model *model)
{
    const struct problem *p = &task->problem;
    for (int64_t k = which; k < which + p->outputs; k++, w += p->width) {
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
    const int vectors = model_vectors(task->problem.loss, task->classes);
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
    sumopt_report *reports; /* `count` for each problem */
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

static sumopt_code fit_problem(struct task *task, int which, void *data, sumopt_error *error)
{
    const struct fitting *job = data;
    sumopt_report *reports = job->reports + (ptrdiff_t)which * job->count;
    struct counters counters = {0};
    const struct context context = {&task->workers, &task->options, &counters};
    if (which && starts_at_origin(task) && workers_should_stop(&task->workers, 0)) {
        for (int point = 0; point < job->count; point++) {
            const struct outcome outcome = outcome_at_origin(task, job->penalties[point]);
            reports[point] = report_of(&context, job->penalties[point], &outcome, 0);
        }
        return SUMOPT_OK;
    }

    double start = seconds_now();
    task_select_problem(task, which);
    struct path path;
    bool ok = path_open(&path, &context, &task->problem, job->penalties, job->count);
    if (ok && task->options.warm_start) {
        load_solution(task, task->options.warm_start, which, path.iterate.w);
        path.iterate.holds = HOLDS_MODEL;
    }
    for (int point = 0; ok && point < job->count; point++) {
        counters_next(&counters, job->first_problem + which * job->count + point);
        struct outcome outcome;
        if (!(ok = path_solve(&path, point, &outcome)))
            break;
        store_solution(task, path.iterate.w, which, job->models[point]);
        const double now = seconds_now();
        reports[point] = report_of(&context, job->penalties[point], &outcome, now - start);
        reports[point].is_paged = task->problem.rows->paging != NULL;
        reports[point].memory = outcome.bytes + pool_bytes(&task->pool);
        if (outcome.stall_column)
            reports[point].stall_feature =
                1 + listed_row(task->problem.matrix->features, outcome.stall_column - 1);
        start = now;
    }
    path_close(&path);
    if (!ok && task->options.memory)
        return FAIL(error, SUMOPT_ERROR_MEMORY,
                    "out of memory: method %s needs more than the budget allows or the system has",
                    method_name((int)counters.method));
    return ok ? SUMOPT_OK : out_of_memory(error);
}

/* Problems that ran side by side took less time than the sum of theirs. */
static void add_up_reports(const struct fitting *job, int problems, double seconds,
                           sumopt_report *reports)
{
    double sum = 0;
    for (int point = 0; point < job->count; point++) {
        reports[point] = job->reports[point];
        for (int which = 1; which < problems; which++)
            report_add(&reports[point], &job->reports[(ptrdiff_t)which * job->count + point]);
        sum += reports[point].solve_seconds;
    }
    for (int point = 0; sum > seconds && point < job->count; point++) {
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
    const int problems = task_problems(task);
    const double start = seconds_now();
    struct fitting job = {.count = count,
                          .first_problem = first_problem,
                          .penalties = penalties,
                          .models = models,
                          .reports =
                              POOL_NEW(&task->pool, sumopt_report, (int64_t)problems * count)};
    bool ok = job.reports;
    for (int point = 0; point < count; point++) {
        models[point] = ok ? new_model(task) : NULL;
        ok = models[point];
    }
    const sumopt_code code =
        ok ? run_independent(task, problems, fit_problem, &job, error) : out_of_memory(error);
    if (!code)
        add_up_reports(&job, problems, seconds_now() - start, reports);
    for (int point = 0; code && point < count; point++) {
        sumopt_model_free(models[point]);
        models[point] = NULL;
    }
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
    struct task task = {.target_count = fit == fit_targets ? count : 1};
    sumopt_report *reports = POOL_NEW(&pool, sumopt_report, count);
    sumopt_code code = reports ? task_open(&task, data, options, error) : out_of_memory(error);
    if (!code)
        code = task_weigh(&task, NULL, 0, error);
    if (!code)
        code = fit(&task, &(struct fitting){count, 0, penalties, models, reports}, error);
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
    return train(fit_targets, data, options, count, penalties, models, reports, error);
}
