/* A stable counting sort. */
#pragma once

#include "base/memory.h"

/* Bucket b has the items from starts[b] up to starts[b + 1]. */
struct buckets {
    int64_t count;
    int32_t *starts, *items;
};

/* Sorts the listed items, or all from 0 if `list` is NULL, by keys[item], which is below `buckets`.
 * Check the pool. */
struct buckets buckets_of(struct pool *pool, const int32_t *list, int64_t items,
                          const int32_t *keys, int64_t buckets);

static inline struct range bucket_range(struct buckets b, int64_t bucket)
{
    return (struct range){b.starts[bucket], b.starts[bucket + 1]};
}

static inline int64_t bucket_size(struct buckets b, int64_t bucket)
{
    return b.starts[bucket + 1] - b.starts[bucket];
}

/* One of `parts` ranges of buckets with about equally many items. */
static inline struct range buckets_part(struct buckets b, int part, int parts)
{
    const struct range items = range_part(b.starts[b.count], part, parts);
    return (struct range){search_sorted(b.starts, b.count, items.first),
                          search_sorted(b.starts, b.count, items.end)};
}
