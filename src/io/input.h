/* A source as a sliding window of text, with UTF-16 and the like turned into UTF-8. */
#pragma once

#include <iconv.h>

#include "base/error.h"
#include "base/memory.h"
#include "io/stripes.h"

enum { MAX_LINE_BYTES = 1 << 28 };

struct input {
    sumopt_source source;
    bool will_restart; /* so a source that cannot rewind is kept in memory */

    struct bytes text; /* always followed by a 0 */
    int64_t line;      /* of its start, from 1 */
    int64_t position;  /* of its start, in the whole text, until the stripes are entered */
    bool is_exhausted; /* the text then ends in a newline, unless it is empty */

    const char *encoding; /* NULL: UTF-8 or ASCII so far */
    bool has_decoder, ends_lines_with_cr;
    iconv_t decoder;
    struct bytes raw;

    int file;
    bool has_file, was_started, can_rewind, is_drained;
    struct bytes kept;
    size_t replayed;

    struct stripes stripes;
    bool is_cut; /* the window no longer has the start of the text, whatever its line is */
};

/* Puts the window on the first block, also after reading. Start from zeros and the first two
 * fields, and close the input even if this fails. */
sumopt_code input_start(struct input *in, sumopt_error *error);
/* Gives up all that input_start can get again. */
void input_rest(struct input *in);
void input_close(struct input *in);

/* Reads until the text has `size` bytes and one whole line, or the source ends. */
sumopt_code input_fill(struct input *in, size_t size, sumopt_error *error);
/* The bytes up to and including the last newline. */
size_t input_whole_lines(const struct input *in);
void input_drop(struct input *in, size_t size, int64_t lines);

/* Whether a position in the text is one in a file. */
static inline bool input_can_seek(const struct input *in)
{
    return in->has_file && in->can_rewind && !in->has_decoder;
}

PRINTF_LIKE(4, 5)
void describe_line(const struct input *in, int64_t line, sumopt_error *error, const char *text,
                   ...);

#define FAIL_AT(in, line, ...) (describe_line(in, line, error, __VA_ARGS__), SUMOPT_ERROR_DATA)
