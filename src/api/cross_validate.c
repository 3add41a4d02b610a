/* sumopt_cross_validate */
#include <inttypes.h>

#include "api/ranks.h"
#include "api/side_by_side.h"
#include "base/random.h"
#include "model/metrics.h"

/* Multi-label rows are grouped by their rarest label, which is the first that a fold would lack. */
static int stratum_of(const struct task *task, int64_t row)
{
    if (!task->positives)
        return (int)max64(0, task_class_of(task, row));
    const struct range own = labels_of_row(&task->data, row);
    int rarest = task->classes, least = INT32_MAX;
    for (int64_t at = own.first; at < own.end; at++) {
        const int k = find_label(task->labels, task->classes, task->data.labels[at]);
        const int count = rows_get(task->positives, k).count;
        if (count < least || (count == least && k < rarest)) {
            least = count;
            rarest = k;
        }
    }
    return rarest;
}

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
        next[stratum_of(task, row) + 1]++;
    }
    if (folds > count)
        return FAIL(error, SUMOPT_ERROR_OPTION, "%d folds are too many for %" PRId64 " rows", folds,
                    count);
    for (int k = 0; k < task->classes; k++) {
        if (next[k + 1] < 2 && !task_is_sparse(task))
            return FAIL(error, SUMOPT_ERROR_DATA,
                        "one class has a single row, so some fold would train without that class");
        next[k + 1] += next[k];
    }
    uint64_t random = task->options.seed;
    shuffle(order, count, &random);
    for (int64_t i = 0; i < count; i++)
        fold_of_row[order[i]] = (int32_t)(next[stratum_of(task, order[i])]++ % folds);
    return SUMOPT_OK;
}

struct validation {
    int count, folds;
    const sumopt_penalty *penalties;
    int32_t *fold_of_row;
    struct rows rows; /* as the caller gave them, which is what the models apply to */

    sumopt_metrics *scores;  /* by point, then by fold */
    sumopt_status *statuses; /* of each fold */
    bool *is_finished;
};

struct fold {
    const struct validation *validation;
    struct task *task;
    int index;
    sumopt_model **models; /* one for each point */
    atomic_bool lacks_memory;
};

static bool score_point(const struct fold *fold, int point)
{
    const struct validation *v = fold->validation;
    const sumopt_data *data = &fold->task->data;
    sumopt_meter *meter;
    if (sumopt_meter_create(fold->models[point], &meter, NULL))
        return false;
    for (int64_t row = 0; row < data->rows; row++)
        if (v->fold_of_row[row] == fold->index)
            meter_add_row(meter, &v->rows, data, row);
    sumopt_metrics *score = &v->scores[(ptrdiff_t)point * v->folds + fold->index];
    *score = sumopt_default_metrics();
    sumopt_meter_read(meter, score);
    sumopt_meter_free(meter);
    return true;
}

static void score_points(void *context, int worker)
{
    struct fold *fold = context;
    struct workers *workers = &fold->task->workers;
    for (int point = worker;
         point < fold->validation->count && !workers_should_stop(workers, worker);
         point += workers->count)
        if (!score_point(fold, point))
            atomic_store(&fold->lacks_memory, true);
}

static sumopt_code train_and_score(struct fold *fold, sumopt_report *reports, sumopt_error *error)
{
    const struct validation *v = fold->validation;
    struct task *task = fold->task;
    const int64_t first_problem = (int64_t)fold->index * v->count * task_problems(task);
    TRY(task_weigh(task, v->fold_of_row, fold->index, error));
    TRY(task_fit(task, v->count, v->penalties, fold->models, reports, (int)first_problem, error));
    team_run(task->workers.team, score_points, fold);
    v->statuses[fold->index] = reports->status;
    for (int point = 0; point < v->count; point++) {
        v->statuses[fold->index] = worse_status(v->statuses[fold->index], reports[point].status);
        sumopt_model_free(fold->models[point]);
    }
    /* A fold that was cut short says nothing about the penalties. */
    v->is_finished[fold->index] = !stop_is_raised(task->workers.stop);
    return atomic_load(&fold->lacks_memory) ? out_of_memory(error) : SUMOPT_OK;
}

static sumopt_code run_fold(struct task *task, int index, void *context, sumopt_error *error)
{
    const struct validation *v = context;
    if (stop_is_raised(task->workers.stop))
        return SUMOPT_OK;
    struct pool pool = {0};
    struct fold fold = {.validation = v,
                        .task = task,
                        .index = index,
                        .models = pool_array(&pool, v->count, sizeof(void *))};
    sumopt_report *reports = POOL_NEW(&pool, sumopt_report, v->count);
    const sumopt_code code =
        pool.failed ? out_of_memory(error) : train_and_score(&fold, reports, error);
    pool_clear(&pool);
    return code;
}

static sumopt_code run_folds(struct task *task, struct validation *v, sumopt_error *error)
{
    /* Whichever are more run side by side: the folds, or the classes within each. */
    if (v->folds > task_problems(task))
        return run_independent(task, v->folds, run_fold, v, error);
    for (int index = 0; index < v->folds; index++)
        TRY(run_fold(task, index, v, error));
    return SUMOPT_OK;
}

static sumopt_code validate(struct task *task, struct validation *v, sumopt_metrics *results,
                            sumopt_status *status, sumopt_error *error)
{
    if ((int64_t)v->count * v->folds * task_problems(task) > INT32_MAX)
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "penalties times folds times classes must be under 2^31");
    v->scores = POOL_NEW(&task->pool, sumopt_metrics, (int64_t)v->count * v->folds);
    v->statuses = POOL_NEW(&task->pool, sumopt_status, v->folds);
    v->is_finished = POOL_NEW(&task->pool, bool, v->folds);
    v->fold_of_row = POOL_NEW(&task->pool, int32_t, task->data.rows);
    if (task->pool.failed)
        return out_of_memory(error);
    TRY(data_rows(&task->data, &task->pool, &v->rows, error));
    TRY(assign_folds(task, v->folds, v->fold_of_row, error));
    TRY(run_folds(task, v, error));

    const sumopt_metrics unscored = no_metrics();
    const size_t size = results->size;
    for (int at = 0; at < v->count * v->folds; at++)
        export_struct((char *)results + (size_t)at * size, size,
                      v->is_finished[at % v->folds] ? &v->scores[at] : &unscored);
    *status = v->statuses[0];
    for (int index = 0; index < v->folds; index++) {
        if (!v->is_finished[index]) {
            *status = stop_status(&task->stop);
            break;
        }
        *status = worse_status(*status, v->statuses[index]);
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
    TRY(ranks_refuse(options, "sumopt_cross_validate", error));
    struct task task = {0};
    sumopt_code code = task_open(&task, data, options, error);
    if (!code)
        code = validate(&task, &v, metrics, status, error);
    task_close(&task);
    return code;
}
