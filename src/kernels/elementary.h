/* exp and log without calls or branches, so that loops over them vectorize. Both are within two
 * units in the last place. */
#pragma once

#include "base/common.h"

static const double LN2_HIGH = 0x1.62e42fee00000p-1, LN2_LOW = 0x1.a39ef35793c76p-33;

ALWAYS_INLINE uint64_t bits_of(double x)
{
    uint64_t bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

enum { EXPONENTS = 1 << 11 };

/* Biased, so that it can index a histogram of sizes. */
ALWAYS_INLINE int exponent_of(double x)
{
    return (int)(bits_of(x) >> 52) % EXPONENTS;
}

ALWAYS_INLINE double from_bits(uint64_t bits)
{
    double x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

/* The functions of exp take |x| up to this. */
#define MAX_EXPONENT 700.0

/* exp(x) = power (1 + r + tail) */
struct exp_parts {
    double power, r, tail;
};

/* x = k log 2 + r,  and the Taylor series of exp(r), summed as a tree. */
ALWAYS_INLINE struct exp_parts split_exp(double x)
{
    const double rounder = 0x1.8p52 + 1023; /* leaves k, with its bias, in the low bits */
    const double shifted = x * M_LOG2E + rounder, k = shifted - rounder;
    const double r = (x - k * LN2_HIGH) - k * LN2_LOW, r2 = r * r, r4 = r2 * r2;
    const double low = (1.0 / 2 + r * (1.0 / 6)) + r2 * (1.0 / 24 + r * (1.0 / 120));
    const double middle = (1.0 / 720 + r * (1.0 / 5040)) + r2 * (1.0 / 40320 + r * (1.0 / 362880));
    const double high =
        (1.0 / 3628800 + r * (1.0 / 39916800)) + r2 * (1.0 / 479001600 + r * (1.0 / 6227020800));
    return (struct exp_parts){from_bits(bits_of(shifted) << 52), r,
                              r2 * ((low + r4 * middle) + r4 * r4 * high)};
}

ALWAYS_INLINE double inline_exp(double x)
{
    const struct exp_parts e = split_exp(x);
    return ((1 + e.r) + e.tail) * e.power;
}

/* For any x. It is infinite beyond MAX_EXPONENT. */
ALWAYS_INLINE double inline_expm1(double x)
{
    const struct exp_parts e = split_exp(clamp(x, -MAX_EXPONENT, MAX_EXPONENT));
    return x > MAX_EXPONENT ? HUGE_VAL : (e.power - 1) + (e.r + e.tail) * e.power;
}

/* For any x. It stays finite and positive. */
ALWAYS_INLINE double bounded_exp(double x)
{
    return inline_exp(clamp(x, -MAX_EXPONENT, MAX_EXPONENT));
}

/* log((1 + s) / (1 - s)), for |s| <= 0.172. */
ALWAYS_INLINE double twice_atanh(double s)
{
    const double s2 = s * s, s4 = s2 * s2, s8 = s4 * s4;
    const double low = (2.0 / 3 + s2 * (2.0 / 5)) + s4 * (2.0 / 7 + s2 * (2.0 / 9));
    const double middle = (2.0 / 11 + s2 * (2.0 / 13)) + s4 * (2.0 / 15 + s2 * (2.0 / 17));
    return 2 * s + s * s2 * (low + s8 * (middle + s8 * (2.0 / 19 + s2 * (2.0 / 21))));
}

/* log(x + rest), for a normal x > 0 and a `rest` that rounding has cut from it. */
ALWAYS_INLINE double log_of_sum(double x, double rest)
{
    /* x = 2^k m with m between the roots of 1/2 and 2. */
    const uint64_t exponent = (bits_of(x) + (bits_of(1) - bits_of(M_SQRT1_2))) >> 52;
    const double k = from_bits(bits_of(0x1p52) | exponent) - (0x1p52 + 1023);
    const double unit = from_bits((2046 - exponent) << 52), m = x * unit;
    return k * LN2_HIGH + (twice_atanh(((m - 1) + rest * unit) / (m + 1)) + k * LN2_LOW);
}

/* For x > -1, and harmless at -1. */
ALWAYS_INLINE double inline_log1p(double x)
{
    const double sum = 1 + x;
    return log_of_sum(dmax(1e-300, sum), x - (sum - 1));
}

/* For x > 0, and harmless at 0. */
ALWAYS_INLINE double inline_log(double x)
{
    return log_of_sum(dmax(1e-300, x), 0);
}

ALWAYS_INLINE double x_log_x(double x)
{
    return dmax(0, x) * inline_log(x);
}
