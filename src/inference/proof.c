/* The duality gap of a regression. Dual variables are feasible if they are orthogonal to every
 * column and every level, and the residuals of Newton's last step are that but for rounding. As in
 * certificate/projection.c, the proof then holds for data within a few rounding errors. */
#include <float.h>

#include "inference/fit.h"

/* A gap G keeps each estimate within sqrt(2 G / dispersion) classical standard errors. */
static const double STANDARD_ERRORS = 1e-3;

enum { LOSS, GAP, PRODUCTS, SCORES };

static void sum_gaps(const void *context, struct range left, double *totals)
{
    const struct fit *f = context;
    const struct sample *s = f->sample;
    double sums[TOTALS] = {0};
    for (; left.first < left.end; left.first += MAX_BLOCK) {
        const struct terms block = sample_terms(s, left);
        const double *z = f->scores + left.first;
        double g[MAX_BLOCK], values[MAX_BLOCK], conjugates[MAX_BLOCK];
        for (int r = 0; r < block.count; r++)
            g[r] = f->duals[left.first + r] / sample_weight(s, left.first + r);
        s->loss->values(&block, z, values);
        s->loss->conjugates(&block, g, conjugates);
        for (int r = 0; r < block.count; r++) {
            const double weight = sample_weight(s, left.first + r);
            sums[LOSS] += weight * values[r];
            sums[GAP] += weight * (values[r] + conjugates[r] - g[r] * z[r]);
            sums[PRODUCTS] += weight * (values[r] + fabs(g[r] * z[r]));
            sums[SCORES] += f->weights[left.first + r] * square(z[r]);
        }
    }
    copy_doubles(totals, sums, TOTALS);
}

static bool is_feasible(struct fit *f, const double *products, double norm)
{
    const struct design *d = &f->design;
    const double noise = square(rounding_of_sum(f->sample->n)) * norm;
    double *sums = POOL_NEW(&f->pool, double, f->sample->all_levels);
    if (!sums)
        return false;
    bool ok = true;
    for (int64_t j = 0; j < d->columns; j++)
        ok &= f->is_dropped[j] || square(products[j]) <= noise * f->gram[j * (d->order + 1)];
    sample_sum_levels(f->sample, f->duals, sums);
    for (int64_t level = 0; level < f->sample->all_levels; level++)
        ok &= square(sums[level]) <= noise * f->absorber.level_weights[level];
    pool_release(&f->pool, sums);
    return ok;
}

sumopt_status fit_prove(struct fit *f, const double *products, double norm)
{
    const struct totals t = parallel_for(f->design.workers, f->sample->n, 20, sum_gaps, f);
    const double rounding = 8 * DBL_EPSILON * t.sum[PRODUCTS];
    const double target = square(STANDARD_ERRORS) * t.sum[LOSS] / (double)f->sample->n + rounding;
    /* No loss is negative, so that of an exact fit is its own gap. */
    const bool is_exact = t.sum[LOSS] <= square(8 * DBL_EPSILON) * t.sum[SCORES];
    const bool is_proved = fabs(t.sum[GAP]) <= target && is_feasible(f, products, norm);
    f->loss = t.sum[LOSS];
    f->gap = is_proved  ? dmin(f->loss, fabs(t.sum[GAP]) + rounding)
             : is_exact ? f->loss
                        : (double)NAN;
    return isnan(f->gap) ? SUMOPT_STATUS_UNPROVED : SUMOPT_STATUS_CONVERGED;
}
