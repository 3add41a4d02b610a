/* The step size, its schedule, and the per-coordinate constants that follow from them. */
#include "solvers/incremental/incremental.h"

#include "problem/precision.h"

/* Where mu is unknown, a proximal method takes L / (mu n) to be at most this. Too small a guess of
 * mu makes its step too long, and the step grows only with the root of this. */
static const double MAX_GUESSED_RATIO = 16;
/* Without l2, the Pegasos schedule takes mu to be this fraction of the inner problem's. The centre
 * follows w, so kappa does little to hold the noise down. */
static const double KAPPA_AS_MU = 1e-2;
/* 1/(mu t) is chosen if the first epoch takes the step down by at least 1 plus this. Otherwise it
 * stays too long for many epochs. */
static const double MIN_PEGASOS_DECAY = 0.5;
/* The intercept's part of a dual step's q is at least this over the loss's smoothness. With less,
 * the intercept would move slowly under a strong penalty. */
static const double MIN_INTERCEPT_Q = 0.02;

/* Steps in single precision add up to SINGLE_STEP_ERRORS times the gap that rounding the rows does.
 */
static const double SINGLE_STEP_ERRORS = 100;

/* Between snapshots, as in the papers of SVRG, Katyusha and MiG. */
static const double LOOP_EPOCHS = 2;

/* With more rounds an epoch than this, many miss a rare coordinate. */
static const double MANY_ROUNDS = 4;

/* For a batch of b rows,  L_b = (r + (1 - r) correlation) L,  where r is 1/b with replacement and
 * (n - b) / (b (n - 1)) without (Gazagnadou, Gower, Salmon 2019). */
struct conditioning find_conditioning(const struct incremental *inc)
{
    const struct mode *m = &inc->mode;
    const double n = (double)inc->problem->n, b = m->is_synchronous ? m->round_rows : 1;
    /* The prox takes any l2 exactly, and the intercept has none: a large one must not shorten the
     * step. */
    double mu = dmin(convexity(inc) + m->inner.kappa, inc->row_smoothness / n);
    const double l = inc->row_smoothness + mu;
    const bool guesses = inc->method->is_proximal || inc->method->row_aux == ROW_SCORES;
    if (guesses && (inc->problem->statistics->scales || mu == 0))
        mu = dmax(mu, l / (n * MAX_GUESSED_RATIO));
    const double r = m->partition.with_replacement ? 1 / b : b < n ? (n - b) / (b * (n - 1)) : 0;
    const double batch_factor = b > 1 ? r + (1 - r) * inc->correlation : 1;
    const int64_t length = inc->context->options->inner_length;
    return (struct conditioning){
        .n = n,
        .batch = b,
        .steps = dmax(1, n / (mode_takes_local_steps(m) ? inc->metric.sigma : b)),
        .loop_epochs = length ? (double)length / n : LOOP_EPOCHS,
        .loops = inc->loops,
        .row_smoothness = l,
        .batch_smoothness = batch_factor * l,
        .convexity = mu};
}

static struct schedule find_schedule(const struct incremental *inc, const struct conditioning *c)
{
    const sumopt_options *options = inc->context->options;
    const struct mode *m = &inc->mode;
    const double steps_per_epoch = c->n / (m->is_synchronous ? c->batch : mode_shards(m));
    const double mu =
        convexity(inc) > 0 ? dmin(convexity(inc), c->convexity) : KAPPA_AS_MU * c->convexity;
    const double decay = m->inner.step * mu;
    /* A batch of b rows would have the noise of single rows at b times their step. Its own step is
     * shorter than that by this factor, so it starts to fall later (Dekel et al. 2012). */
    const double shortfall = c->batch * c->batch_smoothness / c->row_smoothness;
    sumopt_schedule kind = options->schedule;
    if (kind == SUMOPT_SCHEDULE_AUTO)
        kind = options->batch_growth > 1                     ? SUMOPT_SCHEDULE_CONSTANT
               : decay * steps_per_epoch > MIN_PEGASOS_DECAY ? SUMOPT_SCHEDULE_PEGASOS
                                                             : SUMOPT_SCHEDULE_SQRT;
    return (struct schedule){
        .decay = kind == SUMOPT_SCHEDULE_PEGASOS ? decay : 0,
        .slow_decay =
            kind == SUMOPT_SCHEDULE_SQRT ? 1 / (steps_per_epoch * dmax(1, square(shortfall))) : 0,
    };
}

