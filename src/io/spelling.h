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

enum { PLAIN_FORM_BYTES = 24 };

/* What all spellings of one value share: of 1, 1.0 and 1e+00, or of True and TRUE. Any other word
 * is its own plain form, and so is a code such as 007. Hashed models depend on it. */
const char *plain_form(const char *word, char buffer[PLAIN_FORM_BYTES]);

/* The plain forms of a set's words, where those differ from the words. */
struct aliases {
    struct words forms;
    struct bytes numbers; /* of the words; an int32_t for each form */
};

/* These return false if memory is short. */
bool aliases_build(struct aliases *aliases, const struct words *words);
/* words_sort, but of the words with one plain form only the first stays. */
bool sort_and_merge(struct words *words, int32_t *ranks);
void aliases_free(struct aliases *aliases);

/* words_find for a word as it is, or else for another spelling of its value. In that order, because
 * a stored set can hold both 1 and 1.0. */
int32_t find_value(const struct words *words, const struct aliases *aliases, const char *word);
/* The same for a word as it is, or else normalized, which it then stays. Models of format 1 can
 * hold words that are not normalized. */
int32_t find_spelling(const struct words *words, const struct aliases *aliases, char *word);

/* Finds two words that differ only in case or a final dot, or sets pair[0] to -1. False if memory
 * is short. */
bool find_near_twins(const struct words *words, int32_t pair[2]);
/* The same for a word of each set. */
bool find_near_twins_in(const struct words *few, const struct words *many, int32_t pair[2]);
