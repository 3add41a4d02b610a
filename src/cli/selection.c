/* sumopt path and sumopt cv */
#include <inttypes.h>

#include "cli/inputs.h"
#include "cli/monitor.h"
#include "cli/pictures.h"
#include "cli/text.h"

struct selection {
    struct settings *settings;
    const sumopt_data *data;
    struct pool pool;
    int count;
    sumopt_penalty *penalties;
    sumopt_model **models;
    sumopt_report *reports;
    struct monitor monitor;
};

static sumopt_code begin(struct selection *s, sumopt_error *error)
{
    s->penalties = POOL_NEW(&s->pool, sumopt_penalty, s->settings->points);
    s->models = pool_array(&s->pool, s->settings->points, sizeof(void *));
    s->reports = POOL_NEW(&s->pool, sumopt_report, s->settings->points);
    if (s->pool.failed)
        return out_of_memory(error);
    s->count = s->settings->points;
    s->reports[0] = sumopt_default_report();
    TRY(sumopt_penalty_grid(s->data, &s->settings->options, s->count, s->settings->ratio,
                            s->penalties, error));
    monitor_begin(&s->monitor, s->settings);
    return SUMOPT_OK;
}

static sumopt_code end(struct selection *s, sumopt_code code)
{
    for (int point = 0; point < s->count; point++)
        sumopt_model_free(s->models[point]);
    pool_clear(&s->pool);
    return code;
}

/* ---- Paths ---- */

static int64_t count_nonzeros(const sumopt_model *model)
{
    int64_t count = 0;
    for (int64_t j = 0; (j = sumopt_model_next_nonzero(model, j)) >= 0; j++)
        count++;
    return count;
}

static void print_path(const struct selection *s)
{
    const bool json = s->settings->json;
    fputs(json ? "{\"points\": [\n"
               : "point          l1          l2       objective      gap  nonzeros  epochs  "
                 "seconds  status\n",
          stdout);
    for (int point = 0; point < s->count; point++) {
        const sumopt_report *r = &s->reports[point];
        const int64_t nonzeros = count_nonzeros(s->models[point]);
        if (json) {
            fputs(" {", stdout);
            print_report_keys(r);
            printf(", \"nonzeros\": %" PRId64 "}%s\n", nonzeros, point + 1 < s->count ? "," : "]}");
        } else {
            char gap[16] = "none";
            if (!isnan(r->gap))
                snprintf(gap, sizeof gap, "%.1e", r->gap);
            printf("%5d  %10.4g  %10.4g  %14.9g  %7s  %8" PRId64 "  %6" PRId64 "  %7.3f  %s\n",
                   point + 1, r->l1, r->l2, r->objective, gap, nonzeros, r->epochs,
                   r->solve_seconds, sumopt_name(SUMOPT_CHOICE_STATUS, (int)r->status));
        }
    }
}

static sumopt_code fit_path(struct selection *s, enum exit_status *status, sumopt_error *error)
{
    TRY(begin(s, error));
    const sumopt_code code = sumopt_path(s->data, &s->settings->options, s->count, s->penalties,
                                         s->models, s->reports, error);
    monitor_end(&s->monitor);
    TRY(code);
    print_path(s);
    if (s->count > 1 && !count_nonzeros(s->models[s->count - 1]) && !s->settings->quiet &&
        s->reports[s->count - 1].status == SUMOPT_STATUS_CONVERGED)
        note("no feature helps: every weight is 0, even under the weakest penalty");
    sumopt_status worst = SUMOPT_STATUS_CONVERGED;
    for (int point = 0; point < s->count; point++)
        worst = worse_status(worst, s->reports[point].status);
    *status = explain_status(worst, s->settings);
    if (!s->settings->folder || *status == EXIT_ERROR)
        return SUMOPT_OK;
    for (int point = 0; point < s->count; point++) {
        char name[32], path[PATH_MAX];
        snprintf(name, sizeof name, "%03d.model", point + 1);
        TRY(path_in_folder(s->settings, name, path, error));
        TRY(sumopt_model_save(s->models[point], path, error));
    }
    return draw_path(s->settings, s->count, s->penalties, s->models, error);
}

