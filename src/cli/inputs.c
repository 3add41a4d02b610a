#include "cli/inputs.h"

#include <errno.h>
#include <inttypes.h>
#include <sys/stat.h>

#include "base/number.h"
#include "cli/liblinear_model.h"
#include "cli/ranks.h"
#include "cli/review.h"
#include "cli/structure.h"
#include "cli/text.h"
#include "sumopt_crf.h"

struct inputs {
    sumopt_data data;
    double load_seconds;
    struct loaded matrix, labels, weights, offsets, factors;
    struct pool structure;
    sumopt_model *warm_start;
    struct bytes class_labels, class_weights;
};

static void move_if_column(const char **path, const char **column)
{
    struct stat status;
    if (*path && strcmp(*path, "-") != 0 &&
        (stat(*path, &status) ? errno != EACCES : S_ISDIR(status.st_mode))) {
        *column = *path;
        *path = NULL;
    }
}

sumopt_code find_side_columns(struct settings *settings, sumopt_error *error)
{
    if (!!settings->offset + !!settings->exposure + settings->no_offset > 1)
        return USAGE_ERROR("give %s or %s, not both", settings->offset ? "--offset" : "--exposure",
                           settings->no_offset ? "--no-offset" : "--exposure");
    move_if_column(&settings->weights, &settings->source.weights);
    move_if_column(&settings->offset, &settings->source.offset);
    move_if_column(&settings->exposure, &settings->source.exposure);
    return SUMOPT_OK;
}

sumopt_code explain_side_columns(const sumopt_source *source, sumopt_code code, sumopt_error *error)
{
    const char *names[] = {source->weights, source->offset, source->exposure};
    for (int i = 0; code == SUMOPT_ERROR_DATA && i < COUNT_OF(names); i++) {
        char lack[96];
        snprintf(lack, sizeof lack, "no column '%.60s'", names[i] ? names[i] : "");
        const sumopt_error cause = *error;
        if (names[i] && strstr(cause.message, lack))
            return FAIL(error, code, "%s: cannot open: No such file; and %s", names[i],
                        cause.message);
    }
    return code;
}

sumopt_code check_npy_options(const sumopt_source *source, sumopt_error *error)
{
    if (source->hash_bits)
        return USAGE_ERROR("--hash-bits is for the text columns of a table");
    if (source->multilabel)
        return USAGE_ERROR("--multilabel is for LIBSVM files");
    const char *column = source->key_count ? source->keys[0]
                         : source->weights ? source->weights
                         : source->offset  ? source->offset
                                           : source->exposure;
    if (column)
        return FAIL(error, SUMOPT_ERROR_DATA, "a NumPy matrix has no column '%.60s'", column);
    return SUMOPT_OK;
}

sumopt_code read_files(struct loaded *loaded, struct files *files, sumopt_error *error)
{
    if (is_npy(files->streams[0])) {
        TRY(check_npy_options(files->sources, error));
        TRY(npy_load(&loaded->npy, files, error));
        loaded->data = loaded->npy.data;
    } else {
        let_ranks_seek(files);
        TRY(sumopt_read(files->sources, &loaded->dataset, error));
        loaded->data = *sumopt_dataset_data(loaded->dataset);
    }
    return SUMOPT_OK;
}

static sumopt_code load(struct loaded *loaded, const char *const *paths, int count,
                        const sumopt_source *options, sumopt_error *error)
{
    struct files files;
    sumopt_code code = files_open(&files, paths, count, options, error);
    if (!code)
        code = read_files(loaded, &files, error);
    files_close(&files);
    return explain_side_columns(options, code, error);
}

void print_warning(void *context, const char *line)
{
    note("sumopt: warning: %s", line);
}

static void print_warnings(const struct loaded *loaded)
{
    const char *warning;
    for (int i = 0; loaded->dataset && (warning = sumopt_dataset_warning(loaded->dataset, i)); i++)
        print_warning(NULL, warning);
}

static void warn_of_namesake(const sumopt_data *data, const char *path)
{
    const char *name;
    for (int64_t j = 0; path && (name = sumopt_schema_feature(data->schema, j)); j++)
        if (!strcmp(name, path))
            note("sumopt: warning: '%s' is read as a file, and the column of that name stays a "
                 "feature; to mean the column, give its number",
                 path);
}

void loaded_free(struct loaded *loaded)
{
    sumopt_dataset_free(loaded->dataset);
    npy_free(&loaded->npy);
    bytes_free(&loaded->doubles);
}

bool is_crf_model(const char *path)
{
    struct stat status; /* a look into a pipe would take its bytes away */
    return !stat(path, &status) && S_ISREG(status.st_mode) && sumopt_is_crf_file(path);
}

