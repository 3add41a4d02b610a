#include "base/buckets.h"

#include "base/rows.h"

struct buckets buckets_of(struct pool *pool, const int32_t *list, int64_t items,
                          const int32_t *keys, int64_t buckets)
{
    const struct buckets b = {buckets, POOL_NEW(pool, int32_t, buckets + 2),
                              POOL_NEW(pool, int32_t, items)};
    if (pool->failed)
        return b;
    for (int64_t at = 0; at < items; at++)
        b.starts[(int64_t)keys[listed_row(list, at)] + 2]++;
    for (int64_t bucket = 2; bucket <= buckets; bucket++)
        b.starts[bucket] += b.starts[bucket - 1];
    for (int64_t at = 0; at < items; at++)
        b.items[b.starts[keys[listed_row(list, at)] + 1]++] = (int32_t)listed_row(list, at);
    return b;
}
