/* What the parts of the distributed solver share. solve.c takes steps of three kinds:
 *
 * - mix.c, for a smooth penalty: the best mix of the directions so far, some from local.c
 * - quasi_newton.c, for a nonsmooth penalty: proximal L-BFGS
 * - hessian.c, where those are slow and few weights move: proximal Newton
 *
 * Each rank keeps the scores of its rows, so that a search along known directions reads no data and
 * exchanges no vector. Functions that return bool say whether memory sufficed. */
#pragma once

#include "certificate/estimate.h"
#include "parallel/ranks.h"
#include "problem/envelope.h"

struct state {
    struct workers *workers;
    const struct problem *problem;
    struct pool *pool;
    struct envelope envelope;
    double damping; /* Levenberg-Marquardt, as a fraction of the loss's largest curvature */

    /* At w. The rows' arrays hold a number for each output, and 0 for a row of weight 0. */
    double *w, *scores;
    double *table, *curvatures; /* psi', and psi'' times the row's weight */
    struct row_terms rows;
    double objective, value; /* with phi, and with psi */
    double *gradient;        /* of the loss; only find_gradient renews it */

    /* A line search goes from w to `target`, where the scores are larger by `shifts`. */
    double *target, *shifts;
    double *trial, *trial_scores;

    struct mix *mix; /* private to their files; NULL until they run */
    struct local *local;
    struct secants *secants;
};

struct step {
    double promise; /* the decrease that the first-order model predicts for the full step */
    double length;  /* 0: nothing descends */
    bool is_exact;  /* it came from the Hessian of all rows */
};

bool step_by_mix(struct state *s, struct step *step);
bool step_by_quasi_newton(struct state *s, struct step *step);
/* Takes none if the Hessian is too large to factor, or amounts to more exchanges than `budget`. */
bool step_by_hessian(struct state *s, double budget, struct step *step);

/* ---- objective.c ---- */

bool state_init(struct state *s);
/* Computes all that is "at w" afresh. One exchange. */
void find_gradient(struct state *s);
/* The rank's own scores of any vector. */
void find_scores(struct state *s, const double *direction, double *scores);
/* Moves w towards the target, given the change that the first-order model predicts there. */
struct step search_line(struct state *s, double predicted);
/* The same where only the target is set, and the gradient is that at w. */
struct step step_to_target(struct state *s);
/* The curvature that the damping adds, for a direction whose scores have a mean square of 1. */
double damping_curvature(const struct state *s);

/* ---- local.c ---- */

/* Whether the ranks have enough rows for their own Hessians to resemble the whole. */
bool local_newton_pays(const struct state *s);
/* The mean of the ranks' Newton directions, each from its own Hessian. One exchange. */
bool find_local_newton(struct state *s, double *direction);
void local_release(struct local *local);

/* ---- quasi_newton.c ---- */

/* After a change of the envelope: the next gradient does not belong with the last. */
void secants_interrupt(struct secants *secants);
