#include "io/reader.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/number.h"

void reader_remark(struct reader *reader, const char *text, ...)
{
    char *summary = reader->dataset->summary;
    const size_t room = sizeof reader->dataset->summary;
    size_t used = strlen(summary);
    if (used && used + 3 < room)
        used += (size_t)snprintf(summary + used, room - used, "; ");
    va_list arguments;
    va_start(arguments, text);
    vsnprintf(summary + used, room - used, text, arguments);
    va_end(arguments);
    make_printable(summary + used);
}

sumopt_code reader_deliver(struct reader *reader, int64_t rows, int64_t features,
                           sumopt_error *error)
{
    sumopt_dataset *set = reader->dataset;
    if (set->values.failed || set->indices.failed || set->offsets.failed || set->labels.failed)
        return out_of_memory(error);
    set->data = (sumopt_data){
        .size = sizeof set->data,
        .rows = rows,
        .features = features,
        .values = set->values.data,
        .indices = BYTES_AS(int32_t, set->indices),
        .offsets = set->offsets.data,
        .value_type = reader->source.value_type,
        .labels = set->labels.size ? BYTES_AS(double, set->labels) : NULL,
        .schema = reader_schema(reader),
    };
    if (!reader->consume)
        return SUMOPT_OK;
    set->values.size = set->indices.size = set->labels.size = 0;
    set->offsets.size = set->offsets.size ? sizeof(int64_t) : 0;
    return rows ? reader->consume(reader->context, &set->data, error) : SUMOPT_OK;
}

/* LIBSVM if most words after the first of each line look like index:value. A file with one word on
 * each line is LIBSVM too, unless the words hold a table's delimiters. */
static sumopt_format detect_format(const struct input *in)
{
    int64_t pairs = 0, others = 0, delimiters = 0;
    const char *at = in->text.data, *end = at + min64((int64_t)input_whole_lines(in), 1 << 16);
    double label;
    for (bool is_first = true, has_label = false; at < end && *at;) {
        const size_t length = strcspn(at, " \t\r\n#");
        const char *colon = memchr(at, ':', length);
        const bool has_delimiter = strcspn(at, ",;|\"\n") < length;
        if (length && is_first)
            has_label = parse_number(at, '.', &label) == at + length;
        if (length && is_first)
            delimiters += has_delimiter && strspn(at, "0123456789,") < length ? 2 : has_delimiter;
        else if (length && colon && (has_label || !has_delimiter) &&
                 !memchr(colon + 1, ':', length - (size_t)(colon + 1 - at)))
            pairs++;
        else if (length)
            others++;
        is_first &= !length;
        at += length;
        if (*at == '#')
            at += strcspn(at, "\n");
        is_first |= *at == '\n';
        at += *at != 0;
    }
    return pairs >= others + delimiters ? SUMOPT_FORMAT_LIBSVM : SUMOPT_FORMAT_CSV;
}

static sumopt_code check_source(const sumopt_source *source, sumopt_error *error)
{
    if (!source->name)
        return FAIL(error, SUMOPT_ERROR_OPTION, "the source has no name");
    if ((unsigned)source->format > SUMOPT_FORMAT_CSV ||
        (unsigned)source->value_type > SUMOPT_FLOAT32 ||
        (unsigned)source->missing > SUMOPT_MISSING_ZERO)
        return FAIL(error, SUMOPT_ERROR_OPTION, "unknown format, value_type or missing");
    if (source->threads < 0 || source->threads > SUMOPT_MAX_THREADS)
        return FAIL(error, SUMOPT_ERROR_OPTION, "threads must be between 0 and %d",
                    SUMOPT_MAX_THREADS);
    if (source->decimal && source->decimal != '.' && source->decimal != ',')
        return FAIL(error, SUMOPT_ERROR_OPTION, "the decimal mark must be '.' or ','");
    if (source->delimiter && strchr("\"\r\n", source->delimiter))
        return FAIL(error, SUMOPT_ERROR_OPTION, "the delimiter cannot be a quote or a line end");
    return SUMOPT_OK;
}

static sumopt_code read_source(struct reader *reader, const sumopt_source *given,
                               sumopt_error *error)
{
    sumopt_source *source = &reader->source;
    *source = sumopt_default_source(NULL);
    TRY(import_struct(source, given, SIZE_THROUGH(sumopt_source, schema), "source", error));
    TRY(check_source(source, error));
    if (!(reader->dataset = calloc(1, sizeof *reader->dataset)))
        return out_of_memory(error);
    TRY(input_open(&reader->input, source, error));

    sumopt_format format = source->delimiter ? SUMOPT_FORMAT_CSV : source->format;
    if (format == SUMOPT_FORMAT_AUTO) {
        const bool expects_table = source->schema && source->schema->column_count;
        const bool has_colon = strchr(reader->input.text.data, ':');
        format = expects_table && !has_colon ? SUMOPT_FORMAT_CSV : detect_format(&reader->input);
    }
    if (format == SUMOPT_FORMAT_LIBSVM && (source->label || source->ignore || source->categorical))
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "%s: this is a LIBSVM file, which has no columns to choose", source->name);
    TRY(format == SUMOPT_FORMAT_LIBSVM ? read_libsvm(reader, error) : read_table(reader, error));
    if (reader->input.encoding)
        reader_remark(reader, "read as %s", reader->input.encoding);
    if (!reader->consume && !reader->dataset->data.rows)
        return FAIL(error, SUMOPT_ERROR_DATA, "%s: the file has no rows", source->name);
    return SUMOPT_OK;
}

sumopt_code reader_run(struct reader *reader, const sumopt_source *source, sumopt_error *error)
{
    const sumopt_code code = read_source(reader, source, error);
    input_close(&reader->input);
    if (!code && reader->source.summary)
        snprintf(reader->source.summary, reader->source.summary_size, "%s",
                 reader->dataset->summary);
    if (code || reader->consume) {
        sumopt_dataset_free(reader->dataset);
        reader->dataset = NULL;
    }
    return code;
}

sumopt_code sumopt_read(const sumopt_source *source, sumopt_dataset **dataset, sumopt_error *error)
{
    struct reader reader = {.block_bytes = BLOCK_BYTES};
    const sumopt_code code = reader_run(&reader, source, error);
    *dataset = reader.dataset;
    return code;
}

sumopt_code sumopt_read_blocks(const sumopt_source *source, sumopt_consumer *consume, void *context,
                               sumopt_error *error)
{
    if (!consume)
        return FAIL(error, SUMOPT_ERROR_OPTION, "the consume argument is NULL");
    struct reader reader = {.block_bytes = BLOCK_BYTES, .consume = consume, .context = context};
    return reader_run(&reader, source, error);
}

const sumopt_data *sumopt_dataset_data(const sumopt_dataset *dataset)
{
    return &dataset->data;
}

const char *sumopt_dataset_summary(const sumopt_dataset *dataset)
{
    return dataset->summary;
}

void sumopt_dataset_free(sumopt_dataset *dataset)
{
    if (!dataset)
        return;
    bytes_free(&dataset->values);
    bytes_free(&dataset->indices);
    bytes_free(&dataset->offsets);
    bytes_free(&dataset->labels);
    schema_free(dataset->schema);
    free(dataset);
}
