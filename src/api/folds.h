/* Which rows each fold of a cross-validation trains on, and which it tests. */
#pragma once

#include "api/task.h"

struct folds {
    int count;
    const uint8_t *uses; /* the caller's, as in sumopt_search; or NULL */
    const sumopt_split *splits;
    int32_t *fold_of_row; /* without those: the fold that tests each row, or -1 */
    bool looks_forward;   /* a fold trains only on the rows with a lower number there */
    double *weights;      /* of the folds in a mean */
    struct rows rows;     /* as the caller gave them, which is what the models apply to */
    bool is_partition; /* one fold tests each row of positive weight, and the others train on it */
};

/* The task's pool owns the arrays. Unless the search gives folds, it draws them. */
sumopt_code folds_open(struct folds *folds, struct task *task, const sumopt_search *search,
                       sumopt_error *error);
/* How often a fold trains on each row, or tests it. */
void folds_count(const struct folds *folds, int fold, sumopt_use use, int32_t *counts);
