/* The solver that runs the incremental methods. It finds their sampling, step size and outer loop
 * from the data and from their progress, so that the user has nothing to set.
 *
 * Functions that return bool return false if memory is short, unless they answer a question. */
#pragma once

#include "solvers/incremental/extrapolation.h"
#include "solvers/incremental/metric.h"
#include "solvers/solver.h"

/* In the step size, the intercept's 1 weighs this much of a typical squared row norm: enough to
 * move with the weights, and too little to shorten their step. */
#define INTERCEPT_WEIGHT 0.1

/* The epochs of a well-conditioned run. */
static const double BEST_EPOCHS = 7;
/* A row that has no curvature may get some again, so it counts as having this part of the most. */
static const double CURVATURE_FLOOR = 1e-3;
/* Constants that cost a pass over the model to renew follow only relative changes above this. */
static const double HYSTERESIS = 0.3;

struct incremental {
    const struct context *context;
    const struct problem *problem;
    struct iterate *iterate;
    struct pool *pool;

    const struct method *method;
    struct attempt attempt;
    bool needs_precision; /* it has stalled on quantized rows */
    bool is_cold;         /* it started from HOLDS_NOTHING */
    struct mode mode;
    struct outer outer;
    struct extrapolation extrapolation;
    struct metric metric;

    double *rates;             /* of importance sampling */
    double row_smoothness;     /* L, without the penalty: the largest of a row, over its rate */
    const double *frequencies; /* per column; NULL: as if every row had every column */
    double correlation;        /* synchronous mini-batch: see row_correlation; 0 until known */
    double step_factor;        /* on the method's own step size */

    /* Since the method started, or restarted its momentum: */
    double loops, lowest_gap, lowest_objective;
    int epochs_above; /* that objective, in a row */

    /* Under bounds or groups: a model and a number per column, for a prox. */
    double *trial, *curvatures;

    double *average; /* of the iterates, where that converges faster; or NULL */
    double averaged; /* epochs */
};

/* mu, in the columns' scales. */
static inline double convexity(const struct incremental *inc)
{
    return inc->problem->penalty.l2 / inc->problem->statistics->largest_scale;
}

/* Whether the outer loop has momentum, once it has a kappa. */
static inline bool is_accelerated(const struct incremental *inc)
{
    const sumopt_outer kind = inc->outer.kind;
    return kind != SUMOPT_OUTER_NONE && kind != SUMOPT_OUTER_APPA && kind != SUMOPT_OUTER_DUAL_APPA;
}

/* MISO's delta follows this multiple of q, and its step is right only to within that factor. */
static inline double q_factor(const struct incremental *inc)
{
    return inc->method->is_proximal ? 1 : 2;
}

/* Sets the mode, and its rounds as the options or their overhead say. */
void set_shards(struct incremental *inc, int count);

/* ---- state.c ---- */

/* Makes the table and the method's vectors fit the iterate. */
void state_fill(struct incremental *inc);
/* Drops the method's momentum. */
void state_restart(struct incremental *inc);
void state_end_loop(struct incremental *inc);
/* Puts the full gradient in iterate->mean, takes any snapshot, and returns the loss. */
double state_take_gradient(struct incremental *inc);

/* ---- precision.c ---- */

/* Sets mode.rows. If they change, it keeps what it can of the iterate. */
bool precision_start(struct incremental *inc);
/* Gives up quantized rows if the scales or the outer loop rule them out. No step may have been
 * taken. */
bool precision_confirm(struct incremental *inc);

/* ---- model.c ---- */

/* Puts w in the penalty's domain, with exact zeros. */
void model_project(struct incremental *inc);
/* Takes the outer loop's term off the mean, and under a dual method sets w = grad h*(-mean). */
void model_read_state(struct incremental *inc);
void model_add_to_average(struct incremental *inc);

/* ---- sampling.c ---- */

/* Chooses the sampling, and sets row_smoothness and the frequencies where the method needs them. */
bool sampling_start(struct incremental *inc, bool is_ill_conditioned);
/* Follows the line search's curvatures. Sets *changed if the step size should follow too. */
bool sampling_update(struct incremental *inc, bool *changed);

/* ---- step_size.c ---- */

struct conditioning find_conditioning(const struct incremental *inc);
/* Sets the step size, or under a dual method the intercept's kappa, and returns its schedule. */
struct schedule update_step(struct incremental *inc);
/* Sets the step size and the method's constants. Call after any change of kappa, L or the rounds.
 */
bool update_constants(struct incremental *inc);

/* ---- kappa.c ---- */

sumopt_outer resolved_outer(const struct incremental *inc);
/* Whether an outer loop will have a positive kappa, going by the loss's largest curvature. */
bool may_accelerate(const struct incremental *inc);
/* Whether one would help, whatever the options say. */
bool is_ill_conditioned(const struct incremental *inc);
/* If it `accelerates`, a warm start is worth a look at the curvature there. */
double first_kappa(const struct incremental *inc, bool accelerates);
double next_kappa(struct incremental *inc, const struct estimate *now, enum verdict verdict);
/* The inner problem's part of the error, from 0 to 1. */
double inner_fraction(const struct incremental *inc, const struct estimate *now);
