/* sumopt regress */
#include <inttypes.h>
#include <utf8proc.h>

#include "cli/inputs.h"
#include "cli/monitor.h"
#include "cli/text.h"

enum { NAMED_LEVELS = 5 }; /* of those that were left out, for people */
enum { NAME_WIDTH = 40 };

struct findings {
    const struct settings *settings;
    const sumopt_data *data;
    const sumopt_regression *fit;
};

static const char *fate_name(int fate)
{
    return sumopt_name(SUMOPT_CHOICE_FATE, fate);
}

static struct name name_estimate(const struct findings *f, int64_t i)
{
    return i < f->fit->has_intercept ? (struct name){"(intercept)"}
                                     : name_feature(f->data->schema, i - f->fit->has_intercept);
}

static int64_t count_fates(const uint8_t *fates, int64_t count, sumopt_fate fate)
{
    int64_t found = 0;
    for (int64_t i = 0; i < count; i++)
        found += fates[i] == fate;
    return found;
}

/* ---- For people ---- */

/* Columns of a terminal. */
static int width_of(const char *text)
{
    int width = 0;
    utf8proc_int32_t code;
    for (utf8proc_ssize_t size;
         *text && (size = utf8proc_iterate((const utf8proc_uint8_t *)text, -1, &code)) > 0;
         text += size)
        width += utf8proc_charwidth(code);
    return width;
}

static void print_estimates(const struct findings *f)
{
    const sumopt_regression *fit = f->fit;
    const bool has_link = f->settings->options.loss != SUMOPT_LOSS_SQUARED;
    int width = 0;
    for (int64_t i = 0; i < fit->count; i++)
        width = (int)min64(NAME_WIDTH, max64(width, width_of(name_estimate(f, i).text)));
    printf("%*s %11s %11s %8s %9s %s%11s %11s\n", width, "", "coef", "se",
           isinf(fit->freedom) ? "z" : "t", "p", has_link ? "  exp(coef) " : "",
           has_link ? "exp(low)" : "low", has_link ? "exp(high)" : "high");
    for (int64_t i = 0; i < fit->count; i++) {
        const sumopt_estimate *e = &fit->estimates[i];
        struct name name = name_estimate(f, i);
        make_printable(name.text);
        printf("%s%*s ", name.text, (int)max64(0, width - width_of(name.text)), "");
        if (e->fate) {
            printf("%11s\n", fate_name((int)e->fate));
            continue;
        }
        printf("%11.5g %11.4g %8.2f %9.2g ", e->coef, e->se, e->statistic, e->p);
        if (has_link)
            printf("%11.4g ", e->exp_coef);
        printf("%11.4g %11.4g\n", has_link ? e->exp_low : e->low, has_link ? e->exp_high : e->high);
    }
}

static void print_summary(const struct findings *f)
{
    const sumopt_regression *fit = f->fit;
    const struct settings *settings = f->settings;
    const sumopt_design *design = &settings->design;
    const sumopt_loss loss = settings->options.loss;
    printf("%" PRId64 " rows; loss %s", fit->rows, sumopt_name(SUMOPT_CHOICE_LOSS, (int)loss));
    if (parameter_name(loss))
        printf(", %s %g", parameter_name(loss),
               loss == SUMOPT_LOSS_TWEEDIE ? settings->options.power : settings->options.theta);
    if (!isnan(fit->r2))
        printf(", R^2 %.4f", fit->r2);
    printf("; %s errors", sumopt_name(SUMOPT_CHOICE_ERRORS, (int)fit->errors));
    for (int key = 0; key < design->cluster_count; key++)
        printf("%s%s (%" PRId64 ")", key ? " and " : " by ", design->clusters[key].name,
               fit->clusters[key]);
    printf("; %g%% intervals; %s\n", 100 * design->confidence,
           sumopt_name(SUMOPT_CHOICE_STATUS, (int)fit->status));
    for (int key = 0; key < design->absorbed_count; key++)
        printf("%s%s (%" PRId64 ")%s", key ? ", " : "absorbed: ", design->absorbed[key].name,
               count_fates(fit->level_fates[key], design->absorbed[key].count, SUMOPT_FATE_USED),
               key + 1 < design->absorbed_count ? "" : "\n");
}

