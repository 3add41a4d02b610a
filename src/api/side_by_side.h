/* Independent problems on one matrix, such as classes against the rest, or folds. */
#pragma once

#include "api/task.h"

/* `task` is the caller's, or a copy with one worker and its own targets and weights. */
typedef sumopt_code independent_job(struct task *task, int index, void *context,
                                    sumopt_error *error);

/* Runs `count` jobs, and returns the first one's error. Where that is faster, each is a serial
 * solve on one worker. Their results do not depend on timing, and the progress callback hears them
 * in order, on the calling thread. */
sumopt_code run_independent(struct task *task, int count, independent_job *job, void *context,
                            sumopt_error *error);
