#include "base/number.h"

#include <float.h>
#include <inttypes.h>
#include <locale.h>
#include <stdio.h>
#include <stdlib.h>

bool divide_exactly(uint64_t digits, int64_t decimals, double *value)
{
#if LDBL_MANT_DIG == 64
    /* 10^27 and every 64-bit integer are exact in this type. Rounding twice is wrong only if the
     * first rounding lands halfway between two doubles. */
    if (decimals < -27 || decimals > 27)
        return false;
    long double power = 1, factor = 10;
    for (int64_t bits = llabs(decimals); bits; bits >>= 1, factor *= factor)
        power *= bits & 1 ? factor : 1;
    const long double result = decimals > 0 ? digits / power : digits * power;
    uint64_t significand;
    memcpy(&significand, &result, sizeof significand);
    *value = (double)result;
    return (significand & 0x7ff) != 0x400;
#else
    return false;
#endif
}

static const char *parse_exponent(const char *at, int64_t *exponent)
{
    *exponent = 0;
    if ((*at | 0x20) != 'e')
        return at;
    const char *digit = at + 1 + (at[1] == '-' || at[1] == '+');
    if (!is_digit(*digit))
        return at;
    for (; is_digit(*digit); digit++)
        *exponent = min64(10 * *exponent + (*digit - '0'), INT64_C(1) << 40);
    *exponent *= at[1] == '-' ? -1 : 1;
    return digit;
}

/* Hands strtod the digits and an exponent. Without a decimal point, its locale does not matter. */
const char *parse_long_number(const char *text, char point, double *value)
{
    enum { DECISIVE = 780 }; /* after DECISIVE digits, it matters only whether any is nonzero */
    char plain[DECISIVE + 32];
    const char *at = text + (*text == '-' || *text == '+');
    int64_t count = 0, decimals = 0, exponent;
    uint64_t digits = 0;
    bool has_digit = false, has_point = false;
    for (; is_digit(*at) || (*at == point && !has_point); at++) {
        if (*at == point) {
            has_point = true;
            continue;
        }
        has_digit = true;
        decimals += has_point;
        if (count == DECISIVE) {
            decimals--;
            if (*at != '0')
                plain[DECISIVE - 1] = '1';
        } else if (count || *at != '0') {
            plain[count++] = *at;
            digits = 10 * digits + (uint64_t)(*at - '0');
        }
    }
    if (!has_digit)
        return NULL;
    at = parse_exponent(at, &exponent);
    if (!count) {
        *value = 0;
    } else if (count > 19 || !divide_exactly(digits, decimals - exponent, value)) {
        snprintf(plain + count, 32, "e%" PRId64, exponent - decimals);
        *value = strtod(plain, NULL);
    }
    *value = *text == '-' ? -*value : *value;
    return at;
}

const char *parse_hexadecimal(const char *text, double *value)
{
    const char *start = text + (*text == '-' || *text == '+');
    if (start[0] != '0' || (start[1] | 0x20) != 'x')
        return NULL;
    const locale_t plain = newlocale(LC_ALL_MASK, "C", (locale_t)0);
    if (!plain)
        return NULL;
    char *end;
    *value = strtod_l(text, &end, plain);
    freelocale(plain);
    return end > start + 1 ? end : NULL;
}
