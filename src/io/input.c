#include "io/input.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <unistd.h>

#include "base/utf8.h"

enum { FIRST_BLOCK = 1 << 18 };

void describe_line(const struct input *in, int64_t line, sumopt_error *error, const char *text, ...)
{
    char cause[sizeof error->message];
    va_list arguments;
    va_start(arguments, text);
    vsnprintf(cause, sizeof cause, text, arguments);
    va_end(arguments);
    /* The end of a long path says more than its start, and the cause must still fit. */
    const char *name = in->source->name;
    const size_t excess = strlen(name) > 200 ? strlen(name) - 200 : 0;
    describe_error(error, SUMOPT_ERROR_DATA, "%s%s:%" PRId64 ": %s", excess ? "..." : "",
                   name + excess, line, cause);
}

/* Appends up to `size` bytes; fewer only at the end of the source. */
static sumopt_code read_raw(struct input *in, struct bytes *to, size_t size, sumopt_error *error)
{
    const sumopt_source *source = in->source;
    char *room = bytes_reserve(to, size);
    if (!room)
        return out_of_memory(error);
    for (const char *end = room + size; room < end && !in->is_exhausted;) {
        const char *why = "read error";
        const int64_t got = source->read ? source->read(source->context, room, end - room, &why)
                                         : read(in->file, room, (size_t)(end - room));
        if (got < 0 && source->read)
            return FAIL(error, SUMOPT_ERROR_IO, "%s: cannot read: %s", source->name, why);
        if (got < 0 && errno != EINTR)
            return fail_errno(error, source->name, "cannot read");
        in->is_exhausted = got == 0;
        room += max64(0, got);
        to->size += (size_t)max64(0, got);
    }
    return SUMOPT_OK;
}

static sumopt_code decode(struct input *in, sumopt_error *error)
{
    size_t left = in->raw.size, room = 4 * left + 16;
    char *from = in->raw.data, *to = bytes_reserve(&in->text, room);
    if (!to)
        return out_of_memory(error);
    const bool failed = iconv(in->decoder, &from, &left, &to, &room) == (size_t)-1;
    in->text.size = (size_t)(to - in->text.data);
    if (failed && (errno != EINVAL || in->is_exhausted)) {
        int64_t line = in->line;
        for (size_t at = 0; at < in->text.size; at++)
            line += in->text.data[at] == '\n';
        return FAIL_AT(in, line, "this is not valid %.40s", in->encoding);
    }
    memmove(in->raw.data, from, in->raw.size = left);
    return SUMOPT_OK;
}

/* Makes the text from `start` on uniform. */
static sumopt_code tidy(struct input *in, size_t start, sumopt_error *error)
{
    struct bytes *text = &in->text;
    for (size_t at = start; in->ends_lines_with_cr && at < text->size; at++)
        if (text->data[at] == '\r')
            text->data[at] = '\n';
    if (in->is_exhausted && text->size && text->data[text->size - 1] == '\x1a')
        text->size--; /* the end-of-file mark of DOS */
    if (in->is_exhausted && text->size && text->data[text->size - 1] != '\n')
        bytes_append(text, "\n", 1);
    if (text->failed)
        return out_of_memory(error);
    text->data[text->size] = 0;
    return SUMOPT_OK;
}

static const char *marked_encoding(const unsigned char *head, size_t size)
{
    if (size < 4)
        return NULL;
    if (!head[2] && !head[3] && (!memcmp(head, "\xff\xfe", 2) || (head[0] && !head[1])))
        return "UTF-32LE";
    if (!head[0] && !head[1] && (!memcmp(head + 2, "\xfe\xff", 2) || (!head[2] && head[3])))
        return "UTF-32BE";
    if (!memcmp(head, "\xff\xfe", 2) || (head[0] && !head[1] && head[2] && !head[3]))
        return "UTF-16LE";
    if (!memcmp(head, "\xfe\xff", 2) || (!head[0] && head[1] && !head[2] && head[3]))
        return "UTF-16BE";
    return NULL;
}

