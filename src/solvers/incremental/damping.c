/* Let G be the gain of one round: the matrix by which all T workers' steps together would reduce a
 * small error, if each saw no step of the round. Along a direction where G is above 2, their sum
 * overshoots by more than the error, and the method diverges. sigma = T prevents that on any data
 * (CoCoA+), but multiplies the epochs.
 *
 * On sparse rows only the frequent columns make G large. Give column j an undamped fraction t_j,
 * and
 *
 *   dual methods:   sigma_j = 1 + (T - 1) (1 - t_j)
 *   primal methods: sigma_j = 1 / (1/T + (1 - 1/T) t_j)
 *
 * Linearized, a round then overshoots little if the largest eigenvalue of  t^1/2 G t^1/2  is
 * about 1. G is proportional to the round's rows times E aa', and that eigenvalue is estimated as
 *
 *   sum_j t_j (E|a_j|)^2 + max_j t_j E a_j^2,
 *
 * which is close if columns occur independently. If they do not, the gap grows, and the damping
 * follows. Shorter rounds need less damping, so rounds are shortened until it costs few epochs.
 *
 * `./run bench --suite workers` checks the constants. */
#include "solvers/incremental/incremental.h"

#include "parallel/replica.h"

/* T workers that all correct the same error overshoot it by the factor T/sigma - 1. So any sigma
 * above T/2 converges if there are several rounds in which each worker sees the result. These are
 * sigma/T for two rounds and for four. */
static const double SIGMA_TWO_ROUNDS = 0.8, SIGMA_FOUR_ROUNDS = 0.72;
/* The same for the row's own term in q, which only T copies of one row can overshoot. */
static const double SIGMA_OWN_ROW = 0.68;

/* The eigenvalue that is allowed. It is taken at the loss's largest curvature, which few rows have.
 */
static const double MAX_DUAL_GAIN = 2.5, MAX_PRIMAL_GAIN = 1.5;
/* SDCA's epochs are about proportional to  BASE_Q + sigma q,  where q is that of a serial step. A
 * primal method's follow the same law with a small q, but for columns whose own gain in an epoch is
 * not far above the last number: there damping slows it down in full. */
static const double BASE_Q = 1.5, PRIMAL_Q = 0.15, AMPLE_GAIN = 4;
/* Rounds as long as an epoch add this part, since the workers learn of each other too late. */
static const double STALE_SLOWDOWN = 0.4;
/* Catalyst starts to help at about this factor on the epochs. */
static const double OUTER_THRESHOLD = 1.7;
/* Rounds are shortened until the epochs are expected to grow by at most this factor, */
static const double MAX_SLOWDOWN = 1.5;
/* unless that takes this factor more time than the best length. Within the second, times are alike.
 */
static const double BEARABLE_TIME = 1.5, SAME_TIME = 1.05;
/* A round takes about as long as so many more values: for its contended cache lines, and in a
 * mini-batch for its barriers and for the changes of each worker. */
static const double ROUND_VALUES = 200, BARRIER_VALUES = 200, MERGE_VALUES = 12;
/* What an epoch's time grows by, with a sigma per column and with a change to sparse replicas. */
static const double PER_COLUMN_COST = 1.05, SPARSE_REPLICA_COST = 2;
/* Beyond this t, a column is not damped at all, and so needs no replica. */
static const double NEARLY_UNDAMPED = 0.9;
/* With fewer workers, full damping costs too little to be worth a sigma per column. */
enum { MIN_WORKERS = 4 };

/* A gap so many times its lowest multiplies the caution by the second number. Momentum can raise it
 * for a while by itself, and so may by the third. */
static const double UNSTABLE_RISE = 1.5, CAUTION_FACTOR = 4, MOMENTUM_RISE = 10;

/* An objective so many times the loss at the origin would take longer to undo than a new start. */
static const double FAILED_RISE = 100;
/* If the gap falls by less than this factor in so many epochs, more caution is tried for as many.
 */
static const double SLOW_RATE = 0.3;
enum { TRIAL_EPOCHS = 4 };

/* ---- Choosing sigma ---- */

