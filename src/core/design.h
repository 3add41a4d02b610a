/* The caller's matrix, checked and made ready once for all classes, folds and path points. */
#pragma once

#include "base/error.h"
#include "modes/crew.h"

struct design {
    struct pool pool;
    struct rows rows;
    double *norms;
    int32_t *features;  /* the caller's feature behind each column; NULL: the same number */
    double *centre;     /* subtracted from each column, which the intercept makes up for; or NULL */
    struct rows narrow; /* see design_rows_to_sweep; empty until then */
};

/* Imports a caller's description and checks all that is quick to check. */
sumopt_code data_import(sumopt_data *data, const sumopt_data *given, sumopt_error *error);
/* A view of the data; 32-bit offsets are widened into `pool`. */
sumopt_code data_rows(const sumopt_data *data, struct pool *pool, struct rows *rows,
                      sumopt_error *error);
/* Names the first index or value in a row that is not allowed. */
sumopt_code data_check_row(const struct rows *rows, int64_t row, sumopt_error *error);

sumopt_code design_init(struct design *design, struct crew *crew, const sumopt_data *data,
                        bool may_centre, sumopt_error *error);
/* A copy of some columns: map[column] is the new column, in the same order, or -1. */
bool design_select(struct design *design, struct crew *crew, const struct rows *from,
                   const int32_t *map, int64_t columns);

/* The rows that are quickest to sweep. If `may_round`, these can be a single-precision copy;
 * certificates always read design->rows. NULL if memory is short. */
const struct rows *design_rows_to_sweep(struct design *design, struct crew *crew, bool may_round);

/* ---- The steps of design_init, in rewrite.c ---- */

/* Renumbers the columns if most of them never occur. */
bool design_drop_unused(struct design *design, struct crew *crew);
/* Centres columns whose mean dwarfs their spread, and says in design->centre whether it did. */
bool design_centre(struct design *design, struct crew *crew, const double *weights);
bool design_copy_columns(struct design *design, struct crew *crew, const struct rows *from,
                         const int32_t *map, int64_t columns);
