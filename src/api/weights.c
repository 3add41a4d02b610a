/* The weights of the rows. */
#include "api/task.h"
#include "base/cluster.h"

/* `factors` arrives holding each class's total weight. */
static sumopt_code find_class_factors(const struct task *task, double *factors, sumopt_error *error)
{
    const sumopt_options *options = &task->options;
    double total = 0;
    for (int k = 0; k < task->classes; k++)
        total += factors[k];
    for (int k = 0; k < task->classes; k++)
        factors[k] =
            options->balance_classes && factors[k] > 0 ? total / (task->classes * factors[k]) : 1;
    for (int i = 0; i < options->class_weight_count; i++) {
        const double label = options->class_weight_labels[i], weight = options->class_weights[i];
        const int k = find_label(task->labels, task->classes, label);
        if (k < 0)
            return FAIL(error, SUMOPT_ERROR_OPTION,
                        "there is a class weight for label %g, but no row has that label", label);
        if (!(weight >= 0 && isfinite(weight)))
            return FAIL(error, SUMOPT_ERROR_OPTION,
                        "a class weight must be finite and at least 0, not %g", weight);
        factors[k] *= weight;
    }
    return SUMOPT_OK;
}

static sumopt_code apply_class_weights(struct task *task, sumopt_error *error)
{
    double *factors = POOL_NEW(&task->pool, double, task->classes);
    if (!factors)
        return out_of_memory(error);
    for (int64_t row = 0; row < task->data.rows; row++)
        if (task->weights[row] > 0)
            factors[task_class_of(task, row)] += task->weights[row];
    cluster_sum(task->options.cluster, factors, task->classes);
    TRY(find_class_factors(task, factors, error));
    int weighed_classes = 0;
    for (int k = 0; k < task->classes; k++)
        weighed_classes += factors[k] > 0;
    if (weighed_classes == 1)
        return FAIL(error, SUMOPT_ERROR_DATA, "the class weights leave only one class");
    for (int64_t row = 0; row < task->data.rows; row++)
        if (task->weights[row] > 0)
            task->weights[row] *= factors[task_class_of(task, row)];
    pool_release(&task->pool, factors);
    return SUMOPT_OK;
}

struct weighing {
    const struct task *task;
    const int32_t *counts;
    int64_t *starts; /* of each worker's active rows in the list */
};

static void multiply_weights(const void *context, struct range rows, double *totals)
{
    const struct weighing *job = context;
    for (int64_t row = rows.first; row < rows.end; row++)
        job->task->weights[row] =
            (job->counts ? job->counts[row] : 1) * given_weight(job->task, row);
}

static void add_weights(void *context, int worker)
{
    const struct task *task = ((const struct weighing *)context)->task;
    const struct range mine = range_part(task->data.rows, worker, task->workers.count);
    double total = 0, active = 0;
    for (int64_t row = mine.first; row < mine.end; row++) {
        total += task->weights[row];
        active += task->weights[row] > 0;
    }
    task->workers.each[worker].totals[0] = total;
    task->workers.each[worker].totals[1] = active;
}

static void normalize_weights(void *context, int worker)
{
    const struct weighing *job = context;
    const struct task *task = job->task;
    const struct range mine = range_part(task->data.rows, worker, task->workers.count);
    for (int64_t row = mine.first, to = job->starts[worker]; row < mine.end; row++) {
        if (task->weights[row] > 0)
            task->active[to++] = (int32_t)row;
        task->weights[row] = task->weights[row] / task->total_weight * (double)task->problem.n;
    }
}

static sumopt_code weigh_rows(struct task *task, const int32_t *counts, sumopt_error *error)
{
    struct problem *p = &task->problem;
    const int64_t rows = task->data.rows;
    if (!task->weights) {
        task->weights = shared_doubles(&task->workers, &task->pool, rows);
        task->active = POOL_NEW(&task->pool, int32_t, rows);
        if (task->pool.failed)
            return out_of_memory(error);
    }
    int64_t starts[SUMOPT_MAX_THREADS];
    struct weighing job = {task, counts, starts};
    parallel_for(&task->workers, rows, 1, multiply_weights, &job);
    if (task->options.balance_classes || task->options.class_weight_count)
        TRY(apply_class_weights(task, error));

    task->total_weight = 0;
    p->n = 0;
    team_run(task->workers.team, add_weights, &job);
    for (int worker = 0; worker < task->workers.count; worker++) {
        starts[worker] = p->n;
        task->total_weight += task->workers.each[worker].totals[0];
        p->n += (int64_t)task->workers.each[worker].totals[1];
    }
    task->total_weight = cluster_total(task->options.cluster, task->total_weight);
    p->rows_elsewhere = (int64_t)cluster_total(task->options.cluster, (double)p->n) - p->n;
    if (!problem_total_rows(p))
        return FAIL(error, SUMOPT_ERROR_DATA, "all weights are zero: no row is left to train on");
    team_run(task->workers.team, normalize_weights, &job);
    p->weights = task->weights;
    p->active = p->n < rows ? task->active : NULL;
    return SUMOPT_OK;
}

sumopt_code task_weigh(struct task *task, const int32_t *counts, sumopt_error *error)
{
    const sumopt_options *options = &task->options;
    task->problem.n = task->data.rows;
    task->total_weight = (double)task->data.rows;
    if (counts || options->cluster || task->data.weights || options->balance_classes ||
        options->class_weight_count)
        TRY(weigh_rows(task, counts, error));
    if (options->scale || options->penalty_factors)
        TRY(task_find_penalty_factors(task, error));
    return SUMOPT_OK;
}
