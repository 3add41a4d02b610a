/* Labels, weights and penalty factors. */
#include "core/task.h"

#include <inttypes.h>

static double given_weight(const struct task *task, int64_t row)
{
    return task->data.weights ? task->data.weights[row] : 1;
}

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
    const struct range mine = range_part(task->data.rows, worker, task->crew.size);
    const bool classifies = task->problem.loss->classifies;
    set->first_fault = -1;
    for (int64_t row = mine.first; row < mine.end && set->first_fault < 0; row++)
        if (fault_of_row(task, row))
            set->first_fault = row;
        else if (classifies && given_weight(task, row) > 0)
            add_label(set, task->data.labels[row]);
}

static sumopt_code find_classes(struct task *task, sumopt_error *error)
{
    struct label_set *sets = POOL_NEW(&task->pool, struct label_set, task->crew.size);
    if (!sets)
        return out_of_memory(error);
    team_run(task->crew.team, scan_labels, &(struct labelling){task, sets});
    for (int worker = 0; worker < task->crew.size; worker++) {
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
    /* Measurements taken for classes would train for hours and mean nothing. */
    bool has_fractions = false;
    for (int k = 0; k < task->classes; k++)
        has_fractions |= task->labels[k] != floor(task->labels[k]);
    if (task->classes > SUMOPT_MAX_CLASSES || (has_fractions && task->classes > 20))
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

sumopt_code task_open(struct task *task, const sumopt_data *data, const sumopt_options *options,
                      sumopt_error *error)
{
    TRY(data_import(&task->data, data, error));
    TRY(options_import(&task->options, options, NULL, error));
    data = &task->data;
    options = &task->options;
    if (!data->rows)
        return FAIL(error, SUMOPT_ERROR_DATA, "the data has no rows");
    if (!data->labels)
        return FAIL(error, SUMOPT_ERROR_DATA, "the data has no labels");

    struct problem *p = &task->problem;
    double values = (double)data->rows * (double)data->features;
    if (data->offsets)
        values = data->offset_type == SUMOPT_INT32
                     ? ((const int32_t *)data->offsets)[data->rows]
                     : (double)((const int64_t *)data->offsets)[data->rows];
    if (!crew_open(&task->crew, options, values + 32 * (double)data->rows))
        return out_of_memory(error);
    p->loss = loss_for_isa((int)options->loss, task->crew.isa);
    if (options->mode == SUMOPT_MODE_REFERENCE)
        reference_replace_kernels(&task->crew.kernels);
    TRY(find_classes(task, error));
    TRY(design_init(&task->design, &task->crew, data, options->intercept, error));

    p->rows = &task->design.rows;
    p->norms = task->design.norms;
    p->targets = data->labels;
    p->epsilon = options->epsilon;
    p->outputs = p->loss->has_output_per_class ? max64(1, task->classes) : 1;
    p->intercept = options->intercept;
    p->nonnegative = options->nonnegative;
    problem_set_width(p);
    if (p->loss->classifies)
        p->targets = task->targets = crew_doubles(&task->crew, &task->pool, data->rows);
    return task->pool.failed ? out_of_memory(error) : SUMOPT_OK;
}

void task_close(struct task *task)
{
    crew_close(&task->crew);
    pool_clear(&task->design.pool);
    pool_clear(&task->pool);
}

int task_parts(const struct task *task)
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

void task_select_part(struct task *task, int part)
{
    if (task->targets)
        crew_for(&task->crew, task->data.rows, set_targets,
                 &(struct selection){task, task->labels[task->classes == 2 ? 1 : part]});
}

/* ---- Weights ---- */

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

static sumopt_code weigh_rows(struct task *task, const int32_t *folds, int held_out,
                              sumopt_error *error)
{
    struct problem *p = &task->problem;
    const int64_t rows = task->data.rows;
    if (!task->weights) {
        task->weights = crew_doubles(&task->crew, &task->pool, rows);
        task->active = POOL_NEW(&task->pool, int32_t, rows);
        if (task->pool.failed)
            return out_of_memory(error);
    }
    for (int64_t row = 0; row < rows; row++)
        task->weights[row] = folds && folds[row] == held_out ? 0 : given_weight(task, row);
    if (task->options.balance_classes || task->options.class_weight_count)
        TRY(apply_class_weights(task, error));

    task->total_weight = 0;
    p->n = 0;
    for (int64_t row = 0; row < rows; row++) {
        task->active[p->n] = (int32_t)row;
        p->n += task->weights[row] > 0;
        task->total_weight += task->weights[row];
    }
    if (!p->n)
        return FAIL(error, SUMOPT_ERROR_DATA, "all weights are zero: no row is left to train on");
    for (int64_t row = 0; row < rows; row++)
        task->weights[row] = task->weights[row] / task->total_weight * (double)p->n;
    p->weights = task->weights;
    p->active = p->n < rows ? task->active : NULL;
    return SUMOPT_OK;
}

/* ---- Penalty factors ---- */

/* Leaves each column's standard deviation in l1_factors; about 0 if there is no intercept. */
static void find_deviations(struct task *task)
{
    const struct problem *p = &task->problem;
    double *means = task->l1_factors, *squares = task->l2_factors;
    column_means(&task->crew, p, ENTRY_SQUARE, squares);
    column_means(&task->crew, p, ENTRY_VALUE, means);
    for (int64_t column = 0; column < p->width; column++) {
        const double variance = squares[column] - (p->intercept ? square(means[column]) : 0);
        task->l1_factors[column] = variance > 1e-13 * squares[column] ? sqrt(variance) : 1;
    }
}

static sumopt_code find_penalty_factors(struct task *task, sumopt_error *error)
{
    struct problem *p = &task->problem;
    const sumopt_options *options = &task->options;
    if (!task->l1_factors) {
        task->l1_factors = POOL_NEW(&task->pool, double, p->width);
        task->l2_factors = POOL_NEW(&task->pool, double, p->width);
        if (task->pool.failed)
            return out_of_memory(error);
    }
    if (options->standardize)
        find_deviations(task);
    for (int64_t column = 0; column < p->width; column++) {
        const bool is_given = options->penalty_factors && column < p->rows->columns;
        const int64_t feature = is_given ? listed_row(task->design.features, column) : 0;
        const double factor = is_given ? options->penalty_factors[feature] : 1;
        const double deviation = options->standardize ? task->l1_factors[column] : 1;
        if (!(factor >= 0 && isfinite(factor)))
            return FAIL(error, SUMOPT_ERROR_OPTION,
                        "the penalty factor of feature %" PRId64 " (from 0) must be finite and at "
                        "least 0, not %g",
                        feature, factor);
        task->l1_factors[column] = factor * deviation;
        task->l2_factors[column] = factor * deviation * deviation;
    }
    p->l1_factors = task->l1_factors;
    p->l2_factors = task->l2_factors;
    return crew_failed(&task->crew) ? out_of_memory(error) : SUMOPT_OK;
}

sumopt_code task_weigh(struct task *task, const int32_t *folds, int held_out, sumopt_error *error)
{
    const sumopt_options *options = &task->options;
    task->problem.n = task->data.rows;
    task->total_weight = (double)task->data.rows;
    if (folds || task->data.weights || options->balance_classes || options->class_weight_count)
        TRY(weigh_rows(task, folds, held_out, error));
    if (options->standardize || options->penalty_factors)
        TRY(find_penalty_factors(task, error));
    return SUMOPT_OK;
}
