/* sumopt_cross_validate */
#include "api/cross_validate.h"

#include "api/held_out.h"
#include "api/ranks.h"
#include "api/side_by_side.h"
#include "model/metrics.h"

sumopt_code validation_open(struct validation *v, struct task *task, const sumopt_search *search,
                            sumopt_error *error)
{
    *v = (struct validation){.search = search};
    TRY(folds_open(&v->folds, task, search, error));
    return condense_folds(task, &v->folds, &v->condensed, error);
}

struct attempt {
    const struct validation *validation;
    int length; /* of each path */
    const sumopt_penalty *penalties;
    struct trial *trials;
};

/* One path on one fold. */
struct job {
    int fold, first; /* the latter is its first point */
    int32_t *counts; /* of each row */
    double *labels;  /* room for those of the classes */
    sumopt_penalty *penalties;
    sumopt_model **models;
    sumopt_report *reports;
    sumopt_metrics *metrics;
};

/* Under a loss with an output for each class, the intercept of a class that the fold lacks would
 * have to be minus infinity. So the fold's models leave such classes out. */
static sumopt_code fit_present_classes(struct task *task, int count, const struct job *job,
                                       int first_problem, sumopt_error *error)
{
    struct problem *p = &task->problem;
    const struct problem whole = *p;
    const int classes = task->classes;
    double *labels = task->labels;
    int present = 0;
    if (p->loss->has_output_per_class && !task->options.warm_start) {
        for (int64_t at = 0; at < p->n; at++)
            job->labels[task_class_of(task, listed_row(p->active, at))] = 1;
        for (int k = 0; k < classes; k++)
            if (job->labels[k] != 0)
                job->labels[present++] = labels[k];
    }
    if (present > 1) {
        task->labels = job->labels;
        p->parameters.outputs = task->classes = present;
        problem_set_matrix(p, p->matrix);
    }
    const sumopt_code code =
        task_fit(task, count, job->penalties, job->models, job->reports, first_problem, error);
    *p = whole;
    task->classes = classes;
    task->labels = labels;
    return code;
}

static sumopt_code train_and_score(struct task *task, const struct attempt *a,
                                   const struct job *job, int index, sumopt_error *error)
{
    const struct validation *v = a->validation;
    const int first_problem = index * a->length * task_problems(task);
    folds_count(&v->folds, job->fold, SUMOPT_USE_TRAIN, job->counts);
    TRY(task_weigh(task, job->counts, error));
    const double divisor = v->search->summed ? task->total_weight : 1;
    for (int point = 0; point < a->length; point++) {
        const sumopt_penalty given = a->penalties[job->first + point];
        job->penalties[point] = (sumopt_penalty){given.l1 / divisor, given.l2 / divisor};
    }
    TRY(v->condensed ? condensed_fit(task, &v->condensed[job->fold], a->length, job->penalties,
                                     job->models, job->reports, first_problem, error)
                     : fit_present_classes(task, a->length, job, first_problem, error));
    folds_count(&v->folds, job->fold, SUMOPT_USE_TEST, job->counts);
    const struct held_out rows = {&v->folds.rows, job->counts,
                                  v->search->metric == SUMOPT_METRIC_AUC};
    return held_out_measure(task, &rows, a->length, job->models, job->metrics)
               ? SUMOPT_OK
               : out_of_memory(error);
}

