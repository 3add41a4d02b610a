/* Splitting CSV text into records and cells, and telling what a cell holds. */
#pragma once

#include "io/input.h"

enum { MAX_COLUMNS = 1 << 20 };

struct scanner {
    struct input *input;
    char delimiter;  /* a space stands for any run of blanks */
    size_t position; /* in the input's text */
    int64_t line;    /* at that position */

    /* The last record. Cells are unquoted, trimmed and in UTF-8. */
    struct bytes text, starts;
    int64_t count, filled; /* cells, and those that are not empty */
    int64_t first_line;
    int64_t empty_rows; /* passed over so far, that had delimiters */
};

enum scan {
    SCAN_RECORD,
    SCAN_END, /* of the text read so far */
    SCAN_OPEN_QUOTE,
    SCAN_ZERO_BYTE,
    SCAN_TOO_WIDE,
    SCAN_NO_MEMORY
};

/* Moves to the next record that is not empty. */
enum scan scan_record(struct scanner *s);
/* The error for a result other than SCAN_RECORD; none if the text simply ended. */
sumopt_code scan_error(const struct scanner *s, enum scan result, sumopt_error *error);
void scanner_free(struct scanner *s);

/* Cells past the last are empty. */
static inline const char *scanner_cell(const struct scanner *s, int64_t i)
{
    return i < s->count ? s->text.data + BYTES_AS(size_t, s->starts)[i] : "";
}

enum cell {
    CELL_MISSING,
    CELL_INTEGER, /* a number under either decimal mark */
    CELL_POINT,
    CELL_POINT_OR_THOUSANDS, /* 1.234 */
    CELL_COMMA,
    CELL_COMMA_OR_THOUSANDS, /* 1,234 */
    CELL_DECORATED,          /* $5, 12%, 1,234.5, inf: meant as a number, but not one */
    CELL_TEXT,
    CELL_KINDS
};

/* Sets *value for the kinds that are numbers. */
enum cell classify_cell(const char *cell, double *value);

static inline bool is_numeric(enum cell kind)
{
    return kind >= CELL_INTEGER && kind <= CELL_COMMA_OR_THOUSANDS;
}
