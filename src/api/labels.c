/* From labels to classes and targets. */
#include <inttypes.h>
#include <stdlib.h>

#include "api/ranks.h"

/* More different labels than this, if some are not whole numbers, are measurements. Taken for
 * classes, they would train for hours and mean nothing. */
enum { MAX_FRACTIONAL_CLASSES = 20 };
/* Over MANY_CLASSES against the rest are mostly rare ones, with few weights that matter. They get a
 * sparse model where a dense one would have over MAX_DENSE_WEIGHTS, which take 256 MB. */
enum { MANY_CLASSES = 100, MAX_DENSE_WEIGHTS = 1 << 25 };

static const char *fault_of_label(const struct loss *loss, double label, double weight)
{
    if (!isfinite(label))
        return "the label is NaN or infinite";
    if (weight == 0)
        return NULL;
    if (!is_label_of(loss, label))
        return loss->needs_positive_targets ? "this loss needs a label above 0"
                                            : "this loss needs a label of at least 0";
    return fabs(label) > 1e140 ? "the label is too large to square" : NULL;
}

const char *fault_of_row(const sumopt_data *data, const struct loss *loss, int targets, int64_t row)
{
    const double weight = data->weights ? data->weights[row] : 1;
    if (!(weight >= 0 && weight < 1e290))
        return "the weight must be finite and at least 0";
    if (data->score_offsets && !(fabs(data->score_offsets[row]) < 1e140))
        return "the offset must be finite";
    const char *fault = NULL;
    const struct range own = labels_of_row(data, row);
    for (int64_t k = 0; k < targets; k++)
        for (int64_t at = own.first; !fault && at < own.end; at++)
            fault = fault_of_label(loss, data->labels[k * data->rows + at], weight);
    return fault;
}

/* The intercept of such a target would have to be minus infinity. */
static bool has_target_of_zeros(const struct task *task)
{
    const int64_t rows = task->data.rows;
    for (int64_t k = 0; k < task->target_count; k++) {
        int64_t row = 0;
        while (row < rows && task->data.labels[k * rows + row] * given_weight(task, row) == 0)
            row++;
        if (!ranks_any(&task->workers, row < rows))
            return true;
    }
    return false;
}

/* The distinct labels that each worker finds, increasing. One too many marks an overflow. */
struct label_set {
    int count;
    int64_t first_fault;
    double labels[SUMOPT_MAX_CLASSES + 1];
};

static void add_label(struct label_set *set, double label)
{
    if (set->count > SUMOPT_MAX_CLASSES || find_label(set->labels, set->count, label) >= 0)
        return;
    int at = set->count++;
    for (; at && set->labels[at - 1] > label; at--)
        set->labels[at] = set->labels[at - 1];
    set->labels[at] = label + 0.0; /* -0 is 0 */
}

struct labelling {
    struct task *task;
    struct label_set *sets;
};

static void scan_labels(void *context, int worker)
{
    const struct labelling *job = context;
    const struct task *task = job->task;
    struct label_set *set = &job->sets[worker];
    const struct range mine = range_part(task->data.rows, worker, task->workers.count);
    const bool classifies = task->problem.loss->classifies && !task->data.label_offsets;
    set->first_fault = -1;
    for (int64_t row = mine.first; row < mine.end && set->first_fault < 0; row++)
        if (fault_of_row(&task->data, task->problem.loss, task->target_count, row))
            set->first_fault = row;
        else if (classifies && given_weight(task, row) > 0)
            add_label(set, task->data.labels[row]);
}

static int by_value(const void *left, const void *right)
{
    const double a = *(const double *)left, b = *(const double *)right;
    return (a > b) - (a < b);
}

static int64_t count_labels(const sumopt_data *data)
{
    return labels_of_row(data, data->rows - 1).end - labels_of_row(data, 0).first;
}

