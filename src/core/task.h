/* A training call: the caller's data and options turned into problems, and their solutions into
 * models. One task serves every class, fold and path point, from one copy of the data. */
#pragma once

#include "core/model.h"
#include "core/solver.h"

struct task {
    sumopt_data data;
    sumopt_options options;
    struct crew crew;
    struct design design;
    struct pool pool;

    int classes;
    double *labels; /* of the classes, increasing */

    /* Set by task_weigh. */
    struct problem problem;
    double total_weight; /* S */
    double *targets, *weights, *l1_factors, *l2_factors;
    int32_t *active;
};

/* Start from a zeroed task, and close it even if this fails. */
sumopt_code task_open(struct task *task, const sumopt_data *data, const sumopt_options *options,
                      sumopt_error *error);
void task_close(struct task *task);

/* -1 for a row of weight 0 whose label no other row has. */
int task_class_of(const struct task *task, int64_t row);

/* Weighs the rows, leaving out those with folds[row] == held_out; `folds` may be NULL. */
sumopt_code task_weigh(struct task *task, const int32_t *folds, int held_out, sumopt_error *error);
/* The problems that make up one model: one, or one for each class against the rest. */
int task_parts(const struct task *task);
void task_select_part(struct task *task, int part);

/* Solves for each penalty in turn. `first_problem` numbers the progress reports. */
sumopt_code task_fit(struct task *task, int count, const sumopt_penalty *penalties,
                     sumopt_model **models, sumopt_report *reports, int first_problem,
                     sumopt_error *error);

/* Folds one more solve into a report that began zeroed. */
void report_add(sumopt_report *report, const struct solver *solver, sumopt_status status,
                double seconds);
