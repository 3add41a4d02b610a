/* The second moments of least squares, about the means if there is an intercept. Z is the matrix of
 * the centred rows, each times the root of its share of the weight. */
#pragma once

#include "api/task.h"
#include "problem/products.h"

struct moments {
    bool is_of_rows;        /* Z Z', over the active rows; otherwise Z'Z */
    struct cholesky matrix; /* its lower triangle, with room for the factor */
    double *sizes;          /* its diagonal before centring, which sets its rounding errors */
    double *means;          /* of the columns */
    double *target_means;
    double *sides;            /* for each target, Z'y; or y itself, weighted and centred as Z is */
    double *target_variances; /* with Z'Z */
    double *roots;            /* from moments_find: of the active rows' shares */
};

/* The mean products of some of the task's rows. */
struct part {
    struct products products;
    int64_t rows;
    double weight; /* their total */
};

/* These are false after a stop, or if memory is short. */

/* `p` is the task's problem on those rows. The caller clears the pool of the part's products. */
bool part_sum(struct task *task, struct problem p, struct part *part);
/* Z'Z for the rows of all parts but number `left_out`. `m` starts as zeros. */
bool moments_of_parts(struct task *task, const struct part *parts, int count, int left_out,
                      struct moments *m, struct pool *pool);
/* The smaller of Z'Z and Z Z' for the task's weighed rows. */
bool moments_find(struct task *task, struct moments *m, struct pool *pool);

/* What rounding can have moved a diagonal entry by, or more. */
double moments_noise(const struct task *task, const struct moments *m, int64_t entry);
/* Adds that to each, which makes the matrix definite, and factors it. */
void moments_factor(struct task *task, const struct moments *m);
/* w_k = Z'u_k, for vectors u_k that lie end to end. It leaves the intercepts 0. */
bool moments_combine_rows(struct task *task, const struct moments *m, const double *u,
                          int64_t count, double *w);

/* Opens and weighs a task whose loss is squared, and whose penalty is no more than plain l2. Close
 * it even if this fails. */
sumopt_code task_open_ridge(struct task *task, const sumopt_data *data,
                            const sumopt_options *options, const char *function,
                            sumopt_error *error);
