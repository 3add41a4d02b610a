/* Under plain L2 the solution is a combination of the rows, so it depends on them only through
 * their products  A A' = L L'.  With far more columns than rows, solve on the rows of L instead.
 * Its weights u give  w = A' L'^-1 u,  with the same scores and norm, which is certified on A. */
#pragma once

#include "driver/solve.h"

struct row_space;

/* `p` has the goal's penalty. */
bool row_space_pays(const struct context *context, const struct problem *p);

/* For the solve of the whole problem, and its iterate. NULL if memory is short. */
struct row_space *row_space_create(const struct context *context, const struct problem *p,
                                   struct solve *whole, struct iterate *iterate);
void row_space_destroy(struct row_space *space);
/* Does what solve_run does, but starts from its own last solution and not from the iterate. */
bool row_space_run(struct row_space *space, const struct goal *goal, struct outcome *outcome);
