/* Under L1 most weights stay at zero. So solve on a copy of the columns that are in use or that
 * most violate optimality, certify over all of them, and widen the set until that proof holds. The
 * copy and its solve serve for as long as no other column is violated, along a path too. */
#pragma once

#include "driver/solve.h"

struct working_set;

/* `p` has the goal's penalty. */
bool working_set_pays(const struct context *context, const struct problem *p);

/* For the solve of the whole problem, and its iterate. NULL if memory is short. */
struct working_set *working_set_create(const struct context *context, const struct problem *p,
                                       struct solve *whole, struct iterate *iterate);
void working_set_destroy(struct working_set *set);
/* Does what solve_run does. */
bool working_set_run(struct working_set *set, const struct goal *goal, struct outcome *outcome);
