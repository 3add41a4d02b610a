#include "inference/absorb.h"

#include <float.h>

#include "parallel/cholesky.h"

/* Conjugate gradients drift from the true residual, and start again from it at most so often. */
enum { RESTARTS = 6 };
/* A start takes a sweep for each level at most, and these for rounding. The proof notices if that
 * cuts it short. */
enum { SPARE_SWEEPS = 50 };
enum { VISIT_CYCLES = 4 }; /* of a row in a sweep, for each key */
/* A factorization may take so many times the cycles that sweeps have, since it ends them. */
enum { FACTOR_SHARE = 4 };

#define EACH_LANE(lane) for (int lane = 0; lane < QUAD; lane++)

bool absorber_init(struct absorber *a, const struct design *d, const double *weights,
                   struct pool *pool)
{
    const struct sample *s = d->sample;
    const int64_t m = s->other_levels;
    /* The workers' vectors are together no longer than the rows. */
    const int parts = (int)clamp((double)s->n / (double)max64(1, m), 1, d->workers->count);
    quad *vectors = (quad *)shared_zeros(d->workers, pool, QUAD * (4 + parts) * (m + 1));
    *a = (struct absorber){d,
                           weights,
                           POOL_NEW(pool, double, s->all_levels),
                           POOL_NEW(pool, double, d->order),
                           parts,
                           .price = schur_cycles(s)};
    if (pool->failed)
        return false;
    a->residual = vectors;
    a->direction = vectors + m;
    a->scaled = vectors + 2 * m;
    a->solution = vectors + 3 * m;
    a->sums = vectors + 4 * m;
    return true;
}

/* ---- Sweeps over the rows ---- */

struct sweep {
    const struct absorber *absorber;
    int64_t column; /* the first of a quad; -1: columns of zeros */
    quad *effects;
};

/* Takes the effects of the other keys off the columns, and then each group's mean. What remains is
 * summed in those keys' levels. So columns of zeros give -S times the effects. */
ALWAYS_INLINE void sweep_groups(const struct sweep *job, int worker, struct range groups,
                                quad *restrict buffer, int64_t room, int others, bool has_columns)
{
    const struct absorber *a = job->absorber;
    const struct sample *s = a->design->sample;
    const int32_t *starts = s->groups.starts, *levels = s->levels;
    const double *weights = a->weights, *group_weights = a->level_weights + s->other_levels;
    quad *effects = job->effects, *sums = a->sums + worker * (s->other_levels + 1);
    quad remainders = {0}, sizes = {0};
    struct range loaded = {0, 0};
    for (int64_t group = groups.first; group < groups.end; group++) {
        const int64_t first = starts[group], end = starts[group + 1];
        if (first == end)
            continue;
        if (has_columns && end > loaded.end) {
            loaded = (struct range){first, min64(first + room, starts[groups.end])};
            design_quad(a->design, job->column, loaded, buffer);
        }
        quad *values = has_columns ? buffer + (first - loaded.first) : buffer, mean = {0};
        for (int64_t at = first; at < end; at++) {
            quad value = {0};
            if (has_columns) {
                sizes += weights[at] * values[at - first] * values[at - first];
                value = values[at - first] - effects[s->other_levels + group];
            }
            for (int k = 0; k < others; k++)
                value -= effects[levels[at * others + k]];
            values[at - first] = value;
            mean += weights[at] * value;
        }
        mean *= 1 / group_weights[group];
        if (has_columns)
            effects[s->other_levels + group] += mean;
        for (int64_t at = first; at < end; at++) {
            const quad rest = values[at - first] - mean, weighted = weights[at] * rest;
            for (int k = 0; k < others; k++)
                sums[levels[at * others + k]] += weighted;
            remainders += weighted * rest;
        }
    }
    EACH_LANE(lane) if (has_columns)
    {
        s->workers->each[worker].totals[lane] = remainders[lane];
        s->workers->each[worker].totals[QUAD + lane] = sizes[lane];
    }
}

static void sweep_part(void *context, int worker)
{
    const struct sweep *job = context;
    const struct absorber *a = job->absorber;
    const struct sample *s = a->design->sample;
    const struct range groups = buckets_part(s->groups, worker, a->parts);
    int64_t room = GRAM_DEPTH;
    for (int64_t group = groups.first; group < groups.end; group++)
        room = max64(room, bucket_size(s->groups, group));
    quad *buffer =
        WORKER_RESERVE(s->workers, worker, &s->workers->each[worker].scratch, quad, room);
    memset(a->sums + worker * (s->other_levels + 1), 0, (size_t)s->other_levels * sizeof(quad));
    if (!buffer)
        return;
    if (job->column >= 0)
        sweep_groups(job, worker, groups, buffer, room, s->others, true);
    else if (s->others == 1)
        sweep_groups(job, worker, groups, buffer, room, 1, false);
    else if (s->others == 2)
        sweep_groups(job, worker, groups, buffer, room, 2, false);
    else
        sweep_groups(job, worker, groups, buffer, room, s->others, false);
}

static void sweep(const struct absorber *a, int64_t column, quad *effects)
{
    team_run_some(a->design->workers->team, a->parts, 1, sweep_part,
                  &(struct sweep){a, column, effects});
}

/* ---- Conjugate gradients ---- */

struct iteration {
    quad alpha, beta;
    const struct absorber *absorber;
};

static void add_to_totals(double *totals, const quad *sum)
{
    EACH_LANE(lane) totals[lane] = (*sum)[lane];
}

