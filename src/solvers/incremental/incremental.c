#include "solvers/incremental/incremental.h"

#include "parallel/replica.h"
#include "problem/cost.h"

/* Which solver goes first rests on a guess; the driver corrects it by what it observes. Accelerated
 * SDCA takes about  BEST_EPOCHS + ROOT_EPOCHS sqrt(L / (mu n))  epochs. For very weak penalties the
 * data's own curvature takes over, so that is capped: higher where some feature has no penalty, or
 * where kinks leave no curvature and a factor can take all weights. */
static const double ROOT_EPOCHS = 1.5;
static const double MAX_EXPECTED_EPOCHS = 150, MAX_EXPECTED_EPOCHS_FLAT = 1000;
/* Under a nonsmooth loss it takes about a hundred short epochs of selected rows. Selecting and
 * extrapolating then cost SELECTION_CYCLES for each row, however short. */
static const double SELECTION_CYCLES = 4500;
/* BEST_EPOCHS and ROOT_EPOCHS for an L1 term, as measured on sparse classifiers. */
static const double BEST_L1_EPOCHS = 60, ROOT_L1_EPOCHS = 40;
/* Along a path in l1, a warm start saves the other solvers this factor more. */
static const double PATH_FACTOR = 2;
/* A dual step is exact along its row, so it minds unequal columns far less than a primal one. */
static const double DUAL_COLUMNS_DIFFER = 1e4;
/* Without replacement SAG is the incremental aggregated gradient method, which is stable only with
 * a step of the order of 1/(nL) (Gurbuzbalaban, Ozdaglar, Parrilo 2017). This is the constant. */
static const double CYCLIC_STEPS = 8;
/* With a stable step, SAG's swings die down by a factor of e in about two epochs. So twice that
 * without a new lowest objective shows an unstable one. */
enum { MAX_EPOCHS_ABOVE = 4 };
/* Outer iterations count as inexact while the inner problem has this part of the error. */
static const double INEXACT = 0.02;

/* An estimate costs as much as a short epoch of selected rows. So under extrapolation, which needs
 * none, a step takes such epochs until they add up to MIN_STEP_EPOCHS. */
static const double MIN_STEP_EPOCHS = 0.5;
/* Catalyst gains from every step, and joins epochs only until they have read VALUES_PER_COLUMN,
 * which is what its passes over a wide model cost. */
static const double VALUES_PER_COLUMN = 4;

static struct traits traits(sumopt_method number)
{
    const struct method *method = method_find(number, SUMOPT_ISA_PORTABLE);
    const bool takes_nonsmooth =
        (method->is_proximal && !method->has_momentum) || method->needs_schedule;
    const bool takes_structure = !method->needs_smooth_penalty && !method->solves_equations;
    return (struct traits){
        .is_incremental = true,
        .has_table = method->has_table,
        .is_dual_ascent = method->is_dual,
        .has_step = method->step_size,
        .has_noise_floor = method->needs_schedule,
        .needs_exact_fit = method->solves_equations,
        .takes_nonsmooth = takes_nonsmooth,
        .takes_user_sum = !method->is_dual && !method->solves_equations,
        .takes_bounds = takes_structure,
        .takes_groups = takes_structure,
    };
}

/* A classifier's scores are about 1, so L1 pulls on its weights as an l2 of l1 |a| would. That is
 * no guide along a path, where the second-order solvers gain far more from their warm starts. */
static double l1_epochs(const struct problem *p)
{
    const struct statistics *stats = p->statistics;
    if (p->penalty.l1 == 0 || !p->loss->classifies || !has_smooth_loss(p) ||
        is_dense(p->rows->layout) || p->solves > 1)
        return HUGE_VAL;
    const double ratio =
        stats->smoothness * sqrt(stats->plain_mean_norm) / (p->penalty.l1 * (double)p->n);
    return BEST_L1_EPOCHS + ROOT_L1_EPOCHS * sqrt(ratio);
}

/* Under bounds a step costs several plain ones, and under groups up to the whole model. These
 * methods are then the last resort. So they are on a sum that is not convex, whose curvature at the
 * start says little. */
