#include <float.h>

#include "inference/fit.h"
#include "kernels/dense.h"

enum { MAX_ITERATIONS = 200 };
/* Scores that still move once the decrement is negligible get so many steps to prove separated. */
enum { PATIENCE = 10 };
/* Of the columns' fixed effects. Their error enters robust errors in the first order. */
static const double COLUMN_TOLERANCE = 1e-8;
/* The response is solved to the square of the last step's relative size, or this part of that. */
static const double FORCING = 1e-3;
/* The last step is under 1e-5 standard errors, so its weights are those of the optimum. */
static const double LAST_DECREMENT = 1e-10;
/* These losses have |phi'''| <= phi'', so Newton's step descends if no score moves by more. */
static const double SAFE_MOVE = 1;
/* A longer move can take a row's curvature below rounding, from where it does not come back. This
 * limit doubles for as long as it alone holds the steps back. */
static const double FIRST_REACH = 16;
/* Newton's method moves separated scores by about 1 for ever. A step of at least RUNAWAY separates
 * if no row resists it by over RESISTANCE of its size, and those that follow it by FOLLOWING go. */
static const double RUNAWAY = 0.1, RESISTANCE = 1e-7, FOLLOWING = 1e-3;
/* A row's curvature is raised until its own Newton step is at most a radius. That is MAX_RADIUS
 * unless rows where the loss is nearly straight have cut a step short for all the others. */
static const double MAX_RADIUS = 1e8, RADIUS_FACTOR = 4;

bool fit_open(struct fit *f)
{
    struct sample *s = f->sample;
    struct design *d = &f->design;
    struct pool *pool = &f->pool;
    if (!sample_select(s, pool) || !design_init(d, s, pool))
        return false;
    f->scores = shared_doubles(s->workers, pool, s->n);
    f->step = shared_doubles(s->workers, pool, s->n);
    f->weights = shared_doubles(s->workers, pool, s->n);
    f->duals = d->response;
    f->gram = POOL_NEW(pool, double, d->parts * d->order * d->order);
    f->factor = cholesky_of(POOL_NEW(pool, double, CHOLESKY_DOUBLES(d->order)), d->columns);
    f->scratch = POOL_NEW(pool, double, (d->order + d->parts + 2) * d->order);
    f->fates = POOL_NEW(pool, uint8_t, d->order);
    f->is_dropped = POOL_NEW(pool, bool, d->order);
    f->coef = POOL_NEW(pool, double, d->order);
    f->effects = POOL_NEW(pool, double, s->all_levels);
    return absorber_init(&f->absorber, d, f->weights, pool);
}

void fit_close(struct fit *f)
{
    pool_clear(&f->absorber.schur.pool);
    pool_clear(&f->pool);
}

/* ---- Passes over the scores ---- */

struct pass {
    const struct fit *fit;
    double length, radius; /* of the step, and of each row's own */
    bool is_first;         /* the scores start at the offsets */
    double mean_label;     /* then under a log link, the weights are those halfway from this to each
                              label */
};

static void reweigh(const void *context, struct range left, double *totals)
{
    const struct pass *pass = context;
    const struct fit *f = pass->fit;
    const struct sample *s = f->sample;
    for (; left.first < left.end; left.first += MAX_BLOCK) {
        const struct terms block = sample_terms(s, left);
        double z[MAX_BLOCK], g[MAX_BLOCK], h[MAX_BLOCK], *scores = f->scores + left.first;
        for (int r = 0; r < block.count; r++) {
            z[r] = scores[r] = pass->is_first ? sample_offset(s, left.first + r) : scores[r];
            if (pass->is_first && s->loss->has_log_link)
                z[r] = log((block.targets[r] + pass->mean_label) / 2);
        }
        s->loss->gradients(&block, z, g);
        s->loss->curvatures(&block, z, g, h);
        for (int r = 0; r < block.count; r++) {
            const double least = s->loss->is_quadratic ? 0 : fabs(g[r]) / pass->radius;
            const double curvature = dmax(sqrt(TINY), dmax(least, h[r]));
            f->weights[left.first + r] = sample_weight(s, left.first + r) * curvature;
            f->design.response[left.first + r] = (z[r] - scores[r]) - g[r] / curvature;
        }
    }
}

/* The curvature where the label is at its mean. */
static void expect(const void *context, struct range left, double *totals)
{
    const struct fit *f = context;
    const struct sample *s = f->sample;
    for (; left.first < left.end; left.first += MAX_BLOCK) {
        struct terms block = sample_terms(s, left);
        double means[MAX_BLOCK], zeros[MAX_BLOCK] = {0}, h[MAX_BLOCK];
        for (int r = 0; r < block.count; r++)
            means[r] = exp(f->scores[left.first + r]);
        block.targets = means;
        s->loss->curvatures(&block, f->scores + left.first, zeros, h);
        for (int r = 0; r < block.count; r++)
            f->weights[left.first + r] = sample_weight(s, left.first + r) * dmax(sqrt(TINY), h[r]);
    }
}

