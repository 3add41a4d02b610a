/* Changes to scattered words of shared memory, made without atomics and in an order that does not
 * depend on timing. Each cache line has an owner. A worker sorts its changes by owner as it makes
 * them, and after a barrier the owners apply them.
 *
 * Functions that return bool return false if memory is short. */
#pragma once

#include "base/random.h"
#include "parallel/workers.h"

/* An owner's changes are a chain of pages, which starts at the page of its own number. */
struct change {
    double *word;
    union {
        double amount;
        int64_t next; /* in the last place of a page: where the next one starts */
    };
};

enum { LINE_CHANGES = CACHE_LINE / sizeof(struct change) };

/* Empties the worker's outbox. */
bool outbox_open(struct workers *workers, int worker);
/* Makes room for so many more changes. */
bool outbox_reserve(struct workers *workers, int worker, int64_t changes);

/* Lines go in pairs, as the processor fetches them. Who owns which does not affect any sum. */
static inline int64_t outbox_owner(const struct outbox *box, const double *word)
{
    const uint32_t hash = quick_hash((uint32_t)((uintptr_t)word / CACHE_LINE / 2));
    return (int64_t)((uint64_t)hash * (uint64_t)box->owners >> 32);
}

static inline void outbox_add(struct outbox *box, double *word, double amount)
{
    int64_t *end = box->ends + outbox_owner(box, word);
    const int64_t at = (*end)++;
    __builtin_prefetch(box->changes + at + LINE_CHANGES, 1);
    box->changes[at] = (struct change){word, {amount}};
    if ((at + 2) & (box->page - 1))
        return;
    *end = box->changes[at + 1].next = box->used;
    box->used += box->page;
}

/* Applies all workers' changes to the lines that this one owns. */
void outboxes_deliver(const struct workers *workers, int worker);
