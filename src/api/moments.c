#include "api/moments.h"

#include "api/ranks.h"
#include "kernels/dense.h"
#include "problem/pass.h"
#include "problem/row_products.h"
#include "problem/statistics.h"

sumopt_code task_open_ridge(struct task *task, const sumopt_data *data,
                            const sumopt_options *options, const char *function,
                            sumopt_error *error)
{
    TRY(ranks_refuse(options, function, error));
    TRY(task_open(task, data, options, error));
    options = &task->options;
    if (options->loss != SUMOPT_LOSS_SQUARED || options->l1 > 0 || options->scale ||
        options->penalty_factors || penalty_is_nonsmooth(&task->problem.penalty))
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "%s takes loss squared, without l1, bounds, scaling or penalty factors",
                    function);
    return task_weigh(task, NULL, error);
}

static bool allocate(const struct task *task, int64_t order, struct moments *m, struct pool *pool)
{
    const int64_t stride = cholesky_stride(order), targets = task->target_count;
    pool->failed |= breaks_budget(task->problem.matrix, sizeof(double) * square((double)stride));
    if (pool->failed)
        return false;
    m->matrix = cholesky_of(POOL_NEW(pool, double, CHOLESKY_DOUBLES(stride)), order);
    m->sizes = POOL_NEW(pool, double, order);
    m->means = POOL_NEW(pool, double, task->problem.width);
    m->target_means = POOL_NEW(pool, double, targets);
    m->sides = POOL_NEW(pool, double, targets *order);
    m->target_variances = POOL_NEW(pool, double, targets);
    return !pool->failed;
}

/* ---- Of the columns ---- */

bool part_sum(struct task *task, struct problem p, struct part *part)
{
    *part = (struct part){{.targets = task->real_targets, .target_count = task->target_count},
                          .rows = p.n};
    long double weight = 0; /* an error in it would leave a part of the means in the covariances */
    for (int64_t at = 0; at < p.n; at++)
        weight += (long double)problem_weight(&p, listed_row(p.active, at));
    part->weight = (double)weight;
    p.products = &part->products;
    const bool ok = products_find_columns(&task->workers, &p);
    task->pool.failed |= part->products.pool.failed;
    return ok;
}

/* The intercept's column is all ones, so its products are the means. */
static void add_part(const struct task *task, const struct products *part, double factor,
                     const struct moments *m)
{
    const struct kernels *kernels = &task->workers.kernels;
    const struct problem *p = &task->problem;
    const struct gram *gram = &part->columns;
    const int64_t order = m->matrix.count, ones = p->width - 1;
    for (int64_t j = 0; j < order; j++) {
        const double *row = gram->matrix + j * gram->stride;
        dense_axpy(kernels, factor, row, m->matrix.factor + j * m->matrix.stride, j + 1);
        m->means[j] += p->has_intercept ? factor * row[ones] : 0;
    }
    for (int64_t k = 0; k < task->target_count; k++) {
        const double *products = part->target_products + k * p->width;
        dense_axpy(kernels, factor, products, m->sides + k * order, order);
        m->target_means[k] += p->has_intercept ? factor * products[ones] : 0;
        m->target_variances[k] += factor * part->target_products[task->target_count * p->width + k];
    }
}

bool moments_of_parts(struct task *task, const struct part *parts, int count, int left_out,
                      struct moments *m, struct pool *pool)
{
    const struct kernels *kernels = &task->workers.kernels;
    const int64_t order = task->problem.rows->columns;
    if (workers_should_stop(&task->workers) || !allocate(task, order, m, pool))
        return false;
    /* Taking one part off the whole would be quicker, but an outlier in it would leave its rounding
     * errors behind. */
    double total = 0;
    for (int k = 0; k < count; k++)
        total += k == left_out ? 0 : parts[k].weight;
    for (int k = 0; k < count; k++)
        if (k != left_out)
            add_part(task, &parts[k].products, (double)parts[k].rows / total, m);
    for (int64_t j = 0; j < order; j++) {
        double *row = m->matrix.factor + j * m->matrix.stride;
        m->sizes[j] = row[j];
        dense_axpy(kernels, -m->means[j], m->means, row, j + 1);
    }
    for (int64_t k = 0; k < task->target_count; k++) {
        dense_axpy(kernels, -m->target_means[k], m->means, m->sides + k * order, order);
        m->target_variances[k] -= square(m->target_means[k]);
    }
    return true;
}

/* ---- Of the rows ---- */

