#pragma once

#include "cli/cli.h"

/* The score as an SQLite expression; with several weight vectors, a named one for each. */
sumopt_code export_sql(const sumopt_model *model, FILE *to, sumopt_error *error);
