/* sumopt_train, sumopt_path and sumopt_train_targets. */
#include "api/ranks.h"
#include "api/report.h"
#include "api/side_by_side.h"
#include "driver/auto.h"
#include "driver/path.h"
#include "problem/products.h"

/* For `count` models and reports. Without `penalties`, the options give them. */
struct request {
    int count;
    const sumopt_penalty *penalties;
    sumopt_model **models;
    sumopt_report *reports;
};

typedef sumopt_code fitter(struct task *task, struct request *job, sumopt_error *error);

static sumopt_code fit_points(struct task *task, struct request *job, sumopt_error *error)
{
    if (!job->penalties && task->options.l1_ratio > 0)
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "l1-ratio is for a grid of penalties: give l1 and l2");
    const sumopt_penalty own = task_penalty(task);
    return task_fit(task, job->count, job->penalties ? job->penalties : &own, job->models,
                    job->reports, 0, error);
}

static sumopt_code fit_target(struct task *task, int which, void *data, sumopt_error *error)
{
    const struct request *job = data;
    task->target = which;
    const sumopt_penalty penalty = job->penalties ? job->penalties[which] : task_penalty(task);
    return task_fit(task, 1, &penalty, job->models + which, job->reports + which, which, error);
}

/* Whether the solver would work from products of the rows or columns, if all targets shared them.
 */
static bool shares_products(struct task *task, const struct request *job)
{
    struct problem p = task->problem;
    p.solves = job->count;
    p.statistics = &(struct statistics){0};
    problem_set_strengths(&p, job->penalties ? *job->penalties : task_penalty(task));
    statistics_init(&task->workers, &p);
    p.statistics->smoothness = p.loss->smoothness;
    const struct context context = {&task->workers, &task->options};
    return p.loss->is_quadratic && !working_set.pays(&context, &p) &&
           method_traits(auto_first(&context, &p, SUMOPT_METHOD_AUTO)).needs_squared_loss;
}

static sumopt_code fit_targets(struct task *task, struct request *job, sumopt_error *error)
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
    struct task task = {.target_count = fit == fit_targets ? count : 1,
                        .takes_own_loss = fit == fit_points};
    sumopt_report *reports = POOL_NEW(&pool, sumopt_report, count);
    sumopt_code code = reports ? task_open(&task, data, options, error) : out_of_memory(error);
    if (!code)
        code = task_weigh(&task, NULL, error);
    if (!code)
        code = fit(&task, &(struct request){count, penalties, models, reports}, error);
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
