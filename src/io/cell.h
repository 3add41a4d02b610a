/* Telling what a table's cell holds. */
#pragma once

#include "base/common.h"

enum cell {
    CELL_MISSING,
    CELL_DOT,     /* . and .a, as SAS and Stata write gaps; among words, a word */
    CELL_INTEGER, /* a number under either decimal mark */
    CELL_POINT,
    CELL_POINT_OR_THOUSANDS, /* 1.234 */
    CELL_COMMA,
    CELL_COMMA_OR_THOUSANDS, /* 1,234 */
    CELL_DECORATED,          /* $5, 12%, 1,234.5, inf: meant as a number, but not a plain one */
    CELL_TEXT,
    CELL_KINDS
};

/* Besides an empty cell, in any case. */
#define GAP_WORDS "NA", "N/A", "NaN", "#N/A", "NULL", "?", "\\N", "<NA>"

/* Sets *value for the kinds that are numbers. */
enum cell classify_cell(const char *cell, double *value);

static inline bool is_numeric(enum cell kind)
{
    return kind >= CELL_INTEGER && kind <= CELL_COMMA_OR_THOUSANDS;
}

/* Among numbers. */
static inline bool is_gap(enum cell kind)
{
    return kind <= CELL_DOT;
}

/* Whether the decimal mark of a plain number, past its sign, could as well group thousands.
 * Branches would be mispredicted. */
static inline bool could_group_thousands(const char *digits, const char *mark, const char *end)
{
    return (end - mark == 4) & (*digits != '0') & (mark > digits) & (mark - digits <= 3);
}

/* Whether a cell is hexadecimal digits, and enough of them for a hash. */
bool could_be_hash(const char *cell);

/* How a column writes its numbers. */
struct style {
    bool is_formatted; /* with a unit, thousands marks or brackets; otherwise the rest is unused */
    char decimal;      /* 0: no number has shown it */
    char unit[4];      /* a currency sign, "%" or none */
};

/* A number as a spreadsheet formats it. */
struct formatted {
    enum cell kind;                  /* CELL_DECORATED if it has no reading */
    double under_point, under_comma; /* NaN if it does not fit that decimal mark */
    const char *unit;
    bool has_brackets;
};

/* Also takes plain numbers. A percentage is read as a fraction, and brackets as a minus. */
struct formatted read_formatted(const char *cell);
