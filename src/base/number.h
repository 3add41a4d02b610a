/* Decimal numbers, read as strtod reads them in the C locale, whatever the process's locale is. */
#pragma once

#include "base/common.h"

ALWAYS_INLINE bool is_digit(char c)
{
    return (unsigned)(c - '0') < 10;
}

const char *parse_long_number(const char *text, char point, double *value);
/* digits / 10^decimals, if that can be rounded correctly without more work. `digits` is not 0. */
bool divide_exactly(uint64_t digits, int64_t decimals, double *value);

/* Returns the end of the number, or NULL if there is none. The text must end in something that is
 * no part of a number. NaN, infinity and hexadecimal are not numbers here. */
ALWAYS_INLINE const char *parse_number(const char *text, char point, double *value)
{
    static const double powers[] = {1e0,  1e1,  1e2,  1e3,  1e4,  1e5,  1e6,  1e7,
                                    1e8,  1e9,  1e10, 1e11, 1e12, 1e13, 1e14, 1e15,
                                    1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22};
    const char *start = text + (*text == '-' || *text == '+'), *at = start;
    uint64_t digits = 0;
    for (; is_digit(*at); at++)
        digits = 10 * digits + (uint64_t)(*at - '0');
    int64_t count = at - start, decimals = 0, zeros = 0;
    if (*at == point) {
        const char *fraction = ++at;
        if (!digits) {
            while (*at == '0')
                at++;
            zeros = count + (at - fraction);
        }
        for (; is_digit(*at); at++)
            digits = 10 * digits + (uint64_t)(*at - '0');
        count += decimals = at - fraction;
    }
    if (!count || count - zeros > 19 || zeros > 19 || decimals > 22 || (*at | 0x20) == 'e')
        return parse_long_number(text, point, value);
    /* Both operands are exact, so the one rounding is the right one. */
    if (digits <= UINT64_C(1) << 53)
        *value = decimals ? (double)(int64_t)digits / powers[decimals] : (double)(int64_t)digits;
    else if (!divide_exactly(digits, decimals, value))
        return parse_long_number(text, point, value);
    *value = *text == '-' ? -*value : *value;
    return at;
}

/* Like parse_number, for C's hexadecimal form alone: 0x1.8p3. */
const char *parse_hexadecimal(const char *text, double *value);

enum { NUMBER_BYTES = 32 };

/* With a decimal point, and no more digits than it takes to read back the same double, or float. */
char *format_number(char text[NUMBER_BYTES], double value, bool is_single);

/* Whether the whole of a string is a number. */
static inline bool is_number(const char *text, char point, double *value)
{
    const char *end = parse_number(text, point, value);
    return end && !*end;
}