/* For any number of labels. One too many marks an overflow. */
static bool sort_labels(struct task *task)
{
    const sumopt_data *data = &task->data;
    double *all = POOL_NEW(&task->pool, double, count_labels(data));
    if (!all)
        return false;
    int64_t count = 0, distinct = 0;
    for (int64_t row = 0; row < data->rows; row++) {
        const struct range own = labels_of_row(data, row);
        for (int64_t at = own.first; at < own.end && given_weight(task, row) > 0; at++)
            all[count++] = data->labels[at] + 0.0;
    }
    qsort(all, (size_t)count, sizeof *all, by_value);
    for (int64_t at = 0; at < count && distinct <= SUMOPT_MAX_LABELS; at++)
        if (!distinct || all[at] != all[distinct - 1])
            all[distinct++] = all[at];
    task->classes = (int)distinct;
    if ((task->labels = POOL_NEW(&task->pool, double, distinct)))
        copy_doubles(task->labels, all, distinct);
    pool_release(&task->pool, all);
    return task->labels;
}

/* Transposes the rows' labels, so that selecting one does not read the others. */
static bool list_positives(struct task *task)
{
    static const double ONE = 1;
    const sumopt_data *data = &task->data;
    struct pool scratch = {0};
    struct rows *positives = POOL_NEW(&task->pool, struct rows, 1);
    int32_t *classes = POOL_NEW(&scratch, int32_t, count_labels(data));
    int64_t *ends = POOL_NEW(&scratch, int64_t, data->rows + 1);
    for (int64_t row = 0, count = 0; !scratch.failed && row < data->rows; ends[++row] = count) {
        const struct range own = labels_of_row(data, row);
        for (int64_t at = own.first; at < own.end && given_weight(task, row) > 0; at++)
            classes[count++] = find_label(task->labels, task->classes, data->labels[at]);
    }
    const struct rows by_row = {.layout = SPARSE_CONSTANT,
                                .count = data->rows,
                                .columns = task->classes,
                                .values = &ONE,
                                .indices = classes,
                                .offsets = ends};
    const bool ok = positives && !scratch.failed &&
                    matrix_transpose(&task->workers, &(struct matrix){.rows = by_row}, false,
                                     positives, &task->pool);
    task->positives = positives;
    pool_clear(&scratch);
    return ok;
}

static sumopt_code check_multilabel(const struct task *task, sumopt_error *error)
{
    const struct loss *loss = task->problem.loss;
    if (!loss->classifies || loss->has_output_per_class)
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "loss %s takes one label for each row: for multi-label data use loss logistic, "
                    "hinge or squared-hinge",
                    loss->name);
    if (task->options.balance_classes || task->options.class_weight_count)
        return FAIL(
            error, SUMOPT_ERROR_OPTION,
            "class weights need one class for each row: weigh the rows of multi-label data");
    return check_label_offsets(&task->data, error);
}

static sumopt_code check_class_count(const struct task *task, sumopt_error *error)
{
    const int classes = task->classes, limit = model_max_classes(task->problem.loss);
    const bool is_multilabel = task->data.label_offsets;
    if (is_multilabel && !classes)
        return FAIL(error, SUMOPT_ERROR_DATA, "no row has a label");
    if (!is_multilabel && classes == 1)
        return FAIL(error, SUMOPT_ERROR_DATA,
                    "the data has only one class: every row has the same label, and a classifier "
                    "needs two");
    bool has_fractions = false;
    for (int k = 0; k < classes; k++)
        has_fractions |= task->labels[k] != floor(task->labels[k]);
    if (has_fractions && classes > MAX_FRACTIONAL_CLASSES)
        return FAIL(error, SUMOPT_ERROR_DATA,
                    "the labels take %d different values, too many for classes that are not whole "
                    "numbers: for regression use loss squared",
                    classes);
    if (classes > limit)
        return FAIL(error, SUMOPT_ERROR_DATA,
                    "the labels take over %d different values, too many for classes under loss %s: "
                    "%sfor regression use loss squared",
                    limit, task->problem.loss->name,
                    limit < SUMOPT_MAX_LABELS ? "loss logistic takes more, and " : "");
    const int64_t rows = (int64_t)cluster_total(task->options.cluster, (double)task->data.rows);
    /* Amounts such as prices are whole numbers too, but they seldom repeat, and leave gaps. */
    if (!is_multilabel && classes > SUMOPT_MAX_CLASSES && classes > rows / 2 &&
        task->labels[classes - 1] - task->labels[0] >= 2.0 * classes)
        return FAIL(error, SUMOPT_ERROR_DATA,
                    "the labels take %d scattered values in %" PRId64 " rows, too many for "
                    "classes: for regression use loss squared, or number the classes in sequence",
                    classes, rows);
    return SUMOPT_OK;
}

