#include "parallel/outbox.h"

/* Each link costs the owner a cache miss, so a page is about its share of the last changes. */
enum { MIN_PAGE = 8, MAX_PAGE = 1024 };
/* How far the delivery prefetches: in workers, in the changes of each, in the words that those are
 * to, and at the start of the first page. */
enum { PREFETCH_WORKERS = 2, PREFETCH_CHANGES = 64, PREFETCH_TARGETS = 24, PREFETCH_FIELDS = 128 };

/* Any owner's page may be nearly full, and the prefetches reach a line further. */
bool outbox_reserve(struct workers *workers, int worker, int64_t changes)
{
    struct outbox *box = &workers->each[worker].outbox;
    const int64_t pages = min64(changes, box->owners) + changes / (box->page - 1);
    const int64_t size = 1 + box->words;
    const int64_t needed = (box->used + pages * box->page) * size + LINE_FIELDS;
    const int64_t room = needed + needed / 4;
    if (needed <= box->room)
        return true;
    union field *larger = worker_array(workers, worker, room * (int64_t)sizeof *larger);
    if (!larger)
        return false;
    if (box->fields)
        memcpy(larger, box->fields, (size_t)min64(box->used * size, box->room) * sizeof *larger);
    pool_release(&workers->each[worker].pool, box->fields);
    box->fields = larger;
    box->room = room;
    return true;
}

bool outbox_open(struct workers *workers, int worker, int64_t words, int64_t stride)
{
    struct outbox *box = &workers->each[worker].outbox;
    box->words = words;
    box->stride = stride;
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
    const int64_t fields = (first.end - first.first) * (1 + box->words);
    for (int64_t at = 0; at < min64(fields, PREFETCH_FIELDS); at += LINE_FIELDS)
        __builtin_prefetch(outbox_change(box, first.first) + at);
}

ALWAYS_INLINE void apply(struct outbox box, int64_t words, struct range page)
{
    box.words = words;
    for (int64_t at = page.first; at < min64(page.end, page.first + PREFETCH_TARGETS); at++)
        prefetch_words(outbox_change(&box, at)->word, words, box.stride);
    for (int64_t at = page.first; at < page.end; at++) {
        const union field *change = outbox_change(&box, at);
        __builtin_prefetch(outbox_change(&box, min64(at + PREFETCH_CHANGES, page.end)));
        prefetch_words(outbox_change(&box, min64(at + PREFETCH_TARGETS, page.end - 1))->word, words,
                       box.stride);
        double *word = change->word;
        for (int64_t k = 0; k < words; k++)
            word[k * box.stride] += change[1 + k].amount;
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
            if (box.words == 1)
                apply(box, 1, page);
            else
                apply(box, box.words, page);
            start = page.end == box.ends[worker] ? page.end : outbox_change(&box, page.end)->next;
        }
    }
}
