/* The best model of a solve so far, and whether it is good enough. */
#pragma once

#include "certificate/certify.h"
#include "certificate/estimate.h"

/* No relative tolerance can be met at an optimum of 0, as of an exact fit or of separable classes.
 * With free features, an objective below this fraction of the initial loss is measured against
 * that.
 */
static const double NEGLIGIBLE_OBJECTIVE = 1e-12;

struct incumbent {
    struct workers *workers;
    const struct problem *problem;
    double tol;
    double negligible; /* an objective that counts as 0 where features are free */

    double *w;
    const double *uncopied;  /* the model, if it was good enough and so needed no copy in `w` */
    struct proof proof;      /* of the model; void where the problem has none */
    double estimated_gap;    /* stands in for it there */
    double lower_bound;      /* the best of all proofs */
    double lowest_objective; /* of any model, kept or not */
    bool is_refuted;         /* a lower bound was wrong: a user's sum is not convex */
};

/* `converged` if the proof meets the tolerance, and else `otherwise`. A run has no other way to
 * that status. */
sumopt_status status_of_proof(struct proof proof, double tol, sumopt_status otherwise);

/* The same for a built-in loss whose optimum is 0, so that the objective is its own gap. */
sumopt_status status_near_zero(double objective, double initial_loss, double tol,
                               sumopt_status otherwise);

/* Forgets all that it knows about `w`. `initial_loss` is the size of the loss before any training.
 */
void incumbent_reset(struct incumbent *best, double tol, double initial_loss);
void incumbent_add_proof(struct incumbent *best, const double *w, struct proof proof);
void incumbent_add_unproved(struct incumbent *best, const double *w, struct estimate estimate);
/* An exact objective of a model that is not offered. No later bound may exceed it. */
void incumbent_note_objective(struct incumbent *best, double objective);
bool incumbent_would_suffice(const struct incumbent *best, double objective, double gap);

/* `converged` by a proof, or `unproved` by an estimate where the problem has no proof. */
sumopt_status incumbent_status(const struct incumbent *best, sumopt_status otherwise);
/* The gap that would be enough at an objective. */
double incumbent_target(const struct incumbent *best, double objective);

static inline bool incumbent_suffices(const struct incumbent *best)
{
    return is_solved(incumbent_status(best, SUMOPT_STATUS_STALLED));
}

/* Proved or estimated. */
static inline double incumbent_gap(const struct incumbent *best)
{
    return dmin(best->proof.gap, best->estimated_gap);
}
