/* SplitMix64, and a keyed permutation whose elements can be computed in any order. */
#pragma once

#include "base/common.h"

static inline uint64_t scramble(uint64_t x)
{
    x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9u;
    x = (x ^ (x >> 27)) * 0x94d049bb133111ebu;
    return x ^ (x >> 31);
}

/* What each draw adds to the state. */
static const uint64_t GOLDEN_GAMMA = 0x9e3779b97f4a7c15u;

static inline uint64_t random_bits(uint64_t *state)
{
    return scramble(*state += GOLDEN_GAMMA);
}

/* Fibonacci hashing: far cheaper than `scramble`, and only its high bits are well mixed. */
static inline uint32_t quick_hash(uint32_t x)
{
    return x * 0x9e3779b1U;
}

/* In [0, 1). */
static inline double random_unit(uint64_t *state)
{
    return (double)(int64_t)(random_bits(state) >> 11) * 0x1p-53;
}

/* In [0, count). */
static inline int64_t random_below(uint64_t *state, int64_t count)
{
    return (int64_t)(random_unit(state) * (double)count);
}

/* An item's weight over its chance to be drawn, so that sums stay unbiased; 0 if it is not. */
static inline double random_weight(uint64_t *state, double weight, double chance)
{
    return random_unit(state) < chance ? weight / dmin(1, chance) : 0;
}

static inline void shuffle(int32_t *items, int64_t count, uint64_t *state)
{
    for (int64_t i = count - 1; i > 0; i--) {
        const int64_t other = random_below(state, i + 1);
        const int32_t item = items[i];
        items[i] = items[other];
        items[other] = item;
    }
}

/* Where a permutation of [0, count) sends some positions. */
void permute(struct range positions, int64_t count, uint64_t key, int32_t *out);