static double cost(const struct problem *p, int workers)
{
    if (is_structured(p) || is_nonconvex(p))
        return HUGE_VAL;
    if (is_user_sum(p)) /* which gets a primal method, without momentum */
        return dmin(MAX_EXPECTED_EPOCHS, BEST_EPOCHS * (1 + condition_ratio(p)));
    const double selections =
        has_smooth_loss(p) ? 0 : SELECTION_CYCLES * (double)(p->n * p->outputs);
    const double epochs =
        BEST_EPOCHS + ROOT_EPOCHS * sqrt(condition_ratio(p)) + selections / epoch_cycles(p);
    if (!is_fully_penalized(p) || (!has_smooth_loss(p) && problem_size(p) <= MAX_QUICK_ORDER))
        return dmin(MAX_EXPECTED_EPOCHS_FLAT, epochs);
    const double most =
        MAX_EXPECTED_EPOCHS * (p->penalty.l1 > 0 && p->solves > 1 ? PATH_FACTOR : 1);
    return dmin(most, dmin(epochs, l1_epochs(p)));
}

static void *create(const struct context *context, const struct problem *p, struct iterate *iterate,
                    struct pool *pool)
{
    struct workers *workers = context->workers;
    struct incremental *inc = POOL_NEW(pool, struct incremental, 1);
    if (!inc)
        return NULL;
    *inc = (struct incremental){
        .context = context,
        .problem = p,
        .iterate = iterate,
        .pool = pool,
        .mode = {.is_synchronous = !context->options->local_steps,
                 .is_simulated = context->options->simulate,
                 .workers = workers,
                 .problem = p,
                 .inner = {.problem = p},
                 .vectors = {[VECTOR_W] = iterate->w,
                             [VECTOR_MEAN] = shared_zeros(workers, pool, problem_size(p))}},
        .metric = {.caution = 1},
        .outer = {.mode = &inc->mode, .pool = pool},
    };
    partition_init(&inc->mode.partition, workers, p, context->options->seed,
                   !context->options->textbook, pool);
    return pool->failed ? NULL : inc;
}

/* ---- Starting ---- */

void set_shards(struct incremental *inc, int count)
{
    const sumopt_options *options = inc->context->options;
    struct mode *m = &inc->mode;
    m->kind = resolved_mode(options, m->partition.count = count);
    const int parts = m->is_synchronous ? 1 : count;
    const double rows = options->batch         ? (double)options->batch / parts
                        : options->flush_every ? (double)options->flush_every
                                               : mode_cheap_round(m);
    m->round_rows = dmin(rows, (double)inc->problem->n / parts);
}

static void allocate_structure(struct incremental *inc)
{
    const struct problem *p = inc->problem;
    struct mode *m = &inc->mode;
    if (!inc->trial) {
        inc->trial = shared_doubles(m->workers, inc->pool, problem_size(p));
        inc->curvatures = shared_doubles(m->workers, inc->pool, p->width);
    }
    if (m->padded || !has_groups(p))
        return;
    m->padded = POOL_NEW(inc->pool, struct padded_row, mode_shards(m));
    for (int worker = 0; m->padded && worker < mode_shards(m); worker++)
        m->padded[worker] = (struct padded_row){
            POOL_NEW(inc->pool, int32_t, p->width), POOL_NEW(inc->pool, double, p->width),
            POOL_NEW(inc->pool, int32_t, p->width), POOL_NEW(inc->pool, double, p->width)};
}