static double full_sigma(const struct incremental *inc)
{
    const struct mode *m = &inc->mode;
    if (m->is_synchronous) /* Takac et al. 2013 */
        return 1 + (m->round_rows - 1) * inc->correlation;
    if (!mode_takes_local_steps(m) || m->preconditioner)
        return 1;
    /* A lock-free worker may not see the others' overshoot, which can then grow: even one of two,
     * if their rounds interleave. */
    const bool is_safe =
        m->kind == SUMOPT_MODE_MINIBATCH && inc->method->is_dual && !inc->method->has_momentum;
    const int64_t rounds = is_safe ? mode_assured_rounds(m) : 1;
    return m->workers->count * (rounds == 4   ? SIGMA_FOUR_ROUNDS
                                : rounds == 2 ? SIGMA_TWO_ROUNDS
                                              : 1);
}

/* phi'' |a|^2 / (l2 n) for a typical row; huge for a nonsmooth loss, whose steps are exact. */
static double serial_q(const struct incremental *inc)
{
    const struct problem *p = inc->problem;
    const double l2 = p->penalty.l2 + inc->mode.inner.kappa;
    return dmin(1e6, largest_curvature(p) * p->statistics->mean_norm / (l2 * (double)p->n + TINY));
}

double gain_of_step(const struct incremental *inc)
{
    const struct statistics *stats = inc->problem->statistics;
    if (inc->method->is_dual)
        return q_factor(inc) * serial_q(inc) / (1 + serial_q(inc)) / (stats->mean_norm + TINY);
    const double gain = inc->mode.inner.step * stats->smoothness;
    return inc->method->is_proximal ? gain / (1 + gain * stats->mean_norm) : gain;
}

/* A dual method pays for damping by the column's mass, so it damps the largest columns fully and
 * the others not at all. A primal one needs each column's own gain brought down to the threshold.
 */
static double undamped_fraction(bool is_dual, double size, double threshold)
{
    const double t = 1 / (1 + (is_dual ? square(size / threshold) : size / threshold));
    return t > NEARLY_UNDAMPED ? 1 : t;
}

static double largest_eigenvalue(const struct damping *d, bool is_dual, double threshold)
{
    double sum = 0, diagonal = 0;
    for (int level = 0; level < LEVELS; level++) {
        const double t = undamped_fraction(is_dual, d->columns.size[level], threshold);
        sum += t * d->columns.overlap[level];
        diagonal = dmax(diagonal, d->columns.mass[level] > 0 ? t * d->columns.size[level] : 0);
    }
    return sum + diagonal;
}

/* Fills the table for rounds of so many rows, and returns the mean sigma. */
static double find_sigmas(const struct incremental *inc, double rows, double *sigmas)
{
    enum { BISECTIONS = 12, OCTAVES = LEVELS / 2 + 8 };
    const struct damping *d = &inc->damping;
    const bool is_dual = inc->method->is_dual;
    const double workers = inc->mode.workers->count, full = full_sigma(inc);
    const double allowed = (is_dual ? MAX_DUAL_GAIN : MAX_PRIMAL_GAIN) /
                           (d->caution * workers * rows * gain_of_step(inc));
    double threshold = ldexp(d->columns.size[LEVELS - 1], 8 - OCTAVES / 2), octaves = OCTAVES / 4.0;
    for (int i = 0; i < BISECTIONS; i++, octaves /= 2)
        threshold *= exp2(largest_eigenvalue(d, is_dual, threshold) > allowed ? -octaves : octaves);

    double weighted = 0, mass = 0;
    for (int level = 0; level < LEVELS; level++) {
        const double t = undamped_fraction(is_dual, d->columns.size[level], threshold);
        sigmas[level] = t == 1    ? 1
                        : is_dual ? 1 + (full - 1) * (1 - t)
                                  : 1 / (1 / full + (1 - 1 / full) * t);
        weighted += d->columns.mass[level] * sigmas[level];
        mass += d->columns.mass[level];
    }
    const double own_gain = workers * rows * gain_of_step(inc) / inc->mode.inner.intercept_scale;
    sigmas[INTERCEPT_LEVEL] = is_dual ? full : clamp(d->caution * own_gain, 1, full);
    return weighted / mass;
}

/* ---- Choosing the rounds ---- */

static double dual_slowdown(double q, double sigma)
{
    return (BASE_Q + q * sigma) / (BASE_Q + q);
}

/* The factor on the serial epochs. An outer loop takes its root. */
static double slowdown(const struct incremental *inc, const double *sigmas, double mean_sigma)
{
    const struct damping *d = &inc->damping;
    const double q = inc->method->is_dual ? q_factor(inc) * serial_q(inc) : PRIMAL_Q;
    double factor = dual_slowdown(q, mean_sigma);
    for (int level = 0; !inc->method->is_dual && level < LEVELS; level++) {
        const double per_epoch =
            (double)inc->problem->n * gain_of_step(inc) * d->columns.size[level];
        if (d->columns.mass[level] > 0)
            factor = dmax(factor, 1 + (sigmas[level] - 1) / (1 + per_epoch / AMPLE_GAIN));
    }
    return is_accelerated(inc) ? sqrt(factor) : factor;
}

