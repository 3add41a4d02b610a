/* --lower, --upper and --groups */
#pragma once

#include "cli/cli.h"

/* Puts the bounds and the groups into settings->options. Their arrays belong to `pool`. */
sumopt_code load_structure(struct settings *settings, const sumopt_data *data, struct pool *pool,
                           sumopt_error *error);
