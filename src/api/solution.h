/* Between a solver's weights, which are for the rewritten matrix, and a model's. */
#pragma once

#include "api/task.h"

/* With all weights zero. NULL if memory is short. */
sumopt_model *new_model(const struct task *task);
/* `which` is the first of the model's vectors that w holds. A sparse model gets its weights later.
 */
void store_solution(struct task *task, const double *w, int which, sumopt_model *model);
void load_solution(const struct task *task, const sumopt_model *model, int which, double *w);
sumopt_code check_warm_start(const struct task *task, sumopt_error *error);
