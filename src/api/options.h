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

/* Of every weight. */
static inline double options_lower_bound(const sumopt_options *options)
{
    return options->nonnegative ? 0 : -HUGE_VAL;
}

/* Those that every weight has. */
static inline struct interval options_common_bounds(const sumopt_options *options)
{
    return (struct interval){dmax(options_lower_bound(options), options->lower), options->upper};
}

/* Beyond `nonnegative`. */
static inline bool options_have_bounds(const sumopt_options *options)
{
    return options->lower > -HUGE_VAL || options->upper < HUGE_VAL || options->lower_bounds ||
           options->upper_bounds;
}

static inline bool bounds_are_sound(struct interval bounds)
{
    return bounds.low <= bounds.high && bounds.low < HUGE_VAL && bounds.high > -HUGE_VAL;
}

/* What the values of a choice are called: "loss", "outer loop". */
const char *choice_title(sumopt_choice choice);
