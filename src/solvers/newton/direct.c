/* The Newton direction from the Hessian itself. Where that costs many passes, it comes from a
 * sample of the rows and serves for several steps, each of which corrects it. */
#include "kernels/dense.h"
#include "parallel/symmetric.h"
#include "solvers/newton/hessian.h"

/* A Hessian whose curvature along the last step is off by this factor is not worth updating. */
static const double MAX_MISMATCH = 4;

struct direct {
    struct hessian hessian;
    struct quadratic quadratic;
};

static struct direct *create(const struct newton *n)
{
    struct direct *d = POOL_NEW(n->pool, struct direct, 1);
    if (!d || !hessian_init(&d->hessian, n))
        return NULL;
    d->quadratic = (struct quadratic){.workers = n->workers,
                                      .problem = &n->problem,
                                      .matrix = d->hessian.gram.matrix,
                                      .stride = d->hessian.gram.stride};
    return quadratic_init(&d->quadratic, n->pool) ? d : NULL;
}

bool newton_direct_init(struct newton *n)
{
    return n->direct || (n->direct = create(n));
}

void newton_minimize_model(const struct newton *n, struct quadratic *q)
{
    const struct problem *p = &n->problem;
    q->ridge = n->ridge;
    q->sizes = p->statistics->mean_squares;
    quadratic_forget(q);
    quadratic_minimize(q, n->w, n->gradient, n->reduction);
    for (int64_t j = 0; j < problem_size(p); j++)
        n->direction[j] = q->x[j] - n->w[j];
}

static bool find_direction(struct newton *n)
{
    if ((!n->keeps_hessian && !hessian_sum(&n->direct->hessian)) ||
        workers_should_stop(n->workers, 0))
        return false;
    newton_minimize_model(n, &n->direct->quadratic);
    return true;
}

bool newton_direct(struct newton *n)
{
    if (!newton_direct_init(n) || !find_direction(n))
        return false;
    if (!n->is_single || quadratic_bears_single(&n->direct->quadratic))
        return true;
    n->is_single = n->keeps_hessian = false;
    return find_direction(n);
}

struct update {
    const struct kernels *kernels;
    const struct gram *hessian;
    const double *change, *expected;
    double found, modelled; /* their products with the step */
};

static void update_rows(const void *context, struct range rows, double *totals)
{
    const struct update *u = context;
    const struct gram *h = u->hessian;
    for (int64_t j = rows.first; j < rows.end; j++) {
        double *row = h->matrix + j * h->stride;
        dense_axpy(u->kernels, u->change[j] / u->found, u->change, row, h->size);
        dense_axpy(u->kernels, -u->expected[j] / u->modelled, u->expected, row, h->size);
    }
}

/* BFGS:  H += y y' / y.s - (Hs)(Hs)' / s.Hs,  for the step s and the change y of the gradient. */
bool newton_update_hessian(struct newton *n, const double *last_w, const double *last_gradient)
{
    const struct gram *h = &n->direct->hessian.gram;
    const struct quadratic *q = &n->direct->quadratic;
    const struct kernels *kernels = &n->workers->kernels;
    double *step = q->x, *change = q->slope, *expected = n->direction;
    for (int64_t j = 0; j < h->size; j++) {
        step[j] = n->w[j] - last_w[j];
        change[j] = n->gradient[j] - last_gradient[j];
    }
    symmetric_times(n->workers, h->matrix, h->size, h->stride, step, expected);
    const double found = dense_dot(kernels, change, step, h->size);
    const double modelled = dense_dot(kernels, expected, step, h->size);
    if (!(found > modelled / MAX_MISMATCH && found < MAX_MISMATCH * modelled))
        return found == modelled;
    parallel_for(n->workers, h->size, (double)h->size / 4, update_rows,
                 &(struct update){kernels, h, change, expected, found, modelled});
    return true;
}
