#include "api/ranks.h"

#include <inttypes.h>

#include "api/options.h"

/* The limit on steps must not depend on a rank's own rows. These are those of a large problem. */
enum { DEFAULT_STEPS = 5000, STEPS_WITHOUT_TOLERANCE = 1000 };

sumopt_code sumopt_cluster_agree(sumopt_cluster *cluster, sumopt_code code, sumopt_error *error)
{
    TRY(cluster_check(cluster, error));
    return cluster_agree(cluster, code, error);
}

static sumopt_cluster *cluster_of(const sumopt_options *given)
{
    return given && given->size >= SIZE_THROUGH(sumopt_options, cluster) ? given->cluster : NULL;
}

sumopt_code ranks_conclude(const sumopt_options *given, sumopt_code code, sumopt_error *error)
{
    return cluster_of(given) ? sumopt_cluster_agree(given->cluster, code, error) : code;
}

sumopt_code ranks_refuse(const sumopt_options *given, const char *what, sumopt_error *error)
{
    return cluster_of(given) ? FAIL(error, SUMOPT_ERROR_OPTION, "%s takes no cluster", what)
                             : SUMOPT_OK;
}

/* ---- The data ---- */

static bool has_arrays_by_feature(const sumopt_options *o)
{
    return o->penalty_factors || o->lower_bounds || o->upper_bounds || o->groups;
}

static sumopt_code match_features(struct task *task, sumopt_error *error)
{
    sumopt_data *data = &task->data;
    const int64_t most =
        (int64_t)cluster_survey(task->options.cluster, (double)data->features).most;
    if (data->features < most &&
        ((data->rows && !data->offsets) || has_arrays_by_feature(&task->options)))
        return FAIL(error, SUMOPT_ERROR_DATA,
                    "the data has %" PRId64 " features, but that of another rank has %" PRId64,
                    data->features, most);
    data->features = most;
    return SUMOPT_OK;
}

static sumopt_code match_options(const struct task *task, sumopt_error *error)
{
    const sumopt_options *o = &task->options;
    const double numbers[] = {o->loss,
                              o->intercept,
                              o->epsilon,
                              o->l1,
                              o->l2,
                              o->C,
                              o->scale,
                              o->power,
                              o->balance_classes,
                              o->delta,
                              o->quantile,
                              o->lower,
                              o->upper,
                              o->tol,
                              o->check_every,
                              !o->warm_start,
                              (double)o->max_epochs};
    const size_t features = (size_t)task->data.features, classes = (size_t)o->class_weight_count;
    const struct {
        const void *data;
        size_t size;
    } parts[] = {
        {numbers, sizeof numbers},
        {o->penalty_factors, features * sizeof(double)},
        {o->lower_bounds, features * sizeof(double)},
        {o->upper_bounds, features * sizeof(double)},
        {o->groups, features * sizeof(int32_t)},
        {o->class_weight_labels, classes * sizeof(double)},
        {o->class_weights, classes * sizeof(double)},
    };
    for (int k = 0; k < COUNT_OF(parts); k++)
        if (!cluster_is_unanimous(o->cluster, parts[k].data, parts[k].data ? parts[k].size : 0))
            return FAIL(error, SUMOPT_ERROR_OPTION, "the ranks were given different options");
    return SUMOPT_OK;
}

/* Whether the ranks with rows have some optional array. All must, or none. */
static sumopt_code match_array(const struct task *task, const void *array, const char *name,
                               bool *is_present, sumopt_error *error)
{
    *is_present = cluster_total(task->options.cluster, task->data.rows && array) > 0;
    if (*is_present && task->data.rows && !array)
        return FAIL(error, SUMOPT_ERROR_DATA, "the data has no %s, unlike that of another rank",
                    name);
    return SUMOPT_OK;
}

sumopt_code ranks_match_data(struct task *task, sumopt_error *error)
{
    static const double ZERO = 0;
    static const int64_t EMPTY_ROW[2];
    sumopt_options *options = &task->options;
    sumopt_data *data = &task->data;
    if (!options->cluster)
        return SUMOPT_OK;
    TRY(cluster_check(options->cluster, error));
    options->method = SUMOPT_METHOD_NEWTON; /* the others would choose by a rank's own rows */
    if (!options->max_epochs)
        options->max_epochs = options->tol > 0 ? DEFAULT_STEPS : STEPS_WITHOUT_TOLERANCE;
    bool has_offsets, is_multilabel;
    TRY(match_features(task, error));
    TRY(match_options(task, error));
    TRY(match_array(task, data->score_offsets, "offsets", &has_offsets, error));
    TRY(match_array(task, data->label_offsets, "lists of labels", &is_multilabel, error));
    if (cluster_total(options->cluster, (double)data->rows) > 0 && !data->rows)
        *data = (sumopt_data){.size = sizeof *data,
                              .rows = 1,
                              .features = data->features,
                              .offsets = EMPTY_ROW,
                              .labels = &ZERO,
                              .weights = &ZERO,
                              .schema = data->schema,
                              .score_offsets = has_offsets ? &ZERO : NULL,
                              .label_offsets = is_multilabel ? EMPTY_ROW : NULL};
    return cluster_status(options->cluster, error);
}

/* ---- The workers ---- */

sumopt_code ranks_match_workers(struct task *task, sumopt_error *error)
{
    sumopt_options *options = &task->options;
    struct workers *workers = &task->workers;
    if (!options->cluster)
        return SUMOPT_OK;
    const int count = (int)cluster_survey(options->cluster, workers->count).least;
    options->isa = (sumopt_isa)cluster_survey(options->cluster, workers->isa).least;
    options->threads = count;
    if ((count < workers->count || options->isa < workers->isa) &&
        !task_reopen_workers(task, count))
        return out_of_memory(error);
    if (workers->count < count)
        return FAIL(error, SUMOPT_ERROR_MEMORY, "cannot start %d threads", count);
    workers->cluster = options->cluster;
    workers->model_size = max64(1, task->data.features);
    return cluster_status(options->cluster, error);
}

/* ---- The classes ---- */

/* Merges two increasing lists. */
static bool add_classes(void *context, const char *data, size_t size)
{
    struct task *task = context;
    const double *theirs = (const void *)data, *ours = task->labels;
    const int64_t their_count = (int64_t)(size / sizeof *theirs), our_count = task->classes;
    double *all = POOL_NEW(&task->pool, double, our_count + their_count);
    int count = 0;
    for (int64_t a = 0, b = 0; all && (a < our_count || b < their_count); count++) {
        all[count] =
            dmin(a < our_count ? ours[a] : HUGE_VAL, b < their_count ? theirs[b] : HUGE_VAL);
        a += a < our_count && ours[a] == all[count];
        b += b < their_count && theirs[b] == all[count];
    }
    if (ours)
        pool_release(&task->pool, ours);
    task->labels = all;
    task->classes = count;
    return all;
}

bool ranks_unite_classes(struct task *task)
{
    if (!task->options.cluster || !task->problem.loss->classifies)
        return true;
    const struct bytes own = {(char *)task->labels, (size_t)task->classes * sizeof(double)};
    double *const own_labels = task->labels;
    task->labels = NULL;
    task->classes = 0;
    const bool ok = !cluster_gather(task->options.cluster, &own, add_classes, task, NULL);
    task->labels = task->labels ? task->labels : own_labels;
    return ok;
}