static sumopt_code path_job(struct settings *settings, const sumopt_data *data, double load_seconds,
                            enum exit_status *status, sumopt_error *error)
{
    struct selection s = {settings, data, .count = 0};
    return end(&s, fit_path(&s, status, error));
}

sumopt_code run_path(struct settings *settings, enum exit_status *status, sumopt_error *error)
{
    char path[PATH_MAX];
    TRY(sumopt_check_options(&settings->options, error));
    if (settings->folder)
        TRY(path_in_folder(settings, "001.model", path, error));
    return with_inputs(settings, path_job, status, error);
}

/* ---- Cross-validation ---- */

/* In order of preference. */
static const struct metric {
    const char *name;
    size_t offset;
    double sign; /* that makes larger better */
} metrics[] = {
    {"log-loss", offsetof(sumopt_metrics, log_loss), -1},
    {"accuracy", offsetof(sumopt_metrics, accuracy), 1},
    {"auc", offsetof(sumopt_metrics, auc), 1},
    {"precision@1", offsetof(sumopt_metrics, precision_at_1), 1},
    {"precision@3", offsetof(sumopt_metrics, precision_at_3), 1},
    {"precision@5", offsetof(sumopt_metrics, precision_at_5), 1},
    {"deviance", offsetof(sumopt_metrics, deviance), -1},
    {"loss", offsetof(sumopt_metrics, loss), -1},
    {"rmse", offsetof(sumopt_metrics, rmse), -1},
    {"r2", offsetof(sumopt_metrics, r2), 1},
};

static double value_of(const struct metric *metric, const sumopt_metrics *fold)
{
    double value;
    memcpy(&value, (const char *)fold + metric->offset, sizeof value);
    return value;
}

static struct score score_of(const struct metric *metric, const sumopt_metrics *folds, int count)
{
    double mean = 0, spread = 0;
    for (int fold = 0; fold < count; fold++) {
        const double value = value_of(metric, &folds[fold]), deviation = value - mean;
        mean += deviation / (fold + 1);
        spread += deviation * (value - mean);
    }
    return (struct score){mean, sqrt(spread / (count - 1))};
}

/* The named metric, or else the first that applies. */
static const struct metric *choose_metric(const struct settings *settings,
                                          const sumopt_metrics *folds)
{
    for (int i = 0; i < COUNT_OF(metrics); i++)
        if ((!settings->metric || !strcmp(settings->metric, metrics[i].name)) &&
            (!folds || !isnan(score_of(&metrics[i], folds, settings->folds).mean)))
            return &metrics[i];
    return NULL;
}

/* Its arrays are NULL if memory is short. */
static struct validation summarize(struct selection *s, const sumopt_metrics *results,
                                   const struct metric *metric)
{
    const int64_t folds = s->settings->folds;
    struct validation v = {metric->name,
                           s->count,
                           0,
                           s->penalties,
                           POOL_NEW(&s->pool, struct score, s->count),
                           POOL_NEW(&s->pool, double, s->count *folds)};
    for (int point = 0; !s->pool.failed && point < s->count; point++) {
        v.scores[point] = score_of(metric, results + point * folds, (int)folds);
        if (metric->sign * v.scores[point].mean > metric->sign * v.scores[v.best].mean)
            v.best = point;
        for (int64_t at = point * folds; at < (point + 1) * folds; at++)
            v.by_fold[at] = value_of(metric, &results[at]);
    }
    return v;
}

static void print_scores(const struct selection *s, const struct validation *v,
                         sumopt_status status)
{
    if (s->settings->json)
        printf(
            "{\"status\": \"%s\", \"metric\": \"%s\", \"folds\": %d, \"best\": %d, \"points\": [\n",
            sumopt_name(SUMOPT_CHOICE_STATUS, (int)status), v->metric, s->settings->folds, v->best);
    else
        printf("        l1          l2  %12s  deviation\n", v->metric);
    for (int point = 0; point < s->count; point++) {
        const sumopt_penalty *p = &s->penalties[point];
        const struct score score = v->scores[point];
        if (!s->settings->json) {
            printf("%10.4g  %10.4g  %12.6g  %9.2g%s\n", p->l1, p->l2, score.mean, score.deviation,
                   point == v->best ? "  <- best" : "");
            continue;
        }
        printf(" {\"l1\": %.17g, \"l2\": %.17g, \"score\": ", p->l1, p->l2);
        print_json_number(stdout, score.mean);
        fputs(", \"deviation\": ", stdout);
        print_json_number(stdout, score.deviation);
        printf("}%s\n", point + 1 < s->count ? "," : "]}");
    }
}

