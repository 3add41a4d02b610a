/* sumopt_cross_validate */
#include <inttypes.h>

#include "api/task.h"
#include "base/random.h"
#include "model/metrics.h"

/* Shuffles the rows, groups them by class, and assigns them to the folds in turn. Rows of weight 0
 * get no fold. */
static sumopt_code assign_folds(struct task *task, int folds, int32_t *fold_of_row,
                                sumopt_error *error)
{
    const int64_t rows = task->data.rows;
    int32_t *order = POOL_NEW(&task->pool, int32_t, rows);
    int64_t *next = POOL_NEW(&task->pool, int64_t, task->classes + 2), count = 0;
    if (task->pool.failed)
        return out_of_memory(error);
    for (int64_t row = 0; row < rows; row++) {
        fold_of_row[row] = -1;
        if (task->data.weights && task->data.weights[row] == 0)
            continue;
        order[count++] = (int32_t)row;
        next[max64(0, task_class_of(task, row)) + 1]++;
    }
    if (folds > count)
        return FAIL(error, SUMOPT_ERROR_OPTION, "%d folds are too many for %" PRId64 " rows", folds,
                    count);
    for (int k = 0; k < task->classes; k++) {
        if (next[k + 1] < 2)
            return FAIL(error, SUMOPT_ERROR_DATA,
                        "one class has a single row, so some fold would train without that class");
        next[k + 1] += next[k];
    }
    uint64_t random = task->options.seed;
    shuffle(order, count, &random);
    for (int64_t i = 0; i < count; i++)
        fold_of_row[order[i]] = (int32_t)(next[max64(0, task_class_of(task, order[i]))]++ % folds);
    return SUMOPT_OK;
}

struct validation {
    struct task task;
    int count, folds;
    const sumopt_penalty *penalties;
    int32_t *fold_of_row;
    struct rows rows; /* as the caller gave them, which is what the models apply to */

    int fold;
    sumopt_model **models; /* these have one for each point, on that fold */
    sumopt_report *reports;
    sumopt_metrics *scores;
    atomic_bool lacks_memory;
};

static bool score_point(const struct validation *v, int point)
{
    const sumopt_data *data = &v->task.data;
    sumopt_meter *meter;
    if (sumopt_meter_create(v->models[point], &meter, NULL))
        return false;
    for (int64_t row = 0; row < data->rows; row++)
        if (v->fold_of_row[row] == v->fold)
            meter_add_row(meter, rows_get(&v->rows, row), data->labels[row],
                          given_weight(&v->task, row));
    v->scores[point] = sumopt_default_metrics();
    sumopt_meter_read(meter, &v->scores[point]);
    sumopt_meter_free(meter);
    return true;
}

static void score_points(void *context, int worker)
{
    struct validation *v = context;
    struct workers *workers = &v->task.workers;
    for (int point = worker; point < v->count && !workers_should_stop(workers, worker);
         point += workers->count)
        if (!score_point(v, point))
            atomic_store(&v->lacks_memory, true);
}

static sumopt_code score_fold(struct validation *v, sumopt_status *status, sumopt_error *error)
{
    struct task *task = &v->task;
    TRY(task_weigh(task, v->fold_of_row, v->fold, error));
    const sumopt_code code = task_fit(task, v->count, v->penalties, v->models, v->reports,
                                      v->fold * v->count * task_problems(task), error);
    if (!code)
        team_run(task->workers.team, score_points, v);
    for (int point = 0; point < v->count; point++) {
        const sumopt_status own = v->reports[point].status;
        *status = v->fold || point ? worse_status(*status, own) : own;
        sumopt_model_free(v->models[point]);
        v->models[point] = NULL;
    }
    return atomic_load(&v->lacks_memory) ? out_of_memory(error) : code;
}

static sumopt_code validate(struct validation *v, sumopt_metrics *results, sumopt_status *status,
                            sumopt_error *error)
{
    struct task *task = &v->task;
    const size_t size = results->size;
    v->models = pool_array(&task->pool, v->count, sizeof(void *));
    v->reports = POOL_NEW(&task->pool, sumopt_report, v->count);
    v->scores = POOL_NEW(&task->pool, sumopt_metrics, v->count);
    v->fold_of_row = POOL_NEW(&task->pool, int32_t, task->data.rows);
    if (task->pool.failed)
        return out_of_memory(error);
    TRY(data_rows(&task->data, &task->pool, &v->rows, error));
    TRY(assign_folds(task, v->folds, v->fold_of_row, error));

    const double none = (double)NAN;
    for (size_t at = 0; at < (size_t)v->count * (size_t)v->folds; at++)
        export_struct((char *)results + at * size, size,
                      &(sumopt_metrics){sizeof *results, 0, none, none, none, none, none});
    for (; v->fold < v->folds; v->fold++) {
        TRY(score_fold(v, status, error));
        /* A fold that was cut short says nothing about the penalties. */
        if (stop_is_raised(&task->stop)) {
            *status = stop_status(&task->stop);
            break;
        }
        for (int point = 0; point < v->count; point++)
            export_struct((char *)results + (size_t)(point * v->folds + v->fold) * size, size,
                          &v->scores[point]);
    }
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
    struct validation v = {.count = count, .folds = folds, .penalties = penalties};
    sumopt_code code = task_open(&v.task, data, options, error);
    if (!code)
        code = validate(&v, metrics, status, error);
    task_close(&v.task);
    return code;
}
