/* From labels to classes and targets. */
#include <inttypes.h>

#include "api/task.h"

/* More different labels than this, if some are not whole numbers, are measurements. Taken for
 * classes, they would train for hours and mean nothing. */
enum { MAX_FRACTIONAL_CLASSES = 20 };

static const char *fault_of_row(const struct task *task, int64_t row)
{
    const double weight = given_weight(task, row), label = task->data.labels[row];
    if (!(weight >= 0 && weight < 1e290))
        return "the weight must be finite and at least 0";
    if (!isfinite(label))
        return "the label is NaN or infinite";
    return fabs(label) > 1e140 && weight > 0 ? "the label is too large to square" : NULL;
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
    if (task->targets)
        parallel_for(&task->workers, task->data.rows, 1, set_targets,
                     &(struct selection){task, task->labels[task->classes == 2 ? 1 : which]});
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

/* Subtracting the first label is then exact. */
void task_centre_targets(struct task *task)
{
    const double *labels = task->data.labels;
    const int64_t rows = task->data.rows;
    const double range = parallel_for(&task->workers, rows, 1, find_label_range, labels).max[0];
    if (!(fabs(labels[0]) > HUGE_MEAN * range))
        return;
    double *centred = shared_doubles(&task->workers, &task->pool, rows);
    for (int64_t row = 0; centred && row < rows; row++)
        centred[row] = labels[row] - labels[0];
    task->problem.targets = centred;
    task->target_shift = labels[0];
}
