/* Proximal Newton, for problems on which first-order steps crawl. newton.c takes the steps. Their
 * direction comes from direct.c if the Hessian is small enough to factor, and else from cg.c. */
#pragma once

#include "core/solver.h"

enum { MAX_DIRECT_SIZE = 2048 };

struct newton {
    struct solver *solver;
    struct problem problem; /* the solver's, with the rows that are quickest to read */
    double *gradient;       /* of the loss, at solver->w */
    double *direction;      /* the result */
    double *ridge;          /* per column: l2, plus the damping that keeps the Hessian definite */
    double *bends;          /* per row: phi'', for a loss with one output */
    bool keeps_hessian;
    void *workspace; /* of whichever finds the direction */
};

/* Both minimize, nearly, over the direction p:
 *   (gradient + l2 w).p + p'(H + ridge)p/2 + l1 |w + p|.
 * They return false if memory is short or the solve was halted. */
bool newton_direct(struct newton *n);
bool newton_cg(struct newton *n);

/* out = phi'' v at a row. */
static inline void newton_bend(const struct newton *n, int64_t row, const double *v, double *out)
{
    const struct problem *p = n->solver->problem;
    if (n->bends)
        *out = n->bends[row] * *v;
    else
        p->loss->hessian(&(struct term){p, NULL, p->targets[row]},
                         n->solver->table + row * p->outputs, v, out);
}

static inline bool has_kink_at_zero(const struct problem *p, int64_t column)
{
    return problem_l1(p, column) > 0 || problem_floor(p, column) == 0;
}

/* The cost of one direct direction, in cycles; infinite if the Hessian is too large. */
double newton_direct_cost(const struct problem *p);
bool newton_is_direct(const struct problem *p);

/* A dense quadratic with the problem's kinks, over some of its coordinates. */
struct quadratic {
    const struct problem *problem;
    struct crew *crew;
    int64_t size;
    const int64_t *coordinates;
    const double *hessian;         /* size by size, positive definite */
    double *x, *slope;             /* the point, and the smooth part's gradient there */
    double *factor, *move, *trial; /* scratch: size by size, size, size */
    int64_t *support;              /* scratch */
};

void quadratic_minimize(const struct quadratic *q);