/* Leaves -(S + ridge) direction in the first of the sums, or the residual if the direction is 0.
 * The ridge keeps rounding errors in the null space of S from throwing the iteration off. */
static void gather(const void *context, struct range levels, double *totals)
{
    const struct absorber *a = ((const struct iteration *)context)->absorber;
    const int64_t stride = a->design->sample->other_levels + 1;
    quad curvature = {0};
    for (int64_t l = levels.first; l < levels.end; l++) {
        quad sum = -MIN_RIDGE * a->level_weights[l] * a->direction[l];
        for (int part = 0; part < a->parts; part++)
            sum += a->sums[part * stride + l];
        a->sums[l] = sum;
        curvature -= sum * a->direction[l];
    }
    add_to_totals(totals, &curvature);
}

static void advance(const void *context, struct range levels, double *totals)
{
    const struct iteration *job = context;
    const struct absorber *a = job->absorber;
    quad norm = {0};
    for (int64_t l = levels.first; l < levels.end; l++) {
        a->solution[l] += job->alpha * a->direction[l];
        a->residual[l] += job->alpha * a->sums[l];
        a->scaled[l] = a->residual[l] * (a->level_weights[l] > 0 ? 1 / a->level_weights[l] : 0);
        norm += a->scaled[l] * a->residual[l];
    }
    add_to_totals(totals, &norm);
}

static void turn(const void *context, struct range levels, double *totals)
{
    const struct iteration *job = context;
    const struct absorber *a = job->absorber;
    for (int64_t l = levels.first; l < levels.end; l++)
        a->direction[l] = a->scaled[l] + job->beta * a->direction[l];
}

static struct totals over_levels(const struct iteration *job, loop_body *body)
{
    const struct design *d = job->absorber->design;
    return parallel_for(d->workers, d->sample->other_levels, 2 * QUAD, body, job);
}

/* Rent or buy: S is factored once the sweeps have cost as much as that would. */
static bool factor_if_due(struct absorber *a, bool *is_new)
{
    if (!(*is_new = a->spent > a->price && !a->schur.is_current))
        return true;
    const double cycles = schur_factor(&a->schur, a->design->sample, a->weights, a->level_weights,
                                       a->parts, FACTOR_SHARE * a->spent);
    a->price = dmax(cycles, 2 * a->price); /* another may be no better */
    a->spent = 0;
    return !a->schur.pool.failed;
}

/* From the residual that a sweep has left in the sums. Returns its sweeps, or -1 if memory is
 * short. */
static int solve(struct absorber *a, const double targets[QUAD])
{
    const struct sample *s = a->design->sample;
    struct iteration job = {.alpha = {1, 1, 1, 1}, .absorber = a};
    memset(a->residual, 0, (size_t)(a->sums - a->residual) * sizeof(quad));
    over_levels(&job, gather);
    double last[QUAD] = {0};
    for (int sweeps = 0;; sweeps++) {
        const struct totals norms = over_levels(&job, advance);
        bool is_open = false, is_new;
        EACH_LANE(lane) is_open |= norms.sum[lane] > targets[lane];
        if (!is_open || sweeps == s->other_levels + SPARE_SWEEPS || workers_should_stop(s->workers))
            return sweeps;
        if (workers_failed(s->workers) || !factor_if_due(a, &is_new))
            return -1;
        double products[QUAD];
        copy_doubles(products, norms.sum, QUAD);
        if (a->schur.nodes)
            schur_solve(&a->schur, &s->workers->kernels, a->residual, a->scaled, products);
        EACH_LANE(lane)
        {
            job.beta[lane] = last[lane] > 0 && !is_new ? products[lane] / last[lane] : 0;
            last[lane] = norms.sum[lane] > targets[lane] ? products[lane] : 0;
        }
        over_levels(&job, turn);
        sweep(a, -1, a->direction);
        a->spent += VISIT_CYCLES * (double)s->n * s->key_count;
        const struct totals curvatures = over_levels(&job, gather);
        EACH_LANE(lane)
        job.alpha[lane] = curvatures.sum[lane] > 0 ? last[lane] / curvatures.sum[lane] : 0;
    }
}

static bool absorb_quad(struct absorber *a, int64_t column, double tolerance,
                        double response_tolerance)
{
    const struct design *d = a->design;
    quad *effects = design_effects(d, column);
    for (int start = 0;; start++) {
        sweep(a, column, effects);
        const struct totals squares = workers_totals(d->workers, a->parts);
        double targets[QUAD];
        EACH_LANE(lane)
        {
            a->sizes[column + lane] = squares.sum[QUAD + lane];
            targets[lane] = square(column + lane == d->columns ? response_tolerance : tolerance) *
                                squares.sum[lane] +
                            square(4 * DBL_EPSILON) * squares.sum[QUAD + lane];
        }
        const int sweeps = start < RESTARTS ? solve(a, targets) : 0;
        if (sweeps <= 0)
            return !sweeps;
        for (int64_t l = 0; l < d->sample->other_levels; l++)
            effects[l] += a->solution[l];
    }
}

bool absorb(struct absorber *a, double tolerance, double response_tolerance)
{
    const struct design *d = a->design;
    a->schur.is_current = false;
    sample_sum_levels(d->sample, a->weights, a->level_weights);
    for (int64_t column = 0; column <= d->columns; column += QUAD)
        if (!absorb_quad(a, column, tolerance, response_tolerance))
            return false;
    return true;
}
