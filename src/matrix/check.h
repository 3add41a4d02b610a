/* The caller's description of its data, checked. */
#pragma once

#include "base/error.h"
#include "base/memory.h"
#include "base/rows.h"

struct workers;

/* Imports a caller's description and checks all that is quick to check. */
sumopt_code data_import(sumopt_data *data, const sumopt_data *given, sumopt_error *error);
/* A view of the data; 32-bit offsets are widened into `pool`. */
sumopt_code data_rows(const sumopt_data *data, struct pool *pool, struct rows *rows,
                      sumopt_error *error);
/* The same for a caller that compares a mapped file's rows with their checksums as it reads them.
 * `workers` may be NULL. */
sumopt_code data_rows_unverified(const sumopt_data *data, struct workers *workers,
                                 struct pool *pool, struct rows *rows, sumopt_error *error);
/* Names the first index or value in a row that is not allowed. */
sumopt_code data_check_row(const struct rows *rows, int64_t row, sumopt_error *error);

/* Refuses a key whose levels are out of range. */
sumopt_code key_check(const sumopt_key *key, int64_t rows, sumopt_error *error);

/* These check nothing, and need 64-bit offsets. */
struct rows data_view(const sumopt_data *data);
sumopt_data data_slice(const sumopt_data *data, struct range rows);

static inline int64_t data_offset(const sumopt_data *data, int64_t row)
{
    return data->offset_type == SUMOPT_INT32 ? ((const int32_t *)data->offsets)[row]
                                             : ((const int64_t *)data->offsets)[row];
}

/* The entries of data->labels that the rows use. */
static inline struct range data_label_range(const sumopt_data *data)
{
    const int64_t *offsets = data->label_offsets;
    return offsets ? (struct range){offsets[0], offsets[data->rows]}
                   : (struct range){0, data->rows};
}
