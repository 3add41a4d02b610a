/* Files with one value for each row or feature: labels, weights, offsets and the like. */
#include <float.h>
#include <inttypes.h>

#include "cli/inputs.h"

sumopt_code check_count(const char *path, int64_t found, int64_t count, const char *counted,
                        sumopt_error *error)
{
    if (count == ANY_COUNT || found == count)
        return SUMOPT_OK;
    return FAIL(error, SUMOPT_ERROR_DATA, "%s: %" PRId64 " values, but the data has %" PRId64 " %s",
                path, found, count, counted);
}

static int64_t read_memory(void *context, char *buffer, int64_t capacity, const char **why)
{
    struct bytes *left = context;
    const size_t size = (size_t)min64(capacity, (int64_t)left->size);
    memcpy(buffer, left->data, size);
    left->data += size;
    left->size -= size;
    return (int64_t)size;
}

/* A NumPy vector of words is read as a table of one column, so that they mean what they do there.
 * Their numbers go along as offsets, and show where the gaps were. */
static sumopt_code read_words(struct loaded *column, const char *path, sumopt_error *error)
{
    const int64_t rows = column->npy.data.rows;
    double *values = bytes_extend(&column->doubles, (size_t)rows * sizeof *values);
    if (!values)
        return out_of_memory(error);
    for (int64_t i = 0; i < rows; i++)
        values[i] = (double)i;
    struct bytes left = column->npy.converted;
    sumopt_source source = sumopt_default_source(path);
    source.read = read_memory;
    source.context = &left;
    source.delimiter = ',';
    source.header = -1;
    source.threads = 1;
    source.missing = SUMOPT_MISSING_ZERO;
    source.row_offsets = &(sumopt_row_numbers){path, values, rows};
    TRY(sumopt_read(&source, &column->dataset, error));
    const sumopt_data *read = sumopt_dataset_data(column->dataset);
    for (int64_t i = 0; i < rows; i++)
        values[i] = (double)NAN;
    for (int64_t i = 0; i < read->rows; i++)
        values[(int64_t)read->score_offsets[i]] = read->labels[i];
    column->data =
        (sumopt_data){sizeof column->data, rows, .labels = values, .schema = read->schema};
    return SUMOPT_OK;
}

/* The label that a model has for a word, or -1. Its words need not be in order. */
static double find_label(const sumopt_schema *schema, const char *word)
{
    const char *known;
    for (int label = 0; (known = sumopt_schema_label(schema, label)); label++)
        if (!strcmp(known, word))
            return label;
    return -1;
}

/* Numbers a vector's words as a model does. */
static sumopt_code renumber_words(struct loaded *column, const sumopt_schema *schema,
                                  sumopt_error *error)
{
    struct bytes numbers = {0};
    const char *word;
    for (int label = 0; (word = sumopt_schema_label(column->data.schema, label)); label++)
        BYTES_PUSH(&numbers, double, find_label(schema, word));
    double *labels = BYTES_AS(double, column->doubles);
    const bool failed = numbers.failed;
    for (int64_t i = 0; numbers.size && !failed && i < column->data.rows; i++)
        labels[i] = isnan(labels[i]) ? labels[i] : BYTES_AS(double, numbers)[(int64_t)labels[i]];
    bytes_free(&numbers);
    return failed ? out_of_memory(error) : SUMOPT_OK;
}

