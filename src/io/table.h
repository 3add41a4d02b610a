/* CSV, TSV and Arrow streams. table_layout.c finds each file's delimiter and header, and
 * table_names.c which cell holds which column. For training, table_census.c then counts what the
 * cells hold, from which table_columns.c decides what each column is. table_rows.c turns the cells
 * into rows. Census and rows are passes over all the files, which table.c runs in parallel. Where
 * the first piece leaves no doubt, the census ends there, and table_levels.c collects the levels
 * with the rows. Last, table_gaps.c fills the gaps and table_review.c warns of what looks like a
 * mistake. */
#pragma once

#include <stdalign.h>
#include <stdatomic.h>

#include "io/arrow.h"
#include "io/reader.h"
#include "io/record.h"

enum { MAX_LEVELS = 1 << 22 };

/* It needs no message: any fault in the data has a guessed table read again, with a full census. */
#define GUESS_IS_WRONG SUMOPT_ERROR_DATA

/* Of one file. */
struct layout {
    const char *file_name;
    char delimiter;
    int64_t width; /* 0: the file is empty */
    int64_t named; /* the cells that the header covers; all, if there is none */
    bool has_header;
    const char **names; /* per cell; empty without a header */
    size_t position;    /* of the first row of data */
    int64_t line;
    int64_t *cells; /* the cell that holds each of the schema's columns; -1: none */
    int64_t side_cells[SIDE_COLUMNS]; /* likewise */
    int64_t key_cells[MAX_KEYS];
    int64_t rows; /* that the last pass over it found */
    bool was_counted;
};

/* What the cells of a column hold. */
struct census {
    int64_t counts[CELL_KINDS]; /* a formatted number counts as the kind that it reads as */
    uint64_t lengths;           /* a bit for each that occurs; the last for all longer ones */
    int64_t formatted, with_unit;
    const char *unit; /* the first */
    bool has_brackets;
    bool has_words; /* text that is no hash */
    bool texts_differ;
    uint64_t first_text; /* its hash */
};

/* One worker's run of whole records. */
struct table_piece {
    alignas(CACHE_LINE) struct scanner scanner;
    size_t start, end; /* in the window, or the rows of an Arrow batch */
    int64_t batch;
    sumopt_code code;
    int64_t rows, empty_rows;
    char decimal; /* as the table's, or as the piece has shown it */
};

struct table {
    struct reader *reader;
    struct layout *layouts, *layout; /* one for each file, and the one being read */
    const sumopt_schema *schema;     /* its columns */
    sumopt_schema *inferred;         /* the same, unless they are a model's */
    struct census *censuses;         /* of those */
    char decimal;                    /* of plain numbers; 0 while none has shown it */
    bool may_guess, is_guess;    /* the columns from the first piece, which reading may disprove */
    bool collects_levels;        /* with the rows; the schema is unfinished until their end */
    struct inference *inference; /* table_columns.c's */

    struct table_piece *pieces;
    int workers;
    size_t piece_bytes;
    int64_t empty_rows; /* that the last pass skipped */
};

/* ---- table.c ---- */

/* `read` runs on the workers, without `error` and with lines counted from 0. If it fails, or finds
 * another decimal mark than the pieces before, it runs again in its turn with both. `merge` then
 * takes the pieces in order. They are cut in the same places for any number of workers. */
struct pass {
    sumopt_code (*read)(void *context, int worker, sumopt_error *error);
    sumopt_code (*merge)(void *context, int worker, sumopt_error *error);
    sumopt_code (*end_round)(void *context, int pieces, sumopt_error *error); /* optional */
    void *context;
    bool is_glance; /* at the first piece alone */
};

sumopt_code table_run(struct table *t, const struct pass *pass, sumopt_error *error);
/* Moves to the piece's next row, which has an entry for every cell and one more. Blank lines are no
 * rows, unless the table has one column. False at the end, and on a fault, which piece->code says.
 */
bool table_next_row(const struct table *t, struct table_piece *piece, sumopt_error *error);

/* Under source.complete_rows: a cell of the record that is in use and holds a gap. Else -1. */
int64_t table_find_gap(const struct table *t, const struct scanner *s);

/* ---- table_keys.c ---- */

/* Appends the text of the record's keys. */
sumopt_code table_note_keys(const struct table *t, const struct table_piece *piece,
                            struct bytes *texts, sumopt_error *error);
/* Adds such text to the dataset's keys. */
sumopt_code table_merge_keys(const struct table *t, const struct bytes *texts, sumopt_error *error);
/* Fills the dataset's sumopt_keys. */
sumopt_code table_settle_keys(const struct table *t, sumopt_error *error);

/* ---- table_layout.c ---- */

