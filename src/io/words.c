#include "io/words.h"

#include <stdlib.h>

/* Open addressing. A slot holds a word's number plus one. */
static int32_t *find_slot(const struct words *words, const char *word)
{
    int32_t *slots = BYTES_AS(int32_t, words->slots);
    const uint64_t mask = (uint64_t)BYTES_COUNT(int32_t, words->slots) - 1;
    uint64_t at = hash_word(0, word) & mask;
    while (slots[at] && strcmp(words_get(words, slots[at] - 1), word) != 0)
        at = (at + 1) & mask;
    return slots + at;
}

static bool rehash(struct words *words, size_t bytes)
{
    if (!bytes_extend(&words->slots, bytes - words->slots.size))
        return false;
    memset(words->slots.data, 0, bytes);
    for (int32_t number = 0; number < words->count; number++)
        *find_slot(words, words_get(words, number)) = number + 1;
    return true;
}

int32_t words_find(const struct words *words, const char *word)
{
    return words->count ? *find_slot(words, word) - 1 : -1;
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
    *find_slot(words, word) = words->count + 1;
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
