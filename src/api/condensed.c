#include "api/condensed.h"

#include "api/moments.h"
#include "kernels/dense.h"

/* A fold takes two square matrices, and the one at work a third. They may be as large as the data.
 */
enum { MATRICES_PER_FOLD = 3 };
/* Beyond one for each column: a row for the residual, and one for the means. */
enum { EXTRA_ROWS = 2 };
/* The noise on the diagonal acts as a ridge. Where that could cost more than this part of a
 * target's variance, as it can on nearly collinear columns, the folds train on their own rows. */
static const double MAX_DISTORTION = 1e-8;

static bool pays(const struct task *task, const struct folds *folds)
{
    const struct problem *p = &task->problem;
    const double order = (double)(p->width + task->target_count);
    const double entries = MATRICES_PER_FOLD * order * (double)p->width * folds->count;
    return p->loss->is_quadratic && folds->is_partition &&
           task->options.method == SUMOPT_METHOD_AUTO && task->options.mode == SUMOPT_MODE_AUTO &&
           entries <= (double)rows_values(p->rows) &&
           matrix_affords_copy(p->matrix, sizeof(double) * entries);
}

/* Takes a column whose last entry is 0, and whose squares add up to a variance. With an intercept,
 * a reflection takes the last axis to the diagonal: that keeps the columns' products, and makes the
 * sum of each 0, so that they can be given their means. */
static void spread(double *column, int64_t rows, bool has_intercept, double mean)
{
    const double root = sqrt((double)rows);
    double sum = 0;
    for (int64_t i = 0; has_intercept && i < rows; i++)
        sum += column[i];
    for (int64_t i = 0; i < rows - 1; i++)
        column[i] = mean + root * column[i] - sum / (root - 1);
    column[rows - 1] = mean + sum;
}

/* Judged at the weights without a penalty, which are the largest. `w` arrives as L^-1 Z'y. */
static bool is_faithful(const struct task *task, const struct moments *m, double *w,
                        double variance)
{
    double distortion = 0;
    cholesky_solve_upper(&task->workers.kernels, m->matrix, w);
    for (int64_t j = 0; j < m->matrix.count; j++)
        distortion += moments_noise(task, m, j) * square(w[j]);
    return distortion <= MAX_DISTORTION * variance;
}

/* With Z'Z = L L', the rows are those of L', and the targets are L^-1 Z'y and the residual. False
 * if they are of no use, or if memory is short. */
static bool make_rows(struct task *task, const struct moments *m, struct condensed *c)
{
    const struct kernels *kernels = &task->workers.kernels;
    const struct cholesky l = m->matrix;
    const int64_t columns = l.count, rows = columns + EXTRA_ROWS;
    const bool has_intercept = task->problem.has_intercept;
    *c = (struct condensed){rows, POOL_NEW(&task->pool, double, rows *columns),
                            POOL_NEW(&task->pool, double, rows * task->target_count)};
    double *column = POOL_NEW(&task->pool, double, rows);
    if (task->pool.failed)
        return false;
    moments_factor(task, m);
    for (int64_t j = 0; j < columns; j++) {
        if (m->sizes[j] <= TINY) /* an empty column stays empty */
            continue;
        zero_doubles(column, rows);
        copy_doubles(column, l.factor + j * l.stride, j + 1);
        column[j] = 1 / column[j];
        spread(column, rows, has_intercept, m->means[j]);
        for (int64_t i = 0; i < rows; i++)
            c->values[i * columns + j] = column[i];
    }
    for (int64_t k = 0; k < task->target_count; k++) {
        double *y = c->targets + k * rows;
        copy_doubles(y, m->sides + k * columns, columns);
        cholesky_solve_lower(kernels, l, y);
        copy_doubles(column, y, columns);
        if (!is_faithful(task, m, column, m->target_variances[k]))
            return false;
        y[columns] = sqrt(dmax(0, m->target_variances[k] - dense_dot(kernels, y, y, columns)));
        spread(y, rows, has_intercept, m->target_means[k]);
    }
    return true;
}

/* `list` has room for all rows. */
static bool sum_held_out(struct task *task, const struct folds *folds, int fold, int32_t *list,
                         struct part *part)
{
    struct problem p = task->problem;
    folds_count(folds, fold, SUMOPT_USE_TEST, list);
    p.active = list;
    p.n = 0;
    for (int32_t row = 0; row < task->data.rows; row++)
        if (list[row] && given_weight(task, row) > 0)
            list[p.n++] = row;
    return part_sum(task, p, part);
}

sumopt_code condense_folds(struct task *task, const struct folds *folds, struct condensed **each,
                           sumopt_error *error)
{
    *each = NULL;
    if (!pays(task, folds))
        return SUMOPT_OK;
    TRY(task_weigh(task, NULL, error));
    struct pool pool = {0};
    struct condensed *all = POOL_NEW(&task->pool, struct condensed, folds->count);
    struct part *parts = POOL_NEW(&pool, struct part, folds->count);
    int32_t *list = POOL_NEW(&pool, int32_t, task->data.rows);
    bool ok = all && !pool.failed;
    for (int fold = 0; ok && fold < folds->count; fold++) {
        ok = sum_held_out(task, folds, fold, list, &parts[fold]);
        pool_adopt(&pool, &parts[fold].products.pool);
    }
    for (int fold = 0; ok && fold < folds->count; fold++) {
        struct pool scratch = {0};
        struct moments m = {0};
        ok = moments_of_parts(task, parts, folds->count, fold, &m, &scratch) &&
             make_rows(task, &m, &all[fold]);
        pool.failed |= scratch.failed;
        pool_clear(&scratch);
    }
    const bool lacks_memory = pool.failed || task->pool.failed || workers_failed(&task->workers);
    pool_clear(&pool);
    *each = ok ? all : NULL;
    return lacks_memory ? out_of_memory(error) : SUMOPT_OK;
}

sumopt_code condensed_fit(struct task *task, const struct condensed *rows, int count,
                          const sumopt_penalty *penalties, sumopt_model **models,
                          sumopt_report *reports, int first_problem, sumopt_error *error)
{
    struct problem *p = &task->problem;
    const struct problem whole = *p;
    const int64_t whole_rows = task->data.rows;
    const double *whole_targets = task->real_targets;
    struct matrix matrix = {.budget = p->matrix->budget};
    if (!matrix_from_dense(&matrix, &task->workers, rows->values, rows->rows, p->rows->columns)) {
        pool_clear(&matrix.pool);
        return out_of_memory(error);
    }
    matrix.features = p->matrix->features;
    matrix.centre = p->matrix->centre;
    problem_set_matrix(p, &matrix);
    p->weights = NULL;
    p->active = NULL;
    p->n = task->data.rows = rows->rows;
    task->real_targets = rows->targets;
    const sumopt_code code =
        task_fit(task, count, penalties, models, reports, first_problem, error);
    *p = whole;
    task->data.rows = whole_rows;
    task->real_targets = whole_targets;
    pool_clear(&matrix.pool);
    return code;
}