static void sum_losses(const void *context, struct range left, double *totals)
{
    const struct pass *pass = context;
    const struct fit *f = pass->fit;
    const struct sample *s = f->sample;
    double sum = 0;
    for (; left.first < left.end; left.first += MAX_BLOCK) {
        const struct terms block = sample_terms(s, left);
        double z[MAX_BLOCK], values[MAX_BLOCK];
        for (int r = 0; r < block.count; r++)
            z[r] = f->scores[left.first + r] + pass->length * f->step[left.first + r];
        s->loss->values(&block, z, values);
        for (int r = 0; r < block.count; r++)
            sum += sample_weight(s, left.first + r) * values[r];
    }
    totals[0] = sum;
}

static void move_scores(const void *context, struct range positions, double *totals)
{
    const struct pass *pass = context;
    dense_axpy(&pass->fit->design.workers->kernels, pass->length, pass->fit->step + positions.first,
               pass->fit->scores + positions.first, positions.end - positions.first);
}

static double over_scores(struct pass pass, loop_body *body)
{
    enum { EFFORT = 10 };
    return parallel_for(pass.fit->design.workers, pass.fit->sample->n, EFFORT, body, &pass).sum[0];
}

/* ---- The step ---- */

/* Weighted sums of squares: of the step, of the residual that it leaves, and of the scores. Then
 * the largest move of a score, and the largest that a row resists. */
enum { DECREMENT, RESIDUAL, SCORES, LARGEST, RESISTED };

/* The scratch has the step in the design's columns, and then each worker's products. */
static void take_step_part(void *context, int worker)
{
    const struct fit *f = context;
    const struct design *d = &f->design;
    const struct sample *s = f->sample;
    const struct shape shape = {1, d->columns + 1, -1};
    const quad *effects = design_effects(d, d->columns);
    const int64_t lane = d->columns % QUAD;
    double totals[TOTALS] = {0}, *products = f->scratch + (worker + 1) * d->order;
    struct design_block block;
    if (!design_block_init(&block, d, worker, 0))
        return;
    zero_doubles(products, d->order);
    for (struct range left = range_part(s->n, worker, d->parts); left.first < left.end;
         left.first += GRAM_DEPTH) {
        design_load(d, NULL, left, &block);
        d->workers->kernels.scores(block.rows, block.count, shape, ENTRY_VALUE, f->scratch,
                                   f->step + left.first);
        for (int64_t at = left.first; at < left.first + block.count; at++) {
            double move = f->step[at];
            if (s->key_count)
                move += effects[s->other_levels + sample_group(s, at)][lane];
            for (int k = 0; k < s->others; k++)
                move += effects[s->levels[at * s->others + k]][lane];
            const double residual = move - d->response[at], weight = f->weights[at];
            const int escape = escape_of(s, s->targets[at]);
            f->step[at] = move;
            f->duals[at] = weight * residual;
            totals[DECREMENT] += weight * square(move);
            totals[RESIDUAL] += weight * square(residual);
            totals[SCORES] += weight * square(f->scores[at]);
            totals[LARGEST] = dmax(totals[LARGEST], fabs(move));
            totals[RESISTED] = dmax(totals[RESISTED], escape ? -escape * move : fabs(move));
        }
        d->workers->kernels.accumulate(block.rows, block.count, shape, ENTRY_VALUE,
                                       f->duals + left.first, products);
    }
    copy_doubles(d->workers->each[worker].totals, totals, TOTALS);
}

static struct totals find_step(struct fit *f)
{
    const struct design *d = &f->design;
    double *step = f->scratch, *products = step + d->order;
    zero_doubles(step, d->order);
    for (int64_t j = 0; j < d->columns; j++)
        step[j] = f->is_dropped[j] ? 0 : f->gram[d->columns * d->order + j];
    cholesky_solve(&d->workers->kernels, f->factor, step);
    team_run_some(d->workers->team, d->parts, 1, take_step_part, f);
    for (int part = 1; part < d->parts; part++)
        dense_axpy(&d->workers->kernels, 1, products + part * d->order, products, d->columns);
    return workers_totals(d->workers, d->parts);
}

static double search_line(const struct fit *f, double largest, double length)
{
    if (f->sample->loss->is_quadratic || largest <= SAFE_MOVE)
        return 1;
    const double start =
        over_scores((struct pass){f, 0}, sum_losses) * (1 + rounding_of_sum(f->sample->n));
    while (length * largest > SAFE_MOVE &&
           !(over_scores((struct pass){f, length}, sum_losses) < start))
        length /= 2;
    return length;
}

