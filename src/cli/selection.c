/* sumopt path and sumopt cv */
#include <inttypes.h>

#include "base/number.h"
#include "cli/inputs.h"
#include "cli/monitor.h"
#include "cli/pictures.h"
#include "cli/text.h"

/* The columns of a table come in any units, so one grid suits them only if they are scaled. */
static void settle_scale(struct settings *settings, const sumopt_data *data)
{
    if (!settings->has_scale && sumopt_schema_feature(data->schema, 0))
        settings->options.scale = SUMOPT_SCALE_NUMBERS;
}

static enum exit_status explain_worst(sumopt_status worst, const struct settings *settings)
{
    if (worst == SUMOPT_STATUS_UNPROVED && !settings->quiet)
        note("unproved: some fits are within the tolerance by an estimate, not a proof");
    return explain_status(worst, settings);
}

/* ---- Paths ---- */

struct selection {
    struct settings *settings;
    int count;
    sumopt_penalty *penalties;
    sumopt_model **models;
    sumopt_report *reports;
};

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

static sumopt_code fit_path(struct selection *s, const sumopt_data *data, enum exit_status *status,
                            sumopt_error *error)
{
    struct monitor monitor;
    TRY(sumopt_penalty_grid(data, &s->settings->options, s->count, s->settings->search.ratio,
                            s->penalties, error));
    s->reports[0] = sumopt_default_report();
    monitor_begin(&monitor, s->settings);
    const sumopt_code code = sumopt_path(data, &s->settings->options, s->count, s->penalties,
                                         s->models, s->reports, error);
    monitor_end(&monitor);
    TRY(code);
    print_path(s);
    if (!s->settings->quiet)
        note("the penalties are for --loss %s --scale %s",
             sumopt_name(SUMOPT_CHOICE_LOSS, (int)s->settings->options.loss),
             sumopt_name(SUMOPT_CHOICE_SCALE, (int)s->settings->options.scale));
    if (s->count > 1 && !count_nonzeros(s->models[s->count - 1]) && !s->settings->quiet &&
        is_solved(s->reports[s->count - 1].status))
        note("no feature helps: every weight is 0, even under the weakest penalty");
    sumopt_status worst = SUMOPT_STATUS_CONVERGED;
    for (int point = 0; point < s->count; point++)
        worst = worse_status(worst, s->reports[point].status);
    *status = explain_worst(worst, s->settings);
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
    settle_scale(settings, data);
    const int count = settings->search.points;
    struct pool pool = {0};
    struct selection s = {settings, count, POOL_NEW(&pool, sumopt_penalty, count),
                          pool_array(&pool, count, sizeof(void *)),
                          POOL_NEW(&pool, sumopt_report, count)};
    const sumopt_code code = pool.failed ? out_of_memory(error) : fit_path(&s, data, status, error);
    for (int point = 0; s.models && point < count; point++)
        sumopt_model_free(s.models[point]);
    pool_clear(&pool);
    return code;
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

static void print_scores(const sumopt_selection *s, const struct settings *settings)
{
    const char *metric = sumopt_name(SUMOPT_CHOICE_METRIC, (int)s->metric);
    if (settings->json)
        printf("{\"status\": \"%s\", \"loss\": \"%s\", \"scale\": \"%s\", \"metric\": \"%s\", "
               "\"folds\": %d, \"best\": %d, \"points\": [\n",
               sumopt_name(SUMOPT_CHOICE_STATUS, (int)s->status),
               sumopt_name(SUMOPT_CHOICE_LOSS, (int)settings->options.loss),
               sumopt_name(SUMOPT_CHOICE_SCALE, (int)settings->options.scale), metric, s->folds,
               s->best);
    else
        printf("        l1          l2  %12s  deviation\n", metric);
    for (int point = 0; point < s->points; point++) {
        const sumopt_penalty *p = &s->penalties[point];
        if (!settings->json) {
            printf("%10.4g  %10.4g  %12.6g  %9.2g%s%s\n", p->l1, p->l2, s->scores[point],
                   s->deviations[point], point == s->best ? "  <- " : "",
                   point == s->best ? sumopt_name(SUMOPT_CHOICE_RULE, (int)settings->search.rule)
                                    : "");
            continue;
        }
        printf(" {\"l1\": %.17g, \"l2\": %.17g, \"score\": ", p->l1, p->l2);
        print_json_number(stdout, s->scores[point]);
        fputs(", \"deviation\": ", stdout);
        print_json_number(stdout, s->deviations[point]);
        printf("}%s\n", point + 1 < s->points ? "," : "]}");
    }
}

static void explain_choice(const sumopt_selection *s, const struct settings *settings)
{
    const bool is_fixed = settings->search.points || settings->search.ratio > 0;
    if (!settings->json || !settings->quiet)
        print_train_command(settings->json ? stderr : stdout, settings, s->penalties[s->best]);
    fflush(stdout);
    if (is_fixed && s->points > 1 && s->best == s->points - 1 && !settings->quiet)
        note("the weakest penalty scored best; without --points and --ratio, cv tries weaker ones");
}

/* Trains as the printed command does, and saves the model. */
static sumopt_code refit(const sumopt_selection *s, const sumopt_data *data,
                         struct settings *settings, enum exit_status *status, sumopt_error *error)
{
    struct monitor monitor;
    sumopt_model *model;
    sumopt_report report = sumopt_default_report();
    const sumopt_penalty *best = &s->penalties[s->best];
    monitor_begin(&monitor, settings);
    sumopt_code code = sumopt_path(data, &settings->options, 1, best, &model, &report, error);
    monitor_end(&monitor);
    TRY(code);
    *status = explain_worst(worse_status(s->status, report.status), settings);
    explain_report(&report, settings->options.loss, data->schema);
    if (*status != EXIT_ERROR && !(code = sumopt_model_save(model, settings->output, error)) &&
        !settings->quiet)
        note("model for the penalty l1 = %g, l2 = %g written to %s", best->l1, best->l2,
             settings->output);
    sumopt_model_free(model);
    return code;
}

static sumopt_code use_selection(const sumopt_selection *s, const sumopt_data *data,
                                 struct settings *settings, enum exit_status *status,
                                 sumopt_error *error)
{
    if (s->status == SUMOPT_STATUS_INTERRUPTED || s->status == SUMOPT_STATUS_MAX_SECONDS)
        return FAIL(error, SUMOPT_ERROR_IO, "%s before all folds were scored; no model was written",
                    s->status == SUMOPT_STATUS_INTERRUPTED ? "interrupted"
                                                           : "--max-seconds ran out");
    print_scores(s, settings);
    explain_choice(s, settings);
    if (settings->output)
        TRY(refit(s, data, settings, status, error));
    else
        *status = explain_worst(s->status, settings);
    return settings->folder ? draw_validation(settings, s, error) : SUMOPT_OK;
}

/* Whether two texts have a year first, and their digits and marks in the same places. */
static bool are_dates_alike(const char *a, const char *b)
{
    bool ok = strspn(a, "0123456789") >= strlen("2000");
    for (; *a && *b; a++, b++)
        ok &= is_digit(*a) ? is_digit(*b) : *a == *b;
    return ok && !is_digit(*a) && !is_digit(*b);
}

/* Numbers, or the ranks of dates, which sort as text does. */
static sumopt_code find_times(const sumopt_key *key, int64_t rows, struct pool *pool,
                              const double **result, sumopt_error *error)
{
    double *values = POOL_NEW(pool, double, key->count), *times = POOL_NEW(pool, double, rows);
    if (pool->failed)
        return out_of_memory(error);
    bool are_numbers = true;
    for (int64_t level = 0; level < key->count; level++)
        are_numbers &= is_number(key->texts[level], '.', &values[level]);
    for (int64_t level = 0; !are_numbers && level < key->count; level++) {
        values[level] = (double)level;
        if (!are_dates_alike(key->texts[level], key->texts[max64(0, level - 1)]))
            return FAIL(error, SUMOPT_ERROR_DATA,
                        "the order of '%.40s' in '%.60s' is ambiguous: --time takes numbers, or "
                        "dates written as 2024-01-31",
                        key->texts[level], key->name);
    }
    for (int64_t i = 0; i < rows; i++)
        times[i] = values[key->levels[i]];
    *result = times;
    return SUMOPT_OK;
}

static sumopt_code cv_job(struct settings *settings, const sumopt_data *data, double load_seconds,
                          enum exit_status *status, sumopt_error *error)
{
    struct monitor monitor;
    sumopt_selection *selection = NULL;
    sumopt_search search = settings->search;
    struct pool pool = {0};
    settle_scale(settings, data);
    search.groups = settings->fold_by ? data->keys : NULL;
    sumopt_code code = settings->time
                           ? find_times(data->keys, data->rows, &pool, &search.times, error)
                           : SUMOPT_OK;
    monitor_begin(&monitor, settings);
    if (!code)
        code = sumopt_select(data, &settings->options, &search, &selection, error);
    pool_clear(&pool);
    monitor_end(&monitor);
    if (!code)
        code = use_selection(selection, data, settings, status, error);
    sumopt_selection_free(selection);
    return code;
}

sumopt_code run_cv(struct settings *settings, enum exit_status *status, sumopt_error *error)
{
    TRY(sumopt_check_options(&settings->options, error));
    if (settings->search.folds < 2)
        return USAGE_ERROR("--folds must be at least 2");
    if (settings->fold_by && settings->time)
        return USAGE_ERROR("give --fold-by or --time, not both");
    settings->source.keys = settings->time ? &settings->time : &settings->fold_by;
    settings->source.key_count = settings->time || settings->fold_by;
    TRY(check_model_output(settings, error));
    char path[PATH_MAX];
    if (settings->folder)
        TRY(path_in_folder(settings, "cv.csv", path, error));
    return with_inputs(settings, cv_job, status, error);
}
