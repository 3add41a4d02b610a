/* Changes to scattered words of shared memory, made without atomics and in an order that does not
 * depend on timing. A change belongs to the owner of its first cache line. A worker sorts its
 * changes by owner as it makes them, and after a barrier the owners apply them.
 *
 * Functions that return bool return false if memory is short. */
#pragma once

#include "base/random.h"
#include "parallel/workers.h"

/* A change has a field for its first word, and one for the amount of each word. An owner's changes
 * are a chain of pages, which starts at the page of its own number. */
union field {
    double *word;
    double amount;
    int64_t next; /* in the last place of a page: where the next one starts */
};

enum { LINE_FIELDS = CACHE_LINE / sizeof(union field) };

/* Empties the worker's outbox. No two changes may share some words but not all. */
bool outbox_open(struct workers *workers, int worker, int64_t words, int64_t stride);
/* Makes room for so many more changes. */
bool outbox_reserve(struct workers *workers, int worker, int64_t changes);

static inline union field *outbox_change(const struct outbox *box, int64_t at)
{
    return box->fields + at * (1 + box->words);
}

/* All of them, if they are neighbours. */
ALWAYS_INLINE void prefetch_words(const double *first, int64_t words, int64_t stride)
{
    for (int64_t k = 0; k < words - 1; k += LINE_FIELDS)
        __builtin_prefetch(first + k * stride, 1);
    __builtin_prefetch(first + (words - 1) * stride, 1);
}

/* Lines go in pairs, as the processor fetches them. Who owns which does not affect any sum. */
static inline int64_t outbox_owner(const struct outbox *box, const double *word)
{
    const uint32_t hash = quick_hash((uint32_t)((uintptr_t)word / CACHE_LINE / 2));
    return (int64_t)((uint64_t)hash * (uint64_t)box->owners >> 32);
}

/* Returns the fields for the amounts. */
static inline union field *outbox_add(struct outbox *box, double *word)
{
    int64_t *end = box->ends + outbox_owner(box, word);
    const int64_t at = (*end)++;
    union field *change = outbox_change(box, at);
    __builtin_prefetch(change + box->words + LINE_FIELDS, 1);
    change->word = word;
    if (!((at + 2) & (box->page - 1))) {
        *end = outbox_change(box, at + 1)->next = box->used;
        box->used += box->page;
    }
    return change + 1;
}

/* Applies all workers' changes that this one owns. */
void outboxes_deliver(const struct workers *workers, int worker);
