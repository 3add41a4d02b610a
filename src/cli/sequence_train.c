/* sumopt train --loss crf */
#include <inttypes.h>

#include "cli/monitor.h"
#include "cli/sequence_reader.h"
#include "cli/text.h"

struct training {
    struct sequence_reader reader;
    struct pool names;
    sumopt_sequences data;
    int64_t items;
    double load_seconds;
    sumopt_crf *model;
    sumopt_report report;
};

static const char *const *list_words(const struct words *words, struct pool *pool)
{
    const char **list = POOL_NEW(pool, const char *, words->count);
    for (int32_t k = 0; list && k < words->count; k++)
        list[k] = words_get(words, k);
    return list;
}

static sumopt_code load(struct training *t, const struct settings *settings, sumopt_error *error)
{
    const double start = seconds_now();
    TRY(read_sequences(&t->reader, settings, error));
    sumopt_sequences *data = &t->data;
    *data = view_sequences(&t->reader);
    if (!data->attribute_count)
        return FAIL(error, SUMOPT_ERROR_DATA,
                    "%s: no %s; a line has a label and then its attributes, with tabs between them",
                    name_data(settings).text, data->count ? "attributes" : "sequences");
    data->attribute_names = list_words(&t->reader.attributes, &t->names);
    data->label_names = list_words(&t->reader.labels, &t->names);
    data->all_possible_states = settings->all_states;
    data->all_possible_transitions = settings->all_transitions;
    data->min_frequency = settings->min_frequency;
    t->items = data->starts[data->count];
    t->load_seconds = seconds_now() - start;
    if (!settings->quiet)
        note("%s: %" PRId64 " sequences, %" PRId64 " items, %" PRId64 " attributes, %" PRId64
             " labels",
             name_data(settings).text, data->count, t->items, data->attribute_count,
             data->label_count);
    if (data->count == 1)
        note("sumopt: warning: all items are one sequence; a blank line ends each");
    return t->names.failed ? out_of_memory(error) : SUMOPT_OK;
}

static sumopt_code fit(struct training *t, struct settings *settings, sumopt_error *error)
{
    struct watch watch;
    TRY(watch_begin(&watch, settings, error));
    const sumopt_code code =
        sumopt_crf_train(&t->data, &settings->options, &t->model, &t->report, error);
    if (code == SUMOPT_ERROR_DATA) {
        const sumopt_error cause = *error; /* the solver does not know the file's name */
        describe_error(error, code, "%s: %s", name_data(settings).text, cause.message);
    }
    return watch_end(&watch, code, error);
}

static void print_json(const struct training *t)
{
    fputc('{', stdout);
    print_report_keys(&t->report);
    printf(", \"sequences\": %" PRId64 ", \"items\": %" PRId64 ", \"attributes\": %" PRId64
           ", \"labels\": %" PRId64 ", \"load_seconds\": %.6f}\n",
           t->data.count, t->items, t->data.attribute_count, t->data.label_count, t->load_seconds);
}

static sumopt_code train_and_save(struct training *t, struct settings *settings,
                                  enum exit_status *status, sumopt_error *error)
{
    TRY(load(t, settings, error));
    const sumopt_code code = fit(t, settings, error);
    if (!t->model) /* one is saved even if the trace could not be written */
        return code;
    describe_objective(&t->report, settings);
    if (!settings->quiet)
        describe_solve(&t->report, t->load_seconds);
    *status = explain_status(t->report.status, settings);
    if (settings->output && *status != EXIT_ERROR)
        TRY(sumopt_crf_save(t->model, settings->output, error));
    describe_saving(*status, settings);
    if (!code && settings->json)
        print_json(t);
    return code;
}

sumopt_code train_sequences(struct settings *settings, enum exit_status *status,
                            sumopt_error *error)
{
    /* clang-format off */
    static const char *const flags[] = {
        "output", "json", "trace", "quiet", "encoding",
        "loss", "l1", "l2", "cost", "all-states", "all-transitions", "min-frequency",
        "tol", "max-epochs", "max-seconds", "method", "outer", "sampling", "seed",
        "mode", "threads", "flush-every", "batch", "pin", "isa", "memory", NULL};
    /* clang-format on */
    const char *other = find_other_flag(settings, flags);
    if (other)
        return USAGE_ERROR("--%s does not apply to --loss crf", other);
    struct training t = {.report = sumopt_default_report()};
    const sumopt_code code = train_and_save(&t, settings, status, error);
    sumopt_crf_free(t.model);
    pool_clear(&t.names);
    sequence_reader_free(&t.reader);
    return code;
}
