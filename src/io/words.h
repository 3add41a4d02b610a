/* A set of strings, numbered from 0 in order of arrival. */
#pragma once

#include "base/memory.h"
#include "base/random.h"

/* FNV-1a from a scrambled seed, scrambled. Models with hashed columns depend on it. */
static inline uint64_t hash_word(uint64_t seed, const char *word)
{
    uint64_t hash = scramble(seed + 1);
    for (; *word; word++)
        hash = (hash ^ (unsigned char)*word) * 0x100000001b3u;
    return scramble(hash);
}

struct words {
    struct bytes text, starts, slots;
    int32_t count;
};

static inline const char *words_get(const struct words *words, int64_t number)
{
    return words->text.data + BYTES_AS(size_t, words->starts)[number];
}

/* Both return the word's number, or -1: if it is absent, or if memory is short. */
int32_t words_find(const struct words *words, const char *word);
int32_t words_add(struct words *words, const char *word);

/* Renumbers the words in byte order. `ranks`, unless NULL, receives each old number's new one. */
bool words_sort(struct words *words, int32_t *ranks);
void words_free(struct words *words);
