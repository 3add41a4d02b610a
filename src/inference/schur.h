/* A preconditioner for the Schur complement S of absorb.h, whose graph joins the levels that share
 * a group. Levels of low degree are eliminated exactly, which takes care of the chains and trees
 * that slow conjugate gradients down. The rest, the core, gets a dense factor or its diagonal. */
#pragma once

#include "inference/design.h"
#include "parallel/cholesky.h"

struct schur {
    struct pool pool;
    int64_t levels, eliminated;
    bool is_current; /* a larger budget would give the same, until the caller clears this */
    int32_t *nodes; /* the levels in the order of elimination, and then the core; NULL: no factor */
    double *inverses; /* of the pivots, by level */
    int64_t *starts;  /* of each eliminated level's multipliers */
    struct multiplier {
        int32_t level;
        double value;
    } * multipliers;
    struct cholesky core; /* its factor may be NULL */
    double *scratch;
};

/* Of forming S, at most. */
double schur_cycles(const struct sample *s);
/* Eliminates for at most `budget` cycles, and returns what another call is likely to cost: infinity
 * if S is too dense to keep. Check schur->pool. */
double schur_factor(struct schur *schur, const struct sample *s, const double *weights,
                    const double *level_weights, int parts, double budget);
/* x = M^-1 b, and the products of the two. */
void schur_solve(const struct schur *schur, const struct kernels *kernels, const quad *b, quad *x,
                 double products[QUAD]);
