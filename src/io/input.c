#include "io/input.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/mapping.h"
#include "base/spill.h"
#include "team.h"

enum { FIRST_BLOCK = 1 << 18 };

void describe_line(const struct input *in, int64_t line, sumopt_error *error, const char *text, ...)
{
    char cause[sizeof error->message];
    va_list arguments;
    va_start(arguments, text);
    vsnprintf(cause, sizeof cause, text, arguments);
    va_end(arguments);
    /* The end of a long path says more than its start, and the cause must still fit. */
    const char *name = in->source.name;
    const size_t excess = strlen(name) > 200 ? strlen(name) - 200 : 0;
    if (in->source.arrow)
        describe_error(error, SUMOPT_ERROR_DATA, "%.200s: row %" PRId64 " (from 0): %s", name, line,
                       cause);
    else
        describe_error(error, SUMOPT_ERROR_DATA, "%s%s:%" PRId64 ": %s", excess ? "..." : "",
                       name + excess, stripes_true_line(&in->stripes, line), cause);
}

/* Sets *got to 0 only at the end of the source. */
static sumopt_code read_some(struct input *in, char *to, int64_t room, int64_t *got,
                             sumopt_error *error)
{
    const sumopt_source *source = &in->source;
    if ((*got = min64(room, (int64_t)(in->kept.size - in->replayed)))) {
        memcpy(to, in->kept.data + in->replayed, (size_t)*got);
        in->replayed += (size_t)*got;
        bytes_pace(&in->kept, 0);
        return SUMOPT_OK;
    }
    if (in->is_drained)
        return SUMOPT_OK;
    const char *why = "read error";
    do
        *got = source->read ? source->read(source->context, to, room, &why)
                            : read(in->file, to, (size_t)room);
    while (*got < 0 && !source->read && errno == EINTR);
    if (*got < 0)
        return source->read ? FAIL(error, SUMOPT_ERROR_IO, "%s: cannot read: %s", source->name, why)
                            : fail_errno(error, source->name, "cannot read");
    in->is_drained = !*got;
    if (in->will_restart && !in->can_rewind) {
        bytes_append(&in->kept, to, (size_t)*got);
        in->replayed = in->kept.size;
    }
    return in->kept.failed ? out_of_memory(error) : SUMOPT_OK;
}

/* Appends up to `size` bytes; fewer only at the end of the source. */
static sumopt_code read_raw(struct input *in, struct bytes *to, size_t size, sumopt_error *error)
{
    if (!bytes_reserve(to, size))
        return out_of_memory(error);
    for (const size_t end = to->size + size; to->size < end && !in->is_exhausted;) {
        int64_t got;
        TRY(read_some(in, to->data + to->size, (int64_t)(end - to->size), &got, error));
        in->is_exhausted = !got;
        to->size += (size_t)got;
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
    /* Some decoders hold a letter back, in case an accent follows. */
    if (!failed && in->is_exhausted)
        iconv(in->decoder, NULL, NULL, &to, &room);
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
        {SUMDATA_MAGIC, "a .sumdata file, which is mapped: it cannot be compressed, come through a "
                        "pipe, follow text files, or be read as text"},
        {"\x93NUMPY", "a NumPy array, not text"},
        {"PK\x03\x04", "a ZIP archive or a workbook: unpack it, or save it as CSV"},
        {"\xd0\xcf\x11\xe0", "a workbook: save it as CSV"},
        {"PAR1",
         "a Parquet file: save it as CSV, or give it to the Python package as a data frame"},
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
    return what ? FAIL(error, SUMOPT_ERROR_DATA, "%s: this is %s", in->source.name, what)
                : SUMOPT_OK;
}

/* Has the source's next byte be its first. */
static sumopt_code open_source(struct input *in, sumopt_error *error)
{
    const sumopt_source *source = &in->source;
    const bool is_again = in->was_started;
    in->was_started = true;
    in->replayed = 0;
    if (is_again && !in->can_rewind)
        return SUMOPT_OK;
    in->is_drained = false;
    if (source->read) {
        const char *why = "cannot rewind";
        in->can_rewind = source->rewind;
        return is_again && source->rewind(source->context, &why)
                   ? FAIL(error, SUMOPT_ERROR_IO, "%s: cannot read again: %s", source->name, why)
                   : SUMOPT_OK;
    }
    struct stat status;
    if (!(in->has_file = (in->file = open(source->name, O_RDONLY | O_CLOEXEC)) >= 0))
        return fail_errno(error, source->name, "cannot open");
    in->can_rewind = !fstat(in->file, &status) && S_ISREG(status.st_mode);
    return SUMOPT_OK;
}

sumopt_code input_start(struct input *in, sumopt_error *error)
{
    if (in->text.data && in->line == 1 && !in->is_cut)
        return SUMOPT_OK;
    const sumopt_source *source = &in->source;
    input_rest(in);
    in->line = 1;
    in->position = 0;
    in->is_exhausted = in->is_cut = in->stripes.are_entered = false;
    TRY(open_source(in, error));
    struct bytes *text = &in->text;
    TRY(read_raw(in, text, FIRST_BLOCK, error));
    in->encoding = source->encoding ? source->encoding
                                    : marked_encoding((unsigned char *)text->data, text->size);
    if (in->encoding) {
        forks_hold();
        in->decoder = iconv_open("UTF-8", in->encoding);
        forks_allow();
        if (!(in->has_decoder = (intptr_t)in->decoder != -1))
            return FAIL(error, SUMOPT_ERROR_OPTION, "unknown encoding '%.40s'", in->encoding);
        in->raw = *text;
        *text = (struct bytes){0};
        TRY(decode(in, error));
    }
    if (text->size >= 3 && !memcmp(text->data, "\xef\xbb\xbf", 3))
        memmove(text->data, text->data + (in->position = 3), text->size -= 3);
    const char *cr = memchr(text->data, '\r', text->size);
    in->ends_lines_with_cr =
        cr && cr + 1 < text->data + text->size && !memchr(text->data, '\n', text->size);
    TRY(tidy(in, 0, error));
    TRY(refuse_binary(in, error));
    return input_fill(in, 0, error);
}

void input_rest(struct input *in)
{
    if (in->has_file && (in->can_rewind || in->is_drained)) {
        close(in->file);
        in->has_file = false;
    }
    if (in->has_decoder) {
        forks_hold();
        iconv_close(in->decoder);
        forks_allow();
    }
    in->has_decoder = false;
    bytes_free(&in->text);
    bytes_free(&in->raw);
}

void input_close(struct input *in)
{
    in->is_drained = true;
    input_rest(in);
    bytes_free(&in->kept);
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
        size_t wanted = (start < size ? size - start : start / 2) + 4096;
        TRY(stripes_seek(in, &wanted, error));
        TRY(read_raw(in, in->has_decoder ? &in->raw : &in->text, wanted, error));
        if (in->has_decoder)
            TRY(decode(in, error));
        stripes_filter(in, start);
        TRY(tidy(in, start, error));
    }
    return SUMOPT_OK;
}

void input_drop(struct input *in, size_t size, int64_t lines)
{
    in->text.size -= size;
    memmove(in->text.data, in->text.data + size, in->text.size + 1);
    in->line += lines;
    in->position += (int64_t)size;
}
