/* A user's own loss. No solver calls it: they minimize its quadratic model, which is renewed after
 * each step. So the callback gets long blocks, on one thread, whatever the method and the mode.
 *
 * Functions that return bool return false if memory is short, or once the loss has shown a fault.
 */
#pragma once

#include "api/task.h"
#include "driver/path.h"

struct own_loss {
    struct task *task;
    sumopt_error fault;
    struct loss model;
    struct expansions expansions;

    /* Per row. */
    struct expansion *at;     /* the iterate */
    struct expansion *probes; /* other scores */
    struct tangent (*tangents)[2];
    double *numbers; /* the scores of a step, or the table of a proof */
    int32_t *list;   /* of rows to probe */

    double *block;  /* the callback's arrays */
    double *vector; /* the model before a step, or the mean of a proof */

    /* Weighted means at the iterate. */
    struct own_means {
        double loss;
        double value, score, slope, curvature; /* of their sizes */
    } means;
    double first_value, first_model; /* that size at the start, and the model's loss there */
};

/* The weight of a row in those means. */
static inline double row_share(const struct problem *p, int64_t row)
{
    return problem_weight(p, row) / (double)p->n;
}

/* The model's at the iterate, where the constant is half of its loss. */
static inline double model_objective(const struct own_loss *own, double penalty)
{
    return 2 * own->expansions.constant + penalty;
}

/* How far the tangent at `other` passes below the loss at `at`. Convexity keeps that at least 0. */
static inline double tangent_distance(const struct expansion *at, const struct expansion *other)
{
    return at->value - other->value - other->slope * (at->score - other->score);
}

static inline bool is_finite_expansion(const struct expansion *e)
{
    return isfinite(e->value) && isfinite(e->slope) && isfinite(e->curvature);
}

/* ---- own_loss.c: the callback, and its faults ---- */

/* Sets task->own, and makes the model the problem's loss, unless task->pool fails. */
void own_loss_open(struct task *task);
/* The error of a fault, if the task has such a loss and it has shown one. */
sumopt_code own_loss_fault(const struct task *task, sumopt_error *error);

/* Completes the probes of some rows from their scores. `rows` may be NULL, for the first `count`.
 */
void own_evaluate(struct own_loss *own, const int32_t *rows, int64_t count);
/* The mean loss of the active rows' probes. Unless it `may_overflow`, it must be finite. */
bool own_mean_loss(struct own_loss *own, bool may_overflow, double *loss);
/* Whether some rows' probes agree with the iterate as those of a convex loss do. */
bool own_check_tangents(struct own_loss *own, const int32_t *rows, int64_t count);
/* Whether no second derivative at the iterate is negative. */
bool own_check_curvatures(struct own_loss *own);
/* Probes a sample of the rows, near the iterate and far from it. */
bool own_check_derivatives(struct own_loss *own, bool may_stop);

/* ---- own_proof.c ---- */

/* Bounds the iterate's gap. `table` is a dual point of the last model, or NULL. The proof is tight
 * for a gap of about `expected`. */
bool own_prove(struct own_loss *own, const struct path *path, const double *table, double expected,
               struct proof *proof);

/* ---- own_steps.c ---- */

/* As path_solve, for a path on the task's problem, whatever its loss. */
bool task_solve(struct task *task, struct path *path, int point, struct outcome *outcome);
