/* Proximal Newton, for problems on which first-order steps crawl. newton.c takes the steps. Their
 * direction comes from direct.c if the Hessian is small enough to factor, and else from cg.c. */
#pragma once

#include "core/solver.h"

enum { MAX_DIRECT_SIZE = 2048 };

struct newton {
    struct solver *solver;
    struct problem problem; /* for passes: the solver's, with the rows quickest to read */
    double *gradient;       /* of the loss, at solver->w */
    double *direction;      /* the result */
    double *ridge;          /* per column: l2, plus the damping that keeps the Hessian definite */
    double *bends;          /* per row: phi'', for a loss with one output */
    double sample_size;     /* the rows that go into a Hessian; n or more: all of them */
    bool keeps_hessian;
    void *workspace; /* of whichever finds the direction */
};

/* Both minimize, nearly, over the direction p:
 *   (gradient + l2 w).p + p'(H + ridge)p/2 + l1 |w + p|.
 * They return false if there is no direction, for want of memory or after a halt. */
bool newton_direct(struct newton *n);
bool newton_cg(struct newton *n);
/* Makes the Hessian of newton_direct fit the last step. False if it is too far off for that. */
bool newton_correct(struct newton *n, const double *last_w, const double *last_gradient);

static inline bool newton_is_sampled(const struct newton *n)
{
    return n->sample_size < (double)n->problem.n;
}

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

/* The cheapest way to a solution by newton_direct. Costs are in epochs of SDCA, and infinite if the
 * Hessian is too large. */
struct direct_plan {
    double sample_size;
    double step_epochs; /* of a direction from a new Hessian */
    double epochs;      /* of the whole solve */
};

struct direct_plan newton_plan(const struct problem *p);
bool newton_is_direct(const struct problem *p);

static inline double dense_dot(const struct crew *crew, const double *a, const double *b,
                               int64_t count)
{
    double result;
    crew->kernels.scores(&(struct row){a, NULL, (int32_t)count, DENSE_F64}, 1,
                         (struct shape){1, count, -1}, ENTRY_VALUE, b, &result);
    return result;
}

/* to += times a */
static inline void dense_add(const struct crew *crew, double times, const double *a, double *to,
                             int64_t count)
{
    crew->kernels.accumulate(&(struct row){a, NULL, (int32_t)count, DENSE_F64}, 1,
                             (struct shape){1, count, -1}, ENTRY_VALUE, &times, to);
}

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
