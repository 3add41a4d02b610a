/* The covariance of the estimates: the inverse of the information H, or the sandwich H^-1 M H^-1,
 * where M sums the outer products of the rows' or the clusters' gradients. The corrections for
 * small samples are those of fixest (Berge 2018), and two-way clusters follow Cameron, Gelbach and
 * Miller (2011). */
#include <inttypes.h>

#include "base/error.h"
#include "inference/fit.h"
#include "kernels/dense.h"

/* ---- Clusters ---- */

/* Each position's level. Check the pool. */
static int32_t *levels_by_position(const struct sample *s, const sumopt_key *key, struct pool *pool)
{
    int32_t *levels = POOL_NEW(pool, int32_t, s->n);
    for (int64_t at = 0; levels && at < s->n; at++)
        levels[at] = key->levels[s->order[at]];
    return levels;
}

static int64_t count_filled(struct buckets b)
{
    int64_t count = 0;
    for (int64_t bucket = 0; bucket < b.count; bucket++)
        count += bucket_size(b, bucket) > 0;
    return count;
}

/* Whether each level of an absorbed key lies within one cluster. */
static bool is_nested(const struct sample *s, const sumopt_key *key, const int32_t *clusters,
                      struct pool *pool)
{
    int32_t *homes = POOL_NEW(pool, int32_t, key->count);
    bool nested = homes;
    for (int64_t at = 0; nested && at < s->n; at++) {
        int32_t *home = &homes[key->levels[s->order[at]]];
        nested = !*home || *home == clusters[at] + 1;
        *home = clusters[at] + 1;
    }
    pool_release(pool, homes);
    return nested;
}

/* The positions that share both clusters. `first` sorts them by `levels[0]`. Check the pool. */
static struct buckets intersect(struct buckets first, int32_t *const levels[2], int64_t count,
                                int64_t n, struct pool *pool)
{
    struct buckets both = buckets_of(pool, first.items, n, levels[1], count);
    both.starts = POOL_NEW(pool, int32_t, n + 1);
    both.count = 0;
    for (int32_t at = 1; !pool->failed && at <= n; at++)
        if (at == n || levels[0][both.items[at]] != levels[0][both.items[at - 1]] ||
            levels[1][both.items[at]] != levels[1][both.items[at - 1]])
            both.starts[++both.count] = at;
    return both;
}

/* Adds the clusters' M to `middle`, and marks the absorbed keys that are nested in them. */
static void sum_clusters(struct fit *f, const sumopt_design *design, sumopt_regression *result,
                         double *middle, bool *nested)
{
    const struct sample *s = f->sample;
    const struct design *d = &f->design;
    struct pool *pool = &f->pool;
    int32_t *levels[2] = {0};
    struct buckets ways[3] = {0};
    for (int way = 0; way < design->cluster_count; way++) {
        if (!(levels[way] = levels_by_position(s, &design->clusters[way], pool)))
            return;
        ways[way] = buckets_of(pool, NULL, s->n, levels[way], design->clusters[way].count);
        for (int key = 0; key < s->key_count; key++)
            nested[key] = nested[key] || is_nested(s, &s->keys[key], levels[way], pool);
        if (pool->failed)
            return;
        result->clusters[way] = count_filled(ways[way]);
    }
    if (design->cluster_count == 2)
        ways[2] = intersect(ways[0], levels, design->clusters[1].count, s->n, pool);
    for (int way = 0; !pool->failed && way < 2 * design->cluster_count - 1; way++) {
        design_gram(d, f->duals, &ways[way], f->gram);
        dense_axpy(&d->workers->kernels, way < 2 ? 1 : -1, f->gram, middle, d->order * d->order);
    }
}

/* ---- The sandwich ---- */

/* With T the map from the design's columns to the plain ones, the bread is T H^-1. */
struct sandwich {
    const struct fit *fit;
    const double *middle; /* NULL for classical errors */
    double *bread, *covariance;
    double factor;
};

static void row_of_map(const struct fit *f, int64_t i, double *row)
{
    const struct design *d = &f->design;
    for (int64_t j = 0; j < d->columns; j++)
        row[j] = f->is_dropped[j] ? 0 : d->combinations[j] ? d->combinations[j][i] : i == j;
}

