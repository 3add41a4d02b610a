/* What a method is, and what it sees.
 *
 * An incremental method is a sweep: it takes some rows, a private view of the state and those rows'
 * table entries. Which rows, and how the view reaches other workers, is the business of the modes.
 *
 * Notation: g_i is row i's entry in the gradient table, mean = (1/n) sum_i g_i a_i is its running
 * average, h is the penalty and gamma the step. Outer loops act through `mean` and the constants,
 * unseen by the methods. */
#pragma once

#include "kernels/kernels.h"
#include "losses/loss.h"

enum field { FIELD_W, FIELD_MEAN, FIELD_AUX, FIELD_COUNT };

enum { USES_W = 1 << FIELD_W, USES_MEAN = 1 << FIELD_MEAN, USES_AUX = 1 << FIELD_AUX };

/* One coordinate's constants. On sparse data a step touches a coordinate only once in D steps, so
 * the dense parts of the step count D times. Dual methods use step = spread = 1. */
struct constants {
    double step;      /* gamma, in this column's scale */
    double spread;    /* gamma D */
    double threshold; /* gamma D l1 */
    double shrink;    /* 1 / (1 + gamma D l2); dual methods: 1 / l2 */
    double gain;      /* the workers that change this coordinate in one round */
};

/* For a primal method on sparse rows, a coordinate's state and constants are interleaved in one
 * cache line. */
enum { RECORD_SHIFT = 3 };

struct view {
    /* Coordinate j of output k is at (k * width + j) << shift in each array. */
    struct shape shape;
    int shift;
    int lead; /* see prefetch_lead */
    double *w, *mean, *aux;
    double *step, *spread, *threshold, *shrink, *gain;
    double floor;
    bool has_common_constants; /* those of coordinate 0 hold for all but the intercept */

    /* Plain L2 under a dual method needs no arrays of constants: `shrink` is NULL. */
    double common_shrink, bias_shrink, common_gain;
    double damping; /* dual methods: the factor on q, over n */
    double per_row; /* 1/n; for a dual method, times common_gain */

    bool is_alone;         /* no other worker steps at the same time */
    double clock, elapsed; /* steps in this view, and before it */
    double decay, slow_decay,
        rate; /* the step is times rate = 1 / ((1 + decay t) sqrt(1 + slow_decay t)) */

    /* A step adds `tick` to the clock, and that is normally 1. See sag_tmpl.c for the exception. */
    bool has_geometric_clock;
    double tick, per_tick, tick_growth, tick_shrink;

    struct term *term;
    double *z, *g, *change; /* scratch, one per output */
};

struct visit {
    struct row row;
    double *table;    /* g_i */
    float *curvature; /* the line search's estimate for this row; NULL: no search */
    double target, weight, norm;
    double boost; /* undoes the bias of non-uniform sampling */
};

/* Rows after the last visit that a sweep may prefetch. */
enum { LOOKAHEAD = 6 };

/* What a step size may depend on. */
struct conditioning {
    double n, batch;
    double row_smoothness;   /* L */
    double batch_smoothness; /* of the mean of a batch */
    double convexity;        /* mu */
};

struct solver;

struct method {
    /* Incremental methods. */
    unsigned reads, writes; /* USES_* */
    bool has_table;
    bool is_dual;     /* w is a function of `mean` */
    bool is_proximal; /* takes loss->solve, not loss->gradient, so the loss may have kinks */
    bool needs_smooth_penalty;
    bool needs_replacement; /* fails on permutations */
    bool searches_step;
    bool takes_snapshots; /* `aux` is a snapshot, and `mean` the gradient there */
    bool defers;          /* sparse coordinates catch up late; `aux` says how far they got */
    bool decays;
    double (*step_size)(const struct conditioning *c);
    /* With `changes`, it leaves the view as it is and gives each row's weighted change of gradient:
     * the first half of a textbook mini-batch. */
    void (*sweep)(struct view *view, const struct visit *visits, int count, double *changes);
    void (*settle)(const struct view *view); /* optional: completes deferred work */
    /* The second half: one step along the sum of those changes, for a range of all coordinates. */
    void (*apply)(struct view *view, const double *sum, double batch, struct range range);

    /* Full-gradient methods. */
    bool resumes; /* `start` keeps the workspace if solver->gradient_is_current */
    bool (*start)(struct solver *solver);
    bool (*iterate)(struct solver *solver); /* false: it can go no further */
};

DECLARE_PER_ISA(const struct method, method_sag);
DECLARE_PER_ISA(const struct method, method_saga);
DECLARE_PER_ISA(const struct method, method_svrg);
DECLARE_PER_ISA(const struct method, method_sdca);
DECLARE_PER_ISA(const struct method, method_point_saga);
DECLARE_PER_ISA(const struct method, method_prox2_saga);
DECLARE_PER_ISA(const struct method, method_sgd);
extern const struct method method_gd, method_agd, method_newton;

/* Both are NULL for an unknown number. */
const char *method_name(int number);
const struct method *method_find(sumopt_method number, sumopt_isa isa);

double point_saga_step_size(const struct conditioning *c);

static inline double view_rate(const struct view *v)
{
    const double t = v->elapsed + v->clock;
    return 1 / ((1 + v->decay * t) * sqrt(1 + v->slow_decay * t));
}

/* The shrink factor of a step that is scaled by v->rate. */
static inline double slowed_shrink(const struct view *v, int64_t j)
{
    return v->shrink[j] / (v->shrink[j] + v->rate * (1 - v->shrink[j]));
}

/* Follows each step on a user's sum that has its own penalty. */
static inline void apply_own_penalty(const struct view *v)
{
    const sumopt_sum *sum = v->term->problem->sum;
    sum->penalty_prox(sum->context, v->rate * v->spread[0] * slowed_shrink(v, 0), v->w);
}
