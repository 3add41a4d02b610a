#pragma once

#include "base/common.h"

/* The bytes in the well-formed UTF-8 character that starts a string; 0 if there is none. */
static inline int utf8_length(const char *text)
{
    const unsigned char *c = (const unsigned char *)text;
    if (c[0] < 0x80)
        return 1;
    const int length = c[0] < 0xc2 ? 0 : c[0] < 0xe0 ? 2 : c[0] < 0xf0 ? 3 : c[0] < 0xf5 ? 4 : 0;
    const unsigned low = c[0] == 0xe0 ? 0xa0 : c[0] == 0xf0 ? 0x90 : 0x80;
    const unsigned high = c[0] == 0xed ? 0x9f : c[0] == 0xf4 ? 0x8f : 0xbf;
    for (int i = 1; i < length; i++)
        if (i == 1 ? c[i] < low || c[i] > high : (c[i] & 0xc0) != 0x80)
            return 0;
    return length;
}

static inline bool is_utf8(const char *text)
{
    for (int length; *text; text += length)
        if (!(length = utf8_length(text)))
            return false;
    return true;
}

/* The code point of a well-formed character of that length. */
static inline uint32_t utf8_decode(const char *text, int length)
{
    uint32_t code = (unsigned char)*text & (length == 1 ? 0x7fu : 0x7fu >> length);
    for (int i = 1; i < length; i++)
        code = code << 6 | ((unsigned char)text[i] & 0x3fu);
    return code;
}

/* The ASCII character for its full-width form, which East Asian keyboards type. */
static inline uint32_t narrow_form(uint32_t code)
{
    return code >= 0xff01 && code <= 0xff5e ? code - 0xff01 + '!' : code;
}

/* Returns the end of what it wrote. */
static inline char *utf8_encode(char *to, uint32_t code)
{
    const int more = (code >= 0x80) + (code >= 0x800) + (code >= 0x10000);
    *to++ = (char)((more ? 0xff80u >> more : 0) | code >> 6 * more);
    for (int i = more - 1; i >= 0; i--)
        *to++ = (char)(0x80 | (code >> 6 * i & 0x3f));
    return to;
}