sumopt_code load_any_model(const char *path, sumopt_model **model, struct bytes *precedence,
                           sumopt_error *error)
{
    if (is_crf_model(path))
        return FAIL(error, SUMOPT_ERROR_DATA,
                    "%s: this is a conditional random field, which only sumopt predict takes",
                    path);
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

/* As the library does with a table's rows. */
static sumopt_code drop_unlabelled(struct inputs *in, const struct settings *settings,
                                   sumopt_error *error)
{
    const int64_t rows = in->data.rows;
    const double *labels = in->data.labels;
    int64_t count = 0, first = 0;
    for (int64_t i = 0; i < rows; i++)
        if (isnan(labels[i]) && !count++)
            first = i;
    if (!count)
        return SUMOPT_OK;
    if (settings->source.missing == SUMOPT_MISSING_REFUSE || count == rows)
        return FAIL(error, SUMOPT_ERROR_DATA,
                    "%s: the label is missing in %" PRId64 " of %" PRId64
                    " rows, first in row %" PRId64 " (from 0)%s",
                    settings->labels, count, rows, first,
                    count == rows
                        ? ""
                        : "; remove them, or drop them with --missing mean or --missing zero");
    TRY(npy_drop_unlabelled(&in->matrix.npy, labels, error));
    in->data.values = in->matrix.npy.data.values;
    in->data.rows = in->matrix.npy.data.rows;
    /* The labels come last, since they say which rows stay. */
    const struct bytes columns[] = {in->weights.doubles, in->offsets.doubles, in->labels.doubles};
    for (int c = 0; c < COUNT_OF(columns); c++) {
        double *values = BYTES_AS(double, columns[c]);
        for (int64_t i = 0, kept = 0; values && i < rows; i++)
            if (!isnan(labels[i]))
                values[kept++] = values[i];
    }
    if (!in->labels.dataset) /* whose reader has said so */
        note("sumopt: warning: dropped %" PRId64 " of %" PRId64 " rows, whose label is missing",
             count, rows);
    return SUMOPT_OK;
}

/* A NumPy matrix has nothing but its values. */
static sumopt_code complete_matrix(struct inputs *in, const struct settings *settings,
                                   sumopt_error *error)
{
    sumopt_data *data = &in->data;
    TRY(load_column(&in->labels, settings->labels, true, NULL, data->rows, "rows", error));
    TRY(check_row_count(&in->weights, data->rows, error));
    TRY(check_row_count(&in->offsets, data->rows, error));
    data->labels = in->labels.data.labels;
    data->schema = sumopt_schema_label(in->labels.data.schema, 0) ? in->labels.data.schema : NULL;
    data->weights = in->weights.numbers.values;
    data->score_offsets = in->offsets.numbers.values;
    return drop_unlabelled(in, settings, error);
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
    TRY(find_side_columns(settings, error));
    TRY(load_row_numbers(settings, &in->weights, &in->offsets, error));
    sumopt_source source = settings->source;
    source.row_weights = in->weights.numbers.name ? &in->weights.numbers : NULL;
    source.row_offsets = in->offsets.numbers.name ? &in->offsets.numbers : NULL;
    TRY(load(&in->matrix, settings->data, settings->data_count, &source, error));
    in->data = in->matrix.data;
    if (!in->matrix.dataset != !!settings->labels)
        return USAGE_ERROR(settings->labels
                               ? "%s has its own labels; --labels is for a .npy matrix"
                               : "%s is a NumPy matrix: give its labels with --labels FILE",
                           path);
    if (settings->labels)
        TRY(complete_matrix(in, settings, error));
    sumopt_data *data = &in->data;
    settings->total_rows = share_rows(data, settings->options.cluster, !in->matrix.dataset);
    TRY(load_numbers(&in->factors, settings->penalty_factors, PENALTY_FACTORS, data->features,
                     "features", error));
    options->penalty_factors = in->factors.numbers.values;
    TRY(load_structure(settings, data, &in->structure, error));
    TRY(parse_class_weights(in, settings->class_weight, options, error));
    in->load_seconds = seconds_now() - start;

    const char *summary = in->matrix.dataset ? sumopt_dataset_summary(in->matrix.dataset) : "";
    if (!settings->quiet)
        note("%s: %" PRId64 " rows, %" PRId64 " features%s%s", name_data(settings).text,
             settings->total_rows, in->data.features, *summary ? "; " : "", summary);
    print_warnings(&in->matrix);
    print_warnings(&in->labels);
    warn_of_namesake(data, settings->weights);
    warn_of_namesake(data, settings->offset);
    warn_of_namesake(data, settings->exposure);
    if ((in->data.labels || !in->data.rows) && !settings->converts)
        TRY(review_data(&in->data, settings, error));
    return SUMOPT_OK;
}

static void inputs_free(struct inputs *in)
{
    loaded_free(&in->matrix);
    loaded_free(&in->labels);
    loaded_free(&in->weights);
    loaded_free(&in->offsets);
    loaded_free(&in->factors);
    pool_clear(&in->structure);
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
