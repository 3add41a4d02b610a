/* The caller's description of its data, checked. */
#pragma once

#include "base/error.h"
#include "base/memory.h"
#include "base/rows.h"

/* Imports a caller's description and checks all that is quick to check. */
sumopt_code data_import(sumopt_data *data, const sumopt_data *given, sumopt_error *error);
/* A view of the data; 32-bit offsets are widened into `pool`. */
sumopt_code data_rows(const sumopt_data *data, struct pool *pool, struct rows *rows,
                      sumopt_error *error);
/* Names the first index or value in a row that is not allowed. */
sumopt_code data_check_row(const struct rows *rows, int64_t row, sumopt_error *error);