static void take_step(struct fit *f, double length)
{
    const struct design *d = &f->design;
    const double *step = f->scratch;
    double *plain = f->scratch + 2 * d->order;
    over_scores((struct pass){f, length}, move_scores);
    fit_to_plain(f, step, plain);
    dense_axpy(&d->workers->kernels, length, plain, f->coef, d->columns);
    for (int64_t j = 0; j <= d->columns; j++) {
        const quad *effects = design_effects(d, j);
        const double times = j < d->columns ? -length * step[j] : length;
        for (int64_t level = 0; level < f->sample->all_levels; level++)
            f->effects[level] += times * effects[level][j % QUAD];
    }
}

static void drop_separated(const struct fit *f, double largest)
{
    const struct sample *s = f->sample;
    for (int64_t at = 0; at < s->n; at++)
        if (fabs(f->step[at]) > FOLLOWING * largest)
            s->row_fates[s->order[at]] = SUMOPT_FATE_SEPARATED;
    /* Other columns may stand in for a separated one now, but a dependent one stays so. */
    for (int64_t j = s->has_intercept; j < f->design.columns; j++)
        if (f->fates[j] == SUMOPT_FATE_DEPENDENT)
            s->feature_fates[f->design.features[j]] = SUMOPT_FATE_DEPENDENT;
}

enum ending fit_run(struct fit *f, sumopt_fate dependent, sumopt_status *status)
{
    const struct sample *s = f->sample;
    const bool is_quadratic = s->loss->is_quadratic;
    struct pass pass = {f, .radius = MAX_RADIUS, .is_first = true};
    for (int64_t at = 0; s->loss->has_log_link && at < s->n; at++)
        pass.mean_label += (s->targets[at] + TINY) / (double)s->n;
    /* Sums that the proof checks must be orthogonal but for rounding. */
    const double tightest = rounding_of_sum(s->n) / 2;
    double tolerance = is_quadratic ? tightest : FORCING, last = HUGE_VAL, reach = FIRST_REACH;
    int idle = 0;
    for (*status = SUMOPT_STATUS_MAX_EPOCHS; f->iterations < MAX_ITERATIONS;
         pass.is_first = false) {
        f->iterations++;
        over_scores(pass, reweigh);
        design_clear_effects(&f->design, f->design.columns);
        const double loosest = is_quadratic    ? tightest
                               : pass.is_first ? COLUMN_TOLERANCE
                                               : dmax(COLUMN_TOLERANCE, tolerance);
        if (!fit_factor(f, pass.is_first ? dependent : SUMOPT_FATE_USED, loosest, tolerance))
            return ENDED_SHORT_OF_MEMORY;
        const struct totals step = find_step(f);
        const double decrement = step.sum[DECREMENT], residual = step.sum[RESIDUAL],
                     largest = step.max[LARGEST];
        if (workers_failed(s->workers))
            return ENDED_SHORT_OF_MEMORY;
        if (workers_should_stop(s->workers) || !isfinite(decrement + residual)) {
            *status = stop_is_raised(s->workers->stop) ? stop_status(s->workers->stop)
                                                       : SUMOPT_STATUS_DIVERGED;
            return ENDED;
        }
        if (largest > RUNAWAY && step.max[RESISTED] <= RESISTANCE * largest) {
            drop_separated(f, largest);
            return ENDED_SEPARATED;
        }
        const double longest = pass.is_first ? 1 : dmin(1, reach / largest);
        const double length = search_line(f, largest, longest), radius = pass.radius;
        reach = length == longest && length < 1 ? 2 * reach : FIRST_REACH;
        take_step(f, length);
        pass.radius = length < 1 ? dmax(SAFE_MOVE, dmin(radius / RADIUS_FACTOR, length * largest))
                      : largest > SAFE_MOVE ? dmin(MAX_RADIUS, RADIUS_FACTOR * radius)
                                            : MAX_RADIUS;
        const bool is_negligible = decrement <= LAST_DECREMENT * residual / (double)s->n +
                                                    square(16 * DBL_EPSILON) * step.sum[SCORES];
        idle = is_negligible ? idle + 1 : 0;
        if (is_quadratic || idle > PATIENCE ||
            (idle && largest < RUNAWAY && radius == MAX_RADIUS)) {
            const sumopt_status proved = fit_prove(f, f->scratch + f->design.order, residual);
            if (!isnan(f->gap) || (idle && decrement >= last / 2) || idle > 2 * PATIENCE) {
                *status = proved;
                return ENDED;
            }
        }
        const double size = decrement / dmax(TINY, decrement + residual);
        tolerance =
            is_quadratic || is_negligible ? tightest : dmax(tightest, size * dmin(FORCING, size));
        last = decrement;
    }
    fit_prove(f, f->scratch + f->design.order, 0);
    return ENDED;
}

bool fit_expect(struct fit *f)
{
    parallel_for(f->design.workers, f->sample->n, 10, expect, f);
    return fit_factor(f, SUMOPT_FATE_USED, COLUMN_TOLERANCE, 1);
}
