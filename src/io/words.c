#include "io/words.h"

#include <stdlib.h>

struct place {
    uint32_t *slot, tag;
    int32_t number; /* -1: the slot is free */
};

/* Open addressing. A slot holds a word's number plus one, and in the bits that this leaves a tag
 * from its hash, which saves fetching the other words on the way. */
static struct place find_place(const struct words *words, const char *word)
{
    uint32_t *slots = BYTES_AS(uint32_t, words->slots);
    const uint32_t mask = (uint32_t)(BYTES_COUNT(uint32_t, words->slots) - 1);
    const uint64_t hash = hash_word(0, word);
    const uint32_t tag = (uint32_t)(hash >> 32) & ~mask;
    for (uint32_t at = (uint32_t)hash & mask;; at = (at + 1) & mask) {
        const int32_t number = (int32_t)(slots[at] & mask) - 1;
        if (number < 0 || ((slots[at] & ~mask) == tag && !strcmp(words_get(words, number), word)))
            return (struct place){slots + at, tag, number};
    }
}

static void enter(struct words *words, int32_t number)
{
    const struct place place = find_place(words, words_get(words, number));
    *place.slot = place.tag | (uint32_t)(number + 1);
}

static bool rehash(struct words *words, size_t bytes)
{
    if (!bytes_extend(&words->slots, bytes - words->slots.size))
        return false;
    memset(words->slots.data, 0, bytes);
    for (int32_t number = 0; number < words->count; number++)
        enter(words, number);
    return true;
}

int32_t words_find(const struct words *words, const char *word)
{
    return words->count ? find_place(words, word).number : -1;
}

int32_t words_add(struct words *words, const char *word)
{
    const int32_t known = words_find(words, word);
    if (known >= 0)
        return known;
    if (2 * (int64_t)words->count >= BYTES_COUNT(int32_t, words->slots) &&
        !rehash(words, words->count ? 2 * words->slots.size : 4 * sizeof(int32_t)))
        return -1;
    BYTES_PUSH(&words->starts, size_t, words->text.size);
    bytes_append(&words->text, word, strlen(word) + 1);
    if (words->starts.failed || words->text.failed)
        return -1;
    enter(words, words->count);
    return words->count++;
}

struct entry {
    const char *word;
    int32_t number;
};

static int by_word(const void *left, const void *right)
{
    return strcmp(((const struct entry *)left)->word, ((const struct entry *)right)->word);
}

bool words_sort(struct words *words, int32_t *ranks)
{
    if (!words->count)
        return true;
    struct entry *entries = calloc((size_t)words->count, sizeof *entries);
    if (!entries)
        return false;
    for (int32_t number = 0; number < words->count; number++)
        entries[number] = (struct entry){words_get(words, number), number};
    qsort(entries, (size_t)words->count, sizeof *entries, by_word);
    for (int32_t rank = 0; rank < words->count; rank++) {
        BYTES_AS(size_t, words->starts)[rank] = (size_t)(entries[rank].word - words->text.data);
        if (ranks)
            ranks[entries[rank].number] = rank;
    }
    free(entries);
    return rehash(words, words->slots.size);
}

void words_free(struct words *words)
{
    bytes_free(&words->text);
    bytes_free(&words->starts);
    bytes_free(&words->slots);
    words->count = 0;
}
