/* Cholesky QR with shifts (Fukaya et al. 2020), on only those columns that need it. */
#include <float.h>

#include "inference/fit.h"
#include "kernels/dense.h"

/* The Gram matrix loses as many digits as a column's variance inflation has, which leaves eight. */
static const double MAX_INFLATION = 1e7;
/* Of the diagonal. It is above the rounding errors, so that even a singular matrix has a factor. */
static const double SHIFT = 1e-12;
/* A column is dependent if the others leave under this part of its norm, or only what rounding
 * does to them. Data that was written with 12 digits or more keeps its dependences. */
static const double LEAST_REMAINDER = 1e-11, ROUNDING = 64 * DBL_EPSILON;
static const double LEAST_SHARE = 1e-6; /* of a column, in a dependence that it takes part in */
enum { ROUNDS = 8 };                    /* each gains the digits of SHIFT */

static double diagonal_of(const struct fit *f, int64_t j)
{
    return f->is_dropped[j] ? 1 : f->gram[j * (f->design.order + 1)];
}

void fit_to_plain(const struct fit *f, const double *weights, double *plain)
{
    const struct design *d = &f->design;
    copy_doubles(plain, weights, d->columns);
    for (int64_t k = 0; k < d->combined_count; k++) {
        const int64_t j = d->combined[k];
        if (j && weights[j] != 0)
            dense_axpy(&d->workers->kernels, weights[j], d->combinations[j], plain, j);
    }
}

static void factor(const struct fit *f, double shift)
{
    const struct cholesky l = f->factor;
    for (int64_t i = 0; i < l.count; i++) {
        for (int64_t j = 0; j < i; j++)
            l.factor[i * l.stride + j] =
                f->is_dropped[i] || f->is_dropped[j] ? 0 : f->gram[i * f->design.order + j];
        l.factor[i * (l.stride + 1)] = dmax(TINY, (1 + shift) * diagonal_of(f, i));
    }
    cholesky_factor(f->design.workers, l);
}

/* Row j of the scratch gets the weights that take column j's regression on the earlier ones off
 * it, and then its inflation. */
static void regress_on_earlier(const void *context, struct range places, double *totals)
{
    const struct fit *f = context;
    const int64_t p = f->design.columns;
    for (int64_t place = places.first; place < places.end; place++) {
        const int64_t j = place % 2 ? p - 1 - place / 2 : place / 2; /* evens out the work */
        double *v = f->scratch + j * f->design.order, inflation = 0;
        zero_doubles(v, p);
        v[j] = 1;
        cholesky_solve_upper(&f->design.workers->kernels,
                             (struct cholesky){f->factor.factor, j + 1, f->factor.stride}, v);
        for (int64_t k = 0; k <= j; k++) {
            inflation += square(v[k]) * diagonal_of(f, k);
            v[k] /= v[j];
        }
        v[p] = inflation;
    }
}

/* From the last to the first, since each is made of the earlier ones as they are. */
static bool replace_inflated(struct fit *f)
{
    struct design *d = &f->design;
    const int64_t p = d->columns;
    parallel_for(d->workers, p, (double)(p * p) / 8, regress_on_earlier, f);
    bool replaces = false;
    for (int64_t j = p - 1; j >= 0; j--) {
        const double *v = f->scratch + j * d->order;
        double *combination = v[p] > MAX_INFLATION ? POOL_NEW(&f->pool, double, p) : NULL;
        if (!combination)
            continue;
        fit_to_plain(f, v, combination);
        pool_release(&f->pool, d->combinations[j]);
        d->combinations[j] = combination;
        design_clear_effects(d, j);
        replaces = true;
    }
    d->combined_count = 0;
    for (int32_t j = 0; j < p; j++)
        if (d->combinations[j])
            d->combined[d->combined_count++] = j;
    return replaces;
}

/* A dropped column must have no weight, so its dependence takes its place in later combinations. */
static bool substitute(const struct design *d, int64_t j)
{
    bool changes = false;
    for (int64_t k = j + 1; k < d->columns; k++) {
        double *later = d->combinations[k];
        if (!later || later[j] == 0)
            continue;
        if (d->combinations[j])
            dense_axpy(&d->workers->kernels, -later[j], d->combinations[j], later, j);
        later[j] = 0;
        changes = true;
    }
    return changes;
}

/* `norms` are those of the plain columns. Returns whether any other column has changed. */
static bool drop_dependent(struct fit *f, const double *norms, sumopt_fate fate)
{
    const struct design *d = &f->design;
    bool changes = false;
    for (int64_t j = 0; j < d->columns; j++) {
        const double *combination = d->combinations[j];
        double parts = 0;
        for (int64_t k = 0; combination && k < j; k++)
            parts += fabs(combination[k]) * norms[k];
        if (f->is_dropped[j] ||
            sqrt(diagonal_of(f, j)) > LEAST_REMAINDER * norms[j] + ROUNDING * parts)
            continue;
        f->is_dropped[j] = true;
        f->fates[j] = (uint8_t)fate;
        /* Along a separating direction, every column that takes part goes to infinity. */
        for (int64_t k = 0; combination && fate == SUMOPT_FATE_SEPARATED && k < j; k++)
            if (fabs(combination[k]) * norms[k] > LEAST_SHARE * norms[j])
                f->fates[k] = (uint8_t)fate;
        changes |= substitute(d, j);
    }
    return changes;
}

bool fit_factor(struct fit *f, sumopt_fate dependent, double tolerance, double response_tolerance)
{
    const struct design *d = &f->design;
    const bool has_effects = d->sample->key_count;
    double *norms = f->scratch + d->columns * d->order;
    for (int round = 0;; round++) {
        if (has_effects && !absorb(&f->absorber, tolerance, response_tolerance))
            return false;
        design_gram(d, f->weights, NULL, f->gram);
        if (workers_failed(d->workers) || f->pool.failed)
            return false;
        for (int64_t j = 0; !round && j < d->columns; j++)
            norms[j] = sqrt(has_effects ? f->absorber.sizes[j] : diagonal_of(f, j));
        if (round == ROUNDS || workers_should_stop(d->workers))
            break;
        if (dependent && drop_dependent(f, norms, dependent))
            continue;
        factor(f, SHIFT);
        if (!replace_inflated(f))
            break;
    }
    factor(f, 0);
    return !f->pool.failed;
}
