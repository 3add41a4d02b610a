/* Words that look the same, or nearly, but have other bytes. */
#pragma once

#include "io/words.h"

#define LEGACY_ENCODING "Windows-1252"

/* The string at the end of `buffer`, from `start` on and without its 0, is taken to be in
 * LEGACY_ENCODING if it is not UTF-8. Returns whether it was converted. */
bool mend_encoding(struct bytes *buffer, size_t start);

/* Joins letters and their accents, as Unicode's NFC does, makes no-break spaces plain, and drops
 * spaces of no width. The word never grows. */
void normalize(char *word);
/* Whether a name is the first `length` bytes of `other`, in any case and once normalized. */
bool is_same_name(const char *name, const char *other, size_t length);
/* words_find for a word as it is, or else normalized, which it then stays. Models of format 1 can
 * hold words that are not normalized. */
int32_t find_spelling(const struct words *words, char *word);

/* Finds two words that differ only in case or a final dot, or sets pair[0] to -1. False if memory
 * is short. */
bool find_near_twins(const struct words *words, int32_t pair[2]);