static bool allocate_state(struct incremental *inc, bool has_failed)
{
    const sumopt_options *options = inc->context->options;
    const struct problem *p = inc->problem;
    const struct method *method = inc->method;
    struct mode *m = &inc->mode;
    for (int v = VECTOR_AUX; v < VECTORS; v++)
        if (method->vectors[v] != UNUSED && method->vectors[v] != PRIVATE && !m->vectors[v])
            m->vectors[v] = shared_doubles(m->workers, inc->pool, problem_size(p));
    if (method->row_aux && !m->row_aux)
        m->row_aux = shared_doubles(m->workers, inc->pool, table_size(p));
    if (m->is_synchronous && !m->batch_sum)
        m->batch_sum = shared_doubles(m->workers, inc->pool, problem_size(p));
    if (is_structured(p))
        allocate_structure(inc);

    statistics_find_row_curvatures(m->workers, p, inc->iterate->w);
    const float *found = p->statistics->row_curvatures;
    const bool searches = found || options->sampling == SUMOPT_SAMPLING_ADAPTIVE ||
                          (method->searches_step && options->step == 0 && !options->textbook);
    /* A run that diverged has left curvatures so large that no search would lower them again. */
    const bool resets = searches && (!m->curvatures || has_failed);
    if (resets && !m->curvatures)
        m->curvatures = POOL_NEW(inc->pool, float, p->rows->count);
    for (int64_t row = 0; resets && m->curvatures && row < p->rows->count; row++)
        m->curvatures[row] = found ? found[row] : (float)p->statistics->smoothness;

    const bool averages = method->needs_schedule
                              ? options->average
                              : !method->is_dual && !has_smooth_loss(p) && !is_user_sum(p);
    if (averages && !inc->average)
        inc->average = shared_doubles(m->workers, inc->pool, problem_size(p));
    return !inc->pool->failed;
}

static bool set_up_mode(struct incremental *inc)
{
    struct mode *m = &inc->mode;
    if (m->rows && m->method != inc->method) /* the mean of a table is that of one method */
        inc->iterate->holds = HOLDS_MODEL;
    if (m->method != inc->method)
        m->partition.acf = NULL;
    m->method = inc->method;
    m->rule = reference_find(inc->attempt.method);
    double *table = inc->method->has_table ? inc->iterate->table : NULL;
    *(has_sparse_terms(inc->problem) ? &m->packed_table : &m->partition.table) = table;
    if (!precision_start(inc))
        return false;
    /* Under groups every replica is dense. */
    const bool is_limited =
        has_groups(inc->problem) && !inc->context->options->mode && !m->rows->paging;
    set_shards(inc, is_limited
                        ? replica_dense_count(m->workers, m->rows,
                                              inc->problem->outputs << INTERLEAVED_LOG_STRIDE)
                        : m->workers->count);
    return allocate_state(inc, inc->attempt.step_halvings > 0);
}

static bool find_scales(struct incremental *inc)
{
    const sumopt_options *options = inc->context->options;
    const struct problem *p = inc->problem;
    struct mode *m = &inc->mode;
    const bool is_dual = inc->method->is_dual, is_penalized = is_fully_penalized(p);
    /* A step or kappa from the user is meant in the data's own units. */
    const bool is_given = options->step > 0 || options->kappa > 0 || options->textbook;
    /* Of the many solutions of a wide system, scales would choose another than the shortest. */
    if (is_given || (inc->method->solves_equations && p->n <= p->rows->columns))
        p->statistics->are_scales_settled = true;
    /* A dual method uses scales only in kappa, and then needs them on unpenalized features. */
    if (!is_dual || !is_penalized || may_accelerate(inc)) {
        const double ratio = !is_dual                   ? COLUMNS_DIFFER
                             : is_penalized || is_given ? DUAL_COLUMNS_DIFFER
                                                        : 0;
        if (!statistics_find_scales(m->workers, p, ratio))
            return false;
        m->inner.scales = p->statistics->scales;
    }
    const double norm = p->statistics->mean_norm;
    m->inner.intercept_scale =
        norm > TINY && !options->textbook ? 1 / (INTERCEPT_WEIGHT * norm) : 1;
    if (m->is_synchronous && inc->correlation == 0)
        inc->correlation = row_correlation(m->workers, p, m->inner.intercept_scale);
    return inc->correlation >= 0;
}

/* A sweep never touches a feature that occurs in no row, so a warm start must not leave one set. */
static void clear_absent_features(const struct incremental *inc)
{
    EACH_COORDINATE (inc->problem, all_columns(inc->problem), j, column)
        if (inc->frequencies[column] == 0)
            inc->iterate->w[j] = penalty_clamp(&inc->problem->penalty, column, 0);
}