/* n times the q of a typical row, without damping or the intercept. */
static double typical_nq(const struct incremental *inc)
{
    const struct statistics *stats = inc->problem->statistics;
    const double kappa = inc->mode.inner.kappa, l2 = inc->problem->penalty.l2;
    const double nq = l2 > 0 ? stats->plain_mean_norm / l2 : HUGE_VAL;
    return kappa > 0 ? 1 / (1 / nq + kappa / stats->mean_norm) : nq;
}

/* The intercept adds sigma / (n free_kappa) to a dual step's q. That is made INTERCEPT_WEIGHT of a
 * typical row's own q. A class's intercept has curvature mostly from its own rows, and so needs and
 * bears more. As measured, that grows with the logarithm of the classes. */
static double find_free_kappa(const struct incremental *inc)
{
    const struct problem *p = inc->problem;
    const double least = MIN_INTERCEPT_Q * (double)p->n / p->statistics->smoothness;
    const double factor = p->loss->probabilities ? dmax(1, log((double)p->outputs)) : 1;
    return 1 / factor / dmax(least / inc->metric.sigma, INTERCEPT_WEIGHT * typical_nq(inc));
}

static bool has_short_rounds(const struct mode *m)
{
    return mode_shards(m) > 1 && MANY_ROUNDS * m->round_rows < (double)m->problem->n;
}

static struct coordinate describe_column(const struct incremental *inc, int64_t column)
{
    const struct mode *m = &inc->mode;
    const int workers = mode_shards(m);
    const double frequency =
        inc->frequencies && inc->frequencies[column] > 0 ? inc->frequencies[column] : 1;
    const double coverage = /* 1 - (1 - frequency)^rows */
        workers > 1 && frequency < 1 ? -expm1(m->round_rows * log1p(-frequency)) : 1;
    return (struct coordinate){
        .step = m->inner.step / inner_scale(&m->inner, column),
        .l1 = has_groups(inc->problem) ? 0 : penalty_l1(&inc->problem->penalty, column),
        .l2 = inner_l2(&m->inner, column),
        .frequency = frequency,
        .coverage = is_structured(inc->problem) ? frequency
                    : has_short_rounds(m)       ? coverage
                                                : 1,
        .sigma = metric_sigma(inc, column, coverage),
    };
}

static void fill_constants(const void *context, struct range columns, double *totals)
{
    const struct incremental *inc = context;
    for (int64_t column = columns.first; column < columns.end; column++) {
        const struct coordinate facts = describe_column(inc, column);
        inc->mode.constants[column] = inc->method->constants(&facts);
    }
}

struct schedule update_step(struct incremental *inc)
{
    struct inner_problem *inner = &inc->mode.inner;
    inner->free_kappa = inc->method->is_dual ? find_free_kappa(inc) : 0;
    if (inc->method->is_dual)
        return (struct schedule){0};
    const struct conditioning c = find_conditioning(inc);
    const double given = inc->context->options->step;
    const double published = inc->context->options->textbook ? inc->method->textbook_step : 0;
    inner->step = given > 0       ? given
                  : published > 0 ? published / c.batch_smoothness
                                  : inc->step_factor * inc->method->step_size(&c);
    /* Momentum takes long steps, but its gradients move as under plain ones of at most 1/2L. */
    inner->response =
        inc->method->has_momentum ? dmin(1, 1 / (2 * c.batch_smoothness * inner->step)) : 1;
    return inc->method->needs_schedule ? find_schedule(inc, &c) : (struct schedule){0};
}

