/* sumopt_penalty_grid */
#include "api/options.h"
#include "api/ranks.h"
#include "api/side_by_side.h"
#include "driver/path.h"
#include "problem/gradient.h"

/* An l1 that zeroes every weight, and the effort spent on the intercept under it. */
static const double HUGE_L1 = 1e100, INTERCEPT_TOL = 1e-12;
enum { INTERCEPT_EPOCHS = 200 };
/* The first point stays clear of the l1 at which a weight is undecided. */
static const double L1_MARGIN = 1.001;
/* The last l1 over the first, for tall data and for wide, where small values only overfit. */
static const double TALL_RATIO = 1e-3, WIDE_RATIO = 1e-2;
/* l2 runs from this factor stronger than C = 1 is for unit rows, to as much weaker. For long rows
 * it goes on to C = 1 itself, within a limit. */
static const double L2_SPAN = 100, L2_RATIO = 1e-4, MAX_L2_EXTENSION = 1e4;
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
                    path_solve(&path, 0, &outcome);
    if (ok) {
        const struct problem *p = &path.problem;
        double *gradient = path.iterate.mean;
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
    return task_is_constant(task) || raise_strongest_l1(task, (double *)each + which)
               ? SUMOPT_OK
               : out_of_memory(error);
}

/* The mean squared norm of a row, in the units that the penalty sees. */
static double typical_norm(struct task *task)
{
    if (task->options.standardize)
        return (double)task->problem.rows->columns;
    struct problem p = task->problem;
    p.statistics = &(struct statistics){0};
    statistics_init(&task->workers, &p);
    return p.statistics->mean_norm;
}

static sumopt_code fill_grid(struct task *task, int count, double ratio, sumopt_penalty *penalties,
                             sumopt_error *error)
{
    /* A grid takes a few passes, and half of one is of no use. */
    stop_init(&task->stop, &(sumopt_options){0});
    TRY(task_weigh(task, NULL, 0, error));
    const sumopt_penalty given = resolved_penalty(&task->options, task->total_weight);
    const bool varies_l1 = given.l1 > 0;
    double strongest, usual_ratio;
    if (varies_l1) {
        const int problems = task_problems(task);
        double *each = POOL_NEW(&task->pool, double, problems);
        if (!each)
            return out_of_memory(error);
        task->options.progress = NULL;
        task->options.interrupt = NULL;
        TRY(run_independent(task, problems, find_strongest_l1, each, error));
        strongest = L1_MARGIN * each[argmax(each, problems)];
        usual_ratio = task->problem.n > task->problem.rows->columns ? TALL_RATIO : WIDE_RATIO;
    } else {
        const double norm = dmax(LEAST_PENALTY, typical_norm(task));
        strongest = L2_SPAN * norm / task->total_weight;
        usual_ratio = L2_RATIO / clamp(norm / L2_SPAN, 1, MAX_L2_EXTENSION);
    }
    for (int point = 0; point < count; point++) {
        const double value = dmax(LEAST_PENALTY, strongest) *
                             pow(ratio > 0 ? ratio : usual_ratio, point / dmax(1, count - 1));
        penalties[point] =
            varies_l1 ? (sumopt_penalty){value, given.l2} : (sumopt_penalty){0, value};
    }
    return SUMOPT_OK;
}

sumopt_code sumopt_penalty_grid(const sumopt_data *data, const sumopt_options *options, int count,
                                double ratio, sumopt_penalty *penalties, sumopt_error *error)
{
    if (count < 1 || !penalties || !(ratio >= 0 && ratio <= 1))
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "a grid needs at least one point and a ratio between 0 and 1");
    TRY(ranks_refuse(options, "sumopt_penalty_grid", error));
    struct task task = {0};
    sumopt_code code = task_open(&task, data, options, error);
    if (!code)
        code = fill_grid(&task, count, ratio, penalties, error);
    task_close(&task);
    return code;
}
