/* Software prefetching for the loops of row.h. */
#pragma once

#include "base/rows.h"
#include "kernels/isa.h"

ALWAYS_INLINE void prefetch_to_l2(const void *address)
{
    __builtin_prefetch(address, 0, 2);
}

/* For sparse rows, which are read once an epoch and should not push the model out of the shared
 * cache. */
ALWAYS_INLINE void prefetch_nontemporal(const void *address)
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
            prefetch_nontemporal((const char *)row.indices + at);
        if (!is_dense(row.layout) && value_size(row.layout))
            prefetch_nontemporal((const char *)row.values + at);
    }
}

/* What the loop over one row prefetches for the next. The prefetches are spread through the loop,
 * because a burst would fill the core's miss buffers and stall it. */
struct prefetch {
    struct row next;
    struct row later; /* the row after that, whose indices will be needed to do the same */
    const double *x;  /* where the coordinates of `next` are, 1 << log_stride apart */
    int log_stride;
    int64_t coordinates; /* how many of those to prefetch: 0 if x is in the cache anyway */
    bool is_split; /* the loop that reads prefetches one half, the loop that writes the rest */
};

/* Passes read in order, so what follows a row is needed soon. */
ALWAYS_INLINE struct prefetch plan_sequential(struct row row)
{
    const int64_t entries = max64(row.count, 256);
    row.values = (const char *)row.values + entries * value_size(row.layout);
    if (!is_dense(row.layout))
        row.indices += entries;
    return (struct prefetch){row, row};
}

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

/* For entries k to k + 3 of a sparse row. Each cache line is prefetched only once. */
ALWAYS_INLINE void prefetch_four(struct prefetch plan, int64_t k)
{
    if (k % 16 == 0)
        prefetch_nontemporal(plan.later.indices + k);
    if (value_size(plan.next.layout) && k * value_size(plan.next.layout) % CACHE_LINE == 0)
        prefetch_nontemporal(value_address(plan.next, k));
    if (k + 4 > plan.coordinates)
        return;
#pragma GCC unroll 2
    for (int lane = 0; lane < 4; lane += 2) {
        const struct columns two = columns_at(plan.next.indices + k + lane);
        prefetch_to_l2(plan.x + (two.first << plan.log_stride));
        prefetch_to_l2(plan.x + (two.second << plan.log_stride));
    }
}

/* Beside entries k to k + 7 of a sparse row; the prefetches of this loop began at `start`. */
ALWAYS_INLINE void prefetch_beside(struct prefetch plan, int64_t start, int64_t k)
{
    prefetch_four(plan, start + (plan.is_split ? k / 2 : k));
    if (!plan.is_split)
        prefetch_four(plan, k + 4);
}

/* The entries that one loop over a sparse row prefetches. */
ALWAYS_INLINE int64_t prefetched_beside(struct prefetch plan, struct row row)
{
    return (int64_t)(row.count >> 3) << (plan.is_split ? 2 : 3);
}

ALWAYS_INLINE void prefetch_rest(struct prefetch plan, int64_t k)
{
    for (; k + 4 <= plan.coordinates; k += 4)
        prefetch_four(plan, k);
    for (k = (k + 15) & ~15; plan.coordinates && k < plan.later.count; k += 16)
        prefetch_nontemporal(plan.later.indices + k);
    for (k = plan.coordinates & ~3; k < plan.coordinates; k++)
        prefetch_to_l2(plan.x + ((int64_t)plan.next.indices[k] << plan.log_stride));
}
