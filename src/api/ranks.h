/* A task whose rows are one rank's part of the data. Without options.cluster, these do nothing. */
#pragma once

#include "api/task.h"
#include "parallel/ranks.h"

/* Checks that the ranks have one problem, and gives each the same features. A rank without rows
 * gets an empty one of weight 0, so that nothing else has to know of such ranks. */
sumopt_code ranks_match_data(struct task *task, sumopt_error *error);
/* Gives every rank as many workers as the one with the fewest, and the lowest instruction set. */
sumopt_code ranks_match_workers(struct task *task, sumopt_error *error);
/* Makes the task's classes those of all ranks. False if memory is short. */
bool ranks_unite_classes(struct task *task);

/* Every call that may be given a cluster ends in this. */
sumopt_code ranks_conclude(const sumopt_options *given, sumopt_code code, sumopt_error *error);
/* For one that cannot use it. */
sumopt_code ranks_refuse(const sumopt_options *given, const char *what, sumopt_error *error);
