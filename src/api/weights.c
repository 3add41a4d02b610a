/* The weights of the rows, and the penalty factors of the columns. */
#include <inttypes.h>

#include "api/ranks.h"
#include "solvers/solver.h"

/* A variance below this fraction of the mean square is rounding error: the column is constant. */
static const double CONSTANT_VARIANCE = 1e-13;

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

static sumopt_code weigh_rows(struct task *task, const int32_t *folds, int held_out,
                              sumopt_error *error)
{
    struct problem *p = &task->problem;
    const int64_t rows = task->data.rows;
    if (!task->weights) {
        task->weights = shared_doubles(&task->workers, &task->pool, rows);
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
    task->total_weight = cluster_total(task->options.cluster, task->total_weight);
    p->rows_elsewhere = (int64_t)cluster_total(task->options.cluster, (double)p->n) - p->n;
    if (!problem_total_rows(p))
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
    column_means(&task->workers, p, ENTRY_SQUARE, squares);
    column_means(&task->workers, p, ENTRY_VALUE, means);
    for (int64_t column = 0; column < p->width; column++) {
        const double variance = squares[column] - (p->has_intercept ? square(means[column]) : 0);
        task->l1_factors[column] =
            variance > CONSTANT_VARIANCE * squares[column] ? sqrt(variance) : 1;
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
        const int64_t feature = is_given ? listed_row(p->matrix->features, column) : 0;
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
    problem_set_penalty_factors(p, task->l1_factors, task->l2_factors);
    if (p->penalty.zero_factors && options->method && method_traits(options->method).needs_ridge)
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "%s needs every penalty factor above 0: use method gram",
                    method_name((int)options->method));
    return workers_failed(&task->workers) ? out_of_memory(error) : SUMOPT_OK;
}

sumopt_code task_weigh(struct task *task, const int32_t *folds, int held_out, sumopt_error *error)
{
    const sumopt_options *options = &task->options;
    task->problem.n = task->data.rows;
    task->total_weight = (double)task->data.rows;
    if (folds || options->cluster || task->data.weights || options->balance_classes ||
        options->class_weight_count)
        TRY(weigh_rows(task, folds, held_out, error));
    if (options->standardize || options->penalty_factors)
        TRY(find_penalty_factors(task, error));
    return SUMOPT_OK;
}
