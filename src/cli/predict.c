/* sumopt predict: a block of rows at a time, in constant memory. */
#include <inttypes.h>
#include <strings.h>

#include "cli/classes.h"
#include "cli/inputs.h"
#include "cli/text.h"

struct prediction {
    const struct settings *settings;
    sumopt_model *model;
    sumopt_meter *meter;
    sumopt_output output;
    int width; /* numbers per row */
    struct replacement out;
    bool is_for_spreadsheet;
    struct bytes results, scores;
    struct bytes precedence;            /* of a LIBLINEAR model's classes, in a tie */
    int64_t labelled, unknown, correct; /* rows; the last are counted only with a precedence */
};

enum { SLICE = 1024 }; /* rows at a time, so that many classes do not multiply a block's memory */

static void print_row(const struct prediction *p, const double *values)
{
    const char *word = p->output == SUMOPT_OUTPUT_LABELS && sumopt_model_classes(p->model)
                           ? sumopt_schema_label(sumopt_model_schema(p->model), *values)
                           : NULL;
    if (word)
        print_csv_string(p->out.file, word, p->is_for_spreadsheet);
    for (int k = 0; !word && k < p->width; k++) {
        if (k)
            fputc(p->is_for_spreadsheet ? ',' : ' ', p->out.file);
        print_number(p->out.file, values[k]);
    }
    fputc('\n', p->out.file);
}

/* The labels of a LIBLINEAR model, whose ties do not go by sumopt's order of the classes. */
static sumopt_code break_ties(struct prediction *p, const sumopt_data *slice, const double *truth,
                              double *results, sumopt_error *error)
{
    const int vectors = sumopt_model_vectors(p->model), *order = BYTES_AS(int, p->precedence);
    double *scores = bytes_reserve(&p->scores, SLICE * (size_t)vectors * sizeof *scores);
    if (!scores)
        return out_of_memory(error);
    TRY(sumopt_predict(p->model, slice, SUMOPT_OUTPUT_SCORES, scores, error));
    for (int64_t i = 0; i < slice->rows; i++, scores += vectors) {
        const double *of_class = vectors > 1 ? scores : (double[]){0, *scores};
        int best = order[0];
        for (int k = 1; k < sumopt_model_classes(p->model); k++)
            best = of_class[order[k]] > of_class[best] ? order[k] : best;
        const double label = sumopt_model_labels(p->model)[best];
        p->correct += truth && label == truth[i];
        if (p->output == SUMOPT_OUTPUT_LABELS)
            results[i] = label;
    }
    return SUMOPT_OK;
}

static void count_labels(struct prediction *p, const sumopt_data *block)
{
    const int classes = sumopt_model_classes(p->model);
    const double *known = sumopt_model_labels(p->model);
    for (int64_t i = 0; classes && i < block->rows; i++) {
        const double label = block->labels[i];
        const int rank = rank_label(known, classes, label);
        p->labelled += !isnan(label);
        p->unknown += !isnan(label) && (rank == classes || known[rank] != label);
    }
}

static sumopt_code predict_block(void *context, const sumopt_data *block, sumopt_error *error)
{
    struct prediction *p = context;
    double *results = bytes_reserve(&p->results, SLICE * (size_t)p->width * sizeof *results);
    if (!results)
        return out_of_memory(error);
    if (!block->offsets && block->features != sumopt_model_features(p->model))
        return FAIL(error, SUMOPT_ERROR_DATA,
                    "%s: %" PRId64 " columns of features, but the model has %" PRId64,
                    name_data(p->settings).text, block->features, sumopt_model_features(p->model));
    for (int64_t first = 0; first < block->rows; first += SLICE) {
        sumopt_data slice = *block;
        slice.rows = min64(SLICE, block->rows - first);
        if (block->offsets)
            slice.offsets = (const int64_t *)block->offsets + first;
        else
            slice.values = (const char *)block->values +
                           first * block->features * (block->value_type == SUMOPT_FLOAT32 ? 4 : 8);
        if (sumopt_predict(p->model, &slice, p->output, results, error)) /* to name the true row */
            return error->code == SUMOPT_ERROR_DATA && block->labels
                       ? sumopt_meter_add(p->meter, block, error)
                       : error->code;
        if (p->precedence.size)
            TRY(break_ties(p, &slice, block->labels ? block->labels + first : NULL, results,
                           error));
        for (int64_t i = 0; i < slice.rows; i++)
            print_row(p, results + i * p->width);
    }
    if (ferror(p->out.file))
        return fail_errno(error, p->out.path ? p->out.path : "standard output", "cannot write");
    if (!block->labels)
        return SUMOPT_OK;
    count_labels(p, block);
    return sumopt_meter_add(p->meter, block, error);
}