/* Sets kappa and all that follows from it. The outer loop must be detached. */
static bool set_kappa(struct incremental *inc, double kappa)
{
    inc->mode.inner.kappa = kappa;
    if (inc->outer.kind != SUMOPT_OUTER_AUTO && inc->outer.kind != SUMOPT_OUTER_EXTRAPOLATION)
        counters_note_outer(inc->context->counters, inc->outer.kind);
    else if (kappa > 0)
        counters_note_outer(inc->context->counters, SUMOPT_OUTER_CATALYST);
    return update_constants(inc) && outer_attach(&inc->outer, convexity(inc));
}

static bool start_extrapolation(struct incremental *inc)
{
    counters_note_outer(inc->context->counters, SUMOPT_OUTER_EXTRAPOLATION);
    return extrapolation_start(&inc->extrapolation, &inc->outer);
}

static bool start(void *self, const struct attempt *attempt)
{
    struct incremental *inc = self;
    const struct problem *p = inc->problem;
    struct mode *m = &inc->mode;
    inc->method = method_find(attempt->method, m->workers->isa);
    inc->attempt = *attempt;
    inc->step_factor = ldexp(1, -attempt->step_halvings);
    inc->averaged = 0;
    metric_reset(inc);
    if (!set_up_mode(inc))
        return false;
    inc->is_cold = inc->iterate->holds == HOLDS_NOTHING;
    const bool is_at_origin = iterate_is_zero(inc->iterate, p);
    state_fill(inc);
    inc->iterate->holds = inc->method->has_table ? HOLDS_OWN_TABLE : HOLDS_MODEL;

    inc->outer.kind = resolved_outer(inc);
    m->inner.kappa = 0;
    metric_update(inc);
    const bool accelerates = may_accelerate(inc);
    if (!find_scales(inc) || !precision_confirm(inc))
        return false;
    metric_update(inc); /* it depends on the correlation */
    if (!sampling_start(inc, is_ill_conditioned(inc)))
        return false;
    if (inc->frequencies && !inc->is_cold)
        clear_absent_features(inc);
    if (inc->method->needs_replacement && !m->partition.with_replacement)
        inc->step_factor *=
            dmin(1, CYCLIC_STEPS * (m->is_synchronous ? m->round_rows : 1) / (double)p->n);
    outer_restart(&inc->outer, is_at_origin);
    inc->extrapolation.is_on = false;
    if (mode_takes_local_steps(m)) { /* the metric is chosen for the steps of a serial run */
        inc->metric.sigma = 1;
        m->inner.kappa = first_kappa(inc, false);
        update_step(inc);
        metric_update(inc);
        if (!metric_choose(inc))
            return false;
    }
    const bool extrapolates = inc->context->options->outer == SUMOPT_OUTER_EXTRAPOLATION;
    return set_kappa(inc, first_kappa(inc, accelerates)) && metric_follow(inc, inc->is_cold) &&
           (!extrapolates || start_extrapolation(inc));
}

/* ---- Epochs ---- */

/* Returns the epochs that it counts as. */
static double run_epoch(struct incremental *inc, double portion)
{
    struct mode *m = &inc->mode;
    if (inc->extrapolation.is_on)
        extrapolate_dual(&inc->extrapolation);
    mode_run_epoch(m, dmin(1, portion));
    const double selected = (double)(m->visits + 1) / (double)(inc->problem->n + 1); /* never 0 */
    const double epochs = dmin(m->partition.acf ? selected : 1, portion);
    charge_epochs(inc->context, epochs);
    return epochs;
}