struct option {
    double rows, slowdown, time;
};

static struct option weigh_rounds(const struct incremental *inc, double rows)
{
    double sigmas[LEVELS + 1];
    const double mean_sigma = find_sigmas(inc, rows, sigmas);
    const double factor = slowdown(inc, sigmas, mean_sigma);
    const double values = rows * rows_mean_length(inc->mode.rows);
    const double merge = BARRIER_VALUES + MERGE_VALUES * inc->mode.workers->count;
    const double fixed = ROUND_VALUES + (inc->mode.kind == SUMOPT_MODE_MINIBATCH ? merge : 0);
    return (struct option){rows, factor, factor * (1 + fixed / values)};
}

/* Under an outer loop, the fastest round, or between barriers the longest that is about as fast.
 * Otherwise the longest that nearly keeps the serial epochs, as far as that costs little time. */
static struct option shorten_rounds(const struct incremental *inc, double longest)
{
    enum { MAX_OPTIONS = 64 };
    struct option options[MAX_OPTIONS] = {weigh_rounds(inc, longest)};
    int count = 1, fastest = 0, chosen = 0;
    for (; count < MAX_OPTIONS && options[count - 1].rows >= 2; count++) {
        options[count] = weigh_rounds(inc, floor(options[count - 1].rows * M_SQRT1_2));
        fastest = options[count].time < options[fastest].time ? count : fastest;
    }
    const double best = options[fastest].time;
    if (is_accelerated(inc)) {
        while (options[chosen].time >
               (inc->mode.kind == SUMOPT_MODE_LOCKFREE ? 1 : SAME_TIME) * best)
            chosen++;
        return options[chosen];
    }
    while (chosen + 1 < count && options[chosen].slowdown > MAX_SLOWDOWN &&
           (chosen < fastest || options[chosen + 1].time < BEARABLE_TIME * best))
        chosen++;
    return options[chosen];
}

/* Against full damping in the present rounds. */
static bool pays(const struct incremental *inc, struct option option)
{
    double sigmas[LEVELS];
    for (int level = 0; level < LEVELS; level++)
        sigmas[level] = full_sigma(inc);
    const bool becomes_sparse =
        !mode_is_sparse(&inc->mode) &&
        replica_should_be_sparse(inc->mode.rows, option.rows, mode_interleaves(&inc->mode));
    const double cost = becomes_sparse ? SPARSE_REPLICA_COST : PER_COLUMN_COST;
    /* A primal method's full damping spares the rarest columns, but is worse than this on the rest.
     */
    return cost * option.slowdown < slowdown(inc, sigmas, sigmas[0]);
}

/* A step moves a whole group, which its columns' moments do not show. And Prox2-SAGA would have to
 * derive its y from w, which it cannot at a bound. */
static bool allows_light_damping(const struct incremental *inc)
{
    const bool derives_y = inc->method->is_proximal && !inc->method->is_dual;
    return !has_groups(inc->problem) && !(inc->problem->penalty.bounds && derives_y);
}

/* Whether the run relies on an estimate of the gain, and so must be watched. */
static bool is_light(const struct incremental *inc)
{
    return inc->damping.is_per_column || inc->mode.preconditioner;
}

void damping_reset(struct incremental *inc)
{
    inc->damping.is_per_column = false;
    damping_update(inc);
}

/* What the preconditioner would save. An outer loop takes the root only of a large slowdown. */
static double full_dual_slowdown(const struct incremental *inc)
{
    const struct mode *m = &inc->mode;
    const double round = m->round_rows * m->workers->count / (double)inc->problem->n;
    const double plain =
        dual_slowdown(serial_q(inc), full_sigma(inc)) * (1 + STALE_SLOWDOWN * round);
    return is_accelerated(inc) ? dmin(plain, sqrt(OUTER_THRESHOLD * plain)) : plain;
}

