#include "parallel/outbox.h"

/* Each link costs the owner a cache miss, so a page is about its share of the last changes. */
enum { MIN_PAGE = 8, MAX_PAGE = 1024 };
/* How far the delivery prefetches: in workers, in the changes of each, and in their words. */
enum { PREFETCH_WORKERS = 2, PREFETCH_CHANGES = 64, PREFETCH_WORDS = 24 };

/* Any owner's page may be nearly full, and the prefetches reach a line further. */
bool outbox_reserve(struct workers *workers, int worker, int64_t changes)
{
    struct outbox *box = &workers->each[worker].outbox;
    const int64_t pages = min64(changes, box->owners) + changes / (box->page - 1);
    const int64_t needed = box->used + pages * box->page + LINE_CHANGES, room = needed + needed / 4;
    if (needed <= box->room)
        return true;
    struct change *larger = worker_array(workers, worker, room * (int64_t)sizeof *larger);
    if (!larger)
        return false;
    if (box->changes)
        memcpy(larger, box->changes, (size_t)min64(box->used, box->room) * sizeof *larger);
    pool_release(&workers->each[worker].pool, box->changes);
    box->changes = larger;
    box->room = room;
    return true;
}

bool outbox_open(struct workers *workers, int worker)
{
    struct outbox *box = &workers->each[worker].outbox;
    box->owners = workers->count;
    if (!box->ends && !(box->ends = worker_array(workers, worker, 8 * box->owners)))
        return false;
    const int64_t share = box->used / box->owners - box->page / 2;
    for (box->page = MIN_PAGE; 2 * box->page <= min64(share, MAX_PAGE);)
        box->page *= 2;
    for (int64_t owner = 0; owner < box->owners; owner++)
        box->ends[owner] = owner * box->page;
    box->used = box->owners * box->page;
    return outbox_reserve(workers, worker, 0);
}

/* The changes in the page that starts there. */
static struct range page_at(const struct outbox *box, int64_t start, int owner)
{
    return (struct range){start, min64(box->ends[owner], start + box->page - 1)};
}

static void prefetch_first_page(const struct outbox *box, int owner)
{
    const struct range first =
        box->ends ? page_at(box, owner * box->page, owner) : (struct range){0};
    for (int64_t at = first.first; at < min64(first.end, first.first + PREFETCH_CHANGES);
         at += LINE_CHANGES)
        __builtin_prefetch(box->changes + at);
}

static void apply(const struct change *changes, struct range page)
{
    for (int64_t at = page.first; at < min64(page.end, page.first + PREFETCH_WORDS); at++)
        __builtin_prefetch(changes[at].word, 1);
    for (int64_t at = page.first; at < page.end; at++) {
        __builtin_prefetch(changes + min64(at + PREFETCH_CHANGES, page.end));
        __builtin_prefetch(changes[min64(at + PREFETCH_WORDS, page.end - 1)].word, 1);
        *changes[at].word += changes[at].amount;
    }
}

void outboxes_deliver(const struct workers *workers, int worker)
{
    const struct worker *each = workers->each;
    for (int other = 0; other < workers->count; other++)
        if (each[other].outbox.ends)
            __builtin_prefetch(each[other].outbox.ends + worker);
    for (int other = 0; other < workers->count; other++) {
        const struct outbox box = each[other].outbox;
        prefetch_first_page(&each[(other + PREFETCH_WORKERS) % workers->count].outbox, worker);
        for (int64_t start = worker * box.page; box.ends && start != box.ends[worker];) {
            const struct range page = page_at(&box, start, worker);
            apply(box.changes, page);
            start = page.end == box.ends[worker] ? page.end : box.changes[page.end].next;
        }
    }
}
