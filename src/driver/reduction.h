/* A reduction restricts a problem to a smaller one, solves that, lifts the solution, and certifies
 * it on the whole. So it can cost time, but never give a wrong answer. */
#pragma once

#include "driver/solve.h"
#include "problem/products.h"

struct reduction {
    struct pool pool; /* owns the reduction too */
    const struct reducer *reducer;
    void *state; /* the reducer's; NULL at first */
    const struct context *context;
    const struct problem *problem;
    struct solve *whole;
    struct iterate *iterate;

    /* It serves for as long as it can, along a path too. */
    struct subproblem {
        struct matrix matrix;
        struct problem problem;
        struct products products;
        struct iterate iterate;
        const int32_t *columns; /* if it is a copy of these; else NULL */
        struct solve *solve;    /* NULL while there is none */
    } sub;
};

enum restricted {
    RESTRICTED_NOT,     /* the whole problem must go on */
    RESTRICTED_ROUGHLY, /* to a new subproblem that is likely to fall short */
    RESTRICTED_ANEW,
    RESTRICTED_AS_BEFORE,
};

struct reducer {
    bool (*pays)(const struct context *context, const struct problem *p);
    /* Sets up r->sub and its start, for one round of a run. A lack of memory shows in the pools. */
    enum restricted (*restrict_problem)(struct reduction *r, int round);
    /* Sets the model of the whole from that of r->sub. */
    void (*lift)(struct reduction *r);
    /* It restricts by the model and by the gradient that a proof leaves. Otherwise it can only go
     * on from a solution of its own. */
    bool reads_iterate;
};

extern const struct reducer working_set, row_space;

/* For reducers: empties r->sub. Once its matrix and any columns are set, solves on them. */
void subproblem_close(struct reduction *r);
bool subproblem_open(struct reduction *r, int64_t solves);

/* For the solve of the whole problem, and its iterate. NULL if memory is short. */
struct reduction *reduction_create(const struct reducer *reducer, const struct context *context,
                                   const struct problem *p, struct solve *whole,
                                   struct iterate *iterate);
void reduction_destroy(struct reduction *r);
/* Does what solve_run does. */
bool reduction_run(struct reduction *r, const struct goal *goal, struct outcome *outcome);
