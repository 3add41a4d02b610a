/* A set of strings, numbered from 0 in order of arrival. */
#pragma once

#include "base/memory.h"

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
