#include "solvers/incremental/incremental.h"

#include "problem/cost.h"
#include "problem/precision.h"

/* The largest eigenvalue of G that is left undamped. 2 would not converge, and lock-free workers,
 * which see each other a round late, are stable only up to pi/4 of that. */
static const double MAX_GAIN = 1.4;

/* ---- The scalar form ---- */

/* T workers may all correct the same error, so each takes 1/T of a step (Ma et al. 2015). With a
 * smaller sigma a round overshoots by the factor T/sigma - 1, and an epoch's rounds may leave
 * LEFT_OVERSHOOT of that. Lock-free workers may see it too late, and momentum amplifies it. Primal
 * methods have the diagonal form instead. */
static const double LEFT_OVERSHOOT = 1.0 / 16;

static double scalar_sigma(const struct incremental *inc, double rows)
{
    const struct mode *m = &inc->mode;
    if (m->is_synchronous) /* Takac et al. 2013 */
        return 1 + (rows - 1) * inc->correlation;
    if (!mode_takes_local_steps(m))
        return 1;
    const double rounds = (double)mode_assured_rounds(m, rows);
    const bool may_overshoot = m->kind == SUMOPT_MODE_MINIBATCH && inc->method->is_dual &&
                               !inc->method->has_momentum && rounds > 1;
    return mode_shards(m) / (1 + (may_overshoot ? pow(LEFT_OVERSHOOT, 1 / rounds) : 0));
}

/* Only T copies of a row can overshoot its own term in q, so OWN_SIGMA T will do there. That
 * over-relaxes the step, which momentum amplifies unless the loss's curvature falls off as the
 * logistic's does. */
static const double OWN_SIGMA = 0.68;

static double own_sigma(const struct incremental *inc)
{
    const struct mode *m = &inc->mode;
    const struct loss *loss = inc->problem->loss;
    const bool is_amplified = inc->method->has_momentum ||
                              (m->inner.kappa > 0 && (loss->has_flat_parts || loss->is_quadratic));
    return m->is_synchronous || is_amplified ? HUGE_VAL : dmax(1, OWN_SIGMA * mode_shards(m));
}

double metric_row_sigma(const struct incremental *inc)
{
    return dmin(own_sigma(inc), inc->metric.sigma);
}

/* ---- The diagonal form ----
 *
 * Column j keeps the fraction  t_j = 1 / (1 + size_j / threshold)  undamped:
 *
 *   1/sigma_j = 1/T + (1 - 1/T) t_j.
 *
 * If columns occur independently, the largest eigenvalue of  t^1/2 E aa' t^1/2  is about
 *
 *   sum_j t_j (E|a_j|)^2 + max_j t_j E a_j^2,
 *
 * and the threshold is the one at which that leaves MAX_GAIN. But a worker corrects an error only
 * once, so the fraction (MAX_GAIN - 1) / (T - 1) of the first sum is harmless at any gain. */

/* Of a typical row, at the loss's largest curvature. */
static double worst_gain(const struct incremental *inc, double norm)
{
    return inc->metric.caution * row_gain(&inc->mode, largest_curvature(inc->problem), norm);
}

static double allowed_gain(const struct mode *m)
{
    return MAX_GAIN * (m->kind == SUMOPT_MODE_LOCKFREE ? M_PI_4 : 1);
}

static double undamped_eigenvalue(const struct levels *l, double workers, double threshold)
{
    const double harmless = (MAX_GAIN - 1) / (workers - 1);
    double sum = 0;
    for (int level = 0; level < LEVELS; level++)
        sum += l->overlap[level] * (1 / (1 + l->size[level] / threshold) - harmless);
    return dmax(0, sum) + 1 / (1 / l->size[LEVELS - 1] + 1 / threshold);
}

