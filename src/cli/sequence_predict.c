/* sumopt predict with a conditional random field: a block of sequences at a time. */
#include <inttypes.h>

#include "cli/sequence_reader.h"
#include "cli/text.h"

struct tally {
    int64_t right, all;
};

struct tagging {
    const struct settings *settings;
    sumopt_crf *model;
    sumopt_crf_weights weights;
    struct sequence_reader reader;
    struct replacement out;
    bool is_for_spreadsheet;
    struct bytes labels, marginals; /* of a block */

    struct tally items, sequences; /* that have labels */
    int64_t unknown;               /* items with a label that the model lacks */
    bool has_items, has_attributes;
};

/* A sequence counts only if all its items have labels. */
static void score_sequence(struct tagging *t, const int32_t *truth, struct range items)
{
    struct tally own = {0};
    for (int64_t i = items.first; i < items.end; i++) {
        own.all += truth[i] != NO_LABEL;
        own.right += truth[i] == BYTES_AS(int32_t, t->labels)[i];
        t->unknown += truth[i] >= t->weights.label_count;
    }
    t->items.all += own.all;
    t->items.right += own.right;
    t->sequences.all += own.all == items.end - items.first;
    t->sequences.right += own.right == items.end - items.first;
}

/* A label can hold spaces, but no tab. */
static char separator_after(const struct tagging *t, int64_t label)
{
    return label + 1 == t->weights.label_count ? '\n' : t->is_for_spreadsheet ? ',' : '\t';
}

static void print_item(const struct tagging *t, int64_t item)
{
    FILE *to = t->out.file;
    if (!t->settings->proba) {
        const int32_t label = BYTES_AS(int32_t, t->labels)[item];
        print_csv_string(to, t->weights.label_names[label], t->is_for_spreadsheet);
        fputc('\n', to);
        return;
    }
    const double *marginals = BYTES_AS(double, t->marginals) + item * t->weights.label_count;
    for (int64_t k = 0; k < t->weights.label_count; k++)
        print_csv_number(to, marginals[k], separator_after(t, k));
}

/* The labels are in the order of the training data, so the columns of marginals need a header. */
static void print_header(const struct tagging *t)
{
    for (int64_t k = 0; k < t->weights.label_count; k++) {
        print_csv_string(t->out.file, t->weights.label_names[k], t->is_for_spreadsheet);
        fputc(separator_after(t, k), t->out.file);
    }
}

static sumopt_code tag_block(void *context, const sumopt_sequences *given, sumopt_error *error)
{
    struct tagging *t = context;
    sumopt_sequences block = *given;
    block.labels = NULL; /* some can be empty or new */
    block.label_count = t->weights.label_count;
    const int64_t items = block.starts[block.count];
    int32_t *labels = bytes_reserve(&t->labels, (size_t)items * sizeof *labels);
    double *marginals = NULL;
    if (t->settings->proba)
        marginals =
            bytes_reserve(&t->marginals, (size_t)(items * block.label_count) * sizeof *marginals);
    if (t->labels.failed || t->marginals.failed)
        return out_of_memory(error);
    TRY(sumopt_crf_predict(t->model, &block, labels, marginals, error));
    for (int64_t s = 0; s < block.count; s++) {
        score_sequence(t, given->labels, (struct range){block.starts[s], block.starts[s + 1]});
        for (int64_t i = block.starts[s]; i < block.starts[s + 1]; i++)
            print_item(t, i);
        fputc('\n', t->out.file);
    }
    t->has_items = true;
    t->has_attributes |= block.offsets[items] > 0;
    return ferror(t->out.file)
               ? fail_errno(error, t->out.path ? t->out.path : "standard output", "cannot write")
               : SUMOPT_OK;
}

/* Gives the reader the model's numbers for them. */
static sumopt_code add_names(struct words *words, const char *const *names, int64_t count,
                             const char *path, sumopt_error *error)
{
    for (int64_t k = 0; k < count; k++) {
        const int32_t number = names ? words_add(words, names[k]) : 0;
        if (number < 0)
            return out_of_memory(error);
        if (!names || number != k)
            return FAIL(error, SUMOPT_ERROR_DATA,
                        "%s: to read text, a model needs a distinct name for each attribute and "
                        "each label",
                        path);
    }
    return SUMOPT_OK;
}

static void describe(const struct tagging *t)
{
    if (t->has_items && !t->has_attributes)
        note("sumopt: warning: the model knows none of the attributes; they follow the label, with "
             "tabs between them");
    if (t->settings->quiet)
        return;
    if (t->unknown)
        note("sumopt: warning: the labels of %" PRId64 " of %" PRId64
             " items are unknown to the model; %s",
             t->unknown, t->items.all,
             t->unknown == t->items.all ? "so there are no metrics" : "they count as wrong");
    if (t->unknown == t->items.all)
        return;
    fprintf(stderr, "item accuracy %.6g, on %" PRId64 " items",
            (double)t->items.right / (double)t->items.all, t->items.all);
    if (t->sequences.all)
        fprintf(stderr, "; sequence accuracy %.6g, on %" PRId64 " sequences",
                (double)t->sequences.right / (double)t->sequences.all, t->sequences.all);
    fputc('\n', stderr);
}

static sumopt_code tag_all(struct tagging *t, sumopt_error *error)
{
    const struct settings *settings = t->settings;
    const sumopt_crf_weights *w = &t->weights;
    TRY(check_output(settings->output, settings, error));
    TRY(sumopt_crf_load(settings->model, &t->model, error));
    sumopt_crf_get(t->model, &t->weights);
    TRY(add_names(&t->reader.attributes, w->attribute_names, w->attribute_count, settings->model,
                  error));
    TRY(add_names(&t->reader.labels, w->label_names, w->label_count, settings->model, error));
    TRY(output_begin(&t->out, settings->output, error));
    if (settings->proba)
        print_header(t);
    TRY(output_end(&t->out, read_sequences(&t->reader, settings, error), error));
    fflush(stdout);
    describe(t);
    return SUMOPT_OK;
}

sumopt_code predict_sequences(const struct settings *settings, sumopt_error *error)
{
    static const char *const flags[] = {"output", "quiet", "proba", "threads", "encoding", NULL};
    const char *other = find_other_flag(settings, flags);
    if (other)
        return USAGE_ERROR("--%s does not apply to a conditional random field", other);
    struct tagging t = {
        .settings = settings,
        .weights.size = sizeof t.weights,
        .reader = {.consume = tag_block, .context = &t},
        .is_for_spreadsheet = is_spreadsheet(settings->output),
    };
    const sumopt_code code = tag_all(&t, error);
    sumopt_crf_free(t.model);
    sequence_reader_free(&t.reader);
    bytes_free(&t.labels);
    bytes_free(&t.marginals);
    return code;
}
