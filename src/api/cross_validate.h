/* Training on some rows, and scoring on the others. */
#pragma once

#include "api/task.h"

struct folds {
    int count;
    const uint8_t *uses;  /* the caller's, as in sumopt_search; or NULL */
    int32_t *fold_of_row; /* without those: the fold that tests each row */
    double *weights;      /* of the folds in a mean */
    struct rows rows;     /* as the caller gave them, which is what the models apply to */
};

/* One penalty on one fold. */
struct trial {
    sumopt_metrics metrics; /* NaN if a stop cut the fold short */
    sumopt_status status;
    double objective;
};

/* The task's pool owns the arrays. Without `uses`, it draws stratified folds. */
sumopt_code folds_open(struct folds *folds, struct task *task, int count, const uint8_t *uses,
                       sumopt_error *error);
/* Runs a path on each fold. trials[p * folds->count + f] is penalty p on fold f. */
sumopt_code folds_try(const struct folds *folds, struct task *task, int count,
                      const sumopt_penalty *penalties, struct trial *trials, sumopt_error *error);
/* The worst of their statuses, or the reason for a stop. */
sumopt_status trials_status(struct task *task, const struct trial *trials, int64_t count);
