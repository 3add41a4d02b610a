/* What a user should know about the end of a run, beyond its status. */
#pragma once

#include "driver/incumbent.h"

/* Whether features without a penalty separate classes, or targets of 0 under a log link, so that no
 * weights are optimal. */
bool is_separable(const struct incumbent *best);
/* Whether no model fits every row within the tolerance. Without a proof, a stall has to show it. */
bool is_inconsistent(const struct incumbent *best, sumopt_status status);
/* 1 + the column whose part of the scores is so large that its rounding alone rivals the tolerance;
 * 0 if there is none. */
int64_t find_stall_column(const struct incumbent *best, const double *w);
