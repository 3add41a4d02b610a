/* The caller's matrix, checked and made ready once for all classes, folds and path points. */
#pragma once

#include "matrix/check.h"
#include "parallel/workers.h"

struct matrix {
    struct pool pool;
    struct rows rows;
    double *norms;          /* squared, of each row */
    int32_t *features;      /* the caller's feature behind each column; NULL: the same number */
    double *centre;         /* subtracted from each column, which the intercept absorbs; or NULL */
    struct rows float32;    /* see matrix_fast_rows; empty until then */
    bool is_distributed[2]; /* over the nodes: `rows`, and `float32` */
};

/* Those that leave the problem as it is. */
struct rewrites {
    bool centre, renumber;
};

sumopt_code matrix_init(struct matrix *matrix, struct workers *workers, const sumopt_data *data,
                        struct rewrites allowed, sumopt_error *error);
/* A copy of some columns: map[column] is the new column, in the same order, or -1. */
bool matrix_select(struct matrix *matrix, struct workers *workers, const struct rows *from,
                   const int32_t *map, int64_t columns);

/* transpose.c: makes each column a row, of doubles. False if memory is short. */
bool matrix_transpose(struct workers *workers, const struct rows *from, struct rows *columns,
                      struct pool *pool);

/* The rows that are fastest to read. If `may_round`, these can be a single-precision copy;
 * certificates always read matrix->rows. Solves that run side by side get only the copies that
 * were made before. NULL if memory is short. */
const struct rows *matrix_fast_rows(struct matrix *matrix, struct workers *workers, bool may_round);