static void describe(const struct incremental *inc, sumopt_plan *plan)
{
    static const sumopt_damping DAMPINGS[] = {[METRIC_SCALAR] = SUMOPT_DAMPING_SCALAR,
                                              [METRIC_DIAGONAL] = SUMOPT_DAMPING_DIAGONAL,
                                              [METRIC_LOW_RANK] = SUMOPT_DAMPING_LOW_RANK};
    const struct mode *m = &inc->mode;
    const struct partition *pt = &m->partition;
    const bool has_rounds = m->kind == SUMOPT_MODE_LOCKFREE || m->kind == SUMOPT_MODE_MINIBATCH;
    const bool is_damped = mode_takes_local_steps(m) || (m->is_synchronous && inc->method->is_dual);
    plan->step = inc->method->is_dual ? 0 : m->inner.step;
    plan->kappa = m->inner.kappa;
    plan->sampling = pt->rates
                         ? (m->curvatures ? SUMOPT_SAMPLING_ADAPTIVE : SUMOPT_SAMPLING_IMPORTANCE)
                     : pt->with_replacement ? SUMOPT_SAMPLING_UNIFORM
                     : pt->is_cyclic        ? SUMOPT_SAMPLING_CYCLIC
                                            : SUMOPT_SAMPLING_SHUFFLE;
    plan->skips_rows = pt->acf != NULL;
    plan->shards = mode_shards(m);
    plan->damping = is_damped ? DAMPINGS[inc->metric.form] : SUMOPT_DAMPING_NONE;
    plan->sigma = is_damped ? inc->metric.sigma : 1;
    plan->rows_per_round = has_rounds ? m->round_rows : 0;
    plan->precision = rows_precision(m->rows);
}

static bool step(void *self)
{
    struct incremental *inc = self;
    const struct context *context = inc->context;
    const struct problem *p = inc->problem;
    struct mode *m = &inc->mode;
    double epochs = 1;
    if (inc->method->snapshot) {
        const struct conditioning c = find_conditioning(inc);
        const uint64_t random = context->options->seed + (uint64_t)m->partition.epoch;
        epochs = inc->method->inner_epochs(&c, m->inner.step,
                                           context->options->random_inner_length ? &random : NULL);
        charge_epochs(context, epochs_left(context, p) > 1);
    }
    const double wide = VALUES_PER_COLUMN * (double)p->width / (double)(rows_values(p->rows) + 1);
    const double least = inc->extrapolation.is_on ? MIN_STEP_EPOCHS
                         : m->partition.acf       ? dmin(wide, MIN_STEP_EPOCHS)
                                                  : epochs;
    for (double done = 0;
         done < least && epochs_left(context, p) > 1e-12 && !workers_should_stop(m->workers);)
        done += run_epoch(inc, dmin(m->partition.acf ? 1 : epochs - done, epochs_left(context, p)));
    state_end_loop(inc);
    describe(inc, &context->counters->plan);
    return true;
}

/* The theory's time to gain a constant factor. Momentum takes the root of it, and may gain as
 * little as a power of the time so far. */
static double halving_epochs(const struct incremental *inc)
{
    const double ratio = inc->metric.sigma * condition_ratio(inc->problem);
    const double outer_ratio = inc->mode.inner.kappa / (convexity(inc) + TINY);
    if (outer_ratio > 0 && is_accelerated(inc)) /* which a cap on the momentum slows down */
        return dmax(sqrt(outer_ratio), outer_ratio / (inc->outer.cap + 2));
    return inc->outer.kind == SUMOPT_OUTER_EXTRAPOLATION ? sqrt(ratio) : ratio;
}

static struct estimate estimate(void *self)
{
    struct incremental *inc = self;
    const struct problem *p = inc->problem;
    const struct iterate *it = inc->iterate;
    struct workers *workers = inc->mode.workers;
    model_project(inc);
    if (inc->average)
        model_add_to_average(inc);

    struct row_terms rows;
    if (inc->method->has_table && p->loss->conjugates) {
        model_read_state(inc);
        const struct acf *acf = inc->mode.partition.acf;
        rows = sample_moving_rows(workers, p, it->w, it->table, acf ? acf->preference : NULL);
    } else {
        rows = (struct row_terms){.loss = state_take_gradient(inc)};
        if (inc->method->snapshot)
            outer_add_centre(&inc->outer, -1);
    }
    struct estimate now = estimate_gap(workers, p, rows, it->w, it->mean);
    if (inc->method->solves_equations) /* the optimum is taken to be 0 */
        now.gap = now.objective;
    now.is_bold = inc->metric.form != METRIC_SCALAR;
    now.halving_steps = halving_epochs(inc);
    return now;
}

