/* A sigma for each column. Columns fall in levels of like mean square, so that a new damping costs
 * nothing per column, and a round looks up one byte for each. */
#pragma once

#include "base/common.h"

enum { LEVELS = 64, INTERCEPT_LEVEL = LEVELS };

struct sigmas {
    const uint8_t *levels; /* per column; NULL: the table does not apply */
    double of_level[LEVELS + 1];
};

static inline double sigma_of(const struct sigmas *sigmas, int64_t column)
{
    return sigmas->of_level[sigmas->levels[column]];
}
