/* What table_rows.c, which runs the pass for rows, shares with table_encoder.c, which makes one. */
#pragma once

#include "io/part.h"
#include "io/table.h"

/* A column that gives features; small, for the inner loop. */
struct field {
    int32_t column, feature;
    bool is_text, is_plain;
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
    struct bytes unseen_levels; /* each a column's number and a string */
    struct bytes unlabelled;    /* as reader->dropped, within the piece */
    int64_t unlabelled_lines;   /* from the first of those to the piece's end */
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
    sumopt_error first_unlabelled; /* its place */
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