/* `along` is zero. It becomes each row's product with the mean row. */
static void centre_rows(const struct moments *m, bool has_intercept, double *along)
{
    const int64_t n = m->matrix.count, stride = m->matrix.stride;
    double *products = m->matrix.factor, mean = 0;
    for (int64_t i = 0; has_intercept && i < n; i++)
        for (int64_t k = 0; k <= i; k++) {
            along[i] += square(m->roots[k]) * products[i * stride + k];
            along[k] += k < i ? square(m->roots[i]) * products[i * stride + k] : 0;
        }
    for (int64_t i = 0; i < n; i++)
        mean += square(m->roots[i]) * along[i];
    for (int64_t i = 0; i < n; i++) {
        double *row = products + i * stride;
        m->sizes[i] = square(m->roots[i]) * (row[i] + mean);
        for (int64_t k = 0; k <= i; k++)
            row[k] = m->roots[i] * m->roots[k] * (row[k] - along[i] - along[k] + mean);
    }
}

static bool moments_of_rows(struct task *task, struct moments *m, struct pool *pool)
{
    const struct problem *p = &task->problem;
    double *scales = POOL_NEW(pool, double, p->width), *along = POOL_NEW(pool, double, p->n);
    if (!allocate(task, p->n, m, pool))
        return false;
    for (int64_t column = 0; column < p->rows->columns; column++)
        scales[column] = 1;
    row_products(&task->workers, p, scales, false, m->matrix.factor);
    centre_rows(m, p->has_intercept, along);
    if (p->has_intercept)
        column_means(&task->workers, p, ENTRY_VALUE, m->means);
    for (int64_t k = 0; k < task->target_count; k++) {
        const double *y = task->real_targets + k * p->rows->count;
        for (int64_t i = 0; p->has_intercept && i < p->n; i++)
            m->target_means[k] += square(m->roots[i]) * y[listed_row(p->active, i)];
        for (int64_t i = 0; i < p->n; i++)
            m->sides[k * p->n + i] =
                m->roots[i] * (y[listed_row(p->active, i)] - m->target_means[k]);
    }
    return !stop_is_raised(task->workers.stop) && !workers_failed(&task->workers);
}

bool moments_combine_rows(struct task *task, const struct moments *m, const double *u,
                          int64_t count, double *w)
{
    struct problem many = task->problem;
    many.outputs = count;
    double *multiples = POOL_NEW(&task->pool, double, many.rows->count *count);
    if (!multiples)
        return false;
    for (int64_t k = 0; k < count; k++, u += many.n) {
        const double total =
            many.has_intercept ? dense_dot(&task->workers.kernels, m->roots, u, many.n) : 0;
        for (int64_t i = 0; i < many.n; i++)
            multiples[listed_row(many.active, i) * count + k] =
                m->roots[i] * (u[i] - total * m->roots[i]);
    }
    sum_multiples(&task->workers, &many, multiples, w);
    for (int64_t k = 0; many.has_intercept && k < count; k++)
        w[(k + 1) * many.width - 1] = 0;
    pool_release(&task->pool, multiples);
    return !workers_failed(&task->workers);
}

/* ---- Either ---- */

bool moments_find(struct task *task, struct moments *m, struct pool *pool)
{
    const struct problem *p = &task->problem;
    *m = (struct moments){.is_of_rows = p->n <= p->rows->columns + p->has_intercept,
                          .roots = POOL_NEW(pool, double, p->n)};
    if (!m->roots)
        return false;
    for (int64_t i = 0; i < p->n; i++)
        m->roots[i] = sqrt(problem_weight(p, listed_row(p->active, i)) / (double)p->n);
    if (m->is_of_rows)
        return moments_of_rows(task, m, pool);
    struct part all;
    const bool ok = part_sum(task, *p, &all) && moments_of_parts(task, &all, 1, -1, m, pool);
    pool_clear(&all.products.pool);
    return ok;
}

/* In Z'Z, the errors of all the entries that one row touches can add up along one direction. Sparse
 * rows are also summed one at a time, and equal terms then round the same way. */
double moments_noise(const struct task *task, const struct moments *m, int64_t entry)
{
    const struct problem *p = &task->problem;
    const double length = 1 + rows_mean_length(p->rows);
    const double drift = is_dense(p->rows->layout) ? 0 : (double)p->n * DBL_EPSILON;
    const double error =
        m->is_of_rows ? sum_error(p) + length * DBL_EPSILON : sum_error(p) * length + drift;
    return error * (m->sizes[entry] > TINY ? m->sizes[entry] : 1);
}

void moments_factor(struct task *task, const struct moments *m)
{
    for (int64_t j = 0; j < m->matrix.count; j++)
        m->matrix.factor[j * (m->matrix.stride + 1)] += moments_noise(task, m, j);
    cholesky_factor(&task->workers, m->matrix);
}