static const double *average(const void *self)
{
    return ((const struct incremental *)self)->average;
}

/* Returns whether the step size has changed. It acts only where the objective is known exactly. */
static bool follow_objective(struct incremental *inc, double objective)
{
    const bool is_above = objective > inc->lowest_objective + rounding_error(objective);
    inc->epochs_above = is_above ? inc->epochs_above + 1 : 0;
    /* The momentum grows with each inner loop, and restarts if that raised the objective
     * (O'Donoghue, Candes 2015). So it also finds the curvature that the data adds to mu. */
    const bool couples = is_coupled(inc->method);
    inc->loops++;
    if (couples && is_above) {
        state_restart(inc);
        inc->context->counters->plan.momentum_restarts++;
    }
    inc->lowest_objective = dmin(inc->lowest_objective, objective);
    /* A search along a term's gradient can miss its largest curvature, and SAG's step has no room
     * for that. */
    const bool overshoots = inc->method->searches_step &&
                            inc->problem->statistics->row_curvatures && is_user_sum(inc->problem) &&
                            inc->mode.inner.kappa == 0 && inc->epochs_above >= MAX_EPOCHS_ABOVE;
    if (overshoots) {
        inc->step_factor /= 2;
        inc->epochs_above = 0;
        inc->lowest_objective = objective;
    }
    return couples || overshoots;
}

/* Gives up the boldest thing that it does. Returns whether it has to start again. */
static bool be_safer(struct incremental *inc, const struct estimate *now)
{
    if (inc->mode.rows->layout == DENSE_I16) /* which put a floor under the gap */
        return inc->needs_precision = true;
    if (inc->mode.inner.kappa > 0 && inc->method->is_dual && has_smooth_loss(inc->problem) &&
        (inner_fraction(inc, now) < INEXACT || outer_be_safer(&inc->outer)))
        return false;
    return inc->metric.form != METRIC_SCALAR && !metric_be_safer(&inc->metric);
}

static bool adapt(void *self, const struct estimate *now, enum verdict verdict)
{
    struct incremental *inc = self;
    struct mode *m = &inc->mode;
    sumopt_plan *plan = &inc->context->counters->plan;
    if (verdict == UNSTABLE && be_safer(inc, now)) {
        plan->restarts++;
        return start(inc, &inc->attempt);
    }
    const double growth = inc->context->options->batch_growth, n = (double)inc->problem->n;
    const double kappa = next_kappa(inc, now, verdict);
    const bool grows = growth > 1 && m->round_rows < n;
    bool has_new_step;
    if (!sampling_update(inc, &has_new_step))
        return false;
    has_new_step |= verdict == UNSTABLE && inc->metric.form == METRIC_DIAGONAL;
    has_new_step |= follow_objective(inc, now->objective);

    if (kappa != m->inner.kappa || grows || has_new_step) {
        outer_detach(&inc->outer);
        /* Under a new theta, the old momentum could carry the table out of its domain. */
        if (inc->method->row_aux == ROW_MOMENTUM)
            state_restart(inc);
        if (grows)
            m->round_rows = dmin(m->round_rows * growth, n);
        if (!set_kappa(inc, kappa))
            return false;
    }
    if (!metric_follow(inc, false))
        return false;
    const bool had_momentum = inc->outer.iterations > 0;
    outer_advance(&inc->outer);
    plan->momentum_restarts += had_momentum && inc->outer.iterations == 0;
    const bool extrapolates = verdict == SLOW && inc->outer.kind == SUMOPT_OUTER_EXTRAPOLATION &&
                              !inc->extrapolation.is_on;
    return !extrapolates || start_extrapolation(inc);
}

const struct solver solver_incremental = {
    .traits = traits,
    .cost = cost,
    .create = create,
    .start = start,
    .step = step,
    .estimate = estimate,
    .average = average,
    .adapt = adapt,
};