/* Fills the sigmas for rounds of `rows` a worker, and returns their mean over a row's entries. */
static double find_sigmas(const struct incremental *inc, double rows, double *sigmas)
{
    const struct levels *l = &inc->metric.levels;
    const double workers = mode_shards(&inc->mode);
    const double allowed = allowed_gain(&inc->mode) / (workers * rows * worst_gain(inc, l->norm));
    double threshold = allowed, mean = 0;
    for (int octaves = LEVELS / 4; octaves; octaves /= 2) /* bisection */
        threshold *=
            exp2(undamped_eigenvalue(l, workers, threshold) > allowed ? -octaves : octaves);
    for (int level = 0; level < LEVELS; level++) {
        sigmas[level] = workers / (1 + (workers - 1) / (1 + l->size[level] / threshold));
        mean += sigmas[level] * l->mass[level] / l->norm;
    }
    return mean;
}

double metric_sigma(const struct incremental *inc, int64_t column, double coverage)
{
    const struct metric *metric = &inc->metric;
    if (metric->form == METRIC_DIAGONAL)
        return is_intercept(inc->problem, column)
                   ? metric->intercept_sigma
                   : metric->of_level[metric->levels.of_column[column]];
    return inc->mode.is_synchronous ? 1 : 1 + (metric->sigma - 1) * coverage;
}

void metric_update(struct incremental *inc)
{
    struct metric *metric = &inc->metric;
    const struct mode *m = &inc->mode;
    metric->sigma = metric->form == METRIC_LOW_RANK ? 1 : scalar_sigma(inc, m->round_rows);
    if (metric->form != METRIC_DIAGONAL)
        return;
    const double gain = mode_shards(m) * m->round_rows * worst_gain(inc, metric->levels.norm);
    metric->intercept_sigma = clamp(gain / m->inner.intercept_scale, 1, metric->sigma);
    metric->sigma = find_sigmas(inc, m->round_rows, metric->of_level);
}

/* ---- The low-rank form ---- */

/* What a dual method withholds is released at RELEASE_RATE an epoch, which is about the rate at
 * which its own error falls: the rows that stepped too far step back only at their next visit. A
 * round's release comes back as an error of the next, and above MAX_RELEASE that would swing. */
static const double RELEASE_RATE = 2, MAX_RELEASE = 0.22;
/* So an epoch has MIN_ROUNDS. Momentum amplifies what they leave, and needs up to MAX_ROUNDS. */
static const double MIN_ROUNDS = 12;
/* An epoch of selected rows counts as at least this part of a full one. */
static const double MIN_SELECTED = 0.5;
/* Rows' gains change within an epoch, so rounds allow for this multiple of the present mean. */
static const double GAIN_MARGIN = 1.5;

static double selected_part(const struct mode *m)
{
    return m->partition.acf && m->visits
               ? dmax(MIN_SELECTED, (double)m->visits / (double)m->problem->n)
               : 1;
}

/* Of one worker: short enough that the largest eigenvalue outside the coarse space needs no
 * damping. */
static double low_rank_round(const struct incremental *inc, double gain)
{
    const struct mode *m = &inc->mode;
    const double workers = mode_shards(m), shard = (double)m->problem->n / workers;
    const double acceleration =
        is_accelerated(inc) ? sqrt(1 + m->inner.kappa / (convexity(inc) + TINY)) : 1;
    /* All outputs get the correction of the most curved, which holds a primal method back. */
    const double outputs = inc->method->is_dual ? 1 : sqrt((double)m->problem->outputs);
    const double rounds =
        dmin(MAX_ROUNDS, MIN_ROUNDS * acceleration * outputs * MAX_GAIN / allowed_gain(m));
    const double stable = allowed_gain(m) / (workers * gain * inc->metric.coarse.eigenvalue + TINY);
    return dmin(dmin(stable, shard / rounds / selected_part(m)), mode_cheap_round(m));
}

