/* The Newton direction from the Hessian itself. Where that costs many passes, it comes from a
 * sample of the rows and serves for several steps, each of which corrects it. */
#include "methods/newton/hessian.h"

struct direct {
    struct hessian hessian;
    struct quadratic quadratic;
    double *diagonal; /* of the Hessian, without the ridge */
};

struct direct_plan newton_plan(const struct problem *p)
{
    const double size = (double)problem_size(p), n = (double)p->n, epoch = problem_epoch_cost(p);
    if (size > MAX_DIRECT_SIZE)
        return (struct direct_plan){n, HUGE_VAL, HUGE_VAL};
    const double row = hessian_row_cost(p) / epoch;
    const double solve = size * size * size / (has_kinks(p) ? 8 : 16) / epoch;
    const double steps = p->loss->is_quadratic ? 2 : p->loss->hessian ? 7 : 60;
    const struct direct_plan exact = {n, n * row + solve, steps * (1 + n * row + solve)};

    const double rows = greater(8 * size, 0.25 / row), sums = p->loss->is_quadratic ? 1 : 4;
    const struct direct_plan sampled = {rows, rows * row + solve,
                                        2 + 12 * (1 + solve) + sums * rows * row};
    return p->loss->hessian && sampled.epochs < 0.7 * exact.epochs ? sampled : exact;
}

bool newton_is_direct(const struct problem *p)
{
    return newton_plan(p).step_epochs < 60 + 1e9 / problem_epoch_cost(p);
}

static struct direct *create(const struct newton *n)
{
    struct solver *s = n->solver;
    struct pool *pool = &s->workspace_pool;
    struct direct *d = POOL_NEW(pool, struct direct, 1);
    if (!d || !hessian_init(&d->hessian, n))
        return NULL;
    const int64_t size = d->hessian.size;
    d->diagonal = POOL_NEW(pool, double, size);
    d->quadratic = (struct quadratic){
        .problem = s->problem,
        .crew = s->crew,
        .size = size,
        .coordinates = d->hessian.coordinates,
        .hessian = d->hessian.matrix,
        .x = POOL_NEW(pool, double, size),
        .slope = POOL_NEW(pool, double, size),
        .factor = POOL_NEW(pool, double, size *size),
        .move = POOL_NEW(pool, double, size),
        .trial = POOL_NEW(pool, double, size),
        .support = POOL_NEW(pool, int64_t, size),
    };
    return pool->failed ? NULL : d;
}

bool newton_direct(struct newton *n)
{
    struct solver *s = n->solver;
    const struct problem *p = s->problem;
    if (!n->workspace && !(n->workspace = create(n)))
        return false;
    struct direct *d = n->workspace;
    const struct quadratic *q = &d->quadratic;
    double *matrix = d->hessian.matrix;
    if ((!n->keeps_hessian && !hessian_sum(&d->hessian)) || crew_should_halt(s->crew, 0))
        return false;

    for (int64_t i = 0; i < q->size; i++) {
        const int64_t j = q->coordinates[i];
        q->x[i] = s->w[j];
        q->slope[i] = n->gradient[j] + problem_l2(p, j % p->width) * s->w[j];
        d->diagonal[i] = matrix[i * q->size + i];
        matrix[i * q->size + i] += n->ridge[j % p->width];
    }
    quadratic_minimize(q);
    for (int64_t j = 0; j < problem_size(p); j++)
        n->direction[j] = -s->w[j];
    for (int64_t i = 0; i < q->size; i++) {
        n->direction[q->coordinates[i]] += q->x[i];
        matrix[i * q->size + i] = d->diagonal[i];
    }
    return true;
}

/* BFGS:  H += y y' / y.s - (Hs)(Hs)' / s.Hs,  for the step s and the change y of the gradient. */
bool newton_correct(struct newton *n, const double *last_w, const double *last_gradient)
{
    const struct direct *d = n->workspace;
    const struct quadratic *q = &d->quadratic;
    double *step = q->x, *change = q->move, *expected = q->trial, *matrix = d->hessian.matrix;
    for (int64_t i = 0; i < q->size; i++) {
        const int64_t j = q->coordinates[i];
        step[i] = n->solver->w[j] - last_w[j];
        change[i] = n->gradient[j] - last_gradient[j];
    }
    for (int64_t i = 0; i < q->size; i++)
        expected[i] = dense_dot(q->crew, matrix + i * q->size, step, q->size);
    const double found = dense_dot(q->crew, change, step, q->size);
    const double modelled = dense_dot(q->crew, expected, step, q->size);
    if (!(found > modelled / 4 && found < 4 * modelled))
        return found == modelled;
    for (int64_t i = 0; i < q->size; i++) {
        dense_add(q->crew, change[i] / found, change, matrix + i * q->size, q->size);
        dense_add(q->crew, -expected[i] / modelled, expected, matrix + i * q->size, q->size);
    }
    return true;
}
