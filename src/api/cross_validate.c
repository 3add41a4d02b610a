/* sumopt_cross_validate */
#include "api/cross_validate.h"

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

static sumopt_use use_of(const struct folds *folds, int fold, int64_t row)
{
    if (folds->uses)
        return (sumopt_use)folds->uses[fold * folds->rows.count + row];
    return folds->fold_of_row[row] == fold ? SUMOPT_USE_TEST : SUMOPT_USE_TRAIN;
}

static sumopt_code weigh_folds(struct folds *folds, const struct task *task, sumopt_error *error)
{
    double total = 0;
    for (int fold = 0; fold < folds->count; fold++) {
        double weights[SUMOPT_USE_NONE + 1] = {0};
        for (int64_t row = 0; row < task->data.rows; row++) {
            const sumopt_use use = use_of(folds, fold, row);
            if (use > SUMOPT_USE_NONE)
                return FAIL(error, SUMOPT_ERROR_OPTION, "there is no use number %d", (int)use);
            weights[use] += given_weight(task, row);
        }
        if (weights[SUMOPT_USE_TRAIN] == 0 || weights[SUMOPT_USE_TEST] == 0)
            return FAIL(error, SUMOPT_ERROR_OPTION,
                        "fold %d (from 0) needs rows of positive weight to train on and to test",
                        fold);
        total += folds->weights[fold] = task->data.weights ? weights[SUMOPT_USE_TEST] : 1;
    }
    for (int fold = 0; fold < folds->count; fold++)
        folds->weights[fold] /= total;
    return SUMOPT_OK;
}

sumopt_code folds_open(struct folds *folds, struct task *task, int count, const uint8_t *uses,
                       sumopt_error *error)
{
    *folds =
        (struct folds){count, uses, uses ? NULL : POOL_NEW(&task->pool, int32_t, task->data.rows),
                       POOL_NEW(&task->pool, double, count)};
    if (task->pool.failed)
        return out_of_memory(error);
    TRY(data_rows(&task->data, &task->pool, &folds->rows, error));
    if (!uses)
        TRY(assign_folds(task, count, folds->fold_of_row, error));
    return weigh_folds(folds, task, error);
}

struct validation {
    const struct folds *folds;
    int count;
    const sumopt_penalty *penalties;
    struct trial *trials;
};

struct fold {
    const struct validation *validation;
    struct task *task;
    int index;
    uint8_t *uses;
    sumopt_model **models; /* one for each point */
    atomic_bool lacks_memory;
};

static struct trial *trial_of(const struct fold *fold, int point)
{
    const struct validation *v = fold->validation;
    return &v->trials[(ptrdiff_t)point * v->folds->count + fold->index];
}

static bool score_point(const struct fold *fold, int point)
{
    const sumopt_data *data = &fold->task->data;
    sumopt_meter *meter;
    if (sumopt_meter_create(fold->models[point], &meter, NULL))
        return false;
    for (int64_t row = 0; row < data->rows; row++)
        if (fold->uses[row] == SUMOPT_USE_TEST)
            meter_add_row(meter, &fold->validation->folds->rows, data, row);
    sumopt_meter_read(meter, &trial_of(fold, point)->metrics);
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
    for (int64_t row = 0; row < task->data.rows; row++)
        fold->uses[row] = (uint8_t)use_of(v->folds, fold->index, row);
    TRY(task_weigh(task, fold->uses, error));
    TRY(task_fit(task, v->count, v->penalties, fold->models, reports, (int)first_problem, error));
    team_run(task->workers.team, score_points, fold);
    for (int point = 0; point < v->count; point++) {
        struct trial *trial = trial_of(fold, point);
        trial->status = reports[point].status;
        trial->objective = reports[point].objective;
        /* A fold that was cut short says nothing about the penalties. */
        if (stop_is_raised(task->workers.stop))
            trial->metrics = no_metrics();
        sumopt_model_free(fold->models[point]);
    }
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
                        .uses = POOL_NEW(&pool, uint8_t, task->data.rows),
                        .models = pool_array(&pool, v->count, sizeof(void *))};
    sumopt_report *reports = POOL_NEW(&pool, sumopt_report, v->count);
    const sumopt_code code =
        pool.failed ? out_of_memory(error) : train_and_score(&fold, reports, error);
    pool_clear(&pool);
    return code;
}

sumopt_code folds_try(const struct folds *folds, struct task *task, int count,
                      const sumopt_penalty *penalties, struct trial *trials, sumopt_error *error)
{
    if ((double)count * folds->count * task_problems(task) > INT32_MAX)
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "penalties times folds times classes must be under 2^31");
    for (int at = 0; at < count * folds->count; at++)
        trials[at] = (struct trial){no_metrics()};
    struct validation v = {folds, count, penalties, trials};
    /* Whichever are more run side by side: the folds, or the classes within each. */
    if (folds->count > task_problems(task))
        return run_independent(task, folds->count, run_fold, &v, error);
    for (int index = 0; index < folds->count; index++)
        TRY(run_fold(task, index, &v, error));
    return SUMOPT_OK;
}

sumopt_status trials_status(struct task *task, const struct trial *trials, int64_t count)
{
    if (stop_is_raised(&task->stop))
        return stop_status(&task->stop);
    sumopt_status status = trials->status;
    for (int64_t at = 0; at < count; at++)
        status = worse_status(status, trials[at].status);
    return status;
}

static sumopt_code validate(struct task *task, int count, const sumopt_penalty *penalties,
                            int fold_count, sumopt_metrics *results, sumopt_status *status,
                            sumopt_error *error)
{
    struct folds folds;
    const int total = count * fold_count;
    struct trial *trials = POOL_NEW(&task->pool, struct trial, total);
    if (!trials)
        return out_of_memory(error);
    TRY(folds_open(&folds, task, fold_count, NULL, error));
    TRY(folds_try(&folds, task, count, penalties, trials, error));
    const size_t size = results->size;
    for (int at = 0; at < total; at++)
        export_struct((char *)results + (size_t)at * size, size, &trials[at].metrics);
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
    struct task task = {0};
    sumopt_code code = task_open(&task, data, options, error);
    if (!code)
        code = validate(&task, count, penalties, folds, metrics, status, error);
    task_close(&task);
    return code;
}