bool metric_follow(struct incremental *inc, bool is_cold)
{
    struct metric *metric = &inc->metric;
    struct coarse *c = &metric->coarse;
    struct mode *m = &inc->mode;
    if (metric->form != METRIC_LOW_RANK)
        return true;
    coarse_find_gains(c, m, m->partition.table, is_cold);
    const double gain =
        dmin(worst_gain(inc, c->norm), metric->caution * GAIN_MARGIN * c->mean_gain);
    m->round_rows = dmax(1, low_rank_round(inc, gain));
    const double rows = m->round_rows * mode_shards(m);
    c->space.release =
        dmin(MAX_RELEASE, RELEASE_RATE * selected_part(m) * rows / (double)m->problem->n);
    return coarse_fit(c, m, metric->caution * rows);
}

/* ---- Choosing ---- */

/* SDCA's epochs are about proportional to  BASE_Q + sigma q,  where q is that of a serial step.
 */
static const double BASE_Q = 1.5;
/* Damping slows a primal method in full along a column whose gain in an epoch is below this, and
 * beyond it by PRIMAL_SHARE, since correlated columns have slow directions too. */
static const double AMPLE_GAIN = 4, PRIMAL_SHARE = 0.25;
/* Rounds as long as an epoch add this part, since the workers learn of each other too late. */
static const double STALE_SLOWDOWN = 0.4;

/* The part of the rows that adaptive frequencies select, under a loss with flat parts. Without any,
 * they select twice as many in a run that is long enough to need a kappa. */
static const double TYPICAL_SELECTED = 0.25;

static double expected_selected(const struct mode *m)
{
    return !m->partition.acf                  ? 1
           : m->problem->loss->has_flat_parts ? TYPICAL_SELECTED
           : m->inner.kappa > 0               ? 2 * TYPICAL_SELECTED
                                              : 1;
}

/* Of an epoch's progress, over that of a serial one. Momentum takes the root of a slowdown.
 * Users compare epochs too, so damping counts twice: under an outer loop, beyond FREE_GROWTH. */
static double price(const struct incremental *inc, double rows, double slowdown)
{
    static const double FREE_GROWTH = 2;
    const struct mode *m = &inc->mode;
    const double staleness = 1 + STALE_SLOWDOWN * rows * mode_shards(m) / (double)m->problem->n;
    const double time = 1 + mode_overhead(m, rows * expected_selected(m));
    if (!is_accelerated(inc))
        return time * staleness * square(slowdown);
    const bool has_momentum = m->inner.kappa > 0 || inc->outer.kind == SUMOPT_OUTER_EXTRAPOLATION;
    const double growth = has_momentum ? sqrt(slowdown) : slowdown;
    return time * sqrt(staleness) * growth * dmax(1, growth / FREE_GROWTH);
}

static double scalar_price(const struct incremental *inc, double rows)
{
    const struct problem *p = inc->problem;
    const double q =
        largest_curvature(p) * p->statistics->mean_norm * mode_column_step(&inc->mode, 0);
    const double share = inc->method->is_dual ? q / (BASE_Q + q) : 1;
    /* Wide rows are nearly orthogonal, so there a dual step is as long as its own term allows. */
    const double own = inc->method->is_dual && p->rows->columns > p->n ? own_sigma(inc) : HUGE_VAL;
    return price(inc, rows, 1 + (dmin(own, scalar_sigma(inc, rows)) - 1) * share);
}

static double diagonal_price(const struct incremental *inc, double rows)
{
    const struct levels *l = &inc->metric.levels;
    double sigmas[LEVELS], slowdown = PRIMAL_SHARE * (find_sigmas(inc, rows, sigmas) - 1);
    const double gain = (double)inc->problem->n * worst_gain(inc, l->norm);
    for (int level = 0; level < LEVELS; level++)
        if (l->count[level] > 0)
            slowdown =
                dmax(slowdown, (sigmas[level] - 1) / (1 + gain * l->size[level] / AMPLE_GAIN));
    return price(inc, rows, 1 + slowdown);
}

/* The estimates take each step to be a linear map of the columns. Those of groups are not, and nor
 * are those of momentum or of Prox2-SAGA at a bound. */
