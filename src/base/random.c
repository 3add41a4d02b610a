/* The permutation is a Feistel network on the next power of two, repeated until the result is in
 * range. */
#include "base/random.h"

enum { ROUNDS = 4, MAX_TABLE = 2048, CHUNK = 256 };

struct network {
    uint64_t key;
    int low_bits;
    uint32_t low_mask, high_mask;
    uint16_t tables[ROUNDS][MAX_TABLE]; /* of round_function, if that pays */
};

/* Even rounds take the low half, and odd ones the high half. */
static uint16_t round_function(uint64_t key, uint64_t round, uint64_t half)
{
    return (uint16_t)scramble(key + (half << 2 | (round & 1) << 1 | round >> 1));
}

ALWAYS_INLINE uint32_t encipher(const struct network *n, bool has_tables, uint32_t x)
{
    uint32_t low = x & n->low_mask, high = x >> n->low_bits;
#pragma GCC unroll 2
    for (uint32_t round = 0; round < ROUNDS; round += 2) {
        high += has_tables ? n->tables[round][low] : round_function(n->key, round, low);
        high &= n->high_mask;
        low += has_tables ? n->tables[round + 1][high] : round_function(n->key, round + 1, high);
        low &= n->low_mask;
    }
    return high << n->low_bits | low;
}

/* Those that are out of range go round again together, since a branch on that is mispredicted. */
ALWAYS_INLINE void permute_chunk(const struct network *n, bool has_tables, int64_t first, int size,
                                 int64_t count, int32_t *out)
{
    int pending[CHUNK];
    for (int i = 0; i < size; i++)
        out[pending[i] = i] = (int32_t)(first + i);
    for (int left = 0; size; size = left, left = 0)
        for (int i = 0; i < size; i++) {
            const int at = pending[left] = pending[i];
            const uint32_t x = encipher(n, has_tables, (uint32_t)out[at]);
            out[at] = (int32_t)x;
            left += x >= count;
        }
}

void permute(struct range positions, int64_t count, uint64_t key, int32_t *out)
{
    const int bits = 64 - __builtin_clzll((uint64_t)max64(count - 1, 3));
    struct network n;
    n.key = key;
    n.low_bits = bits / 2;
    n.low_mask = (1U << n.low_bits) - 1;
    n.high_mask = (1U << (bits - n.low_bits)) - 1;
    const bool has_tables = n.high_mask < min64(MAX_TABLE, positions.end - positions.first);
    for (uint32_t half = 0; has_tables && half <= n.high_mask; half++)
        for (uint32_t round = 0; round < ROUNDS; round++)
            n.tables[round][half] = round_function(key, round, half);
    for (int64_t first = positions.first; first < positions.end; first += CHUNK, out += CHUNK) {
        const int size = (int)min64(CHUNK, positions.end - first);
        if (has_tables)
            permute_chunk(&n, true, first, size, count, out);
        else
            permute_chunk(&n, false, first, size, count, out);
    }
}
