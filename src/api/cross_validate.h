/* Training on some rows, and scoring on the others. */
#pragma once

#include "api/condensed.h"

struct validation {
    const sumopt_search *search;
    struct folds folds;
    struct condensed *condensed; /* one for each fold, or NULL */
};

/* One penalty on one fold. */
struct trial {
    sumopt_metrics metrics; /* NaN if a stop cut the fold short */
    sumopt_report report;
};

/* The task's pool owns the arrays. */
sumopt_code validation_open(struct validation *v, struct task *task, const sumopt_search *search,
                            sumopt_error *error);
/* Runs the search's paths on each fold. trials[p * folds + f] is penalty p on fold f. */
sumopt_code validation_try(const struct validation *v, struct task *task, int count,
                           const sumopt_penalty *penalties, struct trial *trials,
                           sumopt_error *error);
/* Fills the search's reports and metrics, where it has room for them. */
void trials_export(const struct trial *trials, int64_t count, const sumopt_search *search);
/* The worst of their statuses, or the reason for a stop. */
sumopt_status trials_status(struct task *task, const struct trial *trials, int64_t count);
