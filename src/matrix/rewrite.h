/* Replacing a matrix's rows by a copy with other columns. All return false if memory is short. */
#pragma once

#include "matrix/matrix.h"

/* Receives one row's new entries. It only counts while `values` is NULL. */
struct sink {
    double *values;
    int32_t *indices; /* NULL: `values` is a dense row */
    int64_t count;
};

ALWAYS_INLINE void emit(struct sink *sink, int32_t column, double value)
{
    if (sink->indices)
        sink->indices[sink->count] = column;
    if (sink->values)
        sink->values[sink->indices ? sink->count : column] = value;
    sink->count++;
}

struct rewriting {
    const struct rows *from;
    int64_t columns; /* of the copy */
    /* Returns the number of new entries. */
    int64_t (*rewrite)(const struct rewriting *how, struct row row, struct sink sink);

    const int32_t *list; /* these are for `rewrite` */
    int64_t listed;
    const double *centre;
};

/* The copy is dense if the original is, or if at least half of it is nonzero and there is room. */
bool matrix_rewrite(struct matrix *matrix, struct workers *workers, const struct rewriting *how);

/* matrix.c: of rows that need no check. */
bool matrix_find_norms(struct matrix *matrix, struct workers *workers);
/* centre.c: centres columns whose mean dwarfs their spread, and if so sets matrix->centre. */
bool matrix_centre(struct matrix *matrix, struct workers *workers, const double *weights);
/* renumber.c: drops the columns that never occur, if they are likely to be most. */
bool matrix_renumber(struct matrix *matrix, struct workers *workers);
