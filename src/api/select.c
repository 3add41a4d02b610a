/* sumopt_select: which penalties to try, and which is best. */
#include "api/cross_validate.h"
#include "api/grid.h"
#include "api/ranks.h"
#include "model/metrics.h"

/* An automatic grid has USUAL_POINTS, or up to MAX_POINTS if it needs them for POINTS_PER_DECADE.
 */
enum { USUAL_POINTS = 20, POINTS_PER_DECADE = 2, MAX_POINTS = 100 };
/* It grows by EXTENSION points at a time, since the first has no warm start, and by at most
 * MAX_EXTENSION at each end. */
enum { EXTENSION = 5, MAX_EXTENSION = 40 };
/* The fit has stopped changing once a step moves the objective by less than this fraction, which is
 * all that the default tolerance resolves. */
static const double LEAST_CHANGE = 1e-4;
/* An exact fit would go on for ever, so an objective counts as at least this much of the first. */
static const double LEAST_OBJECTIVE = 1e-2;

/* The points that were tried are [first, end) of the arrays, with room on both sides. */
struct chooser {
    struct task *task;
    struct validation validation;
    const struct folds *folds;
    sumopt_metric metric;
    struct grid grid;
    int first, end;
    sumopt_penalty *penalties;
    struct trial *trials;
};

struct owned_selection {
    sumopt_selection selection;
    struct pool pool; /* owns this too */
};

/* ---- Means over the folds ---- */

static struct trial *trials_of(const struct chooser *c, int point)
{
    return c->trials + (ptrdiff_t)point * c->folds->count;
}

static double fold_score(const struct chooser *c, int point, int fold)
{
    return metric_value(c->metric, &trials_of(c, point)[fold].metrics);
}

static double mean_score(const struct chooser *c, int point)
{
    double mean = 0;
    for (int fold = 0; fold < c->folds->count; fold++)
        mean += c->folds->weights[fold] * fold_score(c, point, fold);
    return mean;
}

/* Under equal weights this is the sample's standard deviation. */
static double score_deviation(const struct chooser *c, int point)
{
    const double mean = mean_score(c, point);
    double squares = 0, freedom = 1;
    for (int fold = 0; fold < c->folds->count; fold++) {
        squares += c->folds->weights[fold] * square(fold_score(c, point, fold) - mean);
        freedom -= square(c->folds->weights[fold]);
    }
    return sqrt(squares / freedom);
}

static double mean_objective(const struct chooser *c, int point)
{
    double mean = 0;
    for (int fold = 0; fold < c->folds->count; fold++)
        mean += c->folds->weights[fold] * trials_of(c, point)[fold].report.objective;
    return mean;
}

static bool is_better(const struct chooser *c, int point, int other)
{
    return metric_is_better(c->metric, mean_score(c, point), mean_score(c, other));
}

static sumopt_status status_of(const struct chooser *c, int first, int end)
{
    return trials_status(c->task, trials_of(c, first), (int64_t)(end - first) * c->folds->count);
}

/* The one that was asked for, or else the first that applies. */
static sumopt_code settle_metric(struct chooser *c, sumopt_metric asked, sumopt_error *error)
{
    for (int metric = SUMOPT_METRIC_AUTO + 1; metric_name(metric); metric++) {
        c->metric = (sumopt_metric)metric;
        if ((!asked || c->metric == asked) &&
            (stop_is_raised(&c->task->stop) || !isnan(mean_score(c, c->first))))
            return SUMOPT_OK;
    }
    return FAIL(error, SUMOPT_ERROR_OPTION,
                "the metric %s does not apply to this loss and these classes",
                metric_name((int)asked));
}

/* ---- The points ---- */

static sumopt_code try_points(struct chooser *c, int first, int count, sumopt_error *error)
{
    return validation_try(&c->validation, c->task, count, c->penalties + first, trials_of(c, first),
                          error);
}

/* Whether the score and the fit are both still moving at an end of the grid. */
static bool is_open(const struct chooser *c, int last, int previous)
{
    const double objective = mean_objective(c, last);
    const double size = dmax(objective, LEAST_OBJECTIVE * mean_objective(c, c->first));
    return is_better(c, last, previous) && is_solved(status_of(c, last, last + 1)) &&
           fabs(objective - mean_objective(c, previous)) >
               dmax(LEAST_CHANGE, c->task->options.tol) * size;
}

