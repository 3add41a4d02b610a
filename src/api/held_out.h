/* The metrics of a path's models on the rows that a fold tests. */
#pragma once

#include "api/task.h"

struct held_out {
    const struct rows *rows; /* the caller's */
    const int32_t *counts;   /* how often each is tested */
    bool has_auc;
};

/* For the task's selected target. False if memory is short. A stop leaves the metrics incomplete.
 */
bool held_out_measure(struct task *task, const struct held_out *held_out, int count,
                      sumopt_model *const *models, sumopt_metrics *metrics);
