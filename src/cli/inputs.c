#include "cli/inputs.h"

#include <inttypes.h>

#include "base/number.h"
#include "cli/classes.h"
#include "cli/liblinear_model.h"
#include "cli/text.h"

struct inputs {
    sumopt_data data;
    double load_seconds;
    struct loaded matrix, labels, weights, factors;
    sumopt_model *warm_start;
    struct bytes class_labels, class_weights;
};

static sumopt_code load(struct loaded *loaded, const char *const *paths, int count,
                        const sumopt_source *options, sumopt_error *error)
{
    struct files files;
    sumopt_code code = files_open(&files, paths, count, options, error);
    if (!code && is_npy(files.streams[0])) {
        code = options->hash_bits ? USAGE_ERROR("--hash-bits is for the text columns of a table")
                                  : npy_load(&loaded->npy, &files, error);
        loaded->data = loaded->npy.data;
    } else if (!code && !(code = sumopt_read(files.sources, &loaded->dataset, error))) {
        loaded->data = *sumopt_dataset_data(loaded->dataset);
    }
    files_close(&files);
    return code;
}

static void print_warnings(const struct loaded *loaded)
{
    const char *warning;
    for (int i = 0; loaded->dataset && (warning = sumopt_dataset_warning(loaded->dataset, i)); i++)
        note("sumopt: warning: %s", warning);
}

void loaded_free(struct loaded *loaded)
{
    sumopt_dataset_free(loaded->dataset);
    npy_free(&loaded->npy);
    bytes_free(&loaded->doubles);
}

sumopt_code load_column(struct loaded *column, const char *path, bool may_be_words,
                        const sumopt_schema *schema, int64_t count, const char *counted,
                        sumopt_error *error)
{
    sumopt_source source = sumopt_default_source(NULL);
    source.format = SUMOPT_FORMAT_LIBSVM; /* rows that have only a label */
    source.schema = schema;
    source.threads = 1;
    TRY(load(column, &path, 1, &source, error));
    sumopt_data *data = &column->data;
    if (data->features != !column->dataset)
        return FAIL(error, SUMOPT_ERROR_DATA, "%s: expected a single column", path);
    if (!may_be_words && sumopt_schema_label(data->schema, 0))
        return FAIL(error, SUMOPT_ERROR_DATA, "%s: '%.60s' is not a number", path,
                    sumopt_schema_label(data->schema, 0));
    if (data->rows != count)
        return FAIL(error, SUMOPT_ERROR_DATA,
                    "%s: %" PRId64 " values, but the data has %" PRId64 " %s", path, data->rows,
                    count, counted);
    if (column->dataset)
        return SUMOPT_OK;
    for (int64_t i = 0; i < data->rows; i++)
        BYTES_PUSH(&column->doubles, double,
                   data->value_type == SUMOPT_FLOAT32 ? (double)((const float *)data->values)[i]
                                                      : ((const double *)data->values)[i]);
    data->labels = BYTES_AS(double, column->doubles);
    return column->doubles.failed ? out_of_memory(error) : SUMOPT_OK;
}

static sumopt_code load_factors(struct loaded *column, const char *path, int64_t count,
                                const char *counted, const double **factors, sumopt_error *error)
{
    if (!path)
        return SUMOPT_OK;
    TRY(load_column(column, path, false, NULL, count, counted, error));
    *factors = column->data.labels;
    for (int64_t i = 0; i < count; i++)
        if (!((*factors)[i] >= 0))
            return FAIL(error, SUMOPT_ERROR_DATA,
                        "%s: value number %" PRId64 " is %g, but must be at least 0", path, i + 1,
                        (*factors)[i]);
    return SUMOPT_OK;
}

sumopt_code load_any_model(const char *path, sumopt_model **model, struct bytes *precedence,
                           sumopt_error *error)
{
    return is_liblinear_model(path) ? import_liblinear_model(path, model, precedence, error)
                                    : sumopt_model_load(path, model, error);
}