/* Towards weaker penalties if `step` is 1, and stronger ones if it is -1. It ends before a point
 * that the solvers cannot finish, since nobody asked for that point. */
static sumopt_code extend(struct chooser *c, int step, sumopt_error *error)
{
    int last = step > 0 ? c->end - 1 : c->first;
    for (int added = 0; added < MAX_EXTENSION && is_open(c, last, last - step);
         added += EXTENSION) {
        TRY(try_points(c, step > 0 ? last + 1 : last - EXTENSION, EXTENSION, error));
        for (int k = 0; k < EXTENSION; k++) {
            last += step;
            if (!is_solved(status_of(c, last, last + 1)))
                return SUMOPT_OK;
            c->first = (int)min64(c->first, last);
            c->end = (int)max64(c->end, last + 1);
        }
    }
    return SUMOPT_OK;
}

static sumopt_code plan_points(struct chooser *c, const sumopt_search *search, sumopt_error *error)
{
    const bool has_grid = !search->penalties && search->points != 1;
    if (!has_grid && !search->penalties && c->task->options.l1_ratio > 0)
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "l1-ratio is for a grid: for one point, give l1 and l2");
    TRY(has_grid ? grid_find(c->task, search->ratio, &c->grid, error)
                 : task_weigh(c->task, NULL, error));
    int count = search->points ? search->points : USUAL_POINTS;
    if (!search->points && search->ratio == 0) {
        count = (int)clamp(1 - POINTS_PER_DECADE * log10(c->grid.ratio), count, MAX_POINTS);
        c->first = MAX_EXTENSION;
    }
    c->end = c->first + count;
    const int room = c->end + c->first;
    c->penalties = POOL_NEW(&c->task->pool, sumopt_penalty, room);
    c->trials = POOL_NEW(&c->task->pool, struct trial, (int64_t)room * search->folds);
    if (c->task->pool.failed)
        return out_of_memory(error);
    for (int point = 0; point < room; point++)
        c->penalties[point] = has_grid            ? grid_point(&c->grid, point - c->first, count)
                              : search->penalties ? search->penalties[point]
                                                  : task_penalty(c->task);
    return SUMOPT_OK;
}

/* ---- The result ---- */

static bool is_stronger(sumopt_penalty a, sumopt_penalty b)
{
    return a.l1 != b.l1 ? a.l1 > b.l1 : a.l2 > b.l2;
}

/* The one-standard-error rule of Breiman et al. (1984). */
static int strongest_near(const struct chooser *c, int best)
{
    double squares = 0;
    for (int fold = 0; fold < c->folds->count; fold++)
        squares += square(c->folds->weights[fold]);
    const double standard_error = score_deviation(c, best) * sqrt(squares);
    int chosen = best;
    for (int point = c->first; point < c->end; point++)
        if (fabs(mean_score(c, point) - mean_score(c, best)) <= standard_error &&
            is_stronger(c->penalties[point], c->penalties[chosen]))
            chosen = point;
    return chosen;
}

static sumopt_code conclude(const struct chooser *c, sumopt_rule rule, sumopt_selection **result,
                            sumopt_error *error)
{
    const int count = c->end - c->first, folds = c->folds->count;
    struct pool pool = {0};
    struct owned_selection *owned = POOL_NEW(&pool, struct owned_selection, 1);
    sumopt_penalty *penalties = POOL_NEW(&pool, sumopt_penalty, count);
    double *scores = POOL_NEW(&pool, double, count), *deviations = POOL_NEW(&pool, double, count);
    double *by_fold = POOL_NEW(&pool, double, (int64_t)folds *count);
    if (pool.failed) {
        pool_clear(&pool);
        return out_of_memory(error);
    }
    int best = 0;
    for (int k = 0, point = c->first; k < count; k++, point++) {
        penalties[k] = c->penalties[point];
        scores[k] = mean_score(c, point);
        deviations[k] = score_deviation(c, point);
        for (int fold = 0; fold < folds; fold++)
            by_fold[(ptrdiff_t)k * folds + fold] = fold_score(c, point, fold);
        best = is_better(c, point, c->first + best) ? k : best;
    }
    if (rule == SUMOPT_RULE_1SE)
        best = strongest_near(c, c->first + best) - c->first;
    *owned = (struct owned_selection){{status_of(c, c->first, c->end), c->metric, count, folds,
                                       best, penalties, scores, deviations, by_fold},
                                      pool};
    *result = &owned->selection;
    return SUMOPT_OK;
}

