/* From labels to classes and targets. */
#include <inttypes.h>

#include "api/task.h"

/* More different labels than this, if some are not whole numbers, are measurements. Taken for
 * classes, they would train for hours and mean nothing. */
enum { MAX_FRACTIONAL_CLASSES = 20 };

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

static const char *fault_of_row(const struct task *task, int64_t row)
{
    const sumopt_data *data = &task->data;
    const double weight = given_weight(task, row);
    if (!(weight >= 0 && weight < 1e290))
        return "the weight must be finite and at least 0";
    if (data->score_offsets && !(fabs(data->score_offsets[row]) < 1e140))
        return "the offset must be finite";
    const char *fault = NULL;
    for (int64_t k = 0; !fault && k < task->target_count; k++)
        fault = fault_of_label(task->problem.loss, data->labels[k * data->rows + row], weight);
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
        if (row == rows)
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
    const bool classifies = task->problem.loss->classifies;
    set->first_fault = -1;
    for (int64_t row = mine.first; row < mine.end && set->first_fault < 0; row++)
        if (fault_of_row(task, row))
            set->first_fault = row;
        else if (classifies && given_weight(task, row) > 0)
            add_label(set, task->data.labels[row]);
}

sumopt_code task_find_classes(struct task *task, sumopt_error *error)
{
    struct label_set *sets = POOL_NEW(&task->pool, struct label_set, task->workers.count);
    if (!sets)
        return out_of_memory(error);
    team_run(task->workers.team, scan_labels, &(struct labelling){task, sets});
    for (int worker = 0; worker < task->workers.count; worker++) {
        const int64_t row = sets[worker].first_fault;
        if (row >= 0)
            return FAIL(error, SUMOPT_ERROR_DATA, "row %" PRId64 " (from 0): %s", row,
                        fault_of_row(task, row));
        for (int k = 0; worker && k < sets[worker].count; k++)
            add_label(sets, sets[worker].labels[k]);
    }
    task->labels = sets->labels;
    task->classes = sets->count;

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
    if (task->classes == 1)
        return FAIL(error, SUMOPT_ERROR_DATA,
                    "the data has only one class: every row has the same label, and a classifier "
                    "needs two");
    bool has_fractions = false;
    for (int k = 0; k < task->classes; k++)
        has_fractions |= task->labels[k] != floor(task->labels[k]);
    if (task->classes > SUMOPT_MAX_CLASSES ||
        (has_fractions && task->classes > MAX_FRACTIONAL_CLASSES))
        return FAIL(error, SUMOPT_ERROR_DATA,
                    "the labels take %s%d different values, too many for classes%s: for regression "
                    "use loss squared",
                    task->classes > SUMOPT_MAX_CLASSES ? "over " : "",
                    (int)min64(task->classes, SUMOPT_MAX_CLASSES),
                    has_fractions ? " that are not whole numbers" : "");
    return SUMOPT_OK;
}

int task_class_of(const struct task *task, int64_t row)
{
    return find_label(task->labels, task->classes, task->data.labels[row]);
}

int task_problems(const struct task *task)
{
    return model_vectors(task->problem.loss, task->classes) / (int)task->problem.outputs;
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

void task_select_problem(struct task *task, int which)
{
    struct problem *p = &task->problem;
    if (task->targets)
        parallel_for(&task->workers, task->data.rows, 1, set_targets,
                     &(struct selection){task, task->labels[task->classes == 2 ? 1 : which]});
    *(p->parameters.offsets.loss ? &p->parameters.offsets.targets : &p->targets) =
        task->targets ? task->targets : task->real_targets + task->target * task->data.rows;
}

/* Labels that are so many times their range would lose that factor of their residuals' precision.
 */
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
