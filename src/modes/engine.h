/* Runs epochs of one incremental method in one mode.
 *
 * Both parallel modes follow one rule. A worker copies the coordinates that it needs, sweeps as if
 * `gain` workers were doing just what it does, and publishes 1/gain of the change. So running
 * averages add up and iterates are averaged, for each coordinate among the workers that touch it.
 */
#pragma once

#include "modes/deal.h"

/* The inner problem adds (kappa_j / 2) (w_j - centre_j)^2 to the objective. The engine knows only
 * kappa_j: the caller keeps -kappa_j centre_j added to the state's `mean`. */
struct tuning {
    double step, kappa;
    double anchor; /* dual methods: kappa_j of the intercept, which has no curvature of its own */
    const double *scales; /* per column: divides the step and multiplies kappa; NULL: 1 */
    double bias_scale;
    const double *frequencies; /* per column: the share of visits that touch it; NULL: 1 */
    double correlation;        /* textbook mini-batch: in (0, 1], how alike the rows are */
    double decay, slow_decay;  /* see struct view */
};

struct engine {
    const struct problem *problem;
    const struct rows *rows; /* those of the problem, or a copy that is quicker to read */
    struct crew *crew;
    const struct method *method;
    sumopt_method number;
    sumopt_mode mode;
    bool is_textbook;
    double window_rows; /* between one worker's merges; in a textbook mini-batch, of all workers */
    struct tuning tuning;

    double *state[FIELD_COUNT];
    float *curvatures; /* per row, if the method searches for them */
    struct deal deal;

    /* Derived by engine_retune. */
    struct constants *constants; /* per column; NULL under plain L2 in a dual method */
    struct view view;            /* all but the arrays */
    uint64_t version;
    struct view batch_view; /* textbook mini-batch: the shared state */
    double *batch_sum;

    int64_t visits; /* in this epoch */
};

static inline double engine_scale(const struct engine *e, int64_t column)
{
    if (is_intercept(e->problem, column))
        return e->tuning.bias_scale;
    return e->tuning.scales ? e->tuning.scales[column] : 1;
}

static inline double engine_kappa(const struct engine *e, int64_t column)
{
    const struct problem *p = e->problem;
    if (e->method->is_dual && is_intercept(p, column))
        return e->tuning.anchor;
    const bool needs_anchor = e->method->is_dual && p->l2_factors && p->l2_factors[column] == 0;
    return engine_scale(e, column) * greater(e->tuning.kappa, needs_anchor ? e->tuning.anchor : 0);
}

/* The strong convexity of the inner problem along one coordinate. */
static inline double engine_convexity(const struct engine *e, int64_t column)
{
    return problem_l2(e->problem, column) + engine_kappa(e, column);
}

static inline bool engine_uses_records(const struct engine *e)
{
    return !e->method->is_dual && !is_dense(e->rows->layout);
}

/* Whether a worker steps on its own for a while, unaware of the others. */
static inline bool engine_takes_local_steps(const struct engine *e)
{
    return e->crew->size > 1 && !e->is_textbook &&
           !(e->mode == SUMOPT_MODE_LOCKFREE && e->window_rows == 1);
}

/* The factor on a dual method's own changes that makes simultaneous steps safe. */
double engine_damping(const struct engine *e);
/* Of mode minibatch, in this epoch. */
int64_t engine_rounds(const struct engine *e);
/* The rows per window at which merging is a small part of the work. */
double engine_natural_window(const struct engine *e);
/* Call after any change to `tuning` or `window_rows`. */
bool engine_retune(struct engine *e, struct pool *pool);
/* Visits about portion * n rows, or fewer under a pace. */
void engine_epoch(struct engine *e, double portion);

/* The modes. Each is one worker's part in an epoch. */
team_job serial_epoch, lockfree_epoch, minibatch_epoch, textbook_epoch, reference_epoch;

/* Makes full passes plain too. */
void reference_replace_kernels(struct kernels *kernels);
bool reference_knows(sumopt_method method);
