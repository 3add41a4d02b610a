/* Splitting CSV text into records and cells. */
#pragma once

#include "io/cell.h"
#include "io/input.h"

enum { MAX_CELLS = 1 << 20 };

/* A cell. The text of a plain number stays in the input until somebody asks for it. */
struct entry {
    double value;   /* if it is a number */
    uint32_t start; /* in the record, or if it is copied in the scanner's text */
    uint8_t length; /* at most 255 */
    uint8_t kind;   /* an enum cell */
    bool is_copied;
    bool is_typed; /* a float or a double, by its length, and so under either decimal mark */
};

/* It only reads the input, so several can share one. */
struct scanner {
    const struct input *input;
    char delimiter;  /* a space stands for any run of blanks */
    size_t position; /* in the input's text */
    int64_t line;    /* at that position */
    bool has_mended; /* the encoding of some cell */

    /* The last record. Cells are unquoted, trimmed and in UTF-8. */
    struct bytes entries, text;
    const char *record;
    int64_t count, filled; /* cells, and those that are not empty */
    int64_t first_line;
};

enum scan {
    SCAN_RECORD,
    SCAN_END, /* of the text read so far */
    SCAN_OPEN_QUOTE,
    SCAN_ZERO_BYTE,
    SCAN_TOO_WIDE,
    SCAN_NO_MEMORY
};

/* Moves to the next record. */
enum scan scan_line(struct scanner *s);
/* The same, past any that are empty. */
enum scan scan_record(struct scanner *s);
/* The error for a result other than SCAN_RECORD; none if the text simply ended. */
sumopt_code scan_error(const struct scanner *s, enum scan result, sumopt_error *error);
/* Makes an entry of some text from elsewhere, as if a file had it in quotes. */
enum scan scanner_take_text(struct scanner *s, const char *text, size_t size, struct entry *entry);
/* Gives the record empty entries up to that width. False if memory is short. */
bool scanner_pad(struct scanner *s, int64_t width);
void scanner_free(struct scanner *s);

/* Where the first record ends that reaches from `start`, where one begins, to at least `goal`. It
 * looks only at quotes and line ends. 0 if the text ends first. */
size_t find_record_end(const struct input *in, char delimiter, size_t start, size_t goal);

/* Of a line that ends at `end`, given the same of the line before. */
bool line_ends_in_quotes(const char *line, const char *end, char delimiter, bool is_in_quotes);

static inline const struct entry *scanner_entries(const struct scanner *s)
{
    return BYTES_AS(struct entry, s->entries);
}

/* Valid until the next record. Cells past the last are empty. */
char *scanner_cell(const struct scanner *s, int64_t i);

static inline enum cell scanner_kind(const struct scanner *s, int64_t i)
{
    return i < s->count ? (enum cell)scanner_entries(s)[i].kind : CELL_MISSING;
}
