/* Choosing a penalty: grids and cross-validation. */
#include <inttypes.h>

#include "base/random.h"
#include "core/meter.h"
#include "core/task.h"

/* ---- Grids ---- */

/* The least l1 at which all weights are 0: the largest gradient at the best intercept-only model.
 */
static sumopt_code find_strongest_l1(struct task *task, double *strongest, sumopt_error *error)
{
    struct problem *p = &task->problem;
    sumopt_options options = sumopt_default_options();
    p->l1 = 1e100;
    p->l2 = 0;
    *strongest = 0;
    for (int part = 0; part < task_parts(task); part++) {
        struct ledger ledger = {0};
        struct solver s = {p, &task->design, &task->crew, &options, &ledger, .tol = 1e-12};
        sumopt_status status;
        options.max_epochs = 200;
        task_select_part(task, part);
        const bool ok = solver_init(&s) && solver_run(&s, &status);
        if (ok)
            full_gradient(&s.geometry, s.w, s.mean, NULL);
        for (int64_t j = 0; ok && j < problem_size(p); j++) {
            const double factor = problem_l1(p, j % p->width) / p->l1;
            if (factor > 0)
                *strongest = greater(*strongest, problem_pull(p, s.mean[j]) / factor);
        }
        solver_free(&s);
        if (!ok || crew_failed(&task->crew))
            return out_of_memory(error);
    }
    return SUMOPT_OK;
}

/* The mean squared norm of a row, in the units that the penalty sees. */
static double typical_norm(struct task *task)
{
    struct geometry geometry;
    geometry_init(&geometry, &task->problem, &task->crew, &task->pool);
    return task->options.standardize ? (double)task->problem.rows->columns : geometry.mean_norm;
}

static sumopt_code fill_grid(struct task *task, int count, double ratio, sumopt_penalty *penalties,
                             sumopt_error *error)
{
    task->crew.interrupt = NULL; /* a grid takes a few passes, and half of one is of no use */
    task->crew.deadline = HUGE_VAL;
    TRY(task_weigh(task, NULL, 0, error));
    const sumopt_penalty given = resolved_penalty(&task->options, task->total_weight);
    const bool varies_l1 = given.l1 > 0;
    double strongest;
    if (varies_l1) {
        TRY(find_strongest_l1(task, &strongest, error));
        strongest *= 1.001; /* clear of the point where a weight is undecided */
        ratio = ratio > 0 ? ratio : task->problem.n > task->problem.rows->columns ? 1e-3 : 1e-2;
    } else {
        /* From a hundred times stronger than C = 1 is for unit rows, or than the default is, to a
         * hundred times weaker. */
        const double norm = greater(1e-100, typical_norm(task));
        strongest = 100 * norm / task->total_weight;
        ratio = ratio > 0 ? ratio : 1e-4 / clamp(norm / 100, 1, 1e4);
    }
    for (int point = 0; point < count; point++) {
        const double value = greater(1e-100, strongest) * pow(ratio, point / greater(1, count - 1));
        penalties[point] =
            varies_l1 ? (sumopt_penalty){value, given.l2} : (sumopt_penalty){0, value};
    }
    return SUMOPT_OK;
}

sumopt_code sumopt_penalty_grid(const sumopt_data *data, const sumopt_options *options, int count,
                                double ratio, sumopt_penalty *penalties, sumopt_error *error)
{
    if (count < 1 || !penalties || !(ratio >= 0 && ratio <= 1))
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "a grid needs at least one point and a ratio between 0 and 1");
    struct task task = {0};
    sumopt_code code = task_open(&task, data, options, error);
    if (!code)
        code = fill_grid(&task, count, ratio, penalties, error);
    task_close(&task);
    return code;
}

/* ---- Cross-validation ---- */

/* Shuffles the rows, groups them by class, and deals them round the folds. Rows of weight 0 get
 * no fold. */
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
                          data->weights ? data->weights[row] : 1);
    v->scores[point] = sumopt_default_metrics();
    sumopt_meter_read(meter, &v->scores[point]);
    sumopt_meter_free(meter);
    return true;
}

static void score_points(void *context, int worker)
{
    struct validation *v = context;
    struct crew *crew = &v->task.crew;
    for (int point = worker; point < v->count && !crew_should_halt(crew, worker);
         point += crew->size)
        if (!score_point(v, point))
            atomic_store(&v->lacks_memory, true);
}

static sumopt_code score_fold(struct validation *v, sumopt_status *status, sumopt_error *error)
{
    struct task *task = &v->task;
    TRY(task_weigh(task, v->fold_of_row, v->fold, error));
    const sumopt_code code = task_fit(task, v->count, v->penalties, v->models, v->reports,
                                      v->fold * v->count * task_parts(task), error);
    if (!code)
        team_run(task->crew.team, score_points, v);
    for (int point = 0; point < v->count; point++) {
        *status = worse_status(*status, v->reports[point].status);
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
        if (atomic_load(&task->crew.halt)) {
            *status = (sumopt_status)atomic_load(&task->crew.halt);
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
    *status = SUMOPT_STATUS_CONVERGED;
    sumopt_code code = task_open(&v.task, data, options, error);
    if (!code)
        code = validate(&v, metrics, status, error);
    task_close(&v.task);
    return code;
}
