/* Proofs of optimality. Only certify.c makes one.
 *
 * It checks that w is in the penalty's domain, that each table entry is in its conjugate's domain,
 * and that their mean is 0 under a free intercept or feature. If any of these fails, or the gap is
 * negative beyond rounding error, the proof is void: its gap is infinite. */
#pragma once

#include "certificate/gap.h"

/* objective - gap <= the optimum <= objective */
struct proof {
    double objective, gap;
    double rounding; /* what rounding may have done to either */
    bool separates;  /* free features separate some rows, so that the optimum is not attained */
};

/* A copy of some columns, among them all whose weight is not 0, and the model on those. */
struct restriction {
    const struct problem *problem;
    const double *w;
    const int32_t *columns;
};

struct candidate {
    const double *w;
    bool is_zero;                   /* w is, which saves its scores */
    struct restriction restriction; /* optional; it makes them cheaper */
    const double *table;            /* NULL: the gradients at w */
    double *mean;  /* out: that of the table, once its entries sum to 0; see screening.h */
    double enough; /* a relative gap that needs no dearer proof */
};

/* Trusts nothing that a solver has accumulated: it reads the rows, or under least squares their
 * products, and then adds the worst case of their rounding errors. The problem must have a proof.
 */
struct proof certify(struct workers *workers, const struct problem *p,
                     const struct candidate *candidate);

/* The proof of another model, from the rows and the lower bound of an earlier proof. */
struct proof certify_against(struct workers *workers, const struct problem *p, const double *w,
                             double lower_bound);

/* Knowing nothing else, 0 bounds a built-in loss from below, and nothing bounds a user's sum. */
static inline double trivial_lower_bound(const struct problem *p)
{
    if (p->parameters.expansions) /* a quadratic model is never below its constant */
        return (1 - sum_error(p)) * p->parameters.expansions->constant;
    return is_user_sum(p) ? -HUGE_VAL : 0;
}

/* The lower bound that a proof gives, for any other model of its problem. */
double proof_lower_bound(struct proof proof);
/* The better of `proof` and what a lower bound gives, if that does not contradict it. */
struct proof proof_tighten(struct proof proof, double lower_bound);
/* A void proof of an objective whose rounding is unknown. */
struct proof proof_void(double objective);
