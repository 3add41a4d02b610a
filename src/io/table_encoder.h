/* What table_rows.c, which runs the pass for rows, shares with table_encoder.c, which makes one,
 * and table_levels.c. */
#pragma once

#include "io/part.h"
#include "io/table.h"

/* A column that gives features; small, for the inner loop. */
struct field {
    int32_t column, feature;
    bool is_text, is_plain;
    bool is_guessed_text; /* so a number in it may mean that it is not */
    struct sketch *sketch;
};

/* Of a column's cells. Summing distances from the first keeps a constant's mean exact. */
struct sum {
    double first, distances;
    int64_t count;
};

/* What a reader should hear about. */
struct oddities {
    int64_t unknown_labels;
    char unknown_label[48]; /* the first */
};

struct encoder {
    alignas(CACHE_LINE) const struct encoding *job;
    struct table_piece *piece;
    struct batch batch;
    struct sum *sums; /* per field */
    int32_t
        *plain_cells;    /* per field and one more; the spare entry unless it holds plain numbers */
    int32_t *hashed;     /* the row's features */
    bool has_gaps;       /* NaN in the batch, until the means are known */
    int64_t empty_lines; /* from the first of the empty rows at the piece's end to there, or 0 */
    struct oddities oddities;
    struct bytes unseen_levels;    /* each a column's number and a string */
    struct bytes words, word_text; /* whose levels are yet to be found */
    struct bytes keys;             /* their text, row by row */
    struct bytes unlabelled;       /* for reader_drop_rows */
    int64_t unlabelled_lines;      /* from the first of those to the piece's end */
    int64_t first_gap;             /* its cell */
};

struct encoding {
    struct table *table;
    const struct words *labels;
    sumopt_missing missing;
    bool is_weighted; /* so the means need another look at the rows */
    int64_t label;    /* its column, or -1 */
    struct field *fields;
    int64_t field_count, numeric_fields;
    struct mean *means;        /* per field */
    struct findings *findings; /* per column */
    struct encoder *each;
    struct batch **batches;

    int64_t rows;
    bool has_gaps;
    const struct layout *empty_file; /* where the empty rows that were skipped last begin */
    int64_t empty_line;
    struct oddities oddities;
};

/* Readies a worker for its next piece. */
void encoder_start(struct encoder *e);
bool encoder_lacks_label(const struct encoder *e, int64_t label_cell);
/* Adds the piece's present record to the batch. `label_cell` is -1 if the file has no labels. */
sumopt_code encode_row(struct encoder *e, int64_t label_cell, sumopt_error *error);

/* ---- table_levels.c ---- */

/* Of the value at place `at` of the batch. */
void encoder_note_word(struct encoder *e, const struct field *field, char *word, int64_t at);
/* At a piece's end, its worker gives the known words their levels. Merging adds the others. */
void encoder_find_levels(struct encoder *e);
sumopt_code encoder_merge_levels(const struct encoder *e, sumopt_error *error);
/* Once all rows are read: settles the columns, and gives the rows their features. */
sumopt_code encoding_settle_levels(const struct encoding *job, sumopt_error *error);
