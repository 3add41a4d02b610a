/* The one interface of all solvers. A solver improves an iterate, step by step, and estimates its
 * gap. It never stops a run and never proves anything: that is the driver's business. */
#pragma once

#include "certificate/estimate.h"
#include "solvers/context.h"

/* What an iterate holds. Whoever writes to its arrays sets this. */
enum holds {
    HOLDS_NOTHING,        /* w is 0 but for the intercept, and so is the table */
    HOLDS_MODEL,          /* w */
    HOLDS_MODEL_AND_DUAL, /* w, a table and its mean, from the caller */
    HOLDS_OWN_TABLE,      /* the last solver can go on from its table, whatever w is */
    HOLDS_OWN_GRADIENT,   /* the last solver can go on from its gradient at this w */
};

/* All that passes between solvers, path points and working sets. */
struct iterate {
    double *w;
    double *table; /* per row and output; NULL until a solver needs one */
    double *mean;  /* of the table, or the gradient at w; estimates and proofs overwrite it */
    enum holds holds;
    bool is_predicted; /* the last solver extrapolates along a path by itself */
};

static inline bool iterate_is_zero(const struct iterate *iterate, const struct problem *p)
{
    return iterate->holds == HOLDS_NOTHING && iterate->w[p->width - 1] == 0;
}

/* What the driver and the check of the options must know about a method. */
struct traits {
    bool is_incremental;
    bool has_table; /* it keeps iterate->table, a dual point for the certificate */
    /* It only ever climbs the dual objective, however wild w looks, and goes on from
     * HOLDS_MODEL_AND_DUAL. */
    bool is_dual_ascent;
    bool has_step;           /* options->step applies */
    bool has_noise_floor;    /* it nears the optimum only as its step decays */
    bool has_costly_steps;   /* each takes many passes, so a proof adds little */
    bool has_exact_estimate; /* from the gradient on all rows, where the loss is smooth */
    bool can_retry;          /* once it is stuck, with slower and surer steps */
    bool needs_exact_fit;    /* it converges only if the optimum is 0 */
    bool takes_nonsmooth, takes_user_sum;
    bool takes_bounds, takes_groups;
    bool needs_squared_loss, needs_ridge;
};

/* One start of a solver. */
struct attempt {
    sumopt_method method;
    double tol;
    int step_halvings; /* after so many failures of the same method */
    bool is_retry;
};

/* What the driver makes of a solver's progress: see driver/progress.h. A solver hears only the
 * first three. */
enum verdict {
    FINE,
    SLOW,     /* slower than on a well-conditioned problem: be bolder */
    UNSTABLE, /* the gap has risen, or is overdue to fall: be safer */
    STUCK,
    DIVERGING
};

/* Functions that return a pointer or a bool return NULL or false if memory is short, unless they
 * say otherwise. */
struct solver {
    struct traits (*traits)(sumopt_method method);
    /* The time to a solution, in epochs of SDCA on as many workers (see cost.h). HUGE_VAL keeps
     * `auto` from it. */
    double (*cost)(const struct problem *p, int workers);

    /* Returns its private state, which lives in `pool`. Only the penalty's strengths change between
     * starts. */
    void *(*create)(const struct context *context, const struct problem *p, struct iterate *iterate,
                    struct pool *pool);
    /* Takes up the iterate, and says in iterate->holds what it will leave there. */
    bool (*start)(void *self, const struct attempt *attempt);
    /* An epoch, or an iteration. False if it can go no further. */
    bool (*step)(void *self);
    /* Follows each step, and leaves iterate->w up to date. */
    struct estimate (*estimate)(void *self);
    /* Optional: an average of the iterates that may be better than the last, or NULL. */
    const double *(*average)(const void *self);
    /* Optional: prepares the next step. */
    bool (*adapt)(void *self, const struct estimate *now, enum verdict verdict);
};

extern const struct solver solver_incremental, solver_gradient, solver_newton, solver_interior,
    solver_gram, solver_kernel;

/* The registry, by sumopt_method. Both are NULL for an unknown number; `auto` has only a name. */
const char *method_name(int number);
const struct solver *solver_find(sumopt_method method);

static inline bool needs_barrier(const struct problem *p)
{
    return p->loss->pieces || penalty_is_nonsmooth(&p->penalty);
}

/* Without a barrier, the interior-point method is Newton's. */
static inline const struct solver *solver_for(sumopt_method method, const struct problem *p)
{
    const bool is_newton = method == SUMOPT_METHOD_INTERIOR_POINT && !needs_barrier(p);
    return solver_find(is_newton ? SUMOPT_METHOD_NEWTON : method);
}

enum { MAX_METHODS = 32 }; /* bounds those numbers */

static inline struct traits method_traits(sumopt_method method)
{
    return solver_find(method)->traits(method);
}
