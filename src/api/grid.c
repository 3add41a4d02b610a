/* sumopt_penalty_grid */
#include "api/grid.h"

#include "api/own_loss.h"
#include "api/ranks.h"
#include "api/side_by_side.h"
#include "driver/path.h"
#include "problem/gradient.h"

/* An l1 that zeroes every weight, and the effort spent on the intercept under it. */
static const double HUGE_L1 = 1e100, INTERCEPT_TOL = 1e-12;
enum { INTERCEPT_EPOCHS = 200 };
/* The first point stays clear of the l1 at which a weight is undecided. Where the loss is flat, a
 * weight costs only its share of that margin, which has to show against the tolerance. */
static const double L1_MARGIN = 1.001, FLAT_L1_MARGIN = 1.1;
/* The last l1 over the first, for tall data and for wide, where small values only overfit. */
static const double TALL_RATIO = 1e-3, WIDE_RATIO = 1e-2;
/* For rows of unit norm, l2 runs from L2_SPAN times the default down to the default over L2_SPAN.
 * Longer rows move both ends up, but the weak one never above the default. */
static const double L2_SPAN = 100;
/* Columns whose squared sizes are within a factor of ALIKE need no longer grid. */
static const double ALIKE = 100;
static const double LEAST_PENALTY = 1e-100;

/* Raises *strongest to the largest gradient at the best model that has only an intercept. */
static bool raise_strongest_l1(struct task *task, double *strongest)
{
    sumopt_options options = sumopt_default_options();
    options.max_epochs = INTERCEPT_EPOCHS;
    options.tol = INTERCEPT_TOL;
    const struct context context = {&task->workers, &options, &(struct counters){0}};
    struct path path;
    struct outcome outcome;
    const bool ok = path_open(&path, &context, &task->problem, &(sumopt_penalty){HUGE_L1, 0}, 1) &&
                    task_solve(task, &path, 0, &outcome);
    if (ok) {
        const struct problem *p = &path.problem;
        double *gradient = path.iterate.mean;
        /* Rows that tie at a kink have many gradients. Only the proof's are sure to sum to 0. */
        if (has_smooth_loss(p))
            full_gradient(&task->workers, p, path.iterate.w, gradient, NULL);
        double *violations = POOL_NEW(&task->workers.pool, double, p->width);
        if (violations)
            p->penalty.ops->violations(&p->penalty, path.iterate.w, gradient, all_columns(p),
                                       violations);
        for (int64_t column = 0; violations && column < p->width; column++)
            if (isfinite(violations[column]))
                *strongest = dmax(*strongest, violations[column] * HUGE_L1);
        pool_release(&task->workers.pool, violations);
    }
    path_close(&path);
    return ok && !workers_failed(&task->workers);
}

static sumopt_code find_strongest_l1(struct task *task, int which, void *each, sumopt_error *error)
{
    task_select_problem(task, which);
    const bool ok = task_is_constant(task) || raise_strongest_l1(task, (double *)each + which);
    TRY(own_loss_fault(task, error));
    return ok ? SUMOPT_OK : out_of_memory(error);
}

/* In the units that the penalty sees. */
struct sizes {
    double norm;             /* the mean squared norm of a row */
    struct interval columns; /* the squared sizes of the nonzeros, in the columns that vary */
};

static bool measure_sizes(struct task *task, struct sizes *sizes)
{
    const struct problem *p = &task->problem;
    double *means = POOL_NEW(&task->pool, double, 3 * p->width);
    if (!means)
        return false;
    double *variances = means + p->width, *magnitudes = variances + p->width;
    const bool ok = task_find_moments(task, means, variances);
    column_means(&task->workers, p, ENTRY_MAGNITUDE, magnitudes);
    *sizes = (struct sizes){0, {HUGE_VAL, LEAST_PENALTY}};
    for (int64_t column = 0; column < p->rows->columns; column++) {
        if (!(variances[column] > 0))
            continue;
        const bool is_scaled = task_scales_column(task, column);
        const double mean_square = variances[column] + square(means[column]);
        const double size = is_scaled ? 1 : squared_size(mean_square, magnitudes[column]);
        sizes->norm += is_scaled ? 1 : mean_square;
        sizes->columns.low = dmin(sizes->columns.low, size);
        sizes->columns.high = dmax(sizes->columns.high, size);
    }
    pool_release(&task->pool, means);
    return ok && !workers_failed(&task->workers);
}

