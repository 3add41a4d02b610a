#include "io/reader.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/number.h"
#include "io/arrow.h"
#include "io/part.h"
#include "io/spelling.h"
#include "io/sumdata.h"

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

void reader_warn(struct reader *reader, const char *text, ...)
{
    enum { MOST = 20 }; /* that anyone would read */
    char line[512];
    va_list arguments;
    va_start(arguments, text);
    vsnprintf(line, sizeof line, text, arguments);
    va_end(arguments);
    make_printable(line);
    struct words *warnings = &reader->dataset->warnings;
    if (warnings->count < MOST && words_add(warnings, line) < 0)
        reader->pool.failed = true;
}

bool reader_compare_words(struct reader *reader, const struct words *words, const char *where)
{
    int32_t pair[2];
    if (!find_near_twins(words, pair))
        return false;
    if (pair[0] >= 0)
        reader_warn(reader,
                    "'%.60s' and '%.60s' in %s differ only in case or a final dot, but count as "
                    "different",
                    words_get(words, pair[0]), words_get(words, pair[1]), where);
    return true;
}

bool reader_review_unseen(struct reader *reader, const struct words *unseen,
                          const struct words *levels, double share, const char *where)
{
    const double EXPECTED_SHARE = 0.5; /* later data often has some new levels, but seldom most */
    int32_t pair[2];
    if (!find_near_twins_in(unseen, levels, pair))
        return false;
    if (pair[0] >= 0)
        reader_warn(reader,
                    "'%.60s' in %s differs from the model's '%.60s' only in case or a final dot, "
                    "but counts as a level that training never saw",
                    words_get(unseen, pair[0]), where, words_get(levels, pair[1]));
    else if (share > EXPECTED_SHARE)
        reader_warn(
            reader,
            "%.0f%% of the values in %s are levels that training never saw, such as '%.60s'",
            100 * share, where, words_get(unseen, 0));
    return true;
}

static void clear_dataset(sumopt_dataset *dataset)
{
    bytes_free(&dataset->values);
    bytes_free(&dataset->indices);
    bytes_free(&dataset->offsets);
    bytes_free(&dataset->labels);
    bytes_free(&dataset->label_offsets);
    for (int side = 0; side < SIDE_COLUMNS; side++)
        bytes_free(&dataset->sides[side]);
    bytes_free(&dataset->dropped);
    for (int key = 0; key < MAX_KEYS; key++)
        key_column_free(&dataset->key_columns[key]);
    words_free(&dataset->warnings);
    schema_free(dataset->schema);
    sumdata_close(dataset->file);
    *dataset = (sumopt_dataset){0};
}

void reader_forget(struct reader *reader)
{
    clear_dataset(reader->dataset);
    reader->rows = 0;
}

static const double *doubles_or_null(const struct bytes *bytes)
{
    return bytes->size ? BYTES_AS(double, *bytes) : NULL;
}

sumopt_code reader_deliver(struct reader *reader, int64_t features, sumopt_error *error)
{
    sumopt_dataset *set = reader->dataset;
    const int64_t rows = reader->rows;
    if (set->values.failed || set->indices.failed || set->offsets.failed || set->labels.failed ||
        set->label_offsets.failed || set->sides[SIDE_WEIGHT].failed ||
        set->sides[SIDE_OFFSET].failed)
        return out_of_memory(error);
    set->data = (sumopt_data){
        .size = sizeof set->data,
        .rows = rows,
        .features = features,
        .values = set->values.data,
        .indices = BYTES_AS(int32_t, set->indices),
        .offsets = set->offsets.data,
        .value_type = reader->source.value_type,
        .labels = doubles_or_null(&set->labels),
        .weights = doubles_or_null(&set->sides[SIDE_WEIGHT]),
        .schema = reader_schema(reader),
        .score_offsets = doubles_or_null(&set->sides[SIDE_OFFSET]),
        .label_offsets = BYTES_AS(int64_t, set->label_offsets),
        .keys = reader->source.key_count ? set->keys : NULL,
    };
    if (!reader->consume)
        return SUMOPT_OK;
    reader->rows = 0;
    set->values.size = set->indices.size = set->labels.size = 0;
    set->offsets.size = set->offsets.size ? sizeof(int64_t) : 0;
    set->label_offsets.size = set->label_offsets.size ? sizeof(int64_t) : 0;
    set->sides[SIDE_WEIGHT].size = set->sides[SIDE_OFFSET].size = 0;
    return rows ? reader->consume(reader->context, &set->data, error) : SUMOPT_OK;
}