static sumopt_code parse_class_weight(struct inputs *in, char *item, sumopt_error *error)
{
    char *equals = strrchr(item, '=');
    double label = 0, weight;
    if (!equals || !is_number(equals + 1, '.', &weight))
        return USAGE_ERROR("--class-weight takes balanced or label=weight,..., not '%.60s'", item);
    *equals = 0;
    const char *word;
    while ((word = sumopt_schema_label(in->data.schema, label)) && strcmp(word, item) != 0)
        label++;
    if (!word && (label > 0 || !is_number(item, '.', &label)))
        return USAGE_ERROR("--class-weight: no row has the label '%.60s'", item);
    BYTES_PUSH(&in->class_labels, double, label);
    BYTES_PUSH(&in->class_weights, double, weight);
    return in->class_labels.failed || in->class_weights.failed ? out_of_memory(error) : SUMOPT_OK;
}

static sumopt_code parse_class_weights(struct inputs *in, const char *text, sumopt_options *options,
                                       sumopt_error *error)
{
    while (text && *text) {
        char item[1024];
        const size_t length = strcspn(text, ",");
        snprintf(item, sizeof item, "%.*s", (int)length, text);
        text += length + strspn(text + length, ", ");
        if (!strcmp(item, "balanced"))
            options->balance_classes = 1;
        else
            TRY(parse_class_weight(in, item, error));
    }
    options->class_weight_count = (int)BYTES_COUNT(double, in->class_labels);
    options->class_weight_labels = BYTES_AS(double, in->class_labels);
    options->class_weights = BYTES_AS(double, in->class_weights);
    return SUMOPT_OK;
}

static sumopt_code inputs_load(struct inputs *in, struct settings *settings, sumopt_error *error)
{
    const double start = seconds_now();
    const char *path = settings->data[0];
    sumopt_options *options = &settings->options;
    if (settings->warm_start) {
        TRY(load_any_model(settings->warm_start, &in->warm_start, NULL, error));
        options->warm_start = in->warm_start;
    }
    TRY(load(&in->matrix, settings->data, settings->data_count, &settings->source, error));
    in->data = in->matrix.data;
    if (!in->matrix.dataset != !!settings->labels)
        return USAGE_ERROR(settings->labels
                               ? "%s has its own labels; --labels is for a .npy matrix"
                               : "%s is a NumPy matrix: give its labels with --labels FILE",
                           path);
    if (settings->labels) {
        TRY(load_column(&in->labels, settings->labels, true, NULL, in->data.rows, "rows", error));
        in->data.labels = in->labels.data.labels;
        in->data.schema = in->labels.data.schema;
    }
    TRY(load_factors(&in->weights, settings->weights, in->data.rows, "rows", &in->data.weights,
                     error));
    TRY(load_factors(&in->factors, settings->penalty_factors, in->data.features, "features",
                     &options->penalty_factors, error));
    TRY(parse_class_weights(in, settings->class_weight, options, error));
    in->load_seconds = seconds_now() - start;

    const char *summary = in->matrix.dataset ? sumopt_dataset_summary(in->matrix.dataset) : "";
    if (!settings->quiet)
        note("%s: %" PRId64 " rows, %" PRId64 " features%s%s", name_data(settings).text,
             in->data.rows, in->data.features, *summary ? "; " : "", summary);
    print_warnings(&in->matrix);
    print_warnings(&in->labels);
    if (in->data.labels && !settings->converts)
        review_classes(&in->data, settings);
    return SUMOPT_OK;
}

static void inputs_free(struct inputs *in)
{
    loaded_free(&in->matrix);
    loaded_free(&in->labels);
    loaded_free(&in->weights);
    loaded_free(&in->factors);
    sumopt_model_free(in->warm_start);
    bytes_free(&in->class_labels);
    bytes_free(&in->class_weights);
}

sumopt_code with_inputs(struct settings *settings, job_function *job, enum exit_status *status,
                        sumopt_error *error)
{
    struct inputs inputs = {0};
    sumopt_code code = inputs_load(&inputs, settings, error);
    if (!code && (code = job(settings, &inputs.data, inputs.load_seconds, status, error)) ==
                     SUMOPT_ERROR_DATA) {
        const sumopt_error cause = *error; /* the solver does not know the file's name */
        describe_error(error, code, "%s: %s", name_data(settings).text, cause.message);
    }
    inputs_free(&inputs);
    return code;
}
