/* Parallel loops over vectors like the model, that the directions share. */
#include "kernels/dense.h"
#include "solvers/newton/newton.h"

static const double PER_ENTRY = 0.25; /* simple operations, in a vector kernel */

struct job {
    const struct newton *newton;
    const double *x;
    double *y;
    double alpha, curvature;
};

static void dot_part(const void *context, struct range part, double *totals)
{
    const struct job *job = context;
    totals[0] = dense_dot(&job->newton->workers->kernels, job->x + part.first, job->y + part.first,
                          part.end - part.first);
}

double newton_dot(const struct newton *n, const double *x, double *y)
{
    const struct job job = {n, x, y};
    return parallel_for(n->workers, problem_size(&n->problem), PER_ENTRY, dot_part, &job).sum[0];
}

static void add_part(const void *context, struct range part, double *totals)
{
    const struct job *job = context;
    dense_axpy(&job->newton->workers->kernels, job->alpha, job->x + part.first, job->y + part.first,
               part.end - part.first);
}

void newton_axpy(const struct newton *n, double alpha, const double *x, double *y)
{
    const struct job job = {n, x, y, alpha};
    parallel_for(n->workers, problem_size(&n->problem), PER_ENTRY, add_part, &job);
}

static void descend_columns(const void *context, struct range columns, double *totals)
{
    const struct newton *n = context;
    EACH_COORDINATE (&n->problem, columns, j, column)
        n->direction[j] =
            -n->gradient[j] - penalty_l2(&n->problem.penalty, column) * n->iterate->w[j];
}

void newton_steepest_descent(const struct newton *n)
{
    over_columns(n->workers, &n->problem, descend_columns, n);
}

static void divide_columns(const void *context, struct range columns, double *totals)
{
    const struct job *job = context;
    const struct problem *p = &job->newton->problem;
    EACH_COORDINATE (p, columns, j, column)
        job->y[j] /= job->alpha * newton_diagonal(p, job->curvature, column);
}

void newton_precondition(const struct newton *n, double curvature, double scale)
{
    const struct job job = {n, NULL, n->direction, scale, curvature};
    over_columns(n->workers, &n->problem, divide_columns, &job);
}
