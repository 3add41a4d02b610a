/* One problem on its way to the optimum. solver.c owns the loop and the stop; incremental.c and
 * tuning.c run an incremental method, strategy.c chooses methods, and working_set.c leaves out
 * idle features. */
#pragma once

#include "core/certificate.h"
#include "core/design.h"
#include "core/options.h"
#include "methods/outer.h"
#include "modes/engine.h"

/* What a library call has done so far, over all of its problems. */
struct ledger {
    double epochs;      /* on the current problem */
    double leap_epochs; /* of those, on landmarks ahead of it; no limit counts them */
    double epoch_seconds, check_seconds;
    int problem;
    sumopt_method first_method, method;
    sumopt_outer outer;
};

enum { HISTORY = 8 };

/* A prox with this step does no more than bring a point into the penalty's domain. */
#define NEGLIGIBLE_STEP 1e-100

struct solver {
    const struct problem *problem;
    struct design *design;
    struct crew *crew;
    const sumopt_options *options;
    struct ledger *ledger;
    double tol;
    bool is_subproblem; /* its certificates say nothing about the whole */

    struct pool pool;
    struct geometry geometry;
    struct judge judge;
    double origin_loss; /* the order of the loss before any training */
    double smoothness;  /* the loss's, or a stand-in */

    sumopt_method number;
    const struct method *method;
    double *w;
    double *mean;          /* of the table, or the gradient at w; scratch between checks */
    double *table;         /* per row */
    bool is_cold;          /* w and the table are as they began */
    bool table_is_current; /* engine.state[FIELD_MEAN] is its mean, plus the outer loop's pull */

    /* Incremental methods. */
    struct engine engine;
    struct outer outer;
    double *chances, *average;
    double averaged;       /* epochs */
    double step_factor;    /* lowered after trouble */
    double least_kappa;    /* raised after trouble */
    double row_smoothness; /* L, without the penalty */

    /* Full-gradient methods. They keep `row_terms` and `gradient` up to date with w. */
    void *workspace;
    struct pool workspace_pool;
    struct row_terms row_terms;
    const double *gradient;
    bool gradient_is_current; /* so that the method can go on under another penalty */

    struct working_set *working_set; /* NULL until one pays */

    struct {
        double *w, objective, gap, lower_bound;
        bool is_current; /* solver.w, and not yet copied */
    } best;

    /* The forecasts since the method began. */
    struct {
        double start_objective, first_epoch;
        int64_t checks;
        double gaps[HISTORY], epochs[HISTORY]; /* the lowest gap so far, at the latest checks */
        double lowest_gap, lowest_objective;
        int64_t lowest_check; /* when either last fell */
        int bad_checks, setbacks;
    } record;
};

static inline bool solver_is_at_origin(const struct solver *s)
{
    return s->is_cold && s->w[s->problem->width - 1] == 0;
}

/* L / (mu n): above 1, the penalty is too weak for the best rate of an incremental method. */
static inline double solver_stiffness(const struct solver *s)
{
    const struct problem *p = s->problem;
    return s->smoothness * s->geometry.plain_mean_norm / (p->l2 * (double)p->n + 1e-280);
}

/* Unless they answer a question, those that return bool say whether memory sufficed. */

/* Set the fields above `pool` first. The model starts at 0. */
bool solver_init(struct solver *s);
void solver_free(struct solver *s);
/* Call after writing to s->w. */
void solver_warm(struct solver *s);
/* The same after writing a table and its mean too, which a dual method then goes on from. */
void solver_adopt(struct solver *s);
/* In place of solver_run: takes s->w as the result if `proof` suffices, and says whether it did. */
bool solver_accept(struct solver *s, const struct standing *proof);
/* Solves, starting from the last solution if there is one; the penalty may have changed since.
 * Leaves the result in s->w and s->best. */
bool solver_run(struct solver *s, sumopt_status *status);

/* In place of solver_run, after a halt: the last solution, which had the penalty `last`, stands for
 * this one, with the trivial bound. That takes no pass over the data. */
sumopt_status solver_pass_over(struct solver *s, sumopt_penalty last);

double solver_epochs_allowed(const struct solver *s);
/* The rows that a method should read; NULL if memory is short. One that can turn to the exact rows
 * by itself may get rounded ones whatever the tolerance. */
const struct rows *solver_quick_rows(struct solver *s, bool can_finish_exactly);

/* ---- For working_set.c ---- */

/* Certifies s->w against a table, or NULL; updates s->best and returns whether that is enough. */
bool solver_certify(struct solver *s, const double *table);
/* Whether a limit was reached or the caller said stop, and if so which. */
bool solver_must_stop(struct solver *s, sumopt_status *status);
bool solver_iterate(struct solver *s, sumopt_status *status);
bool working_set_pays(const struct solver *s);
bool working_set_solve(struct solver *s, sumopt_status *status);
void working_set_free(struct working_set *set);

/* ---- incremental.c ---- */

bool incremental_start(struct solver *s);
/* Runs one deal of the rows, or SVRG's inner loop. */
void incremental_advance(struct solver *s);
/* Brings s->w and s->mean up to date, and estimates the rest. */
struct row_terms incremental_observe(struct solver *s);

/* ---- tuning.c ---- */

bool tuning_start(struct solver *s);
/* Prepares the next epoch: outer loop, step size, sampling. */
bool tuning_steer(struct solver *s, const struct standing *now);
/* Of SVRG, in epochs. */
double tuning_inner_length(const struct solver *s);
/* The order of phi'' for a loss that states none. */
double guess_smoothness(struct solver *s, double start_loss);

/* ---- strategy.c ---- */

bool strategy_first(struct solver *s, sumopt_method *method);
/* The method that should go on: the running one, unless another would finish sooner. */
sumopt_method strategy_next(const struct solver *s, const struct standing *now, bool is_stuck);
