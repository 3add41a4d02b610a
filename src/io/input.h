/* A source as a sliding window of text, with UTF-16 and the like turned into UTF-8. */
#pragma once

#include <iconv.h>

#include "base/error.h"
#include "base/memory.h"

enum { MAX_LINE_BYTES = 1 << 28 };

struct input {
    const sumopt_source *source;
    int file;
    struct bytes text; /* always followed by a 0 */
    int64_t line;      /* of its start, from 1 */
    bool is_exhausted; /* the text then ends in a newline, unless it is empty */

    const char *encoding; /* NULL: UTF-8 or ASCII so far */
    bool has_decoder, has_legacy_decoder, ends_lines_with_cr;
    iconv_t decoder, legacy_decoder;
    struct bytes raw;
};

/* Start from a zeroed input, and close it even if this fails. It reads the first block. */
sumopt_code input_open(struct input *in, const sumopt_source *source, sumopt_error *error);
void input_close(struct input *in);

/* Reads until the text has `size` bytes and one whole line, or the source ends. */
sumopt_code input_fill(struct input *in, size_t size, sumopt_error *error);
/* The bytes up to and including the last newline. */
size_t input_whole_lines(const struct input *in);
void input_drop(struct input *in, size_t size, int64_t lines);

/* The string at the end of `buffer`, from `start` on and without its 0, is taken to be in
 * Windows-1252 if it is not UTF-8, and is converted. */
void input_mend_word(struct input *in, struct bytes *buffer, size_t start);

PRINTF_LIKE(4, 5)
void describe_line(const struct input *in, int64_t line, sumopt_error *error, const char *text,
                   ...);

#define FAIL_AT(in, line, ...) (describe_line(in, line, error, __VA_ARGS__), SUMOPT_ERROR_DATA)
