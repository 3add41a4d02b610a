/* The first step at a point of a path is a predictor (Allgower, Georg 1990). A kept Hessian H
 * misses a part of the gradient's change from one solution to the next. That defect varies
 * smoothly, even where weights enter or leave, so it is extrapolated and added to the gradient. */
#include "kernels/dense.h"
#include "parallel/symmetric.h"
#include "solvers/newton/newton.h"

enum { POINTS = 3 }; /* for a parabola */

struct predictor {
    int count;
    struct solution {
        double *w, *gradient;
        double place; /* the logarithm of its penalty */
    } last[POINTS];   /* the latest first */
    double place;     /* of the point that is being solved */
    double *back, *gradient;
};

struct predictor *predictor_create(const struct newton *n)
{
    const int64_t size = problem_size(&n->problem);
    struct predictor *r = POOL_NEW(n->pool, struct predictor, 1);
    double *vectors = POOL_NEW(n->pool, double, 2 * size * (POINTS + 1));
    if (n->pool->failed)
        return NULL;
    *r = (struct predictor){.place = (double)NAN, .back = vectors, .gradient = vectors + size};
    for (int64_t k = 0; k < POINTS; k++)
        r->last[k] = (struct solution){vectors + (2 * k + 2) * size, vectors + (2 * k + 3) * size};
    return r;
}

void predictor_forget(struct predictor *r)
{
    r->count = 0;
    r->place = (double)NAN;
}

/* Keeps the iterate as the last point's solution. False if the path has not moved on. */
static bool advance(struct predictor *r, const struct newton *n)
{
    const double from = r->place;
    r->place = log(n->problem.penalty.l1 + n->problem.penalty.l2);
    if (!(fabs(r->place - from) > 0))
        return false;
    const struct solution spare = r->last[POINTS - 1];
    memmove(r->last + 1, r->last, (POINTS - 1) * sizeof spare);
    r->last[0] = (struct solution){spare.w, spare.gradient, from};
    copy_doubles(spare.w, n->iterate->w, problem_size(&n->problem));
    copy_doubles(spare.gradient, n->gradient, problem_size(&n->problem));
    r->count += r->count < POINTS;
    return true;
}

static double lagrange_weight(const struct predictor *r, int k)
{
    double weight = 1;
    for (int l = 0; l < r->count; l++)
        if (l != k)
            weight *= (r->place - r->last[l].place) / (r->last[k].place - r->last[l].place);
    return weight;
}

/* A defect of over half of the last change is no correction, and the step might not descend. */
static bool is_small(const struct predictor *r, const struct problem *p)
{
    double defect = 0, change = 0;
    EACH_COORDINATE (p, all_columns(p), j, column) {
        const double now = r->last[0].gradient[j], size = p->statistics->mean_squares[column];
        defect += square(r->gradient[j] - now) / positive(size);
        change += square(now - r->last[1].gradient[j]) / positive(size);
    }
    return defect < change / 4;
}

const double *predictor_gradient(struct predictor *r, const struct newton *n,
                                 const struct quadratic *q)
{
    const struct kernels *kernels = &n->workers->kernels;
    const int64_t size = problem_size(&n->problem);
    if (n->steps || !advance(r, n) || r->count < 2)
        return n->gradient;
    copy_doubles(r->back, n->iterate->w, size);
    for (int k = 0; k < r->count; k++)
        dense_axpy(kernels, -lagrange_weight(r, k), r->last[k].w, r->back, size);
    symmetric_times(n->workers, q->matrix, size, q->stride, r->back, r->gradient);
    for (int k = 0; k < r->count; k++)
        dense_axpy(kernels, lagrange_weight(r, k), r->last[k].gradient, r->gradient, size);
    return is_small(r, &n->problem) ? r->gradient : n->gradient;
}
