#include "modes/windows.h"

#include "base/random.h"
#include "modes/partition.h"

/* So many chunks make a window a fair sample. There are more where they would be larger than any
 * disk needs to run at full speed. */
enum { MIN_STRATA = 32, MAX_CHUNK_BYTES = 1 << 22 };

struct windows {
    const struct rows *rows;
    int workers;
    int64_t count, strata, chunks;
    int32_t *order;     /* of the chunks, window by window */
    int32_t *window_of; /* each chunk */
    struct reader {
        alignas(CACHE_LINE) int64_t window; /* that it has reached */
        int64_t fetched;                    /* its next position in `order` */
        int64_t *starts;                    /* its first visit in each window, and the end */
    } * readers;
};

struct windows *windows_create(const struct rows *rows, int workers, struct pool *pool)
{
    const int64_t count = divide_up(rows->count, rows->paging->window);
    const int64_t strata = max64(MIN_STRATA, rows_bytes(rows) / count / MAX_CHUNK_BYTES);
    struct windows *w = POOL_NEW(pool, struct windows, 1);
    if (!w)
        return NULL;
    *w = (struct windows){.rows = rows,
                          .workers = workers,
                          .count = count,
                          .strata = strata,
                          .chunks = count * strata,
                          .order = POOL_NEW(pool, int32_t, count * strata),
                          .window_of = POOL_NEW(pool, int32_t, count * strata),
                          .readers = POOL_NEW(pool, struct reader, workers)};
    for (int worker = 0; w->readers && worker < workers; worker++)
        w->readers[worker].starts = POOL_NEW(pool, int64_t, count + 2);
    return pool->failed ? NULL : w;
}

void windows_draw(struct windows *w, bool is_cyclic, uint64_t key)
{
    for (int64_t at = 0; at < w->chunks; at++) {
        const int64_t window = at / w->strata, stratum = at % w->strata;
        const uint64_t own_key = scramble(key + (uint64_t)stratum);
        int32_t drawn;
        permute((struct range){window, window + 1}, w->count, own_key, &drawn);
        w->order[at] = (int32_t)(is_cyclic ? at : stratum * w->count + drawn);
        w->window_of[w->order[at]] = (int32_t)window;
    }
}

/* The inverse of range_part. */
static int64_t window_of_row(const struct windows *w, int64_t row)
{
    return w->window_of[((row + 1) * w->chunks - 1) / w->rows->count];
}

/* A counting sort. The list of rows follows from that of the slots, so it can serve as scratch. */
void windows_sort(struct windows *w, struct workers *workers, int worker, struct shard *shard)
{
    struct worker *self = &workers->each[worker];
    struct reader *reader = &w->readers[worker];
    int64_t *starts = reader->starts;
    const int64_t length = shard->length;
    int32_t *visits = WORKER_RESERVE(workers, worker, &self->visits, int32_t, length);
    int32_t *slots = WORKER_RESERVE(workers, worker, &self->visit_slots, int32_t, length);
    if (!visits || !slots) {
        shard->length = 0;
        return;
    }
    memset(starts, 0, (size_t)(w->count + 2) * sizeof *starts);
    for (int64_t t = 0; t < length; t++)
        starts[window_of_row(w, shard->visits[t]) + 2]++;
    for (int64_t window = 0; window < w->count; window++)
        starts[window + 2] += starts[window + 1];
    for (int64_t t = 0; t < length; t++) {
        const int64_t slot = listed_row(shard->visit_slots, t);
        visits[starts[window_of_row(w, shard->rows[slot]) + 1]++] = (int32_t)slot;
    }
    for (int64_t t = 0; t < length; t++) {
        slots[t] = visits[t];
        visits[t] = shard->rows[slots[t]];
    }
    shard->visits = visits;
    shard->visit_slots = slots;
    reader->window = -1;
    reader->fetched = worker;
}

void windows_reach(struct windows *w, int worker, int64_t visit)
{
    struct reader *reader = &w->readers[worker];
    const int64_t *starts = reader->starts, before = reader->window;
    while (visit >= starts[reader->window + 1])
        reader->window++;
    const int64_t window = reader->window;
    /* A fault maps the cached pages around it too, so more than the last window is to let go. */
    if (window != before)
        rows_release(w->rows, range_part(w->rows->count, worker, w->workers));
    /* The next window is asked for at the pace at which this one is used. */
    const int64_t goal = (window + 1) * w->strata + w->strata * (visit - starts[window]) /
                                                        (starts[window + 1] - starts[window]);
    for (; reader->fetched < min64(goal + 1, w->chunks); reader->fetched += w->workers)
        rows_fetch(w->rows, range_part(w->rows->count, w->order[reader->fetched], w->chunks));
}