static bool has_estimate(const struct incremental *inc)
{
    const struct method *method = inc->method;
    const struct problem *p = inc->problem;
    return mode_takes_local_steps(&inc->mode) && isfinite(inc->metric.caution) &&
           !inc->attempt.step_halvings && !method->needs_schedule &&
           !(method->has_momentum && p->penalty.bounds) && !method->solves_equations &&
           !is_user_sum(p) && !has_groups(p) &&
           !(p->penalty.bounds && method->is_proximal && !method->is_dual) && p->rows->columns &&
           p->statistics->mean_norm > TINY;
}

static bool has_own_rounds(const sumopt_options *options)
{
    return !options->batch && !options->flush_every && options->batch_growth <= 1;
}

/* The sizes rest on the columns' relative steps, which under a dual method can follow kappa. */
static bool measure_levels(struct incremental *inc)
{
    struct metric *metric = &inc->metric;
    const struct mode *m = &inc->mode;
    if (metric->method == inc->method && metric->scales == m->inner.scales &&
        (!inc->method->is_dual || inner_is_uniform(&m->inner)))
        return true;
    metric->method = inc->method;
    metric->scales = m->inner.scales;
    metric->has_coarse = false;
    return levels_measure(&metric->levels, m, inc->pool);
}

struct choice {
    enum metric_form form;
    double rows, price;
    int shards;
};

static void consider(struct choice *best, struct choice other)
{
    *best = other.price < best->price ? other : *best;
}

/* With rounds of `rows`, and then of half as many each time. */
static void consider_rounds(const struct incremental *inc, struct choice *best,
                            enum metric_form form,
                            double (*price_of)(const struct incremental *, double), double rows)
{
    do
        consider(best, (struct choice){form, rows, price_of(inc, rows)});
    while (has_own_rounds(inc->context->options) && (rows = floor(rows / 2)) > 1);
}

static bool consider_diagonal(struct incremental *inc, struct choice *best)
{
    const struct mode *m = &inc->mode;
    if (inc->method->is_dual || is_dense(m->rows->layout))
        return true;
    if (!measure_levels(inc))
        return false;
    /* What overshoot is left dies down round by round, too slowly with only one an epoch. A lazy
     * method swings with little friction, and needs many. */
    const double rounds = inc->method->is_lazy ? MIN_ROUNDS : 2;
    const double most = has_own_rounds(inc->context->options)
                            ? (double)inc->problem->n / mode_shards(m) / rounds
                            : HUGE_VAL;
    consider_rounds(inc, best, METRIC_DIAGONAL, diagonal_price, ceil(dmin(m->round_rows, most)));
    return true;
}

/* A coarse space is sought only if a short run could repay that, with the longest rounds that it
 * allows. */
static bool consider_low_rank(struct incremental *inc, struct choice *best)
{
    const struct problem *p = inc->problem;
    const struct mode *m = &inc->mode;
    struct coarse *c = &inc->metric.coarse;
    const double longest = (double)p->n / mode_shards(m) / MIN_ROUNDS;
    const double search =
        inc->metric.has_coarse ? 0 : coarse_cycles(m) / epoch_cycles(p) / BEST_EPOCHS;
    /* A correction would move primal weights off their kinks, and the next prox would move them
     * back. A lazy method's steps on sparse rows do not follow the rows. */
    if ((!inc->method->is_dual && penalty_is_nonsmooth(&p->penalty)) ||
        (inc->method->is_lazy && !is_dense(m->rows->layout)))
        return true;
    if (!has_own_rounds(inc->context->options) || !fits_float32(p) || m->rows->paging ||
        longest < 1 || price(inc, longest, 1) + search > best->price)
        return true;
    if (!measure_levels(inc) ||
        (!inc->metric.has_coarse && !coarse_find(c, m, &inc->metric.levels, inc->pool)))
        return false;
    inc->metric.has_coarse = true;
    const double rows = low_rank_round(inc, worst_gain(inc, c->norm));
    /* Without an outer loop, keeping the epochs is worth the correction's time. */
    const double whole = CORRECTED_COLUMN_CYCLES * (double)(c->space.width * p->outputs);
    const double correction = is_accelerated(inc) * whole / workers_for_job(m->workers, whole);
    if (rows >= 1)
        consider(best,
                 (struct choice){METRIC_LOW_RANK, rows,
                                 price(inc, rows, 1) + correction / (rows * mode_step_cycles(m))});
    return true;
}