static sumopt_code refit(struct selection *s, const sumopt_penalty *penalty, sumopt_error *error)
{
    const sumopt_code code =
        sumopt_path(s->data, &s->settings->options, 1, penalty, s->models, s->reports, error);
    monitor_end(&s->monitor);
    return code;
}

static sumopt_code validate(struct selection *s, enum exit_status *status, sumopt_error *error)
{
    struct settings *settings = s->settings;
    TRY(begin(s, error));
    if (s->count == 1) { /* the penalty that the options mean depends on the rows' weights */
        TRY(sumopt_train(s->data, &settings->options, s->models, s->reports, error));
        s->penalties[0] = (sumopt_penalty){s->reports[0].l1, s->reports[0].l2};
    }
    sumopt_metrics *results =
        POOL_NEW(&s->pool, sumopt_metrics, (int64_t)s->count * settings->folds);
    if (!results)
        return out_of_memory(error);
    results[0] = sumopt_default_metrics();
    sumopt_status worst;
    const sumopt_code code =
        sumopt_cross_validate(s->data, &settings->options, s->count, s->penalties, settings->folds,
                              results, &worst, error);
    monitor_end(&s->monitor);
    TRY(code);
    if (worst == SUMOPT_STATUS_INTERRUPTED || worst == SUMOPT_STATUS_MAX_SECONDS)
        return FAIL(error, SUMOPT_ERROR_IO, "%s before all folds were scored; no model was written",
                    worst == SUMOPT_STATUS_INTERRUPTED ? "interrupted" : "--max-seconds ran out");
    const struct metric *metric = choose_metric(settings, results);
    if (!metric)
        return USAGE_ERROR("the metric %s does not apply to this loss and these classes",
                           settings->metric ? settings->metric : "");

    const struct validation v = summarize(s, results, metric);
    if (s->pool.failed)
        return out_of_memory(error);
    const int best = v.best;
    print_scores(s, &v, worst);
    if (s->count > 1 && best == s->count - 1 && !settings->quiet)
        note("the weakest penalty scored best; a smaller --ratio would try weaker ones");
    if (settings->output && !s->models[0])
        TRY(refit(s, &s->penalties[best], error));
    *status = explain_status(worse_status(worst, s->reports[0].status), settings);
    if (settings->output && *status != EXIT_ERROR) {
        TRY(sumopt_model_save(s->models[0], settings->output, error));
        if (!settings->quiet)
            note("model for l1 = %g, l2 = %g written to %s", s->penalties[best].l1,
                 s->penalties[best].l2, settings->output);
    }
    return settings->folder ? draw_validation(settings, &v, error) : SUMOPT_OK;
}

static sumopt_code cv_job(struct settings *settings, const sumopt_data *data, double load_seconds,
                          enum exit_status *status, sumopt_error *error)
{
    struct selection s = {settings, data, .count = 0};
    return end(&s, validate(&s, status, error));
}

sumopt_code run_cv(struct settings *settings, enum exit_status *status, sumopt_error *error)
{
    TRY(sumopt_check_options(&settings->options, error));
    if (settings->folds < 2)
        return USAGE_ERROR("--folds must be at least 2");
    if (!choose_metric(settings, NULL))
        return USAGE_ERROR("unknown metric '%.60s': choose from log-loss, accuracy, auc, "
                           "precision@1, precision@3, precision@5, deviance, loss, rmse, r2",
                           settings->metric);
    TRY(check_model_output(settings, error));
    char path[PATH_MAX];
    if (settings->folder)
        TRY(path_in_folder(settings, "cv.csv", path, error));
    return with_inputs(settings, cv_job, status, error);
}
