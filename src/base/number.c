#include "base/number.h"

#include <float.h>
#include <inttypes.h>
#include <locale.h>
#include <stdio.h>
#include <stdlib.h>

enum { MAX_POWER = 27 };

/* The first 64 bits of 10^-MAX_POWER to 10^MAX_POWER, rounded down. */
static const uint64_t POWERS[2 * MAX_POWER + 1] = {
    0x9e74d1b791e07e48, 0xc612062576589dda, 0xf79687aed3eec551, 0x9abe14cd44753b52,
    0xc16d9a0095928a27, 0xf1c90080baf72cb1, 0x971da05074da7bee, 0xbce5086492111aea,
    0xec1e4a7db69561a5, 0x9392ee8e921d5d07, 0xb877aa3236a4b449, 0xe69594bec44de15b,
    0x901d7cf73ab0acd9, 0xb424dc35095cd80f, 0xe12e13424bb40e13, 0x8cbccc096f5088cb,
    0xafebff0bcb24aafe, 0xdbe6fecebdedd5be, 0x89705f4136b4a597, 0xabcc77118461cefc,
    0xd6bf94d5e57a42bc, 0x8637bd05af6c69b5, 0xa7c5ac471b478423, 0xd1b71758e219652b,
    0x83126e978d4fdf3b, 0xa3d70a3d70a3d70a, 0xcccccccccccccccc, 0x8000000000000000,
    0xa000000000000000, 0xc800000000000000, 0xfa00000000000000, 0x9c40000000000000,
    0xc350000000000000, 0xf424000000000000, 0x9896800000000000, 0xbebc200000000000,
    0xee6b280000000000, 0x9502f90000000000, 0xba43b74000000000, 0xe8d4a51000000000,
    0x9184e72a00000000, 0xb5e620f480000000, 0xe35fa931a0000000, 0x8e1bc9bf04000000,
    0xb1a2bc2ec5000000, 0xde0b6b3a76400000, 0x8ac7230489e80000, 0xad78ebc5ac620000,
    0xd8d726b7177a8000, 0x878678326eac9000, 0xa968163f0a57b400, 0xd3c21bcecceda100,
    0x84595161401484a0, 0xa56fa5b99019a5c8, 0xcecb8f27f4200f3a,
};

/* In integers, since a long double is software on Arm. */
bool divide_exactly(uint64_t digits, int64_t decimals, double *value)
{
    enum { LOG2_TEN = 217706 /* over 2^16 */, SPARE_BITS = 64 - DBL_MANT_DIG };
    if (decimals < -MAX_POWER || decimals > MAX_POWER)
        return false;
    const int zeros = __builtin_clzll(digits);
    const uint64_t product =
        (uint64_t)((unsigned __int128)(digits << zeros) * POWERS[MAX_POWER - decimals] >> 64);
    /* The true product is less than 2 above that. So it rounds alike, unless halfway between two
     * doubles is at `product` or one above. */
    const int is_short = !(product >> 63), spare = SPARE_BITS - is_short;
    const uint64_t half = UINT64_C(1) << (spare - 1);
    if (half - (product & (2 * half - 1)) <= 1)
        return false;
    const uint64_t significand = ((product >> (spare - 1)) + 1) >> 1;
    const int64_t exponent = 64 + (-decimals * LOG2_TEN >> 16) - zeros - is_short;
    /* The significand's leading bit adds 1 to the exponent, or 2 if rounding has carried. */
    const uint64_t bits =
        ((uint64_t)(exponent + DBL_MAX_EXP - 2) << (DBL_MANT_DIG - 1)) + significand;
    memcpy(value, &bits, sizeof bits);
    return true;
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

char *format_number(char text[NUMBER_BYTES], double value, bool is_single)
{
    double read_back = (double)NAN;
    for (int digits = is_single ? FLT_DIG : DBL_DIG;
         digits <= DBL_DECIMAL_DIG && read_back != value; digits++) {
        snprintf(text, NUMBER_BYTES, "%.*g", digits, value);
        char *mark = text + strspn(text, "-0123456789");
        if (isfinite(value) && *mark && *mark != 'e') { /* the locale's, of any length */
            const char *decimals = strpbrk(mark, "0123456789");
            *mark = '.';
            memmove(mark + 1, decimals, strlen(decimals) + 1);
        }
        is_number(text, '.', &read_back);
        read_back = is_single ? (double)(float)read_back : read_back;
    }
    return text;
}