static sumopt_code refuse_binary(const struct input *in, sumopt_error *error)
{
    static const struct {
        const char *magic, *what;
    } kinds[] = {
        {"SUMOPT\r\n", "a sumopt model, not data"},
        {"\x93NUMPY", "a NumPy array, not text"},
        {"PK\x03\x04", "a ZIP archive or a workbook: unpack it, or save it as CSV"},
        {"\xd0\xcf\x11\xe0", "a workbook: save it as CSV"},
        {"PAR1", "a Parquet file: save it as CSV"},
        {"\x1f\x8b", "compressed: unpack it"},
        {"\xfd"
         "7zXZ",
         "compressed: unpack it"},
        {"\x28\xb5\x2f\xfd", "compressed: unpack it"},
    };
    const char *what =
        memchr(in->text.data, 0, in->text.size) ? "not text: it has zero bytes" : NULL;
    for (int i = 0; what && i < COUNT_OF(kinds); i++)
        if (!strncmp(in->text.data, kinds[i].magic, strlen(kinds[i].magic)))
            what = kinds[i].what;
    return what ? FAIL(error, SUMOPT_ERROR_DATA, "%s: this is %s", in->source->name, what)
                : SUMOPT_OK;
}

static bool open_decoder(iconv_t *decoder, const char *encoding)
{
    *decoder = iconv_open("UTF-8", encoding);
    return (intptr_t)*decoder != -1;
}

sumopt_code input_open(struct input *in, const sumopt_source *source, sumopt_error *error)
{
    *in = (struct input){source, .file = -1, .line = 1};
    if (!source->read && (in->file = open(source->name, O_RDONLY | O_CLOEXEC)) < 0)
        return fail_errno(error, source->name, "cannot open");
    struct bytes *text = &in->text;
    TRY(read_raw(in, text, FIRST_BLOCK, error));
    in->encoding = source->encoding ? source->encoding
                                    : marked_encoding((unsigned char *)text->data, text->size);
    if (in->encoding) {
        if (!(in->has_decoder = open_decoder(&in->decoder, in->encoding)))
            return FAIL(error, SUMOPT_ERROR_OPTION, "unknown encoding '%.40s'", in->encoding);
        in->raw = *text;
        *text = (struct bytes){0};
        TRY(decode(in, error));
    }
    if (text->size >= 3 && !memcmp(text->data, "\xef\xbb\xbf", 3))
        memmove(text->data, text->data + 3, text->size -= 3);
    const char *cr = memchr(text->data, '\r', text->size);
    in->ends_lines_with_cr =
        cr && cr + 1 < text->data + text->size && !memchr(text->data, '\n', text->size);
    TRY(tidy(in, 0, error));
    TRY(refuse_binary(in, error));
    return input_fill(in, 0, error);
}

void input_close(struct input *in)
{
    if (in->source && in->file >= 0)
        close(in->file);
    if (in->has_decoder)
        iconv_close(in->decoder);
    if (in->has_legacy_decoder)
        iconv_close(in->legacy_decoder);
    bytes_free(&in->text);
    bytes_free(&in->raw);
}

size_t input_whole_lines(const struct input *in)
{
    const char *last = memrchr(in->text.data, '\n', in->text.size);
    return last ? (size_t)(last + 1 - in->text.data) : 0;
}

sumopt_code input_fill(struct input *in, size_t size, sumopt_error *error)
{
    while (!in->is_exhausted && (in->text.size < size || !input_whole_lines(in))) {
        const size_t start = in->text.size;
        if (start - input_whole_lines(in) > MAX_LINE_BYTES)
            return FAIL_AT(in, in->line, "a line here is longer than the limit of 256 MiB");
        const size_t wanted = start < size ? size - start : start / 2;
        TRY(read_raw(in, in->has_decoder ? &in->raw : &in->text, wanted + 4096, error));
        if (in->has_decoder)
            TRY(decode(in, error));
        TRY(tidy(in, start, error));
    }
    return SUMOPT_OK;
}

void input_drop(struct input *in, size_t size, int64_t lines)
{
    in->text.size -= size;
    memmove(in->text.data, in->text.data + size, in->text.size + 1);
    in->line += lines;
}

void input_mend_word(struct input *in, struct bytes *buffer, size_t start)
{
    size_t left = buffer->size - start, room = 3 * left;
    char *const converted = bytes_reserve(buffer, room + 1);
    if (!converted)
        return;
    *converted = 0;
    if (is_utf8(buffer->data + start))
        return;
    if (!in->has_legacy_decoder)
        in->has_legacy_decoder = open_decoder(&in->legacy_decoder, "WINDOWS-1252");
    if (!in->has_legacy_decoder)
        return;
    in->encoding = "Windows-1252";
    char *from = buffer->data + start, *to = converted;
    while (iconv(in->legacy_decoder, &from, &left, &to, &room) == (size_t)-1 && left) {
        *to++ = *from++; /* one of five bytes that the code page leaves out: keep it distinct */
        left--;
        room--;
    }
    memmove(buffer->data + start, converted, (size_t)(to - converted));
    buffer->size = start + (size_t)(to - converted);
}
