/* The Newton direction from the Hessian itself. Where that costs many passes, it comes from a
 * sample of the rows and serves for several steps, each of which corrects it. */
#include "kernels/dense.h"
#include "parallel/cholesky.h"
#include "solvers/newton/hessian.h"
#include "solvers/newton/quadratic.h"

/* A Hessian whose curvature along the last step is off by this factor is not worth updating. */
static const double MAX_MISMATCH = 4;

struct direct {
    struct hessian hessian;
    struct quadratic quadratic;
    double *diagonal; /* of the Hessian, without the ridge */
};

static struct direct *create(const struct newton *n)
{
    struct pool *pool = n->pool;
    struct direct *d = POOL_NEW(pool, struct direct, 1);
    if (!d || !hessian_init(&d->hessian, n))
        return NULL;
    const int64_t size = d->hessian.gram.size;
    d->diagonal = POOL_NEW(pool, double, size);
    d->quadratic = (struct quadratic){
        .penalty = &n->problem.penalty,
        .workers = n->workers,
        .size = size,
        .coordinates = d->hessian.gram.coordinates,
        .hessian = d->hessian.gram.matrix,
        .x = POOL_NEW(pool, double, size),
        .slope = POOL_NEW(pool, double, size),
        .factor = POOL_NEW(pool, double, CHOLESKY_DOUBLES(cholesky_stride(size))),
        .move = POOL_NEW(pool, double, size),
        .trial = POOL_NEW(pool, double, size),
        .support = POOL_NEW(pool, int32_t, size),
    };
    return pool->failed ? NULL : d;
}

bool newton_direct(struct newton *n)
{
    const struct problem *p = &n->problem;
    if (!n->direct && !(n->direct = create(n)))
        return false;
    struct direct *d = n->direct;
    const struct quadratic *q = &d->quadratic;
    double *matrix = d->hessian.gram.matrix;
    if ((!n->keeps_hessian && !hessian_sum(&d->hessian)) || workers_should_stop(n->workers, 0))
        return false;

    for (int64_t i = 0; i < q->size; i++) {
        const int64_t j = q->coordinates[i];
        q->x[i] = n->w[j];
        q->slope[i] = n->gradient[j] + penalty_l2(&p->penalty, j % p->width) * n->w[j];
        d->diagonal[i] = matrix[i * q->size + i];
        matrix[i * q->size + i] += n->ridge[j % p->width];
    }
    quadratic_minimize(q);
    for (int64_t j = 0; j < problem_size(p); j++)
        n->direction[j] = -n->w[j];
    for (int64_t i = 0; i < q->size; i++) {
        n->direction[q->coordinates[i]] += q->x[i];
        matrix[i * q->size + i] = d->diagonal[i];
    }
    return true;
}

/* BFGS:  H += y y' / y.s - (Hs)(Hs)' / s.Hs,  for the step s and the change y of the gradient. */
bool newton_update_hessian(struct newton *n, const double *last_w, const double *last_gradient)
{
    const struct direct *d = n->direct;
    const struct quadratic *q = &d->quadratic;
    const struct kernels *kernels = &n->workers->kernels;
    double *step = q->x, *change = q->move, *expected = q->trial, *matrix = d->hessian.gram.matrix;
    for (int64_t i = 0; i < q->size; i++) {
        const int64_t j = q->coordinates[i];
        step[i] = n->w[j] - last_w[j];
        change[i] = n->gradient[j] - last_gradient[j];
    }
    for (int64_t i = 0; i < q->size; i++)
        expected[i] = dense_dot(kernels, matrix + i * q->size, step, q->size);
    const double found = dense_dot(kernels, change, step, q->size);
    const double modelled = dense_dot(kernels, expected, step, q->size);
    if (!(found > modelled / MAX_MISMATCH && found < MAX_MISMATCH * modelled))
        return found == modelled;
    for (int64_t i = 0; i < q->size; i++) {
        dense_axpy(kernels, change[i] / found, change, matrix + i * q->size, q->size);
        dense_axpy(kernels, -expected[i] / modelled, expected, matrix + i * q->size, q->size);
    }
    return true;
}