static sumopt_code choose(struct task *task, const sumopt_search *search,
                          sumopt_selection **selection, sumopt_error *error)
{
    struct chooser c = {.task = task, .folds = &c.validation.folds};
    if (search->target_per_path && task->problem.loss->classifies)
        return FAIL(error, SUMOPT_ERROR_OPTION, "a target for each path needs a regression loss");
    TRY(validation_open(&c.validation, task, search, error));
    TRY(plan_points(&c, search, error));
    TRY(try_points(&c, c.first, c.end - c.first, error));
    TRY(settle_metric(&c, search->metric, error));
    if (c.first > 0) { /* the grid has room to grow */
        TRY(extend(&c, 1, error));
        TRY(extend(&c, -1, error));
    }
    trials_export(c.trials, (int64_t)search->points * search->folds, search);
    return conclude(&c, search->rule, selection, error);
}

static sumopt_code check_search(const sumopt_search *s, sumopt_error *error)
{
    if (s->folds < (s->uses || s->splits ? 1 : 2))
        return FAIL(error, SUMOPT_ERROR_OPTION, "cross-validation needs at least two folds");
    if (s->points < (s->penalties ? 1 : 0) || !(s->ratio >= 0 && s->ratio <= 1))
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "a grid needs at least one point and a ratio between 0 and 1");
    if (!!s->uses + !!s->splits + !!s->groups + !!s->times > 1)
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "uses, splits, groups and times each set the folds: give only one");
    if (!sumopt_name(SUMOPT_CHOICE_RULE, (int)s->rule))
        return FAIL(error, SUMOPT_ERROR_OPTION, "there is no rule number %d", (int)s->rule);
    if (!s->penalties &&
        (s->paths || s->target_per_path || s->summed || s->models || s->reports || s->metrics))
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "a search takes paths, summed penalties and room for each fold's results only "
                    "if it lists the penalties");
    if (s->paths < 0 || s->points % max64(1, s->paths))
        return FAIL(error, SUMOPT_ERROR_OPTION, "%d penalties do not make %d paths of equal length",
                    s->points, s->paths);
    if (!metric_name((int)s->metric))
        return FAIL(error, SUMOPT_ERROR_OPTION, "there is no metric number %d", (int)s->metric);
    return SUMOPT_OK;
}

sumopt_code sumopt_select(const sumopt_data *data, const sumopt_options *options,
                          const sumopt_search *given, sumopt_selection **selection,
                          sumopt_error *error)
{
    if (!selection)
        return FAIL(error, SUMOPT_ERROR_OPTION, "the selection argument is NULL");
    *selection = NULL;
    sumopt_search search = sumopt_default_search();
    if (given)
        TRY(import_struct(&search, given, SIZE_THROUGH(sumopt_search, uses), "search", error));
    TRY(check_search(&search, error));
    TRY(ranks_refuse(options, "sumopt_select", error));
    const int64_t models = search.models ? (int64_t)search.points * search.folds : 0;
    for (int64_t at = 0; at < models; at++)
        search.models[at] = NULL;
    struct task task = {.target_count = search.target_per_path ? search.paths : 1};
    sumopt_code code = task_open(&task, data, options, error);
    if (!code)
        code = choose(&task, &search, selection, error);
    task_close(&task);
    for (int64_t at = 0; code && at < models; at++) {
        sumopt_model_free(search.models[at]);
        search.models[at] = NULL;
    }
    return code;
}

void sumopt_selection_free(sumopt_selection *selection)
{
    if (selection)
        pool_clear(&((struct owned_selection *)selection)->pool);
}