/* SAG's w and mean swing with hardly any friction, and a delay makes the swings grow. So a
 * lock-free or lightly damped step adds a part of SAGA's correction, as in SVAG (Morin, Giselsson
 * 2022). Both vectors are late, which takes a part of twice the delay; the rest of DELAY_FACTOR is
 * for workers that fall behind. Beyond MAX_PART, SAG's step would be too long for the correction.
 */
static double correction_part(const struct incremental *inc)
{
    static const double DELAY_FACTOR = 6, MAX_PART = 0.5;
    const bool swings = inc->mode.kind == SUMOPT_MODE_LOCKFREE || inc->metric.form != METRIC_SCALAR;
    return swings ? dmin(MAX_PART, DELAY_FACTOR * mode_delay(&inc->mode)) : 0;
}

bool update_constants(struct incremental *inc)
{
    const struct problem *p = inc->problem;
    struct mode *m = &inc->mode;
    const bool is_dual = inc->method->is_dual, is_uniform = inner_is_uniform(&m->inner);
    const bool is_ridge = is_uniform && !penalty_is_nonsmooth(&p->penalty);
    const struct schedule schedule = update_step(inc);
    metric_update(inc);
    const double sigma = is_dual && !m->is_synchronous ? inc->metric.sigma : 1;
    m->prototype = (struct local_state){
        .shape = problem_shape(p),
        .lead = prefetch_lead(rows_mean_length(m->rows)),
        .bounds = p->penalty.common,
        .has_common_constants = is_uniform &&
                                (is_dual ? !is_structured(p) : is_dense(m->rows->layout)) &&
                                p->rows->columns > 0 && !inc->method->is_compact,
        .common_sigma = is_dual ? sigma : 0,
        .per_row = sigma / (double)p->n,
        .may_round = !inc->context->options->textbook && fits_float32(p) &&
                     is_float32_harmless(p, inc->attempt.tol / SINGLE_STEP_ERRORS),
        .is_packed = has_sparse_terms(p),
        .is_alone = mode_shards(m) == 1,
        .schedule = schedule,
        .rate = 1,
        .loss = p->loss,
        .penalty = &p->penalty,
    };
    m->constants_version = ++m->workers->versions;

    /* Under plain L2 a dual method whose state is its mean needs no arrays of constants. */
    if (!m->constants && !(is_dual && is_ridge && !inc->method->has_momentum) &&
        !(m->constants = POOL_NEW(inc->pool, struct constants, p->width)))
        return false;
    if (m->constants)
        parallel_for(m->workers, p->width, 4, fill_constants, inc);

    /* An exact dual step cannot be too long. The others are shortened through their q. */
    const bool is_exact = inc->method->is_proximal && !inc->method->has_momentum;
    const double row_sigma = metric_row_sigma(inc) / (is_exact ? 1 : inc->step_factor);
    m->configuration = (struct configuration){
        .n = (double)p->n,
        .conditioning = find_conditioning(inc),
        .step = m->inner.step,
        .planned_step = m->inner.step / (inc->context->options->step > 0 ? 1 : inc->step_factor),
        .smoothness = p->statistics->smoothness,
        .typical_q = row_sigma * typical_nq(inc) / (double)p->n,
        .common_l2 = is_ridge ? p->penalty.l2 + m->inner.kappa : 0,
        .common_shrink =
            is_ridge && m->constants && !has_short_rounds(m) ? m->constants[0].shrink : 0,
        .intercept_l2 = p->has_intercept ? m->inner.free_kappa : 0,
        .is_structured = is_structured(p),
        .has_light_damping = inc->metric.form != METRIC_SCALAR,
        .row_sigma = row_sigma,
        .correction_part = correction_part(inc),
    };
    if (inc->method->configure)
        inc->method->configure(&m->prototype.parameters, &m->configuration);
    return true;
}
