/* sumopt predict: a block of rows at a time, in constant memory. */
#include <inttypes.h>
#include <strings.h>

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
    struct bytes results;
};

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

static sumopt_code predict_block(void *context, const sumopt_data *block, sumopt_error *error)
{
    enum { SLICE = 1024 }; /* so that many classes do not multiply a block's memory */
    struct prediction *p = context;
    double *results = bytes_reserve(&p->results, SLICE * (size_t)p->width * sizeof *results);
    if (!results)
        return out_of_memory(error);
    if (!block->offsets && block->features != sumopt_model_features(p->model))
        return FAIL(error, SUMOPT_ERROR_DATA,
                    "%s: %" PRId64 " columns of features, but the model has %" PRId64,
                    p->settings->operands[1], block->features, sumopt_model_features(p->model));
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
        for (int64_t i = 0; i < slice.rows; i++)
            print_row(p, results + i * p->width);
    }
    if (ferror(p->out.file))
        return fail_errno(error, p->out.path ? p->out.path : "standard output", "cannot write");
    return block->labels ? sumopt_meter_add(p->meter, block, error) : SUMOPT_OK;
}

static sumopt_code predict_npy(struct prediction *p, struct stream *stream,
                               const sumopt_source *source, sumopt_error *error)
{
    struct loaded matrix = {0}, labels = {0};
    sumopt_code code = npy_load(&matrix.npy, stream, source, error);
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

static void describe_columns(const sumopt_model *model)
{
    char line[512] = "the columns are the classes";
    for (int k = 0; k < sumopt_model_classes(model); k++) {
        const double label = sumopt_model_labels(model)[k];
        const char *word = sumopt_schema_label(sumopt_model_schema(model), label);
        const size_t used = strlen(line);
        if (word)
            snprintf(line + used, sizeof line - used, "%s %s", k ? "," : "", word);
        else
            snprintf(line + used, sizeof line - used, "%s %.15g", k ? "," : "", label);
    }
    note("%s", line);
}

static void describe_metrics(sumopt_meter *meter)
{
    sumopt_metrics m = sumopt_default_metrics();
    sumopt_meter_read(meter, &m);
    const char *const names[] = {"accuracy", "log-loss", "AUC", "RMSE", "R2"};
    const double values[] = {m.accuracy, m.log_loss, m.auc, m.rmse, m.r2};
    for (int i = 0; m.rows && i < COUNT_OF(names); i++)
        if (!isnan(values[i]))
            fprintf(stderr, "%s %.6g, ", names[i], values[i]);
    if (m.rows)
        note("on %" PRId64 " rows", m.rows);
}

static sumopt_code predict_all(struct prediction *p, struct stream **stream, sumopt_error *error)
{
    const struct settings *settings = p->settings;
    TRY(check_output(settings->output, settings, error));
    TRY(load_any_model(settings->operands[0], &p->model, error));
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
    char summary[512] = "";
    source.schema = sumopt_model_schema(p->model);
    source.summary = summary;
    source.summary_size = sizeof summary;
    TRY(stream_open(settings->operands[1], &source, stream, error));
    TRY(output_begin(&p->out, settings->output, error));
    TRY(output_end(&p->out,
                   is_npy(*stream) ? predict_npy(p, *stream, &source, error)
                                   : sumopt_read_blocks(&source, predict_block, p, error),
                   error));
    fflush(stdout);
    if (!settings->quiet && *summary)
        note("%s: %s", source.name, summary);
    if (!settings->quiet && p->width > 1)
        describe_columns(p->model);
    if (!settings->quiet)
        describe_metrics(p->meter);
    return SUMOPT_OK;
}

sumopt_code run_predict(struct settings *settings, enum exit_status *status, sumopt_error *error)
{
    if (settings->proba && settings->scores)
        return USAGE_ERROR("give --proba or --scores, not both");
    struct prediction p = {.settings = settings};
    struct stream *stream = NULL;
    const sumopt_code code = predict_all(&p, &stream, error);
    stream_close(stream);
    sumopt_meter_free(p.meter);
    sumopt_model_free(p.model);
    bytes_free(&p.results);
    return code;
}