/* Fills t->layout, all but its cells, from the start of reader->input. */
sumopt_code table_find_layout(struct table *t, sumopt_error *error);
sumopt_code table_check_width(const struct layout *layout, const struct scanner *s,
                              sumopt_error *error);

/* ---- table_names.c ---- */

struct title {
    char text[96];
};

/* "column 3 ('age')" */
struct title table_title(const struct layout *layout, int64_t cell);
/* "'age'", or without a name "column 3" */
struct title table_short_title(const struct layout *layout, int64_t cell);

/* A name, exactly or else in any case or spelling; or a number from 1. -1 if there is none. */
int64_t table_find_cell(const struct layout *layout, const char *name, size_t length);
/* Sets the marks of the cells in a list of names and numbers. */
sumopt_code table_mark_listed(const struct layout *layout, const char *list, bool *marks,
                              sumopt_error *error);
/* The label's cell; -1 if only prediction needs the table and nothing marks one. */
sumopt_code table_find_label(const struct table *t, int64_t *cell, sumopt_error *error);
/* Sets t->layout->side_cells and key_cells to those that the source names. */
sumopt_code table_find_sides(const struct table *t, sumopt_error *error);
/* Fills t->layout->cells and its side cells. */
sumopt_code table_match_columns(struct table *t, sumopt_error *error);

/* ---- table_numbers.c ---- */

#define FAIL_IN(t, piece, cell, cause, ...)                                                        \
    FAIL_AT((piece)->scanner.input, (piece)->scanner.first_line, "%s: " cause,                     \
            table_title((t)->layout, cell).text, __VA_ARGS__)

/* Refuses a cell that is no number, or is not written as its column and its file write them. */
sumopt_code table_read_number(const struct table *t, struct table_piece *piece,
                              const struct column *column, int64_t cell, double *value,
                              sumopt_error *error);
sumopt_code table_refuse_gap(const struct table *t, const struct table_piece *piece, int64_t cell,
                             sumopt_error *error);
/* The row's weight or offset. */
sumopt_code table_read_side(const struct table *t, struct table_piece *piece, int side,
                            double *value, sumopt_error *error);

/* ---- table_gaps.c: until the means are known, a gap is NaN in the dataset ---- */

/* Gives the columns the means of their numbers under the dataset's weights. */
sumopt_code table_weigh_means(const struct table *t, sumopt_error *error);
void table_fill_gaps(const struct table *t, sumopt_missing missing);

/* ---- table_review.c ---- */

/* A HyperLogLog sketch, which counts different hashes to within 3%. Workers share it. */
enum { SKETCH_SLOTS = 1024 };
struct sketch {
    _Atomic uint8_t ranks[SKETCH_SLOTS];
};

static inline void sketch_add(struct sketch *sketch, uint64_t hash)
{
    _Atomic uint8_t *slot = &sketch->ranks[hash % SKETCH_SLOTS];
    const uint8_t rank = (uint8_t)(1 + __builtin_clzll(hash | 1));
    uint8_t old = atomic_load_explicit(slot, memory_order_relaxed);
    while (old < rank && !atomic_compare_exchange_weak(slot, &old, rank)) {
    }
}

/* What the pass for rows found in a column. */
struct findings {
    int64_t filled, unseen;     /* cells; those with a level that training never saw */
    struct words unseen_levels; /* the first few */
    struct sketch *sketch;      /* of a hashed column, in training */
};

/* Takes a list of unseen levels, each a column's number and a string. False if memory is short. */
bool note_unseen_levels(struct findings *columns, const struct bytes *list);
sumopt_code table_review(const struct table *t, struct findings *columns, int64_t rows,
                         sumopt_error *error);
bool are_nearly_all_different(double values, int64_t cells);

/* ---- table_census.c, table_columns.c and table_rows.c ---- */

/* Fills t->censuses. The words of column c go to levels[c], unless that or `levels` is NULL, until
 * there are more than MAX_LEVELS. */
sumopt_code table_take_census(struct table *t, struct words *const *levels, bool is_glance,
                              sumopt_error *error);
void add_census(struct census *sum, const struct census *part);
/* Makes the dataset's schema, and settles it unless t->collects_levels. */
sumopt_code table_infer_columns(struct table *t, sumopt_error *error);
/* Sorts the levels, numbers the features, and remarks on the columns. ranks[c], unless that or
 * `ranks` is NULL, receives the new number of each level of column c. */
sumopt_code table_settle_columns(struct table *t, int32_t *const *ranks, sumopt_error *error);
/* Whether the user has said that a column holds text. */
bool table_is_categorical(const struct table *t, int64_t c);
sumopt_code table_read_rows(struct table *t, sumopt_error *error);

static inline int64_t census_gaps(const struct census *census)
{
    return census->counts[CELL_MISSING] + census->counts[CELL_DOT];
}
