/* What the loops of row.h ask of memory ahead of time, and when. */
#pragma once

#include "base/rows.h"
#include "kernels/isa.h"

ALWAYS_INLINE void prefetch_to_l2(const void *address)
{
    __builtin_prefetch(address, 0, 2);
}

/* For sparse rows, which are read once an epoch and should not push the model out of the shared
 * cache. */
ALWAYS_INLINE void prefetch_in_passing(const void *address)
{
    __builtin_prefetch(address, 0, 0);
}

ALWAYS_INLINE const char *value_address(struct row row, int64_t k)
{
    return (const char *)row.values + k * value_size(row.layout);
}

/* The first few lines. The loops below stream in the rest of a long row, spread over their work. */
ALWAYS_INLINE void row_prefetch(struct row row)
{
#pragma GCC unroll 3
    for (int64_t at = 0; at < 3 * (int64_t)CACHE_LINE; at += CACHE_LINE) {
        if (is_dense(row.layout))
            __builtin_prefetch((const char *)row.values + at);
        else
            prefetch_in_passing((const char *)row.indices + at);
        if (!is_dense(row.layout) && value_size(row.layout))
            prefetch_in_passing((const char *)row.values + at);
    }
}

/* What a loop over one row asks for on behalf of the next, a little at a time so that memory is
 * never idle and the loop never waits for it. */
struct ahead {
    struct row next;
    struct row later; /* the row after that, whose indices will be needed to do the same */
    const double *x;  /* where the coordinates of `next` are, 1 << shift apart */
    int shift;
    int64_t reach; /* how many of those to ask for: 0 if x is in the cache anyway */
    bool is_split; /* the loop that reads asks for one half, and the one that writes for the rest */
};

ALWAYS_INLINE void prefetch_value(struct row row, int64_t k)
{
    if (value_size(row.layout))
        prefetch_to_l2(value_address(row, k));
}

/* The columns of two entries. Sparse loops are short of load slots, so this takes only one. */
struct columns {
    int64_t first, second;
};

ALWAYS_INLINE struct columns columns_at(const int32_t *indices)
{
#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
    uint64_t both;
    memcpy(&both, indices, sizeof both);
    return (struct columns){(uint32_t)both, (int64_t)(both >> 32)};
#else
    return (struct columns){indices[0], indices[1]};
#endif
}

/* For entries k to k + 3 of a sparse row. A second request for one line would hold up others. */
ALWAYS_INLINE void ask_for_four(struct ahead ahead, int64_t k)
{
    if (k % 16 == 0)
        prefetch_in_passing(ahead.later.indices + k);
    if (value_size(ahead.next.layout) && k * value_size(ahead.next.layout) % CACHE_LINE == 0)
        prefetch_in_passing(value_address(ahead.next, k));
    if (k + 4 > ahead.reach)
        return;
#pragma GCC unroll 2
    for (int lane = 0; lane < 4; lane += 2) {
        const struct columns two = columns_at(ahead.next.indices + k + lane);
        prefetch_to_l2(ahead.x + (two.first << ahead.shift));
        prefetch_to_l2(ahead.x + (two.second << ahead.shift));
    }
}

/* Beside entries k to k + 7 of a sparse row; the requests of this loop began at `start`. */
ALWAYS_INLINE void ask_beside(struct ahead ahead, int64_t start, int64_t k)
{
    ask_for_four(ahead, start + (ahead.is_split ? k / 2 : k));
    if (!ahead.is_split)
        ask_for_four(ahead, k + 4);
}

/* How far one loop over a sparse row gets with its requests. */
ALWAYS_INLINE int64_t asked_beside(struct ahead ahead, struct row row)
{
    return (int64_t)(row.count >> 3) << (ahead.is_split ? 2 : 3);
}

ALWAYS_INLINE void ask_for_rest(struct ahead ahead, int64_t k)
{
    for (; k + 4 <= ahead.reach; k += 4)
        ask_for_four(ahead, k);
    for (k = (k + 15) & ~15; ahead.reach && k < ahead.later.count; k += 16)
        prefetch_in_passing(ahead.later.indices + k);
    for (k = ahead.reach & ~3; k < ahead.reach; k++)
        prefetch_to_l2(ahead.x + ((int64_t)ahead.next.indices[k] << ahead.shift));
}