/* Of the products with the coarse matrix, over a round's steps. It matters only beside dense steps
 * on several outputs, which take rows in blocks and are BLOCK_GAIN times as fast as row_cycles. */
static double coarse_overhead(const struct incremental *inc, double rows)
{
    enum { BLOCK_GAIN = 7 };
    const struct problem *p = inc->problem;
    const double entries = square((double)coarse_size(&inc->metric.coarse.space));
    const double cycles =
        (double)p->outputs * entries * MATRIX_READ_CYCLES / 2 / mode_shards(&inc->mode);
    return p->outputs > 1 && is_dense(p->rows->layout)
               ? BLOCK_GAIN * cycles / (rows * row_cycles(p))
               : 0;
}

static bool choose_form(struct incremental *inc, int shards, struct choice *best)
{
    set_shards(inc, shards);
    *best = (struct choice){METRIC_SCALAR, inc->mode.round_rows, shards > 1 ? HUGE_VAL : 1};
    if (shards > 1)
        consider_rounds(inc, best, METRIC_SCALAR, scalar_price, best->rows);
    const bool ok = shards == 1 || (consider_diagonal(inc, best) && consider_low_rank(inc, best));
    best->shards = shards;
    if (shards > 1 &&
        !is_accelerated(inc)) /* the form was chosen to keep the epochs, whatever the time */
        best->price = 1 + mode_overhead(&inc->mode, best->rows);
    best->price += best->form == METRIC_LOW_RANK ? coarse_overhead(inc, best->rows) : 0;
    return ok;
}

/* Unless a mode is named, the shards are halved until twice as many would be MIN_SPEEDUP times as
 * fast: prices leave out what moving the model between caches costs. */
static const double MIN_SPEEDUP = 1.1;

bool metric_choose(struct incremental *inc)
{
    struct mode *m = &inc->mode;
    struct choice best, fewer;
    if (!has_estimate(inc))
        return true;
    if (!choose_form(inc, mode_shards(m), &best))
        return false;
    while (inc->context->options->mode == SUMOPT_MODE_AUTO && best.shards > 1 && !m->rows->paging) {
        if (!choose_form(inc, best.shards / 2, &fewer))
            return false;
        if (fewer.price / fewer.shards > MIN_SPEEDUP * best.price / best.shards)
            break;
        best = fewer;
    }
    set_shards(inc, best.shards);
    inc->metric.form = best.form;
    m->round_rows = best.rows;
    m->coarse_space = best.form == METRIC_LOW_RANK ? &inc->metric.coarse.space : NULL;
    metric_update(inc);
    return true;
}

void metric_reset(struct incremental *inc)
{
    struct mode *m = &inc->mode;
    const struct coarse_space *z = m->coarse_space;
    mode_add_withheld(m, 1, m->vectors[VECTOR_MEAN]);
    if (z && z->withheld)
        zero_doubles(z->withheld, 2 * z->width * m->problem->outputs);
    m->coarse_space = NULL;
    inc->metric.form = METRIC_SCALAR;
}

/* Each overshoot multiplies the estimate of G by CAUTION_FACTOR. Past MAX_CAUTION it is dropped. */
static const double CAUTION_FACTOR = 3, MAX_CAUTION = 100;

bool metric_be_safer(struct metric *metric)
{
    metric->caution *= CAUTION_FACTOR;
    metric->caution = metric->caution > MAX_CAUTION ? HUGE_VAL : metric->caution;
    return isfinite(metric->caution);
}
