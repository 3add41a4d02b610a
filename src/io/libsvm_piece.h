/* Parsing one worker's run of whole LIBSVM lines. */
#pragma once

#include <stdalign.h>

#include "io/reader.h"

/* A label that is not a number. */
struct word_label {
    const char *text;
    size_t length;
    int64_t position, line; /* the first among the batch's labels */
};

struct piece {
    alignas(CACHE_LINE) const char *start, *end;
    int least_index;
    double largest_value;
    bool has_word_labels; /* even where they look like numbers */
    bool is_multilabel;
    bool keeps_unlabelled; /* with the label NaN */

    struct batch batch; /* with the file's own indices */
    struct bytes words, scratch;
    struct bytes unlabelled; /* for reader_drop_rows */
    int64_t first_unlabelled_line;
    int64_t lines;             /* read; after a fault, those before it */
    int64_t first_number_line; /* with a number as its label, from 0; -1: none */
    int32_t lowest, highest;   /* index */
    char fault[256];
};

/* Sets piece->fault for a malformed line. False if memory is short. */
bool piece_parse(struct piece *piece);
void piece_free(struct piece *piece);