sumopt_code task_find_classes(struct task *task, sumopt_error *error)
{
    const bool is_multilabel = task->data.label_offsets;
    if (is_multilabel)
        TRY(check_multilabel(task, error));
    struct label_set *sets = POOL_NEW(&task->pool, struct label_set, task->workers.count);
    if (!sets)
        return out_of_memory(error);
    team_run(task->workers.team, scan_labels, &(struct labelling){task, sets});
    for (int worker = 0; worker < task->workers.count; worker++) {
        const int64_t row = sets[worker].first_fault;
        if (row >= 0)
            return FAIL(error, SUMOPT_ERROR_DATA, "row %" PRId64 " (from 0): %s", row,
                        fault_of_row(&task->data, task->problem.loss, task->target_count, row));
        for (int k = 0; worker && k < sets[worker].count; k++)
            add_label(sets, sets[worker].labels[k]);
    }
    task->labels = sets->labels;
    task->classes = sets->count;
    if ((is_multilabel || task->classes > SUMOPT_MAX_CLASSES) && !sort_labels(task))
        return out_of_memory(error);
    if (!ranks_unite_classes(task))
        return out_of_memory(error);

    const sumopt_schema *schema = task->data.schema;
    if (!task->problem.loss->classifies && sumopt_schema_label(schema, 0))
        return FAIL(error, SUMOPT_ERROR_DATA,
                    "loss %s needs numbers as labels, not words such as '%.60s'",
                    task->problem.loss->name, sumopt_schema_label(schema, 0));
    if (task->data.score_offsets && task->problem.loss->has_output_per_class)
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "loss %s takes no offsets: one that is added to every class changes nothing",
                    task->problem.loss->name);
    if (task->problem.loss->has_log_link && task->options.intercept && has_target_of_zeros(task))
        return FAIL(error, SUMOPT_ERROR_DATA, "every label is 0, and a mean of 0 has no logarithm");
    TRY(check_class_count(task, error));
    return !is_multilabel || list_positives(task) ? SUMOPT_OK : out_of_memory(error);
}

int task_class_of(const struct task *task, int64_t row)
{
    return find_label(task->labels, task->classes, task->data.labels[row]);
}

int task_problems(const struct task *task)
{
    return model_vectors(task->problem.loss, task->classes, task->positives) /
           (int)task->problem.outputs;
}

bool task_is_sparse(const struct task *task)
{
    const int64_t problems = task_problems(task);
    return task->positives || problems > SUMOPT_MAX_CLASSES ||
           (problems > MANY_CLASSES && problems * task->problem.rows->columns > MAX_DENSE_WEIGHTS);
}

struct selection {
    const struct task *task;
    double positive_label;
};

static void set_targets(const void *context, struct range rows, double *totals)
{
    const struct selection *job = context;
    const struct task *task = job->task;
    for (int64_t row = rows.first; row < rows.end; row++)
        task->targets[row] = task->problem.loss->has_output_per_class ? task_class_of(task, row)
                             : task->data.labels[row] == job->positive_label ? 1
                                                                             : -1;
}

