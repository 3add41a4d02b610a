/* A fast lane for the commonest cells of a table: plain numbers that fit in a window. Loops over
 * digits would mispredict their ends, and branches the sign, in most cells, so this has neither. */
#pragma once

#include "io/record.h"
#include "io/window.h"

/* Fills the entry, but for its start, if the `length` bytes at `at` are such a number. */
ALWAYS_INLINE bool read_short_number(const char *at, unsigned length, struct entry *entry)
{
    static const double scales[2][WINDOW] = {
        {1e16, 1e15, 1e14, 1e13, 1e12, 1e11, 1e10, 1e9, 1e8, 1e7, 1e6, 1e5, 1e4, 1e3, 1e2, 1e1},
        {-1e16, -1e15, -1e14, -1e13, -1e12, -1e11, -1e10, -1e9, -1e8, -1e7, -1e6, -1e5, -1e4, -1e3,
         -1e2, -1e1}};
    const window digits = window_at(at) - '0', is_digit = (window)(digits <= 9);
    const unsigned is_negative = *at == '-', others = ~window_bits(is_digit) - is_negative;
    const unsigned mark = (unsigned)__builtin_ctz(others), has_point = at[mark] == '.';
    entry->length = (uint8_t)length;
    entry->is_copied = entry->is_typed = false;
    uint64_t word;
    if (mark == length && length > is_negative && length <= sizeof word) { /* a short cut */
        static const double signs[] = {1, -1};
        const window number = digits & is_digit;
        memcpy(&word, &number, sizeof word);
        entry->value =
            (double)(int64_t)word_number(le64toh(word) << (64 - 8 * length)) * signs[is_negative];
        entry->kind = CELL_INTEGER;
        return true;
    }
    if (mark == is_negative || (unsigned)__builtin_ctz(others & (others - has_point)) != length)
        return false;
    /* The sign becomes a 0, the decimals move over the point, and zeros fill the window. The number
     * is then even and under 2^54, so both operands are exact and the one rounding is right. */
    const window whole = window_start(mark), rest = window_start(length - has_point) & ~whole;
    const window joined = (digits & is_digit & whole) | ((window_at(at + 1) - '0') & rest);
    entry->value = (double)window_number(joined) / scales[is_negative][mark];
    entry->kind = (uint8_t)(CELL_INTEGER + has_point +
                            could_group_thousands(at + is_negative, at + mark, at + length));
    return true;
}

/* Takes a run of them, bare or quoted, each with its delimiter, and returns the next free entry.
 * The place of the next cell does not wait for the reading of this one. */
static inline struct entry *take_short_numbers(const struct scanner *s, const char **cell,
                                               struct entry *entry, const struct entry *last)
{
    const char *at = *cell, *const record = s->record;
    const unsigned char delimiter = (unsigned char)s->delimiter;
    for (; entry < last; entry++) {
        const unsigned delimiters = window_bits((window)(window_at(at) == delimiter));
        if (!delimiters)
            break;
        const unsigned end = (unsigned)__builtin_ctz(delimiters);
        if (read_short_number(at, end, entry))
            entry->start = (uint32_t)(at - record);
        else if (*at == '"' && end > 2 && at[end - 1] == '"' &&
                 read_short_number(at + 1, end - 2, entry))
            entry->start = (uint32_t)(at + 1 - record);
        else
            break;
        at += end + 1;
    }
    *cell = at;
    return entry;
}
