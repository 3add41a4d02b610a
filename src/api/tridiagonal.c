/* Householder's reduction, from the last row up. Row i becomes a vector v of i entries, for the
 * reflection H_i = I - v v'. Then Q = H_(order - 1) ... H_1. */
#include "api/tridiagonal.h"

#include <float.h>
#include <stdlib.h>

#include "kernels/dense.h"

enum { GROUP = 2 * MICRO_ROWS }; /* vectors that take a reflection together, in L1 or L2 */

/* Makes x the v that reflects it onto its last axis, and returns the entry that is left there. */
static double find_reflection(const struct kernels *kernels, double *x, int64_t count)
{
    const double squared_norm = dense_dot(kernels, x, x, count);
    if (!(squared_norm > TINY)) {
        zero_doubles(x, count);
        return 0;
    }
    const double left = -copysign(sqrt(squared_norm), x[count - 1]);
    const double scale = 1 / sqrt(squared_norm - left * x[count - 1]);
    x[count - 1] -= left;
    for (int64_t j = 0; j < count; j++)
        x[j] *= scale;
    return left;
}

/* H A H = A - v w' - w v'. That update is put off, so that the next step's product makes it on the
 * way. `scratch` is zero, and has two vectors. */
static void reduce(struct workers *workers, struct cholesky a, const struct tridiagonal *t,
                   double *scratch)
{
    const struct kernels *kernels = &workers->kernels;
    double *w = scratch, *next = scratch + a.stride;
    const double *v = w;
    for (int64_t i = a.count - 1; i >= 0 && !workers_should_stop(workers); i--) {
        double *row = a.factor + i * a.stride, *spare = w;
        dense_axpy(kernels, -v[i], w, row, i + 1);
        dense_axpy(kernels, -w[i], v, row, i + 1);
        t->diagonal[i] = row[i];
        t->beside[i] = find_reflection(kernels, row, i);
        kernels->reflect(a.factor, i, a.stride, v, w, row, next);
        dense_axpy(kernels, -dense_dot(kernels, row, next, i) / 2, row, next, i);
        v = row;
        w = next;
        next = spare;
    }
}

/* Some columns of Q, up to an entry. */
static int list_vectors(const struct tridiagonal *t, int64_t first, int64_t entries,
                        struct row vectors[GROUP])
{
    const int count = (int)min64(GROUP, t->order - first);
    for (int r = 0; r < count; r++)
        vectors[r] =
            (struct row){t->basis + (first + r) * t->stride, NULL, (int32_t)entries, DENSE_F64};
    return count;
}

struct forming {
    struct workers *workers;
    struct cholesky reflections;
    const struct tridiagonal *t;
};

/* Column j of Q starts as axis j, which the reflections up to H_j do not touch. */
static void form_basis(void *context, int worker)
{
    const struct forming *job = context;
    const struct tridiagonal *t = job->t;
    const struct kernels *kernels = &job->workers->kernels;
    for (int64_t first = (int64_t)worker * GROUP;
         first < t->order && !workers_should_stop(job->workers);
         first += (int64_t)job->workers->count * GROUP) {
        for (int64_t j = first; j < min64(first + GROUP, t->order); j++)
            t->basis[j * t->stride + j] = 1;
        for (int64_t i = first + 1; i < t->order; i++) {
            const double *v = job->reflections.factor + i * job->reflections.stride;
            struct row vectors[GROUP];
            double products[GROUP];
            const int count = list_vectors(t, first, i, vectors);
            kernels->scores(vectors, count, (struct shape){1, i, -1}, ENTRY_VALUE, v, products);
            for (int r = 0; r < count; r++)
                products[r] = -products[r];
            kernels->accumulate(&(struct row){v, NULL, (int32_t)i, DENSE_F64}, 1,
                                (struct shape){count, t->stride, -1}, ENTRY_VALUE, products,
                                t->basis + first * t->stride);
        }
    }
}

struct place {
    double size;
    int64_t row;
};

static int by_size(const void *left, const void *right)
{
    const struct place *a = left, *b = right;
    return a->size != b->size ? (a->size > b->size) - (a->size < b->size)
                              : (a->row > b->row) - (a->row < b->row);
}

/* Puts the largest rows last. They are then reduced first, and their rounding errors do not swamp
 * the small ones. Returns what the matrix was divided by, since its entries are products already
 * and their squares could overflow. The basis serves as scratch. */