static void set_label_targets(struct task *task, int which)
{
    const struct row positives = rows_get(task->positives, which);
    for (int64_t row = 0; row < task->data.rows; row++)
        task->targets[row] = -1;
    for (int64_t k = 0; k < positives.count; k++)
        task->targets[positives.indices[k]] = 1;
}

void task_select_problem(struct task *task, int which)
{
    struct problem *p = &task->problem;
    if (task->positives)
        set_label_targets(task, which);
    else if (task->targets)
        parallel_for(&task->workers, task->data.rows, 1, set_targets,
                     &(struct selection){task, task->labels[task->classes == 2 ? 1 : which]});
    *(p->parameters.offsets.loss ? &p->parameters.offsets.targets : &p->targets) =
        task->targets ? task->targets : task->real_targets + task->target * task->data.rows;
}

bool task_is_constant(const struct task *task)
{
    const struct problem *p = &task->problem;
    if (!task_is_sparse(task) || !p->has_intercept || penalty_excludes_zero(&p->penalty))
        return false;
    bool has[2] = {false, false};
    for (int64_t at = 0; at < p->n && !(has[0] && has[1]); at++)
        has[problem_target(p, listed_row(p->active, at)) > 0] = true;
    return !ranks_any(&task->workers, has[0]) || !ranks_any(&task->workers, has[1]);
}

/* Labels over HUGE_MEAN times their range would lose that factor of their residuals' precision. */
static const double HUGE_MEAN = 1e3;

static void find_label_range(const void *context, struct range rows, double *totals)
{
    const double *labels = context;
    for (int64_t row = rows.first; row < rows.end; row++)
        totals[0] = dmax(totals[0], fabs(labels[row] - labels[0]));
}

/* Under a loss of the residual, offsets and huge means come off the targets. For the latter,
 * subtracting the first label is exact. */
static void shift_targets(struct task *task)
{
    const int64_t rows = task->data.rows;
    const double *offsets = task->data.score_offsets;
    bool is_shifted = offsets;
    if (!(task->target_shifts = POOL_NEW(&task->pool, double, task->target_count)))
        return;
    for (int64_t k = 0; task->problem.has_intercept && k < task->target_count; k++) {
        const double *labels = task->data.labels + k * rows;
        const double range = parallel_for(&task->workers, rows, 1, find_label_range, labels).max[0];
        task->target_shifts[k] = fabs(labels[0]) > HUGE_MEAN * range && !offsets ? labels[0] : 0;
        cluster_broadcast(task->options.cluster,
                          cluster_survey(task->options.cluster, (double)rows).rank_of_most,
                          &task->target_shifts[k], sizeof(double));
        is_shifted |= task->target_shifts[k] != 0;
    }
    if (!is_shifted)
        return;
    double *shifted = shared_doubles(&task->workers, &task->pool, rows * task->target_count);
    for (int64_t at = 0; shifted && at < rows * task->target_count; at++)
        shifted[at] =
            task->data.labels[at] - (offsets ? offsets[at % rows] : task->target_shifts[at / rows]);
    task->real_targets = shifted;
}

static void add_offsets_to_loss(struct task *task)
{
    struct problem *p = &task->problem;
    struct loss *loss = POOL_NEW(&task->pool, struct loss, 1);
    double *numbers = shared_doubles(&task->workers, &task->pool, task->data.rows);
    if (task->pool.failed)
        return;
    for (int64_t row = 0; row < task->data.rows; row++)
        numbers[row] = (double)row;
    *loss = loss_with_offsets(p->loss);
    p->parameters.offsets = (struct offsets){.loss = p->loss, .values = task->data.score_offsets};
    p->loss = loss;
    p->targets = numbers;
}

void task_prepare_targets(struct task *task)
{
    struct problem *p = &task->problem;
    p->targets = task->real_targets = task->data.labels;
    if (p->loss->classifies)
        task->targets = shared_doubles(&task->workers, &task->pool, task->data.rows);
    if (is_of_residual(p->loss))
        shift_targets(task);
    else if (task->data.score_offsets)
        add_offsets_to_loss(task);
}
