#include "cli/sequence_reader.h"

#include "base/number.h"
#include "cli/stream.h"
#include "io/input.h"
#include "io/spelling.h"

enum { WINDOW_BYTES = 1 << 20, BLOCK_ITEMS = 1 << 12 };

struct line {
    const struct input *in;
    int64_t number;
    char *rest; /* from the next field on; NULL after the last */
};

#define FAIL_IN(line, ...) FAIL_AT((line)->in, (line)->number, __VA_ARGS__)

static int64_t count_items(const struct sequence_reader *r)
{
    return BYTES_COUNT(int32_t, r->item_labels);
}

sumopt_sequences view_sequences(const struct sequence_reader *r)
{
    sumopt_sequences data = sumopt_default_sequences();
    data.count = BYTES_COUNT(int64_t, r->starts) - 1;
    data.starts = BYTES_AS(int64_t, r->starts);
    data.offsets = BYTES_AS(int64_t, r->offsets);
    data.indices = BYTES_AS(int32_t, r->indices);
    data.values = r->has_values ? BYTES_AS(double, r->values) : NULL;
    data.labels = BYTES_AS(int32_t, r->item_labels);
    data.attribute_count = r->attributes.count;
    data.label_count = r->labels.count;
    return data;
}

static sumopt_code check_memory(const struct sequence_reader *r, sumopt_error *error)
{
    const bool failed = r->starts.failed || r->offsets.failed || r->indices.failed ||
                        r->values.failed || r->item_labels.failed;
    return failed ? out_of_memory(error) : SUMOPT_OK;
}

static sumopt_code begin_block(struct sequence_reader *r, sumopt_error *error)
{
    r->starts.size = r->offsets.size = r->indices.size = r->values.size = r->item_labels.size = 0;
    BYTES_PUSH(&r->starts, int64_t, 0);
    BYTES_PUSH(&r->offsets, int64_t, 0);
    return check_memory(r, error);
}

/* Does nothing without a consumer, or with fewer items than `least`. */
static sumopt_code hand_over(struct sequence_reader *r, int64_t least, sumopt_error *error)
{
    if (!r->consume || count_items(r) < least)
        return SUMOPT_OK;
    const sumopt_sequences block = view_sequences(r);
    TRY(r->consume(r->context, &block, error));
    return begin_block(r, error);
}

static sumopt_code end_sequence(struct sequence_reader *r, sumopt_error *error)
{
    const sumopt_sequences data = view_sequences(r);
    if (count_items(r) > data.starts[data.count])
        BYTES_PUSH(&r->starts, int64_t, count_items(r));
    TRY(check_memory(r, error));
    return hand_over(r, BLOCK_ITEMS, error);
}

/* Puts the text before `stop` or the end into r->name, with \: and \\ resolved. Returns the rest,
 * or NULL if memory is short. */
static const char *take_name(struct sequence_reader *r, const char *text, char stop)
{
    r->name.size = 0;
    char *to = bytes_reserve(&r->name, strlen(text) + 1);
    if (!to)
        return NULL;
    for (; *text && *text != stop; text++) {
        text += *text == '\\' && (text[1] == ':' || text[1] == '\\');
        to[r->name.size++] = *text;
    }
    mend_encoding(&r->name, 0);
    bytes_append(&r->name, "", 1);
    return r->name.failed ? NULL : text;
}

/* A label has no value, so a colon in it is a character like any other. */
static sumopt_code read_label(struct sequence_reader *r, const struct line *line, const char *field,
                              sumopt_error *error)
{
    if (!strncmp(field, "@weight:", strlen("@weight:")))
        return FAIL_IN(line, "sequences cannot have weights; repeat the sequence instead");
    if (!*field && !r->consume)
        return FAIL_IN(line, "the label is missing: the line starts with a tab");
    int32_t label = NO_LABEL;
    if (*field && (!take_name(r, field, 0) || (label = words_add(&r->labels, r->name.data)) < 0))
        return out_of_memory(error);
    BYTES_PUSH(&r->item_labels, int32_t, label);
    return SUMOPT_OK;
}

static sumopt_code read_attribute(struct sequence_reader *r, const struct line *line,
                                  const char *field, sumopt_error *error)
{
    const char *rest = take_name(r, field, ':');
    if (!rest)
        return out_of_memory(error);
    double value = 1;
    if (*rest && rest[1]) {
        const char *end = parse_number(rest + 1, '.', &value);
        if (!end || end[strspn(end, " ")] || !isfinite(value))
            return FAIL_IN(line,
                           "in '%.100s', '%.60s' is not a finite number; a colon in a name is "
                           "written \\:",
                           field, rest + 1);
    }
    const int32_t index = r->consume ? words_find(&r->attributes, r->name.data)
                                     : words_add(&r->attributes, r->name.data);
    if (index < 0)
        return r->consume ? SUMOPT_OK : out_of_memory(error);
    BYTES_PUSH(&r->indices, int32_t, index);
    BYTES_PUSH(&r->values, double, value);
    r->has_values |= value != 1;
    return SUMOPT_OK;
}

static sumopt_code read_line(struct sequence_reader *r, struct line *line, sumopt_error *error)
{
    if (!line->rest[strspn(line->rest, " \t")])
        return end_sequence(r, error);
    TRY(read_label(r, line, strsep(&line->rest, "\t"), error));
    for (const char *field; (field = strsep(&line->rest, "\t"));)
        if (*field)
            TRY(read_attribute(r, line, field, error));
    BYTES_PUSH(&r->offsets, int64_t, BYTES_COUNT(int32_t, r->indices));
    return check_memory(r, error);
}

/* Takes the whole lines out of the input's window. */
static sumopt_code read_window(struct sequence_reader *r, struct input *in, sumopt_error *error)
{
    const size_t size = input_whole_lines(in);
    struct line line = {in, in->line};
    for (char *start = in->text.data; start < in->text.data + size; line.number++) {
        char *end = strchr(line.rest = start, '\n');
        if (!end)
            return FAIL_IN(&line, "this is not text: it has zero bytes");
        start = end + 1;
        while (end > line.rest && end[-1] == '\r')
            end--;
        *end = 0;
        TRY(read_line(r, &line, error));
    }
    input_drop(in, size, line.number - in->line);
    return SUMOPT_OK;
}

static sumopt_code read_file(struct sequence_reader *r, struct input *in, sumopt_error *error)
{
    TRY(input_start(in, error));
    while (in->text.size) {
        TRY(read_window(r, in, error));
        TRY(input_fill(in, WINDOW_BYTES, error));
    }
    return end_sequence(r, error);
}

sumopt_code read_sequences(struct sequence_reader *r, const struct settings *settings,
                           sumopt_error *error)
{
    TRY(begin_block(r, error));
    struct files files;
    sumopt_code code =
        files_open(&files, settings->data, settings->data_count, &settings->source, error);
    for (int i = 0; !code && i < files.count; i++) {
        struct input in = {.source = files.sources[i]};
        code = read_file(r, &in, error);
        input_close(&in);
    }
    files_close(&files);
    return code ? code : hand_over(r, 1, error);
}

void sequence_reader_free(struct sequence_reader *r)
{
    words_free(&r->attributes);
    words_free(&r->labels);
    bytes_free(&r->starts);
    bytes_free(&r->offsets);
    bytes_free(&r->indices);
    bytes_free(&r->values);
    bytes_free(&r->item_labels);
    bytes_free(&r->name);
}