static sumopt_code span_l1(struct task *task, struct sizes sizes, struct grid *grid,
                           sumopt_error *error)
{
    const int problems = task_problems(task);
    double *each = POOL_NEW(&task->pool, double, problems);
    if (!each)
        return out_of_memory(error);
    TRY(run_independent(task, problems, find_strongest_l1, each, error));
    const double margin = task->problem.loss->has_flat_parts ? FLAT_L1_MARGIN : L1_MARGIN;
    const double mixture = task->options.l1_ratio;
    grid->l2 = mixture > 0 ? 0 : task_penalty(task).l2;
    grid->l2_per_l1 = mixture > 0 ? (1 - mixture) / mixture : 0;
    grid->strongest = dmax(LEAST_PENALTY, margin * each[argmax(each, problems)]);
    grid->ratio = (task->problem.n > task->problem.rows->columns ? TALL_RATIO : WIDE_RATIO) *
                  sqrt(dmin(1, ALIKE * sizes.columns.low / sizes.columns.high));
    return SUMOPT_OK;
}

static void span_l2(const struct task *task, struct sizes sizes, struct grid *grid)
{
    const double norm = sizes.norm > 0 ? sizes.norm : 1;
    const double weakest = dmin(norm / L2_SPAN, dmin(1, ALIKE * sizes.columns.low));
    grid->strongest = L2_SPAN * norm * task_l2_unit(task) / task->total_weight;
    grid->ratio = weakest / (L2_SPAN * norm);
}

/* The strongest penalty holds back the largest column, and the weakest lets the smallest in. */
static sumopt_code span(struct task *task, struct grid *grid, sumopt_error *error)
{
    struct sizes sizes;
    TRY(task_weigh(task, NULL, error));
    if (!measure_sizes(task, &sizes))
        return out_of_memory(error);
    if (grid->varies_l1)
        return span_l1(task, sizes, grid, error);
    span_l2(task, sizes, grid);
    return SUMOPT_OK;
}

sumopt_code grid_find(struct task *task, double ratio, struct grid *grid, sumopt_error *error)
{
    /* A grid takes a few passes, and half of one is of no use. */
    const sumopt_options options = task->options;
    task->options.progress = NULL;
    task->options.interrupt = NULL;
    stop_init(&task->stop, &(sumopt_options){0});
    *grid = (struct grid){.varies_l1 = options.l1 > 0 || options.l1_ratio > 0};
    const sumopt_code code = span(task, grid, error);
    grid->ratio = ratio > 0 ? ratio : dmax(LEAST_PENALTY, grid->ratio);
    task->options = options;
    stop_init(&task->stop, &options);
    return code;
}

sumopt_penalty grid_point(const struct grid *grid, int point, int count)
{
    const double value = grid->strongest * pow(grid->ratio, point / dmax(1, count - 1));
    return grid->varies_l1 ? (sumopt_penalty){value, grid->l2 + grid->l2_per_l1 * value}
                           : (sumopt_penalty){0, value};
}

sumopt_code sumopt_penalty_grid(const sumopt_data *data, const sumopt_options *options, int count,
                                double ratio, sumopt_penalty *penalties, sumopt_error *error)
{
    if (count < 1 || !penalties || !(ratio >= 0 && ratio <= 1))
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "a grid needs at least one point and a ratio between 0 and 1");
    TRY(ranks_refuse(options, "sumopt_penalty_grid", error));
    struct task task = {.takes_own_loss = true};
    struct grid grid;
    sumopt_code code = task_open(&task, data, options, error);
    if (!code)
        code = grid_find(&task, ratio, &grid, error);
    for (int point = 0; !code && point < count; point++)
        penalties[point] = grid_point(&grid, point, count);
    task_close(&task);
    return code;
}