/* After a failure, it falls back on the damping that is safe on any data. */
static bool choose_sigmas(struct incremental *inc)
{
    const sumopt_options *options = inc->context->options;
    struct mode *m = &inc->mode;
    struct damping *d = &inc->damping;
    const bool is_retry = inc->attempt.step_halvings > 0;
    const bool applies = !is_retry && mode_takes_local_steps(m) && !is_dense(m->rows->layout) &&
                         m->workers->count >= MIN_WORKERS && !inc->method->needs_schedule &&
                         !inc->method->has_momentum && !inc->method->solves_equations &&
                         allows_light_damping(inc) &&
                         (!inc->method->is_dual || inner_is_uniform(&m->inner));
    if (applies && !levels_measure(&d->columns, m, inc->pool))
        return false;
    d->is_per_column = applies && d->columns.size[LEVELS - 1] > TINY;
    if (d->is_per_column) {
        const struct option option = options->batch || options->flush_every
                                         ? weigh_rounds(inc, m->round_rows)
                                         : shorten_rounds(inc, m->round_rows);
        d->is_per_column = pays(inc, option);
        m->round_rows = d->is_per_column ? option.rows : m->round_rows;
    }
    damping_update(inc);
    return true;
}

bool damping_precondition(struct incremental *inc)
{
    const bool has_memory = preconditioning_start(inc, full_dual_slowdown(inc));
    damping_update(inc);
    return has_memory;
}

bool damping_start(struct incremental *inc)
{
    struct mode *m = &inc->mode;
    struct damping *d = &inc->damping;
    d->caution = 1;
    d->rate_before = 0;
    d->is_settled = false;
    if (!m->preconditioner && !choose_sigmas(inc))
        return false;
    if (is_light(inc))
        d->origin_loss = is_user_sum(inc->problem)
                             ? HUGE_VAL
                             : sample_rows(m->workers, inc->problem, NULL, NULL).loss;
    return true;
}

bool damping_fall_back(struct incremental *inc, double round_rows)
{
    preconditioning_stop(inc);
    inc->mode.inner.kappa = 0; /* the rounds are chosen for the largest gain */
    inc->mode.round_rows = round_rows;
    damping_reset(inc);
    return choose_sigmas(inc);
}

void damping_update(struct incremental *inc)
{
    struct damping *d = &inc->damping;
    struct sigmas *sigmas = &inc->mode.sigmas;
    sigmas->levels = d->is_per_column ? d->columns.levels : NULL;
    d->mean_sigma = d->is_per_column ? find_sigmas(inc, inc->mode.round_rows, sigmas->of_level)
                                     : full_sigma(inc);
    if (!inc->mode.preconditioner)
        levels_choose_frequent(&d->columns, &inc->mode, inc->pool);
}

/* An overshoot just short of divergence looks like a hard problem. More damping tells them apart.
 */
static double caution_for_rate(struct damping *d, const struct trend *trend)
{
    if (d->is_settled || trend->steps % TRIAL_EPOCHS || trend->steps == TRIAL_EPOCHS)
        return 1;
    const double rate =
        trend->gaps[trend->steps % HISTORY] / trend->gaps[(trend->steps - TRIAL_EPOCHS) % HISTORY];
    d->is_settled = d->rate_before > 0 && rate > d->rate_before;
    d->rate_before = rate > SLOW_RATE ? rate : 0;
    return d->is_settled ? 1 / CAUTION_FACTOR : rate > SLOW_RATE ? CAUTION_FACTOR : 1;
}

bool damping_review(struct incremental *inc, double gap, const struct trend *trend)
{
    struct damping *d = &inc->damping;
    if (!d->is_per_column)
        return false;
    const double rise = inc->mode.inner.kappa > 0 ? MOMENTUM_RISE : UNSTABLE_RISE;
    const double factor =
        gap > rise * trend->lowest_gap ? CAUTION_FACTOR : caution_for_rate(d, trend);
    d->caution *= factor;
    return factor != 1;
}

bool damping_has_failed(const struct incremental *inc, double objective)
{
    return is_light(inc) && !(objective <= FAILED_RISE * inc->damping.origin_loss);
}

/* A smaller factor on q than sigma over-relaxes the step. Momentum amplifies that, unless the
 * loss's curvature falls off as the logistic's does. */
double damping_of_row(const struct incremental *inc)
{
    const struct mode *m = &inc->mode;
    const struct loss *loss = inc->problem->loss;
    if (is_light(inc))
        return 1;
    if (m->is_synchronous || inc->method->has_momentum ||
        (m->inner.kappa > 0 && (loss->has_flat_parts || loss->is_quadratic)))
        return full_sigma(inc);
    return clamp(SIGMA_OWN_ROW * m->workers->count, 1, full_sigma(inc));
}
