#pragma once

#include "base/error.h"

/* Takes a caller's options, or NULL for the defaults, and refuses what can never work. `sum` is
 * the user's own sum, or NULL. */
sumopt_code options_import(sumopt_options *options, const sumopt_options *given,
                           const sumopt_sum *sum, sumopt_error *error);
/* The same check for one of a path's penalties. */
sumopt_code options_check_penalty(const sumopt_options *options, sumopt_penalty penalty,
                                  sumopt_error *error);

/* The penalty for data of the given total weight, before task_penalty applies the targets' unit. */
sumopt_penalty resolved_penalty(const sumopt_options *options, double total_weight);

/* The least interval that holds 0 and the bounds of every weight. */
static inline struct interval options_common_bounds(const sumopt_options *o)
{
    return (struct interval){dmin(o->lower, 0), dmax(o->upper, 0)};
}

/* Whether that interval does not say all, so that each column needs its own. */
static inline bool options_need_column_bounds(const sumopt_options *o)
{
    return o->lower_bounds || o->upper_bounds || o->lower > 0 || o->upper < 0;
}

static inline bool bounds_are_sound(struct interval bounds)
{
    return bounds.low <= bounds.high && bounds.low < HUGE_VAL && bounds.high > -HUGE_VAL;
}

/* What the values of a choice are called: "loss", "outer loop". */
const char *choice_title(sumopt_choice choice);