static sumopt_code predict_npy(struct prediction *p, struct files *files, sumopt_error *error)
{
    const sumopt_source *source = files->sources;
    struct loaded matrix = {0}, labels = {0};
    sumopt_code code = npy_load(&matrix.npy, files, error);
    if (!code && p->settings->labels)
        code = load_column(&labels, p->settings->labels, source->schema, source->schema,
                           matrix.npy.data.rows, "rows", error);
    matrix.npy.data.labels = labels.data.labels;
    if (!code)
        code = predict_block(p, &matrix.npy.data, error);
    loaded_free(&matrix);
    loaded_free(&labels);
    return code;
}

static struct class_list classes_of(const sumopt_model *model)
{
    return list_classes(sumopt_model_schema(model), sumopt_model_labels(model),
                        sumopt_model_classes(model));
}

static void describe_metrics(const struct prediction *p)
{
    if (p->unknown)
        note("sumopt: warning: the labels of %" PRId64 " of %" PRId64
             " rows are unknown to the model, whose classes are %s; %s",
             p->unknown, p->labelled, classes_of(p->model).text,
             p->unknown < p->labelled ? "those rows count as wrong" : "so there are no metrics");
    if (p->unknown && p->unknown == p->labelled)
        return;
    sumopt_metrics m = sumopt_default_metrics();
    sumopt_meter_read(p->meter, &m);
    if (p->precedence.size)
        m.accuracy = (double)p->correct / (double)p->labelled;
    const char *const names[] = {"accuracy", "log-loss", "AUC", "RMSE", "R2"};
    const double values[] = {m.accuracy, m.log_loss, m.auc, m.rmse, m.r2};
    for (int i = 0; m.rows && i < COUNT_OF(names); i++)
        if (!isnan(values[i]))
            fprintf(stderr, "%s %.6g, ", names[i], values[i]);
    if (m.rows)
        note("on %" PRId64 " rows", m.rows);
}

static sumopt_code predict_all(struct prediction *p, struct files *files, sumopt_error *error)
{
    const struct settings *settings = p->settings;
    TRY(check_output(settings->output, settings, error));
    TRY(load_any_model(settings->model, &p->model, &p->precedence, error));
    if (p->precedence.failed)
        return out_of_memory(error);
    TRY(sumopt_meter_create(p->model, &p->meter, error));
    p->output = settings->proba    ? SUMOPT_OUTPUT_PROBABILITIES
                : settings->scores ? SUMOPT_OUTPUT_SCORES
                                   : SUMOPT_OUTPUT_LABELS;
    p->width = settings->proba    ? sumopt_model_classes(p->model)
               : settings->scores ? sumopt_model_vectors(p->model)
                                  : 1;
    const char *suffix = settings->output ? strrchr(settings->output, '.') : NULL;
    p->is_for_spreadsheet = suffix && !strcasecmp(suffix, ".csv");

    sumopt_source source = settings->source;
    char summary[1024] = "";
    source.schema = sumopt_model_schema(p->model);
    source.summary = summary;
    source.summary_size = sizeof summary;
    TRY(files_open(files, settings->data, settings->data_count, &source, error));
    TRY(output_begin(&p->out, settings->output, error));
    TRY(output_end(&p->out,
                   is_npy(files->streams[0])
                       ? predict_npy(p, files, error)
                       : sumopt_read_blocks(files->sources, predict_block, p, error),
                   error));
    fflush(stdout);
    if (!settings->quiet && *summary)
        note("%s: %s", files->count > 1 ? name_data(settings).text : files->sources->name, summary);
    if (!settings->quiet && p->width > 1)
        note("the columns are the classes %s", classes_of(p->model).text);
    if (!settings->quiet)
        describe_metrics(p);
    return SUMOPT_OK;
}

sumopt_code run_predict(struct settings *settings, enum exit_status *status, sumopt_error *error)
{
    if (settings->proba && settings->scores)
        return USAGE_ERROR("give --proba or --scores, not both");
    struct prediction p = {.settings = settings};
    struct files files = {0};
    const sumopt_code code = predict_all(&p, &files, error);
    files_close(&files);
    sumopt_meter_free(p.meter);
    sumopt_model_free(p.model);
    bytes_free(&p.results);
    bytes_free(&p.scores);
    bytes_free(&p.precedence);
    return code;
}
