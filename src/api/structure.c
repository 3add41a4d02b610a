/* The bounds and the groups of the weights: from the caller's features to the matrix's columns. */
#include <inttypes.h>
#include <stdlib.h>

#include "api/options.h"
#include "api/task.h"
#include "penalties/group_lasso.h"

static struct interval bounds_of(const sumopt_options *o, int64_t feature)
{
    return (struct interval){o->lower_bounds ? dmax(o->lower, o->lower_bounds[feature]) : o->lower,
                             o->upper_bounds ? dmin(o->upper, o->upper_bounds[feature]) : o->upper};
}

sumopt_code task_check_bounds(const struct task *task, bool *exclude_zero, sumopt_error *error)
{
    const sumopt_options *o = &task->options;
    const int64_t count = o->lower_bounds || o->upper_bounds ? task->data.features : 1;
    *exclude_zero = false;
    for (int64_t feature = 0; feature < count; feature++) {
        const struct interval bounds = bounds_of(o, feature);
        if (!bounds_are_sound(bounds))
            return FAIL(error, SUMOPT_ERROR_OPTION,
                        "feature %" PRId64 " (from 0): no weight is between its bounds, %g and %g",
                        feature, bounds.low, bounds.high);
        *exclude_zero |= bounds.low > 0 || bounds.high < 0;
    }
    return SUMOPT_OK;
}

static void set_bounds(struct task *task)
{
    struct problem *p = &task->problem;
    struct interval *bounds = POOL_NEW(&task->pool, struct interval, p->width);
    for (int64_t column = 0; bounds && column < p->width; column++)
        bounds[column] = column < p->rows->columns
                             ? bounds_of(&task->options, listed_row(p->matrix->features, column))
                             : UNBOUNDED;
    p->penalty.bounds = bounds;
}

static int by_number(const void *a, const void *b)
{
    const int32_t left = *(const int32_t *)a, right = *(const int32_t *)b;
    return (left > right) - (left < right);
}

/* A group's size counts all its features, even those that never occur or have no penalty. */
static void set_groups(struct task *task)
{
    struct problem *p = &task->problem;
    const sumopt_options *o = &task->options;
    const int64_t features = task->data.features;
    int32_t *numbers = POOL_NEW(&task->pool, int32_t, features);
    int32_t *of_column = POOL_NEW(&task->pool, int32_t, p->width);
    double *weights = POOL_NEW(&task->pool, double, features);
    if (task->pool.failed)
        return;
    memcpy(numbers, o->groups, (size_t)features * sizeof *numbers);
    qsort(numbers, (size_t)features, sizeof *numbers, by_number);
    int64_t count = 0;
    for (int64_t first = 0, end = 0; first < features; first = end) {
        while (end < features && numbers[end] == numbers[first])
            end++;
        weights[count] = sqrt((double)(end - first));
        numbers[count++] = numbers[first];
    }
    for (int64_t column = 0; column < p->width; column++) {
        const int64_t feature =
            column < p->rows->columns ? listed_row(p->matrix->features, column) : -1;
        const bool is_free =
            feature < 0 || (o->penalty_factors && o->penalty_factors[feature] == 0);
        of_column[column] =
            is_free ? NO_GROUP : (int32_t)search_sorted(numbers, count, o->groups[feature]);
    }
    pool_release(&task->pool, numbers);
    p->penalty.ops = &penalty_group_lasso;
    p->penalty.groups = groups_create(of_column, p->width, weights, count, &task->pool);
}

void task_structure_penalty(struct task *task)
{
    if (options_need_column_bounds(&task->options))
        set_bounds(task);
    if (task->options.groups)
        set_groups(task);
}