static void warn_of_levels(const sumopt_key *key, const uint8_t *fates, sumopt_fate fate)
{
    char list[NAMED_LEVELS * 48] = "";
    int64_t count = 0;
    for (int64_t level = 0; level < key->count; level++)
        if (fates[level] == fate && count++ < NAMED_LEVELS)
            snprintf(list + strlen(list), sizeof list - strlen(list), "%s'%.40s'",
                     *list ? ", " : "", key->texts[level]);
    if (count)
        note("sumopt: warning: '%s' has %" PRId64 " %s level%s: %s%s", key->name, count,
             fate_name((int)fate), count > 1 ? "s" : "", list, count > NAMED_LEVELS ? ", ..." : "");
}

static void warn(const struct findings *f)
{
    const sumopt_regression *fit = f->fit;
    const sumopt_design *design = &f->settings->design;
    for (int64_t i = 0; i < fit->count; i++) {
        const sumopt_estimate *e = &fit->estimates[i];
        const char *trouble =
            e->fate == SUMOPT_FATE_DEPENDENT
                ? "is dependent on earlier columns or the fixed effects, and was left out"
            : e->fate == SUMOPT_FATE_SEPARATED
                ? "has no finite estimate: some rows are separated by it"
            : !e->fate && isnan(e->se)
                ? "has a negative variance, as two-way clusters can give when they are few"
                : NULL;
        if (trouble)
            note("sumopt: warning: '%s' %s", name_estimate(f, i).text, trouble);
    }
    for (sumopt_fate fate = SUMOPT_FATE_SEPARATED; fate <= SUMOPT_FATE_SINGLETON; fate++) {
        for (int key = 0; key < design->absorbed_count; key++)
            warn_of_levels(&design->absorbed[key], fit->level_fates[key], fate);
        const int64_t rows = count_fates(fit->row_fates, f->data->rows, fate);
        if (rows)
            note("sumopt: warning: dropped %" PRId64 " %s row%s", rows, fate_name((int)fate),
                 rows > 1 ? "s" : "");
    }
}

/* ---- JSON ---- */

struct field {
    const char *key;
    double value;
};

static void print_fields(const struct field *fields, int count)
{
    for (int k = 0; k < count; k++) {
        printf(", \"%s\": ", fields[k].key);
        print_json_number(stdout, fields[k].value);
    }
}

static void print_absorbed(const struct findings *f)
{
    const sumopt_design *design = &f->settings->design;
    fputs(",\n \"absorbed\": [", stdout);
    for (int key = 0; key < design->absorbed_count; key++) {
        const sumopt_key *own = &design->absorbed[key];
        const uint8_t *fates = f->fit->level_fates[key];
        fputs(key ? ", {\"name\": " : "{\"name\": ", stdout);
        print_json_string(stdout, own->name);
        printf(", \"levels\": %" PRId64, count_fates(fates, own->count, SUMOPT_FATE_USED));
        for (sumopt_fate fate = SUMOPT_FATE_SEPARATED; fate <= SUMOPT_FATE_SINGLETON; fate++) {
            printf(", \"%s\": [", fate_name((int)fate));
            for (int64_t level = 0, count = 0; level < own->count; level++)
                if (fates[level] == fate) {
                    fputs(count++ ? ", " : "", stdout);
                    print_json_string(stdout, own->texts[level]);
                }
            fputc(']', stdout);
        }
        fputc('}', stdout);
    }
    fputc(']', stdout);
}

