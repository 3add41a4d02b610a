/* utf8proc, for strings of char that end in a zero byte. */
#pragma once

#include <utf8proc.h>

#include "base/common.h"

/* Returns the bytes in the well-formed character that starts a string; 0 if there is none. */
static inline int utf8_decode(const char *text, int32_t *code)
{
    return (int)max64(0, utf8proc_iterate((const utf8proc_uint8_t *)text, -1, code));
}

static inline int utf8_length(const char *text)
{
    return utf8_decode(text, &(int32_t){0});
}

/* Returns the end of what it wrote. */
static inline char *utf8_encode(char *to, int32_t code)
{
    return to + utf8proc_encode_char(code, (utf8proc_uint8_t *)to);
}

/* The longest start of a string that has whole characters and at most so many bytes; for %.*s. */
static inline int utf8_prefix(const char *text, int most)
{
    int size = 0;
    for (int length;
         text[size] && size + (length = (int)max64(1, utf8_length(text + size))) <= most;)
        size += length;
    return size;
}

/* The ASCII character for its full-width form, which East Asian keyboards type. */
static inline int32_t narrow_form(int32_t code)
{
    return code >= 0xff01 && code <= 0xff5e ? code - 0xff01 + '!' : code;
}