static double sort_rows(struct cholesky a, const struct tridiagonal *t, struct place *places)
{
    double largest = TINY;
    for (int64_t i = 0; i < a.count; i++) {
        places[i] = (struct place){fabs(a.factor[i * (a.stride + 1)]), i};
        largest = dmax(largest, places[i].size);
        copy_doubles(t->basis + i * t->stride, a.factor + i * a.stride, i + 1);
    }
    qsort(places, (size_t)a.count, sizeof *places, by_size);
    for (int64_t i = 0; i < a.count; i++)
        for (int64_t j = 0; j <= i; j++) {
            const int64_t row = places[i].row, column = places[j].row;
            a.factor[i * a.stride + j] =
                t->basis[max64(row, column) * t->stride + min64(row, column)] * (1 / largest);
        }
    zero_doubles(t->basis, a.count * t->stride);
    return largest;
}

bool tridiagonal_find(struct workers *workers, struct cholesky a, struct tridiagonal *t,
                      struct pool *pool)
{
    t->order = a.count;
    t->diagonal = POOL_NEW(pool, double, a.count);
    t->beside = POOL_NEW(pool, double, a.count);
    struct place *places = POOL_NEW(pool, struct place, a.count);
    double *scratch = POOL_NEW(pool, double, 2 * a.stride);
    if (pool->failed)
        return false;
    const double unit = sort_rows(a, t, places);
    reduce(workers, a, t, scratch);
    team_run(workers->team, form_basis, &(struct forming){workers, a, t});
    for (int64_t j = 0; j < a.count; j++) {
        t->diagonal[j] *= unit;
        t->beside[j] *= unit;
        copy_doubles(scratch, t->basis + j * t->stride, a.count);
        for (int64_t i = 0; i < a.count; i++)
            t->basis[j * t->stride + places[i].row] = scratch[i];
    }
    return !stop_is_raised(workers->stop);
}

bool tridiagonal_factor(const struct tridiagonal *t, int count, const double *shifts,
                        struct bidiagonals *f, struct pool *pool)
{
    const int64_t pitch = cholesky_stride(count);
    *f = (struct bidiagonals){t->order, pitch, POOL_NEW(pool, double, t->order *pitch),
                              POOL_NEW(pool, double, t->order *pitch)};
    for (int64_t j = 0; !pool->failed && j < t->order; j++)
        for (int64_t k = 0, at = j * pitch; k < count; k++, at++) {
            f->multipliers[at] = j ? t->beside[j] * f->inverses[at - pitch] : 0;
            /* T is semidefinite, so less than the diagonal's rounding error is only that. */
            const double pivot = t->diagonal[j] - f->multipliers[at] * t->beside[j];
            f->inverses[at] = 1 / (shifts[k] + dmax(DBL_EPSILON * fabs(t->diagonal[j]), pivot));
        }
    return !pool->failed;
}

bool tridiagonal_solve(struct workers *workers, const struct tridiagonal *t,
                       const struct bidiagonals *f, int count, const double *b, double *x,
                       int64_t stride)
{
    const struct kernels *kernels = &workers->kernels;
    const int64_t order = t->order;
    double *rotated = POOL_NEW(&workers->pool, double, order *count); /* by entry, then factor */
    if (!rotated)
        return false;
    for (int64_t j = 0; j < order; j++) {
        const double entry = dense_dot(kernels, t->basis + j * t->stride, b, order);
        for (int64_t k = 0, at = j * count; k < count; k++, at++)
            rotated[at] = entry - (j ? f->multipliers[j * f->pitch + k] * rotated[at - count] : 0);
    }
    for (int64_t j = order - 1; j >= 0; j--)
        for (int64_t k = 0, at = j * count; k < count; k++, at++)
            rotated[at] =
                rotated[at] * f->inverses[j * f->pitch + k] -
                (j + 1 < order ? f->multipliers[(j + 1) * f->pitch + k] * rotated[at + count] : 0);
    for (int64_t first = 0; first < order; first += GROUP) {
        struct row vectors[GROUP];
        kernels->accumulate(vectors, list_vectors(t, first, order, vectors),
                            (struct shape){count, stride, -1}, ENTRY_VALUE, rotated + first * count,
                            x);
    }
    pool_release(&workers->pool, rotated);
    return !workers_should_stop(workers);
}