static void print_json(const struct findings *f, double load_seconds)
{
    const sumopt_regression *fit = f->fit;
    const struct field fields[] = {
        {"rows", (double)fit->rows},
        {"separated_rows",
         (double)count_fates(fit->row_fates, f->data->rows, SUMOPT_FATE_SEPARATED)},
        {"singleton_rows",
         (double)count_fates(fit->row_fates, f->data->rows, SUMOPT_FATE_SINGLETON)},
        {"confidence", f->settings->design.confidence},
        {"freedom", fit->freedom},
        {"dispersion", fit->dispersion},
        {"r2", fit->r2},
        {"objective", fit->objective},
        {"gap", fit->gap},
        {"iterations", fit->iterations},
        {"threads", fit->threads},
        {"load_seconds", load_seconds},
        {"solve_seconds", fit->solve_seconds}};
    printf("{\"status\": \"%s\", \"loss\": \"%s\", \"errors\": \"%s\"",
           sumopt_name(SUMOPT_CHOICE_STATUS, (int)fit->status),
           sumopt_name(SUMOPT_CHOICE_LOSS, (int)f->settings->options.loss),
           sumopt_name(SUMOPT_CHOICE_ERRORS, (int)fit->errors));
    print_fields(fields, COUNT_OF(fields));
    fputs(", \"clusters\": [", stdout);
    for (int key = 0; key < f->settings->design.cluster_count; key++)
        printf("%s%" PRId64, key ? ", " : "", fit->clusters[key]);
    fputc(']', stdout);
    print_absorbed(f);
    fputs(",\n \"estimates\": [", stdout);
    for (int64_t i = 0; i < fit->count; i++) {
        const sumopt_estimate *e = &fit->estimates[i];
        const struct field numbers[] = {{"coef", e->coef},
                                        {"se", e->se},
                                        {"statistic", e->statistic},
                                        {"p", e->p},
                                        {"low", e->low},
                                        {"high", e->high},
                                        {"exp_coef", e->exp_coef},
                                        {"exp_low", e->exp_low},
                                        {"exp_high", e->exp_high}};
        const char *whole = sumopt_schema_feature(f->data->schema, i - fit->has_intercept);
        fputs(i ? ",\n  {\"name\": " : "\n  {\"name\": ", stdout);
        print_json_string(stdout, whole ? whole : name_estimate(f, i).text);
        print_fields(numbers, COUNT_OF(numbers));
        printf(", \"fate\": \"%s\"}", fate_name((int)e->fate));
    }
    fputs("]}\n", stdout);
}

/* ---- The command ---- */

static sumopt_code report(const struct findings *f, double load_seconds, enum exit_status *status,
                          sumopt_error *error)
{
    const sumopt_status end = f->fit->status;
    if (!is_solved(end) && end != SUMOPT_STATUS_MAX_EPOCHS)
        return FAIL(error, SUMOPT_ERROR_IO, "the regression ended as %s, with no estimates",
                    sumopt_name(SUMOPT_CHOICE_STATUS, (int)end));
    if (f->settings->json) {
        print_json(f, load_seconds);
    } else {
        print_summary(f);
        print_estimates(f);
    }
    fflush(stdout);
    warn(f);
    if (!is_solved(end)) {
        note("sumopt: warning: Newton's method has not converged; the labels may be nearly "
             "separated");
        *status = EXIT_UNFINISHED;
    }
    return SUMOPT_OK;
}

static sumopt_code regress_job(struct settings *settings, const sumopt_data *data,
                               double load_seconds, enum exit_status *status, sumopt_error *error)
{
    struct monitor monitor;
    sumopt_regression *fit;
    settings->design.absorbed = data->keys;
    settings->design.clusters = data->keys ? data->keys + settings->design.absorbed_count : NULL;
    monitor_begin(&monitor, settings);
    TRY(sumopt_regress(data, &settings->options, &settings->design, &fit, error));
    const sumopt_code code =
        report(&(struct findings){settings, data, fit}, load_seconds, status, error);
    sumopt_regression_free(fit);
    return code;
}

sumopt_code run_regress(struct settings *settings, enum exit_status *status, sumopt_error *error)
{
    struct list absorbed = {.count = 0}, clusters = {.count = 0};
    const char *keys[2 * COUNT_OF(absorbed.items)];
    TRY(sumopt_check_options(&settings->options, error));
    if (settings->absorb)
        TRY(split_list("absorb", settings->absorb, &absorbed, error));
    if (settings->cluster)
        TRY(split_list("cluster", settings->cluster, &clusters, error));
    settings->design.absorbed_count = absorbed.count;
    settings->design.cluster_count = clusters.count;
    settings->source.keys = keys;
    settings->source.key_count = absorbed.count + clusters.count;
    for (int key = 0; key < settings->source.key_count; key++)
        keys[key] =
            key < absorbed.count ? absorbed.items[key] : clusters.items[key - absorbed.count];
    const sumopt_code code = with_inputs(settings, regress_job, status, error);
    settings->source.keys = NULL;
    return code;
}
