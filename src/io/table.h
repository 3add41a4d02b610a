/* CSV and TSV, in three steps: table_layout.c finds the delimiter and the header, table_columns.c
 * what each column is, and table.c turns the cells into rows. */
#pragma once

#include "io/reader.h"
#include "io/record.h"

struct table {
    struct reader *reader;
    struct scanner scanner; /* at the first row of data */
    struct pool pool;

    int64_t width;
    int64_t named; /* the cells that the header covers; all, if there is none */
    bool has_header;
    const char **names; /* per cell; empty without a header */
    char decimal;       /* 0 while no number has shown it */

    const sumopt_schema *schema; /* its columns */
    int64_t *cells;              /* the cell that holds each of those; -1: none */
};

sumopt_code table_find_layout(struct table *t, sumopt_error *error);
/* From all the text that has been read, into the dataset's schema. */
sumopt_code table_infer_columns(struct table *t, sumopt_error *error);
/* From a model's schema. */
sumopt_code table_match_columns(struct table *t, sumopt_error *error);

/* Checks the width of the scanner's record. */
sumopt_code table_check_width(const struct table *t, sumopt_error *error);

struct title {
    char text[96];
};

/* "column 3 ('age')" */
struct title table_title(const struct table *t, int64_t cell);
