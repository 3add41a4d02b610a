/* --method auto: an incremental method, unless another solver is expected to finish sooner. Each
 * solver gets its turn before a run ends `stalled`. */
#pragma once

#include "driver/progress.h"

typedef uint32_t method_set; /* a bit for each */

static inline bool has_method(method_set set, sumopt_method method)
{
    return set >> method & 1;
}

/* The methods that have run, and those of them that could not go on. */
struct turns {
    method_set tried, stuck;
};

/* A solver that is not incremental, and its cost. */
struct alternative {
    sumopt_method method;
    double epochs; /* HUGE_VAL if none takes the problem */
};

struct alternative cheapest_alternative(const struct problem *p, int workers, method_set tried);

/* The method to start with. `last` ended the previous solve of this path, or is `auto`. */
sumopt_method auto_first(const struct context *context, const struct problem *p,
                         sumopt_method last);
/* The method that should go on: `running`, unless another would finish sooner. */
sumopt_method auto_next(const struct context *context, const struct problem *p,
                        sumopt_method running, struct turns turns, const struct progress *progress,
                        double target_gap, bool is_stuck);
