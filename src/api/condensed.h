/* Least squares sees its rows only through their means and covariances. So a fold of tall data can
 * train on a few made-up rows that have the same ones, and one pass serves all folds. */
#pragma once

#include "api/folds.h"

struct condensed {
    int64_t rows;
    double *values, *targets; /* in the units of the task's problem; the targets are end to end */
};

/* Sets *each to an array in the task's pool, or to NULL where that does not apply or pay. */
sumopt_code condense_folds(struct task *task, const struct folds *folds, struct condensed **each,
                           sumopt_error *error);
/* task_fit on these rows, in place of those that the task has weighed. */
sumopt_code condensed_fit(struct task *task, const struct condensed *rows, int count,
                          const sumopt_penalty *penalties, sumopt_model **models,
                          sumopt_report *reports, int first_problem, sumopt_error *error);