/* The length of "1, 3" in a line that goes on with " 7:"; 0 if it starts otherwise. */
static size_t label_list_length(const char *line)
{
    const char *at = line + strspn(line, "+-0123456789");
    while (at > line && at[strspn(at, " ")] == ',') {
        at += strspn(at, " ") + 1;
        at += strspn(at, " ");
        at += strspn(at, "+-0123456789");
    }
    const char *index = at + strspn(at, " \t"), *colon = index + strspn(index, "0123456789");
    return index > at && colon > index && *colon == ':' && memchr(line, ',', (size_t)(at - line))
               ? (size_t)(at - line)
               : 0;
}

/* LIBSVM if most words after the first of each line look like index:value. A file with one word on
 * each line is LIBSVM too, unless the words hold a table's delimiters. */
static sumopt_format detect_format(const struct input *in)
{
    int64_t pairs = 0, others = 0, delimiters = 0;
    const char *at = in->text.data, *end = at + min64((int64_t)input_whole_lines(in), 1 << 16);
    double label;
    for (bool is_first = true, has_label = false; at < end && *at;) {
        const size_t list = is_first ? label_list_length(at) : 0;
        if (list) {
            at += list;
            is_first = has_label = false;
        }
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
    if ((unsigned)source->format > SUMOPT_FORMAT_CSV ||
        (unsigned)source->value_type > SUMOPT_FLOAT32 ||
        (unsigned)source->missing > SUMOPT_MISSING_ZERO)
        return FAIL(error, SUMOPT_ERROR_OPTION, "unknown format, value_type or missing");
    if (source->threads < 0 || source->threads > SUMOPT_MAX_THREADS)
        return FAIL(error, SUMOPT_ERROR_OPTION, "threads must be between 0 and %d",
                    SUMOPT_MAX_THREADS);
    if (source->hash_bits < 0 || source->hash_bits > SUMOPT_MAX_HASH_BITS)
        return FAIL(error, SUMOPT_ERROR_OPTION, "the hash bits must be at most %d",
                    SUMOPT_MAX_HASH_BITS);
    if (source->decimal && source->decimal != '.' && source->decimal != ',')
        return FAIL(error, SUMOPT_ERROR_OPTION, "the decimal mark must be '.' or ','");
    if (source->delimiter && strchr("\"\r\n", source->delimiter))
        return FAIL(error, SUMOPT_ERROR_OPTION, "the delimiter cannot be a quote or a line end");
    if (source->offset && source->exposure)
        return FAIL(error, SUMOPT_ERROR_OPTION, "give an offset or an exposure, not both");
    if (source->key_count < 0 || source->key_count > (source->keys ? MAX_KEYS : 0))
        return FAIL(error, SUMOPT_ERROR_OPTION, "at most %d columns can be keys", MAX_KEYS);
    if ((source->arrow || source->key_count) && source->cluster)
        return FAIL(error, SUMOPT_ERROR_OPTION, "a cluster reads no Arrow stream, and no keys");
    if (source->arrow && (source->read || source->next))
        return FAIL(error, SUMOPT_ERROR_OPTION, "give an Arrow stream or files, not both");
    return SUMOPT_OK;
}

static sumopt_format find_format(const struct reader *reader)
{
    const sumopt_source *source = &reader->source;
    if (source->delimiter || source->format)
        return source->delimiter ? SUMOPT_FORMAT_CSV : source->format;
    if (source->multilabel && strchr(reader->input->text.data, ':'))
        return SUMOPT_FORMAT_LIBSVM;
    const bool expects_table = source->schema && source->schema->column_count;
    return expects_table && !strchr(reader->input->text.data, ':') ? SUMOPT_FORMAT_CSV
                                                                   : detect_format(reader->input);
}

static bool is_blank(const struct input *in)
{
    return in->is_exhausted && !in->text.data[strspn(in->text.data, " \t\r\n")];
}

sumopt_code reader_start_file(struct reader *reader, int file, sumopt_error *error)
{
    struct input *in = &reader->inputs[file];
    if (reader->input && reader->input != in)
        input_rest(reader->input);
    reader->input = in;
    in->kept.spill = &reader->spill;
    in->will_restart = !reader->consume && reader->format != SUMOPT_FORMAT_LIBSVM &&
                       !(reader->source.schema && reader->source.schema->column_count);
    TRY(input_start(in, error));
    if (!file || is_blank(in) || find_format(reader) == reader->format)
        return SUMOPT_OK;
    return FAIL(error, SUMOPT_ERROR_DATA, "%s: this is %s, unlike the files before it",
                in->source.name, reader->format == SUMOPT_FORMAT_CSV ? "a LIBSVM file" : "a table");
}

static sumopt_code import_source(sumopt_source *source, const sumopt_source *given,
                                 sumopt_error *error)
{
    *source = sumopt_default_source(NULL);
    TRY(import_struct(source, given, SIZE_THROUGH(sumopt_source, schema), "source", error));
    return source->name ? SUMOPT_OK : FAIL(error, SUMOPT_ERROR_OPTION, "the source has no name");
}

static sumopt_code list_files(struct reader *reader, const sumopt_source *given,
                              sumopt_error *error)
{
    enum { MAX_FILES = 1 << 20 }; /* ends a list that leads back into itself */
    int files = 1;
    for (sumopt_source source = reader->source; source.next; files++) {
        if (files == MAX_FILES)
            return FAIL(error, SUMOPT_ERROR_OPTION, "more than %d files", MAX_FILES);
        TRY(import_source(&source, source.next, error));
    }
    if (!(reader->inputs = POOL_NEW(&reader->pool, struct input, files)))
        return out_of_memory(error);
    for (reader->files = 0; reader->files < files; reader->files++) {
        sumopt_source *source = &reader->inputs[reader->files].source;
        TRY(import_source(source, given, error));
        source->encoding = reader->source.encoding;
        given = source->next;
    }
    return SUMOPT_OK;
}

static sumopt_code start_team(struct reader *reader, bool is_small, sumopt_error *error)
{
    reader->team =
        team_create_among(team_find_neighbours(reader->source.cluster, cluster_count_key),
                          reader->source.threads, is_small, SUMOPT_PIN_AUTO);
    return reader->team ? SUMOPT_OK : out_of_memory(error);
}

/* Empty files say nothing about the format, and those at the start are dropped. */
static sumopt_code start_files(struct reader *reader, sumopt_error *error)
{
    TRY(reader_start_file(reader, 0, error));
    while (reader->files > 1 && is_blank(reader->input)) {
        input_close(reader->inputs++);
        reader->files--;
        TRY(reader_start_file(reader, 0, error));
    }
    reader->format = find_format(reader);
    const struct input *in = reader->input;
    return start_team(reader,
                      reader->files == 1 && in->is_exhausted && in->text.size < reader->block_bytes,
                      error);
}

/* The stream's producer may start threads, so it delivers before the caller is pinned. */
static sumopt_code start_arrow(struct reader *reader, sumopt_error *error)
{
    reader->input = reader->inputs;
    reader->format = SUMOPT_FORMAT_CSV;
    struct arrow *arrow = reader->arrow = POOL_NEW(&reader->pool, struct arrow, 1);
    if (!arrow)
        return out_of_memory(error);
    TRY(arrow_open(arrow, &reader->source, &reader->pool, error));
    while (!arrow->is_drained && (!reader->consume || arrow_bytes(arrow) < reader->block_bytes))
        TRY(arrow_fetch(arrow, error));
    return start_team(reader, arrow_bytes(arrow) < reader->block_bytes, error);
}

static sumopt_code read_source(struct reader *reader, const sumopt_source *given,
                               sumopt_error *error)
{
    const sumopt_source *source = &reader->source;
    TRY(import_source(&reader->source, given, error));
    TRY(cluster_check(source->cluster, error));
    if (source->cluster && reader->consume)
        return FAIL(error, SUMOPT_ERROR_OPTION, "sumopt_read_blocks takes no cluster");
    const bool has_row_numbers = source->row_weights || source->row_offsets;
    if (has_row_numbers && reader->consume)
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "sumopt_read_blocks takes no row_weights or row_offsets");
    reader->source.keep_order |= has_row_numbers;
    TRY(check_source(source, error));
    if (!(reader->dataset = calloc(1, sizeof *reader->dataset)))
        return out_of_memory(error);
    TRY(list_files(reader, given, error));
    reader->spill = spill_of(source->memory, source->spill_folder);
    if (!source->read && !source->arrow && !source->format && is_sumdata(source->name))
        return read_sumdata(reader, error);
    if (source->parts > 1)
        return FAIL(error, SUMOPT_ERROR_OPTION, "%s: only a .sumdata file can be read in parts",
                    source->name);
    TRY(source->arrow ? start_arrow(reader, error) : start_files(reader, error));

    const bool is_libsvm = reader->format == SUMOPT_FORMAT_LIBSVM;
    if (is_libsvm && (source->label || source->ignore || source->categorical || source->hash_bits))
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "%s: this is a LIBSVM file, which has no columns to choose or hash",
                    reader->input->source.name);
    if (is_libsvm && reader_any_side_name(reader))
        return FAIL(error, SUMOPT_ERROR_DATA,
                    "%s: this is a LIBSVM file, so there is no column '%.60s'",
                    reader->input->source.name, reader_any_side_name(reader));
    if (!is_libsvm && source->multilabel && !reader->consume)
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "%s: this is a table, and only LIBSVM files hold multi-label data",
                    reader->input->source.name);
    TRY(is_libsvm ? read_libsvm(reader, error) : read_table(reader, error));
    const char *encoding = NULL;
    for (int file = 0; !encoding && file < reader->files; file++)
        encoding = reader->inputs[file].encoding;
    if (encoding)
        reader_remark(reader, "read as %s", encoding);
    if (!reader->consume && !total_of_ranks(reader, reader->dataset->data.rows))
        return FAIL(error, SUMOPT_ERROR_DATA, "%s: the %s has no rows", source->name,
                    source->arrow ? "table" : "file");
    const sumopt_schema *schema = reader->dataset->schema;
    return (schema && !reader_compare_words(reader, &schema->labels, "the labels")) ||
                   reader->pool.failed
               ? out_of_memory(error)
               : SUMOPT_OK;
}

sumopt_code reader_run(struct reader *reader, const sumopt_source *source, sumopt_error *error)
{
    sumopt_error own;
    error = error ? error : &own; /* the other ranks need the message */
    sumopt_code code = spill_explain(&reader->spill, read_source(reader, source, error), error);
    if (reader->source.cluster && !reader->consume)
        code = sumopt_cluster_agree(reader->source.cluster, code, error);
    team_destroy(reader->team);
    arrow_close(reader->arrow);
    for (int file = 0; file < reader->files; file++)
        input_close(&reader->inputs[file]);
    pool_clear(&reader->pool);
    for (int32_t i = 0; !code && reader->source.warn && i < reader->dataset->warnings.count; i++)
        reader->source.warn(reader->source.warn_context, words_get(&reader->dataset->warnings, i));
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

const char *sumopt_dataset_warning(const sumopt_dataset *dataset, int number)
{
    return number >= 0 && number < dataset->warnings.count ? words_get(&dataset->warnings, number)
                                                           : NULL;
}

void sumopt_dataset_free(sumopt_dataset *dataset)
{
    if (!dataset)
        return;
    clear_dataset(dataset);
    free(dataset);
}