/* Leaves in the fit's scratch what the bread is to be multiplied by: T, or the bread times M. */
static void bake_rows(const void *context, struct range rows, double *totals)
{
    const struct sandwich *job = context;
    const struct design *d = &job->fit->design;
    for (int64_t i = rows.first; i < rows.end; i++) {
        double *bread = job->bread + i * d->order, *other = job->fit->scratch + i * d->order;
        row_of_map(job->fit, i, other);
        copy_doubles(bread, other, d->columns);
        cholesky_solve(&d->workers->kernels, job->fit->factor, bread);
        for (int64_t j = 0; job->middle && j < d->columns; j++)
            other[j] =
                dense_dot(&d->workers->kernels, bread, job->middle + j * d->order, d->columns);
    }
}

static void multiply_rows(const void *context, struct range rows, double *totals)
{
    const struct sandwich *job = context;
    const struct design *d = &job->fit->design;
    for (int64_t i = rows.first; i < rows.end; i++)
        for (int64_t j = 0; j <= i; j++)
            job->covariance[i * d->order + j] =
                job->factor * dense_dot(&d->workers->kernels, job->bread + i * d->order,
                                        job->fit->scratch + j * d->order, d->columns);
}

/* The fixed effects count one for the intercept, and one less than its levels for each key. */
static int64_t count_parameters(const struct fit *f, const bool *nested)
{
    const struct sample *s = f->sample;
    int64_t count = s->key_count > 0;
    for (int64_t j = 0; j < f->design.columns; j++)
        count += !f->is_dropped[j];
    for (int key = 0; key < s->key_count; key++) {
        count -= !nested[key];
        for (int64_t level = 0; !nested[key] && level < s->keys[key].count; level++)
            count += !s->level_fates[key][level];
    }
    return count;
}

/* Also leaves the squares of the duals in the step. */
static void sum_pearson(const void *context, struct range positions, double *totals)
{
    const struct fit *f = context;
    double sum = 0;
    for (int64_t at = positions.first; at < positions.end; at++)
        sum += (f->step[at] = square(f->duals[at])) / f->weights[at];
    totals[0] = sum;
}

sumopt_code fit_covariance(struct fit *f, const sumopt_design *design, bool has_dispersion,
                           sumopt_regression *result, double *covariance, sumopt_error *error)
{
    const struct design *d = &f->design;
    const double n = (double)f->sample->n;
    bool nested[SUMOPT_MAX_ABSORBED] = {0};
    const int64_t parameters = count_parameters(f, nested);
    if (parameters >= f->sample->n)
        return FAIL(error, SUMOPT_ERROR_DATA,
                    "%" PRId64 " rows are too few for standard errors of %" PRId64 " parameters",
                    f->sample->n, parameters);
    const double pearson = parallel_for(d->workers, f->sample->n, 4, sum_pearson, f).sum[0];
    result->freedom = n - (double)parameters;
    result->dispersion = has_dispersion ? pearson / result->freedom : 1;
    double *middle = POOL_NEW(&f->pool, double, 2 * d->order * d->order);
    if (!middle)
        return out_of_memory(error);
    struct sandwich job = {f, middle, middle + d->order * d->order, covariance, result->dispersion};
    if (result->errors == SUMOPT_ERRORS_CLASSICAL) {
        job.middle = NULL;
    } else if (result->errors == SUMOPT_ERRORS_ROBUST) {
        design_gram(d, f->step, NULL, f->gram);
        copy_doubles(middle, f->gram, d->order * d->order);
        job.factor = n / result->freedom;
    } else {
        sum_clusters(f, design, result, middle, nested);
        const int64_t *counts = result->clusters,
                      fewest = counts[counts[1] && counts[1] < counts[0]];
        if (fewest < 2 && !f->pool.failed)
            return FAIL(error, SUMOPT_ERROR_DATA, "clustered errors need at least two clusters");
        result->freedom = (double)fewest - 1;
        job.factor =
            (double)fewest / result->freedom * (n - 1) / (n - (double)count_parameters(f, nested));
    }
    if (f->pool.failed || workers_failed(d->workers))
        return out_of_memory(error);
    result->freedom = has_dispersion ? result->freedom : HUGE_VAL;
    symmetric_mirror(d->workers, middle, d->columns, d->order);
    parallel_for(d->workers, d->columns, square((double)d->columns), bake_rows, &job);
    parallel_for(d->workers, d->columns, square((double)d->columns), multiply_rows, &job);
    symmetric_mirror(d->workers, covariance, d->columns, d->order);
    return SUMOPT_OK;
}
