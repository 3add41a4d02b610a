/* The penalty factors of the columns: the caller's, and those of scaling. */
#include <inttypes.h>

#include "api/task.h"
#include "base/cluster.h"
#include "io/schema.h"
#include "solvers/solver.h"

/* A variance below this fraction of the mean square has lost half its digits in the subtraction. */
static const double DOUBTFUL_VARIANCE = 1e-8;
/* A deviation below this fraction of the mean is rounding: that of 15 digits, or of a float. */
static const double DOUBLE_ROUNDING = 1e-14, FLOAT_ROUNDING = (double)FLT_EPSILON;

bool task_scales_column(const struct task *task, int64_t column)
{
    const sumopt_schema *schema = task->data.schema;
    if (task->options.scale != SUMOPT_SCALE_NUMBERS || !schema || !schema->column_count)
        return task->options.scale != SUMOPT_SCALE_NONE;
    const int64_t source =
        sumopt_schema_column(schema, listed_row(task->problem.matrix->features, column));
    return source >= 0 && schema->columns[source].role == ROLE_NUMBER;
}

static double entry_of(struct row row, int64_t column)
{
    const int64_t k = is_dense(row.layout) ? column : search_sorted(row.indices, row.count, column);
    return k < row.count && row_column(row, k) == column ? row_value(row, k) : 0;
}

/* Some columns' moments about their rough means, where nothing cancels. */
struct recount {
    const struct problem *problem;
    const double *means;
    int32_t *columns;
    int64_t count;
    double *first, *second;
};

static void recount_moments(const void *context, struct range listed, double *totals)
{
    const struct recount *job = context;
    const struct problem *p = job->problem;
    struct pager pager = pager_begin(p->rows, (struct range){0, p->rows->count}, NULL, NULL);
    for (int64_t at = 0; at < p->n; at++) {
        const int64_t i = listed_row(p->active, at);
        pager_reach(&pager, i);
        const struct row row = rows_get(p->rows, i);
        const double weight = problem_weight(p, i) / (double)p->n;
        for (int64_t k = listed.first; k < listed.end; k++) {
            const double difference = entry_of(row, job->columns[k]) - job->means[job->columns[k]];
            job->first[k] += weight * difference;
            job->second[k] += weight * square(difference);
        }
    }
    pager_end(&pager);
}

static bool refine_moments(struct task *task, struct recount *job, double *means, double *variances)
{
    const struct problem *p = &task->problem;
    if (!job->count)
        return true;
    if (!(job->first = POOL_NEW(&task->pool, double, 2 * job->count)))
        return false;
    job->second = job->first + job->count;
    parallel_for(&task->workers, job->count, p->rows->paging ? 0 : (double)p->n, recount_moments,
                 job);
    cluster_sum(task->options.cluster, job->first, 2 * job->count);
    for (int64_t k = 0; k < job->count; k++) {
        means[job->columns[k]] += job->first[k];
        variances[job->columns[k]] = job->second[k] - square(job->first[k]);
    }
    pool_release(&task->pool, job->first);
    return true;
}

static double raw_mean(const struct problem *p, const double *means, int64_t column)
{
    return means[column] + (p->matrix->centre ? p->matrix->centre[column] : 0);
}

bool task_find_moments(struct task *task, double *means, double *variances)
{
    const struct problem *p = &task->problem;
    column_means(&task->workers, p, ENTRY_SQUARE, variances);
    zero_doubles(means, p->width);
    if (!p->has_intercept)
        return !workers_failed(&task->workers);
    column_means(&task->workers, p, ENTRY_VALUE, means);
    struct recount doubtful = {p, means, POOL_NEW(&task->pool, int32_t, p->width)};
    if (!doubtful.columns)
        return false;
    for (int64_t column = 0; column < p->rows->columns; column++) {
        const double mean_square = variances[column];
        variances[column] -= square(means[column]);
        if (variances[column] < DOUBTFUL_VARIANCE * mean_square)
            doubtful.columns[doubtful.count++] = (int32_t)column;
    }
    const bool ok = refine_moments(task, &doubtful, means, variances);
    pool_release(&task->pool, doubtful.columns);
    const double rounding =
        task->data.value_type == SUMOPT_FLOAT32 ? FLOAT_ROUNDING : DOUBLE_ROUNDING;
    for (int64_t column = 0; column < p->rows->columns; column++)
        if (variances[column] <= square(rounding * raw_mean(p, means, column)))
            variances[column] = 0;
    return ok && !workers_failed(&task->workers);
}

/* The size that the penalty takes a column to have. That of a constant is its value, so that the
 * solvers see a unit column that the intercept makes useless. */
static double penalized_size(const struct task *task, int64_t column)
{
    if (column >= task->problem.rows->columns || !task_scales_column(task, column))
        return 1;
    const double size = task->variances[column] > 0
                            ? sqrt(task->variances[column])
                            : fabs(raw_mean(&task->problem, task->means, column));
    return square(size) > TINY ? size : 1;
}

sumopt_code task_find_penalty_factors(struct task *task, sumopt_error *error)
{
    struct problem *p = &task->problem;
    const sumopt_options *options = &task->options;
    if (!task->l1_factors) {
        task->l1_factors = POOL_NEW(&task->pool, double, p->width);
        task->l2_factors = POOL_NEW(&task->pool, double, p->width);
        task->means = options->scale ? POOL_NEW(&task->pool, double, p->width) : NULL;
        task->variances = options->scale ? POOL_NEW(&task->pool, double, p->width) : NULL;
    }
    if (task->pool.failed ||
        (options->scale && !task_find_moments(task, task->means, task->variances)))
        return out_of_memory(error);
    for (int64_t column = 0; column < p->width; column++) {
        const bool is_given = options->penalty_factors && column < p->rows->columns;
        const int64_t feature = is_given ? listed_row(p->matrix->features, column) : 0;
        const double factor = is_given ? options->penalty_factors[feature] : 1;
        const double size = penalized_size(task, column);
        if (!(factor >= 0 && isfinite(factor)))
            return FAIL(error, SUMOPT_ERROR_OPTION,
                        "the penalty factor of feature %" PRId64 " (from 0) must be finite and at "
                        "least 0, not %g",
                        feature, factor);
        task->l1_factors[column] = factor * size;
        task->l2_factors[column] = factor * size * size;
    }
    problem_set_penalty_factors(p, task->l1_factors, task->l2_factors);
    if (p->penalty.zero_factors && options->method && method_traits(options->method).needs_ridge)
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "%s needs every penalty factor above 0: use method gram",
                    method_name((int)options->method));
    return SUMOPT_OK;
}

bool task_drops_column(const struct task *task, int64_t column)
{
    return task->variances && task->variances[column] == 0 && task->problem.has_intercept &&
           penalty_clamp(&task->problem.penalty, column, 0) == 0;
}
