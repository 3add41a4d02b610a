/* A training call: the caller's data and options turned into problems, and their solutions into
 * models. One task serves every class, fold and path point, from one copy of the data. */
#pragma once

#include "model/model.h"
#include "problem/problem.h"

struct task {
    sumopt_data data;
    sumopt_options options;
    struct stop stop;
    struct workers workers;
    struct matrix matrix;
    struct pool pool;
    double last_checkpoint; /* in seconds_now() */
    double work;            /* of one pass, in values */

    int classes;
    double *labels; /* of the classes, increasing */
    /* Multi-label data: row k lists the rows that have label k. */
    const struct rows *positives;

    int target_count;           /* of a regression; set it before task_open if it is not 1 */
    int target;                 /* the one that task_fit fits */
    const double *real_targets; /* all of them, end to end */
    double *target_shifts;      /* each is taken off its labels, and added to the intercept */

    bool takes_own_loss;  /* set it before task_open */
    struct own_loss *own; /* NULL under a built-in loss */

    /* Completed by task_weigh and task_select_problem. */
    struct problem problem;
    double total_weight; /* S */
    double *targets, *weights, *l1_factors, *l2_factors;
    int32_t *active;
    double *means, *variances; /* of the columns, under scaling; else NULL */
};

/* ---- task.c ---- */

/* Start from a zeroed task, and close it even if this fails. */
sumopt_code task_open(struct task *task, const sumopt_data *data, const sumopt_options *options,
                      sumopt_error *error);
void task_close(struct task *task);
/* With another number of workers. False if memory is short. */
bool task_reopen_workers(struct task *task, int wanted);
/* Within a job: a task for some of the workers, on the same matrix. Close it even if this fails. */
bool task_open_copy(struct task *copy, const struct task *task, int first, int count);

/* ---- labels.c ---- */

/* What is wrong with a row's weight, offset or labels; or NULL. */
const char *fault_of_row(const sumopt_data *data, const struct loss *loss, int targets,
                         int64_t row);
/* Checks the labels and the weights, and lists the classes. */
sumopt_code task_find_classes(struct task *task, sumopt_error *error);
/* Makes room for the targets, and applies the offsets. */
void task_prepare_targets(struct task *task);
/* -1 for a row of weight 0 whose label no other row has. */
int task_class_of(const struct task *task, int64_t row);
/* The problems that make up one model: one, or one for each class against the rest. */
int task_problems(const struct task *task);
void task_select_problem(struct task *task, int which);
/* Whether the selected label is on every active row or on none, as happens in a fold, so that the
 * intercept alone can take the objective to 0. */
bool task_is_constant(const struct task *task);
/* Whether its models keep only the nonzero weights. */
bool task_is_sparse(const struct task *task);

static inline double given_weight(const struct task *task, int64_t row)
{
    return task->data.weights ? task->data.weights[row] : 1;
}

static inline double target_shift(const struct task *task)
{
    return task->target_shifts ? task->target_shifts[task->target] : 0;
}

/* ---- structure.c ---- */

sumopt_code task_check_bounds(const struct task *task, bool *exclude_zero, sumopt_error *error);
/* Gives the problem's penalty its bounds and groups. */
void task_structure_penalty(struct task *task);

/* ---- weights.c ---- */

/* Weighs the rows, and then the columns. `counts` says how often a fold trains on each, or is NULL.
 */
sumopt_code task_weigh(struct task *task, const int32_t *counts, sumopt_error *error);

/* ---- columns.c ---- */

sumopt_code task_find_penalty_factors(struct task *task, sumopt_error *error);
/* Over the weighed rows, and about 0 if there is no intercept. A column that is constant but for
 * rounding has a variance of exactly 0. False if memory is short. */
bool task_find_moments(struct task *task, double *means, double *variances);
bool task_scales_column(const struct task *task, int64_t column);
/* Whether scaling found the column constant, so that a model leaves its part to the intercept. */
bool task_drops_column(const struct task *task, int64_t column);

/* ---- default_penalty.c ---- */

/* The options' penalty, for the selected target and all the weighed rows. */
sumopt_penalty task_penalty(const struct task *task);
/* The factor on the default l2: about the curvature of the loss across the targets' spread, for a
 * loss of the residual that grows only linearly; else 1. */
double task_l2_unit(const struct task *task);

/* ---- fit.c ---- */

/* Solves for each penalty in turn. `first_problem` numbers the progress reports. The reports' times
 * add up to that of the call. */
sumopt_code task_fit(struct task *task, int count, const sumopt_penalty *penalties,
                     sumopt_model **models, sumopt_report *reports, int first_problem,
                     sumopt_error *error);