static sumopt_code run_job(struct task *task, int index, void *context, sumopt_error *error)
{
    const struct attempt *a = context;
    const sumopt_search *search = a->validation->search;
    if (stop_is_raised(task->workers.stop))
        return SUMOPT_OK;
    const int path = index / search->folds;
    struct pool pool = {0};
    const struct job job = {.fold = index % search->folds,
                            .first = path * a->length,
                            .counts = POOL_NEW(&pool, int32_t, task->data.rows),
                            .labels = POOL_NEW(&pool, double, task->classes),
                            .penalties = POOL_NEW(&pool, sumopt_penalty, a->length),
                            .models = pool_array(&pool, a->length, sizeof(void *)),
                            .reports = POOL_NEW(&pool, sumopt_report, a->length),
                            .metrics = POOL_NEW(&pool, sumopt_metrics, a->length)};
    task->target = search->target_per_path ? path : 0;
    const sumopt_code code =
        pool.failed ? out_of_memory(error) : train_and_score(task, a, &job, index, error);
    for (int point = 0; !pool.failed && point < a->length; point++) {
        const int at = (job.first + point) * search->folds + job.fold;
        a->trials[at].report = job.reports[point];
        /* A fold that was cut short says nothing about the penalties. */
        if (!stop_is_raised(task->workers.stop))
            a->trials[at].metrics = job.metrics[point];
        if (search->models)
            search->models[at] = job.models[point];
        else
            sumopt_model_free(job.models[point]);
    }
    pool_clear(&pool);
    return code;
}

sumopt_code validation_try(const struct validation *v, struct task *task, int count,
                           const sumopt_penalty *penalties, struct trial *trials,
                           sumopt_error *error)
{
    const int folds = v->folds.count, paths = (int)max64(1, v->search->paths);
    if ((double)count * folds * task_problems(task) > INT32_MAX)
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "penalties times folds times classes must be under 2^31");
    for (int at = 0; at < count * folds; at++)
        trials[at] = (struct trial){no_metrics(), sumopt_default_report()};
    struct attempt attempt = {v, count / paths, penalties, trials};
    /* Whichever are more run side by side: the jobs, or the classes within each. */
    if (paths * folds > task_problems(task))
        return run_independent(task, paths * folds, run_job, &attempt, error);
    for (int index = 0; index < paths * folds; index++)
        TRY(run_job(task, index, &attempt, error));
    return SUMOPT_OK;
}

void trials_export(const struct trial *trials, int64_t count, const sumopt_search *search)
{
    const size_t report_size = search->reports ? search->reports->size : 0;
    const size_t metrics_size = search->metrics ? search->metrics->size : 0;
    for (size_t at = 0; at < (size_t)count; at++) {
        if (search->reports)
            export_struct((char *)search->reports + at * report_size, report_size,
                          &trials[at].report);
        if (search->metrics)
            export_struct((char *)search->metrics + at * metrics_size, metrics_size,
                          &trials[at].metrics);
    }
}

sumopt_status trials_status(struct task *task, const struct trial *trials, int64_t count)
{
    if (stop_is_raised(&task->stop))
        return stop_status(&task->stop);
    sumopt_status status = trials->report.status;
    for (int64_t at = 0; at < count; at++)
        status = worse_status(status, trials[at].report.status);
    return status;
}

static sumopt_code validate(struct task *task, const sumopt_search *search, sumopt_status *status,
                            sumopt_error *error)
{
    struct validation v;
    const int total = search->points * search->folds;
    struct trial *trials = POOL_NEW(&task->pool, struct trial, total);
    if (!trials)
        return out_of_memory(error);
    TRY(validation_open(&v, task, search, error));
    TRY(validation_try(&v, task, search->points, search->penalties, trials, error));
    trials_export(trials, total, search);
    *status = trials_status(task, trials, total);
    return SUMOPT_OK;
}

sumopt_code sumopt_cross_validate(const sumopt_data *data, const sumopt_options *options, int count,
                                  const sumopt_penalty *penalties, int folds,
                                  sumopt_metrics *metrics, sumopt_status *status,
                                  sumopt_error *error)
{
    if (count < 1 || folds < 2 || count > INT32_MAX / folds || !penalties || !metrics || !status)
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "cross-validation needs at least one penalty, two folds and room for results");
    TRY(ranks_refuse(options, "sumopt_cross_validate", error));
    const sumopt_search search = {.metric = SUMOPT_METRIC_AUC,
                                  .points = count,
                                  .penalties = penalties,
                                  .folds = folds,
                                  .metrics = metrics};
    struct task task = {0};
    sumopt_code code = task_open(&task, data, options, error);
    if (!code)
        code = validate(&task, &search, status, error);
    task_close(&task);
    return code;
}
