/* Models of many labels, each against the rest, whose memory follows their nonzero weights. */
#pragma once

#include "api/task.h"
#include "driver/solve.h"

/* What the labels of one fit share. */
struct sparse_fit {
    struct pool pool;
    int labels;
    struct bytes *weights;        /* of each label: the nonzero ones, for one point after another */
    double *means, *mean_squares; /* per column; NULL if nothing is pruned */
    double tol;                   /* for the solvers, which leave the rest of it to pruning */
};

/* Close it even if memory is short, which these say by returning false. */
bool sparse_open(struct sparse_fit *fit, struct task *task, int count,
                 const sumopt_penalty *penalties);
void sparse_close(struct sparse_fit *fit);

/* Makes `pruned` a copy of a solution without as many small weights as the tolerance allows, and
 * `outcome` that of the copy. */
void sparse_prune(const struct sparse_fit *fit, struct task *task, const struct problem *p,
                  const double *w, double *pruned, struct outcome *outcome);

/* Labels may be added side by side, but the points of each in order. */
bool sparse_add(const struct sparse_fit *fit, const struct task *task, int label, int point,
                const double *w);
/* Moves the weights into a model for each point. */
bool sparse_finish(struct sparse_fit *fit, const struct matrix *matrix, int count,
                   sumopt_model **models);
