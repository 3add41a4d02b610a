#include "base/paging.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/random.h"

/* Linux cuts a request down to the device's read-ahead, which is at least this by default. */
enum { REQUEST_BYTES = 1 << 17 };
/* A reader that is further ahead than the first of these gains nothing, even on a fast array of
 * disks. A read of less than the second takes no less time. */
static const double MAX_LEAD_BYTES = 1 << 23, RUN_BYTES = 1 << 15;

/* A line of the table is:  first-end rwxs ... */
bool is_shared_mapping(struct area area)
{
    FILE *maps = area.size > 0 ? fopen("/proc/self/maps", "re") : NULL;
    if (!maps)
        return false;
    uintptr_t next = (uintptr_t)area.start;
    char line[128], *rest;
    for (bool is_start = true; fgets(line, sizeof line, maps); is_start = strchr(line, '\n')) {
        if (!is_start)
            continue;
        const uintptr_t first = strtoull(line, &rest, 16), end = strtoull(rest + 1, &rest, 16);
        if (first <= next && next < end && rest[4] == 's')
            next = end;
    }
    fclose(maps);
    return next >= (uintptr_t)area.start + (uintptr_t)area.size;
}

bool paging_init(struct paging *paging, const struct rows *rows, double window_bytes, int readers)
{
    const double row_bytes = (double)rows_bytes(rows) / (double)rows->count;
    *paging = (struct paging){
        .window = (int64_t)ceil(window_bytes / row_bytes),
        .lead = (int64_t)ceil(dmin(MAX_LEAD_BYTES, window_bytes / readers / 2) / row_bytes),
        .run = (int64_t)ceil(RUN_BYTES / row_bytes)};
    rows_areas(rows, (struct range){0, rows->count}, paging->mapped);
    bool any = false;
    for (int i = 0; i < ROW_AREAS; i++)
        if (is_shared_mapping(paging->mapped[i]))
            any = true;
        else
            paging->mapped[i].size = 0;
    return any;
}

/* A copy may have replaced an array since, and letting that go would clear it. */
static bool lies_within(struct area part, struct area whole)
{
    return part.size > 0 && part.size <= whole.size &&
           (uintptr_t)part.start - (uintptr_t)whole.start <= (uintptr_t)(whole.size - part.size);
}

static void advise(struct area area, int advice, int64_t step)
{
    const union {
        const char *given;
        char *plain;
    } start = {area.start};
    const int64_t before = (int64_t)((uintptr_t)area.start % (uintptr_t)sysconf(_SC_PAGESIZE));
    for (int64_t at = -before, size; at < area.size; at += size) {
        size = min64(step, area.size - at);
        madvise(start.plain + at, (size_t)size, advice);
    }
}

static void area_fetch(struct area area)
{
    advise(area, MADV_WILLNEED, REQUEST_BYTES);
}

void area_release(struct area area)
{
    advise(area, MADV_DONTNEED, INT64_MAX);
}

static void each_mapped_area(const struct rows *rows, struct range range, void (*act)(struct area))
{
    struct area areas[ROW_AREAS];
    rows_areas(rows, range, areas);
    for (int i = 0; i < ROW_AREAS; i++)
        if (lies_within(areas[i], rows->paging->mapped[i]))
            act(areas[i]);
}

void rows_fetch(const struct rows *rows, struct range range)
{
    each_mapped_area(rows, range, area_fetch);
}

void rows_release(const struct rows *rows, struct range range)
{
    each_mapped_area(rows, range, area_release);
}

/* ---- Reading in order ---- */

static int64_t row_of(const struct pager *pager, int64_t position)
{
    return pager->row_at ? pager->row_at(pager->context, position) : position;
}

struct pager pager_begin(const struct rows *rows, struct range positions,
                         int64_t (*row_at)(const void *context, int64_t position),
                         const void *context)
{
    struct pager pager = {rows, row_at, context, positions};
    if (rows->paging && positions.first < positions.end)
        pager.held =
            (struct range){row_of(&pager, positions.first), row_of(&pager, positions.end - 1) + 1};
    return pager;
}

/* Rows that lie close together are asked for as one. */
static void fetch_until(struct pager *pager, int64_t end)
{
    for (int64_t *at = &pager->unfetched.first; *at < end;) {
        struct range run = {.first = row_of(pager, *at)};
        do
            run.end = row_of(pager, (*at)++) + 1;
        while (*at < end && row_of(pager, *at) < run.end + pager->rows->paging->run);
        rows_fetch(pager->rows, run);
    }
}

void pager_advance(struct pager *pager, int64_t position, int64_t oldest)
{
    if (!pager->rows->paging)
        return;
    const int64_t lead = pager->rows->paging->lead, row = row_of(pager, oldest);
    if (position + lead > pager->unfetched.first)
        fetch_until(pager, min64(position + 2 * lead, pager->unfetched.end));
    if (row >= pager->held.first + lead) { /* a fault also maps the cached pages before it */
        rows_release(pager->rows, (struct range){max64(0, pager->held.first - lead), row});
        pager->held.first = row;
    }
}

void pager_end(const struct pager *pager)
{
    if (pager->rows->paging)
        rows_release(pager->rows, pager->held);
}

/* ---- Samples ---- */

int64_t sample_run(const struct rows *rows, int64_t size)
{
    enum { MIN_RUNS = 256 }; /* neighbours may be alike */
    return rows->paging ? max64(1, min64(rows->paging->run, size / MIN_RUNS)) : 1;
}

int64_t sample_position(int64_t at, int64_t size, int64_t count, int64_t run)
{
    const int64_t first = at - at % run, end = min64(first + run, size);
    const int64_t start = first * count / size, slack = end * count / size - start - (end - first);
    return start + (int64_t)(scramble((uint64_t)first) % (uint64_t)(slack + 1)) + at - first;
}