sumopt_code read_column(struct loaded *column, struct files *file, bool may_be_words, int64_t count,
                        const char *counted, sumopt_error *error)
{
    const char *path = file->sources->name;
    column->npy.may_have_words = true;
    TRY(read_files(column, file, error));
    if (column->npy.has_words)
        TRY(read_words(column, path, error));
    sumopt_data *data = &column->data;
    if (data->features != !column->dataset)
        return FAIL(error, SUMOPT_ERROR_DATA, "%s: expected a single column", path);
    if (!may_be_words && sumopt_schema_label(data->schema, 0))
        return FAIL(error, SUMOPT_ERROR_DATA, "%s: '%.60s' is not a number", path,
                    sumopt_schema_label(data->schema, 0));
    TRY(check_count(path, data->rows, count, counted, error));
    if (column->npy.has_words)
        return file->sources->schema ? renumber_words(column, file->sources->schema, error)
                                     : SUMOPT_OK;
    double *values = bytes_extend(&column->doubles, (size_t)data->rows * sizeof *values);
    if (!values)
        return out_of_memory(error);
    for (int64_t i = 0; i < data->rows; i++)
        values[i] = column->dataset                      ? data->labels[i]
                    : data->value_type == SUMOPT_FLOAT32 ? (double)((const float *)data->values)[i]
                                                         : ((const double *)data->values)[i];
    data->labels = values;
    return SUMOPT_OK;
}

sumopt_code load_column(struct loaded *column, const char *path, bool may_be_words,
                        const sumopt_schema *schema, int64_t count, const char *counted,
                        sumopt_error *error)
{
    sumopt_source source = sumopt_default_source(NULL);
    source.format = SUMOPT_FORMAT_LIBSVM; /* rows that have only a label */
    source.schema = schema;
    source.threads = 1;
    struct files file;
    sumopt_code code = files_open(&file, &path, 1, &source, error);
    if (!code)
        code = read_column(column, &file, may_be_words, count, counted, error);
    files_close(&file);
    column->numbers = (sumopt_row_numbers){path, column->data.labels, column->data.rows};
    return code;
}

/* The reader calls the first number of any line its label. */
static sumopt_code rename_label(const char *noun, sumopt_code code, sumopt_error *error)
{
    static const char label[] = "the label ";
    const sumopt_error cause = *error;
    const char *at = strstr(cause.message, label);
    return at ? FAIL(error, code, "%.*sthe %s %s", (int)(at - cause.message), cause.message, noun,
                     at + strlen(label))
              : FAIL(error, code, "%s (in the %ss)", cause.message, noun);
}

sumopt_code load_numbers(struct loaded *column, const char *path, enum quantity quantity,
                         int64_t count, const char *counted, sumopt_error *error)
{
    static const struct {
        const char *noun, *need;
        double least;
    } kinds[] = {
        [WEIGHTS] = {"weight", "at least 0", 0},
        [OFFSETS] = {"offset", "finite", -DBL_MAX},
        [EXPOSURES] = {"exposure", "above 0", DBL_TRUE_MIN},
        [PENALTY_FACTORS] = {"penalty factor", "at least 0", 0},
    };
    if (!path)
        return SUMOPT_OK;
    const sumopt_code code = load_column(column, path, false, NULL, count, counted, error);
    if (code)
        return code == SUMOPT_ERROR_DATA ? rename_label(kinds[quantity].noun, code, error) : code;
    double *values = BYTES_AS(double, column->doubles);
    for (int64_t i = 0; i < column->data.rows; i++) {
        if (!isfinite(values[i]) || values[i] < kinds[quantity].least)
            return FAIL(error, SUMOPT_ERROR_DATA,
                        "%s: value number %" PRId64 " is %g, but every %s must be %s", path, i + 1,
                        values[i], kinds[quantity].noun,
                        isfinite(values[i]) ? kinds[quantity].need : "finite");
        values[i] = quantity == EXPOSURES ? log(values[i]) : values[i];
    }
    return SUMOPT_OK;
}

sumopt_code load_row_numbers(const struct settings *settings, struct loaded *weights,
                             struct loaded *offsets, sumopt_error *error)
{
    TRY(load_numbers(weights, settings->weights, WEIGHTS, ANY_COUNT, "", error));
    TRY(load_numbers(offsets, settings->offset, OFFSETS, ANY_COUNT, "", error));
    return load_numbers(offsets, settings->exposure, EXPOSURES, ANY_COUNT, "", error);
}

sumopt_code check_row_count(const struct loaded *column, int64_t rows, sumopt_error *error)
{
    const sumopt_row_numbers *numbers = &column->numbers;
    return numbers->name ? check_count(numbers->name, numbers->count, rows, "rows", error)
                         : SUMOPT_OK;
}
