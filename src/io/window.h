/* Looking at several bytes of text at once. */
#pragma once

#include <endian.h>
#ifdef __SSE2__
#include <emmintrin.h>
#endif

#include "base/common.h"

enum { WINDOW = 16 }; /* bytes; every processor has such vectors, and text has slack for them */

typedef unsigned char window __attribute__((vector_size(WINDOW)));

ALWAYS_INLINE window window_at(const char *at)
{
    window bytes;
    memcpy(&bytes, at, sizeof bytes);
    return bytes;
}

/* All ones in the first `count` bytes. */
ALWAYS_INLINE window window_start(unsigned count)
{
    static const char ones[2 * WINDOW] = "\xff\xff\xff\xff\xff\xff\xff\xff"
                                         "\xff\xff\xff\xff\xff\xff\xff\xff";
    return window_at(ones + WINDOW - count);
}

/* A bit for each byte of a comparison's result. */
ALWAYS_INLINE unsigned window_bits(window flags)
{
#ifdef __SSE2__
    return (unsigned)_mm_movemask_epi8((__m128i)flags);
#else
    uint64_t words[2];
    memcpy(words, &flags, sizeof words);
    for (int k = 0; k < 2; k++) /* the product gathers a bit of each byte in the highest */
        words[k] = (le64toh(words[k]) & 0x0101010101010101u) * 0x0102040810204080u >> 56;
    return (unsigned)(words[0] | words[1] << 8);
#endif
}

/* The number that has these eight decimal digits. Neighbours join, to 2, 4 and then 8 digits. */
ALWAYS_INLINE uint64_t word_number(uint64_t digits)
{
    digits = (digits * (1 + (10 << 8)) >> 8) & 0x00ff00ff00ff00ffu;
    digits = (digits * (1 + (100 << 16)) >> 16) & 0x0000ffff0000ffffu;
    return digits * (1 + (UINT64_C(10000) << 32)) >> 32;
}

/* Likewise. */
ALWAYS_INLINE int64_t window_number(window digits)
{
#ifdef __SSE2__
    __m128i v = _mm_srli_epi16(_mm_mullo_epi16((__m128i)digits, _mm_set1_epi16(1 + (10 << 8))), 8);
    v = _mm_madd_epi16(v, _mm_set1_epi32(100 + (1 << 16)));
    v = _mm_madd_epi16(_mm_packs_epi32(v, v), _mm_set1_epi32(10000 + (1 << 16)));
    const uint64_t both = (uint64_t)v[0], halves[] = {both & UINT32_MAX, both >> 32};
#else
    uint64_t halves[2];
    memcpy(halves, &digits, sizeof halves);
    for (int k = 0; k < 2; k++)
        halves[k] = word_number(le64toh(halves[k]));
#endif
    return (int64_t)(halves[0] * 100000000 + halves[1]);
}
