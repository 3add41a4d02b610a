/* Readies the engine for an incremental method, and retunes it between epochs: sampling, step size
 * and the outer loop's kappa, all from the data, with nothing for the user to set. */
#include "base/random.h"
#include "core/solver.h"

/* The intercept's 1 weighs this much of a typical squared row norm. */
static const double BIAS_SHARE = 0.1;

/* ---- Smoothness and sampling ---- */

static void search_curvature(const void *context, const struct pass_block *b)
{
    float *const *curvatures = context;
    const struct problem *p = b->terms.problem;
    p->loss->gradients(&b->terms, b->z, b->g);
    EACH_ROW (b, i) {
        const struct term term = block_term(b, i);
        const double curvature =
            loss_search_curvature(&term, b->z + i * p->outputs, b->g + i * p->outputs, 1, 60);
        (*curvatures)[b->rows[i]] = (float)curvature;
        b->sums[0] += b->weights[i] * curvature;
    }
}

double guess_smoothness(struct solver *s, double start_loss)
{
    const struct problem *p = s->problem;
    if (!p->sum) /* a kink, rounded off over the size of a typical loss */
        return p->loss->classifies || !(start_loss > 0) ? 1 : 1 / start_loss;
    if (p->sum->smoothness > 0)
        return p->sum->smoothness;
    float *curvatures = s->engine.curvatures = POOL_NEW(&s->pool, float, p->rows->count);
    struct pass pass = {.w = s->w, .visit = search_curvature, .context = &curvatures};
    if (curvatures)
        pass_run(s->crew, p, &pass);
    return pass.sums[0];
}

static double smoothness_of_row(const struct solver *s, int64_t row)
{
    const struct engine *e = &s->engine;
    const double bias = s->problem->intercept ? 1 / e->tuning.bias_scale : 0;
    return (e->curvatures ? (double)e->curvatures[row] : s->smoothness) *
           problem_weight(s->problem, row) * (s->geometry.norms[row] + bias);
}

struct survey {
    const struct solver *solver;
    double mean; /* if not 0, the chances are set from it */
};

static void survey_rows(const void *context, struct range positions, double *totals)
{
    const struct survey *job = context;
    const struct solver *s = job->solver;
    for (int64_t at = positions.first; at < positions.end; at++) {
        const int64_t row = listed_row(s->problem->active, at);
        double l = smoothness_of_row(s, row);
        /* A dual step is as long as its own row allows, so long rows need fewer extra visits. */
        if (s->method->is_dual)
            l = sqrt(l);
        totals[0] += l;
        /* Half of the visits are uniform, so that no row's table entry grows stale. */
        if (job->mean > 0)
            l /= s->chances[row] = 0.5 + 0.5 * l / job->mean;
        totals[1] = greater(totals[1], l);
    }
}

static bool wants_importance(const struct solver *s, double mean, double largest)
{
    if (s->options->sampling != SUMOPT_SAMPLING_AUTO)
        return s->options->sampling >= SUMOPT_SAMPLING_IMPORTANCE;
    return !s->engine.is_textbook && s->options->step == 0 &&
           largest > (s->method->is_dual ? 2 : 4) * mean;
}

/* Sets the rows' chances, and L: the largest smoothness of a row, over its chance. */
static bool weigh_rows(struct solver *s, bool is_first)
{
    struct engine *e = &s->engine;
    const struct problem *p = s->problem;
    crew_for(s->crew, p->n, survey_rows, &(struct survey){s, 0});
    const double mean = crew_total(s->crew, 0) / (double)p->n;
    s->row_smoothness = crew_peak(s->crew, 1);
    if (is_first ? mean > 0 && wants_importance(s, mean, s->row_smoothness) : !!e->deal.chances) {
        if (!s->chances && !(s->chances = crew_doubles(s->crew, &s->pool, p->rows->count)))
            return false;
        crew_for(s->crew, p->n, survey_rows, &(struct survey){s, mean});
        s->row_smoothness = crew_peak(s->crew, 1);
        e->deal.chances = s->chances;
    }
    s->row_smoothness = greater(1e-280, s->row_smoothness);

    const bool needs_frequencies = !s->method->is_dual && !is_dense(e->rows->layout) &&
                                   !e->is_textbook && !(s->method->defers && s->crew->size == 1);
    if (needs_frequencies && (is_first || e->deal.chances) &&
        !geometry_find_frequencies(&s->geometry, e->deal.chances))
        return false;
    e->tuning.frequencies = needs_frequencies ? s->geometry.frequencies : NULL;
    return true;
}

/* ---- Step size and kappa ---- */

/* mu, in the columns' scales. */
static double convexity(const struct solver *s)
{
    return s->problem->l2 / s->geometry.largest_scale;
}

static struct conditioning find_conditioning(const struct solver *s)
{
    const struct engine *e = &s->engine;
    const double n = (double)s->problem->n, b = e->is_textbook ? e->window_rows : 1;
    /* The prox takes any l2 exactly, and the intercept has none: a large one must not shorten the
     * step. */
    double mu = lesser(convexity(s) + e->tuning.kappa, s->row_smoothness / n);
    const double l = s->row_smoothness + mu;
    /* Scaled columns say little about mu, and too small a guess makes a proximal step too long. */
    if (s->method->is_proximal && (s->geometry.scales || mu == 0))
        mu = greater(mu, l / (n * 16));
    const double alone = b < n ? (n - b) / (b * (n - 1)) : 0;
    const double with_replacement = e->deal.with_replacement ? 1 / b : alone;
    const double batch =
        b > 1 ? with_replacement + (1 - with_replacement) * e->tuning.correlation : 1;
    return (struct conditioning){n, b, l, batch * l, mu};
}

static void set_schedule(struct solver *s, const struct conditioning *c)
{
    struct tuning *tuning = &s->engine.tuning;
    sumopt_schedule schedule = s->options->schedule;
    const double steps_per_epoch = c->n / (s->engine.is_textbook ? c->batch : s->crew->size);
    /* An outer loop's centre follows w, so its kappa does not hold the noise down. */
    const double mu = convexity(s) > 0 ? lesser(convexity(s), c->convexity) : 1e-2 * c->convexity;
    /* 1/(mu t) is too long a step for too long, unless mu n is of the order of L. */
    if (schedule == SUMOPT_SCHEDULE_AUTO)
        schedule = s->options->batch_growth > 1                ? SUMOPT_SCHEDULE_CONSTANT
                   : tuning->step * mu * steps_per_epoch > 0.5 ? SUMOPT_SCHEDULE_PEGASOS
                                                               : SUMOPT_SCHEDULE_SQRT;
    tuning->decay = schedule == SUMOPT_SCHEDULE_PEGASOS ? tuning->step * mu : 0;
    tuning->slow_decay = schedule == SUMOPT_SCHEDULE_SQRT ? 1 / steps_per_epoch : 0;
}

/* The intercept gets a share of a typical row's q, and never so little that it moves slowly. */
static double find_anchor(const struct solver *s)
{
    const struct geometry *g = &s->geometry;
    const double kappa = s->engine.tuning.kappa, l2 = s->problem->l2;
    double reach = l2 > 0 ? g->plain_mean_norm / l2 : HUGE_VAL; /* n q */
    if (kappa > 0)
        reach = 1 / (1 / reach + kappa / g->mean_norm);
    return 1 / greater(0.02 * (double)s->problem->n / s->smoothness, BIAS_SHARE * reach);
}

static bool retune(struct solver *s)
{
    struct engine *e = &s->engine;
    if (s->method->is_dual) {
        e->tuning.anchor = find_anchor(s);
    } else {
        const struct conditioning c = find_conditioning(s);
        e->tuning.step =
            s->options->step > 0 ? s->options->step : s->step_factor * s->method->step_size(&c);
        if (s->method->decays)
            set_schedule(s, &c);
    }
    return engine_retune(e, &s->pool);
}

/* The kappa at which one epoch gains a constant factor on the inner problem. */
static double natural_kappa(const struct solver *s, double curvature)
{
    const double n = (double)s->problem->n;
    if (s->method->is_dual) {
        /* The more columns per row, the closer the rows are to orthogonal, and the less help the
         * dual needs. The damping of many workers slows it however orthogonal they are. */
        const double overlap = 0.35 + 1 / (1 + 30 * (double)s->problem->rows->columns / n);
        const double damping = engine_damping(&s->engine);
        return greater(damping * overlap, 0.9 * (damping - 2)) * curvature / n / s->step_factor;
    }
    const struct conditioning c = find_conditioning(s);
    const double slowdown =
        s->engine.is_textbook ? c.batch * c.batch_smoothness / c.row_smoothness : s->crew->size;
    return slowdown * s->row_smoothness / n / s->step_factor;
}

static double worst_curvature(const struct solver *s)
{
    return s->smoothness * greater(1e-280, s->geometry.mean_norm);
}

static double choose_kappa(const struct solver *s, double curvature)
{
    if (s->outer.kind == SUMOPT_OUTER_NONE)
        return 0;
    if (s->options->kappa > 0)
        return s->options->kappa;
    const double mu = convexity(s), kappa = natural_kappa(s, curvature) - mu;
    switch (s->outer.kind) {
    case SUMOPT_OUTER_AUTO:
        return kappa > 0.5 * mu ? kappa : 0;
    case SUMOPT_OUTER_ACCELERATED_APPA:
        return greater(kappa, 2.5 * mu);
    default:
        return greater(kappa, 0);
    }
}

static bool adopt_scales(struct solver *s, bool even_if_alike)
{
    struct tuning *tuning = &s->engine.tuning;
    if (!geometry_find_scales(&s->geometry, even_if_alike        ? 0
                                            : s->method->is_dual ? 1e4
                                                                 : COLUMNS_DIFFER))
        return false;
    tuning->scales = s->geometry.scales;
    tuning->bias_scale =
        s->geometry.mean_norm > 1e-280 ? 1 / (BIAS_SHARE * s->geometry.mean_norm) : 1;
    return true;
}

/* Sets kappa, and everything that follows from it, while the centre's pull is off the state. */
static bool set_kappa(struct solver *s, double kappa)
{
    s->engine.tuning.kappa = kappa;
    /* A moving centre soon unsettles a row. */
    s->engine.deal.longest_rest = kappa > 0 ? 2 : 4;
    if (s->outer.kind != SUMOPT_OUTER_AUTO)
        s->ledger->outer = s->outer.kind;
    else if (kappa > 0)
        s->ledger->outer = SUMOPT_OUTER_CATALYST;
    return retune(s) && outer_attach(&s->outer, convexity(s));
}

/* ---- Starting ---- */

static bool build_engine(struct solver *s)
{
    const sumopt_options *options = s->options;
    const struct problem *p = s->problem;
    struct engine *e = &s->engine;
    if (!e->problem) {
        e->problem = e->deal.problem = p;
        e->crew = e->deal.crew = s->crew;
        e->deal.seed = options->seed;
        e->mode = resolved_mode(options, s->crew->size);
        e->is_textbook = !options->local_steps;
        e->state[FIELD_W] = s->w;
        e->state[FIELD_MEAN] = crew_zeros(s->crew, &s->pool, problem_size(p));
        if (!deal_init(&e->deal, &s->pool))
            return false;
    }
    if (e->method && e->method != s->method) { /* as along a path on which l2 becomes 0 */
        solver_warm(s);
        e->deal.rests = NULL;
    }
    if (s->method->reads & USES_AUX && !e->state[FIELD_AUX])
        e->state[FIELD_AUX] = crew_doubles(s->crew, &s->pool, problem_size(p));
    e->method = s->method;
    e->number = s->number;
    e->rows = solver_quick_rows(s);
    if (!e->rows || s->pool.failed)
        return false;

    e->window_rows = engine_natural_window(e);
    if (options->flush_every)
        e->window_rows = (double)options->flush_every;
    if (options->batch)
        e->window_rows = (double)options->batch / (e->is_textbook ? 1 : s->crew->size);
    e->window_rows = lesser(e->window_rows, (double)p->n / (e->is_textbook ? 1 : s->crew->size));

    e->deal.table = s->method->has_table ? s->table : NULL;
    e->deal.is_cyclic = options->sampling == SUMOPT_SAMPLING_CYCLIC;
    e->deal.with_replacement = options->sampling == SUMOPT_SAMPLING_UNIFORM ||
                               (s->method->needs_replacement &&
                                options->sampling != SUMOPT_SAMPLING_SHUFFLE && !e->deal.is_cyclic);
    if (s->method->is_dual && p->loss->has_flat_parts && !options->sampling && !e->deal.rests)
        e->deal.rests = POOL_NEW(&s->pool, uint8_t, p->rows->count);

    const bool searches = options->sampling == SUMOPT_SAMPLING_ADAPTIVE ||
                          (s->method->searches_step && options->step == 0);
    if (searches && !e->curvatures && (e->curvatures = POOL_NEW(&s->pool, float, p->rows->count)))
        for (int64_t row = 0; row < p->rows->count; row++)
            e->curvatures[row] = (float)s->smoothness;

    const bool averages = s->method->decays
                              ? options->average
                              : !s->method->is_dual && p->loss->smoothness == 0 && !p->sum;
    if (averages && !s->average)
        s->average = crew_doubles(s->crew, &s->pool, problem_size(p));
    return !s->pool.failed;
}

static void take_snapshot(struct solver *s)
{
    const int64_t size = problem_size(s->problem);
    crew_copy(s->crew, s->engine.state[FIELD_AUX], s->w, size);
    crew_copy(s->crew, s->engine.state[FIELD_MEAN], s->mean, size);
}

/* Makes the table and its mean fit s->w. */
static void fill_state(struct solver *s)
{
    struct engine *e = &s->engine;
    const int64_t size = problem_size(s->problem);
    if (s->table_is_current) {
        outer_detach(&s->outer);
    } else if (s->method->takes_snapshots) {
        full_gradient(&s->geometry, s->w, s->mean, NULL);
        take_snapshot(s);
    } else if (!s->is_cold && s->method->has_table) {
        full_gradient(&s->geometry, s->w, e->state[FIELD_MEAN], s->table);
    } else if (!s->is_cold) {
        crew_copy(s->crew, e->state[FIELD_MEAN], NULL, size);
    }
    if (s->method->writes & USES_AUX)
        crew_copy(s->crew, e->state[FIELD_AUX], s->w, size);
    s->table_is_current = s->method->has_table;
}

/* A sweep never touches a feature that occurs in no row, so a warm start must not leave one set. */
static void clear_absent_features(struct solver *s)
{
    const struct problem *p = s->problem;
    const double *frequencies = s->engine.tuning.frequencies;
    for (int64_t start = 0; frequencies && start < problem_size(p); start += p->width)
        for (int64_t column = 0; column < p->width; column++)
            if (frequencies[column] == 0)
                s->w[start + column] = 0;
}

/* Momentum needs an inner method that converges linearly, and at a kink none does. */
static sumopt_outer resolved_outer(const struct solver *s)
{
    const sumopt_options *options = s->options;
    const bool is_default = options->outer == SUMOPT_OUTER_DEFAULT;
    if (is_default ? options->method != SUMOPT_METHOD_AUTO || !s->method->is_dual
                   : options->outer != SUMOPT_OUTER_AUTO)
        return is_default ? SUMOPT_OUTER_NONE : options->outer;
    if (s->problem->loss->hessian || s->problem->sum)
        return SUMOPT_OUTER_AUTO;
    return s->method->is_dual && s->problem->l2 == 0 ? SUMOPT_OUTER_DUAL_APPA : SUMOPT_OUTER_NONE;
}

bool incremental_start(struct solver *s)
{
    struct engine *e = &s->engine;
    const struct problem *p = s->problem;
    if (!build_engine(s))
        return false;
    fill_state(s);
    s->outer.kind = resolved_outer(s);
    s->outer.engine = e;
    s->outer.pool = &s->pool;
    if (!s->ledger->outer)
        s->ledger->outer = SUMOPT_OUTER_NONE;
    e->tuning.kappa = s->least_kappa = 0;

    /* A step or kappa from the user is meant in the data's own units. */
    const bool is_set = s->options->step > 0 || s->options->kappa > 0;
    const bool may_accelerate = choose_kappa(s, worst_curvature(s)) > 0;
    s->geometry.has_tried_scales |= is_set;
    if (s->method->is_dual && !may_accelerate && s->judge.can_prove) {
        e->tuning.bias_scale = 1 / (BIAS_SHARE * s->geometry.mean_norm + 1e-280);
    } else if (!adopt_scales(s, s->method->is_dual && !s->judge.can_prove && !is_set)) {
        return false;
    }
    if (e->is_textbook && e->tuning.correlation == 0 &&
        (e->tuning.correlation = geometry_correlation(&s->geometry, e->tuning.bias_scale)) < 0)
        return false;
    /* While no row's q is large, a dual step is as good as exact, whatever the other rows are like.
     */
    const bool has_long_rows =
        s->smoothness * s->geometry.max_norm > 4 * (double)p->n * convexity(s);
    e->deal.chances = NULL;
    if ((!s->method->is_dual || s->options->sampling || has_long_rows) && !weigh_rows(s, true))
        return false;
    if (!s->is_cold)
        clear_absent_features(s);
    /* Out of order, SAG's table is stale in the same way every epoch, and only a short step is
     * stable. */
    if (s->method->needs_replacement && !e->deal.with_replacement && s->record.setbacks == 0)
        s->step_factor = lesser(1, 8 * (e->is_textbook ? e->window_rows : 1) / (double)p->n);

    double curvature = worst_curvature(s);
    if (s->method->is_dual && may_accelerate && !s->is_cold && p->loss->hessian)
        curvature = sample_rows(&s->geometry, s->w, s->table).curvature + 1e-4 * curvature;
    outer_restart(&s->outer, s->is_cold && s->w[p->width - 1] == 0);
    return set_kappa(s, choose_kappa(s, curvature));
}

/* ---- An epoch, and what follows it ---- */

/* In epochs. S2GD favours the longer lengths, by as much as a loop can gain. */
static double inner_length(const struct solver *s)
{
    const sumopt_options *options = s->options;
    const double n = (double)s->problem->n;
    const double longest = options->inner_length ? (double)options->inner_length : 2 * n;
    if (!options->random_inner_length)
        return longest / n;
    uint64_t random = options->seed + (uint64_t)s->engine.deal.epoch;
    const double gain = 1e-9 + s->engine.tuning.step * find_conditioning(s).convexity * longest;
    return ceil(longest * (1 + log1p(random_unit(&random) * expm1(-gain)) / gain)) / n;
}

void incremental_advance(struct solver *s)
{
    struct engine *e = &s->engine;
    double length = 1;
    if (s->method->takes_snapshots) {
        s->ledger->epochs += solver_epochs_allowed(s) > 1;
        length = lesser(inner_length(s), solver_epochs_allowed(s));
    }
    for (; length > 1e-12 && !crew_should_halt(s->crew, 0); length -= 1) {
        engine_epoch(e, lesser(1, length));
        s->ledger->epochs += e->deal.rests ? (double)(e->visits + 1) / (double)(s->problem->n + 1)
                                           : lesser(1, length);
    }
}

static void read_state(const void *context, struct range columns, double *totals)
{
    const struct solver *s = context;
    const struct engine *e = &s->engine;
    const struct problem *p = s->problem;
    const double *mean = e->state[FIELD_MEAN], *centre = s->outer.centre;
    for (int64_t start = 0; start < problem_size(p); start += p->width) {
        int64_t column = columns.first;
        if (!e->constants && e->tuning.kappa == 0) {
            const double shrink = e->view.common_shrink;
            for (; column < min64(columns.end, p->width - p->intercept); column++) {
                s->mean[start + column] = mean[start + column];
                s->w[start + column] = -shrink * mean[start + column];
            }
        }
        for (; column < columns.end; column++) {
            const int64_t j = start + column;
            s->mean[j] = mean[j] + (centre ? engine_kappa(e, column) * centre[j] : 0);
            if (s->method->is_dual)
                s->w[j] = problem_shrunk(p, column, -mean[j]) / engine_convexity(e, column);
        }
    }
}

/* Merged views only approach a kink of the penalty. Where a proximal step would land on it, go. */
static void snap_to_kinks(const void *context, struct range columns, double *totals)
{
    const struct solver *s = context;
    const struct problem *p = s->problem;
    for (int64_t start = 0; start < problem_size(p); start += p->width)
        for (int64_t column = columns.first; column < columns.end; column++) {
            double *w = &s->w[start + column];
            const double pull = *w / s->engine.constants[column].spread -
                                s->engine.state[FIELD_MEAN][start + column];
            if (*w < problem_floor(p, column) || problem_shrunk(p, column, pull) == 0)
                *w = 0;
        }
}

/* Later epochs weigh more, so the average forgets the poor start. */
static void add_to_average(const void *context, struct range range, double *totals)
{
    const struct solver *s = context;
    const double weight = 3 / (s->averaged + 2);
    for (int64_t j = range.first; j < range.end; j++)
        s->average[j] = weight * s->w[j] + (s->averaged > 1 ? (1 - weight) * s->average[j] : 0);
}

struct row_terms incremental_observe(struct solver *s)
{
    const struct problem *p = s->problem;
    if (has_own_penalty(p))
        p->sum->penalty_prox(p->sum->context, NEGLIGIBLE_STEP, s->w);
    else if (has_kinks(p) && !s->method->is_dual && s->crew->size > 1 && !s->engine.is_textbook)
        crew_for_heavy(s->crew, p->width, (double)p->outputs, snap_to_kinks, s);
    if (s->average) {
        s->averaged++;
        crew_for(s->crew, problem_size(p), add_to_average, s);
    }
    if (s->method->has_table && p->loss->conjugates) {
        crew_for_heavy(s->crew, p->width, (double)p->outputs, read_state, s);
        return sample_rows(&s->geometry, s->w, s->table);
    }
    const double loss = full_gradient(&s->geometry, s->w, s->mean, NULL);
    if (s->method->takes_snapshots) {
        take_snapshot(s);
        outer_pull(&s->outer, -1);
    }
    return (struct row_terms){.loss = loss};
}

/* The gap has two parts. The slack is the inner problem's error and shrinks with a larger kappa;
 * the rest is the outer loop's and shrinks with a smaller one. Progress is quickest when neither
 * dominates. */
static double balanced_kappa(struct solver *s, const struct standing *now)
{
    const double kappa = s->engine.tuning.kappa, mu = convexity(s);
    /* The outer part is kappa/mu times the proximal term, and overstates the error by up to that.
     */
    const double outer_part = (now->gap - now->slack) * lesser(1, 8 * mu / kappa);
    const double share = now->slack / (now->slack + outer_part);
    if (kappa == 0) {
        const int64_t checks = s->record.checks;
        const bool is_slow =
            checks >= 3 && now->gap > 0.15 * s->record.gaps[(checks - 2) % HISTORY];
        return is_slow && now->gap > 30 * s->tol * now->objective ? mu : 0;
    }
    const double natural = natural_kappa(s, worst_curvature(s));
    /* A gap that climbs shows a kappa too small for the momentum; never go back there. */
    if (now->gap > 5 * s->record.lowest_gap)
        s->least_kappa = lesser(1.3 * (kappa + mu), natural) - mu;
    const bool is_improving = now->gap < 1.02 * s->record.lowest_gap;
    const double factor = share > 0.97    ? 1.6
                          : share > 0.9   ? 1.25
                          : !is_improving ? 1
                          : share < 0.05  ? 0.4
                          : share < 0.25  ? 0.7
                                          : 1;
    return greater(greater(0.25 * mu, s->least_kappa),
                   lesser(factor * (kappa + mu), 4 * natural) - mu);
}

static double steered_kappa(struct solver *s, const struct standing *now)
{
    const double kappa = s->engine.tuning.kappa;
    if (!s->method->is_dual || s->options->kappa > 0 || s->outer.kind == SUMOPT_OUTER_NONE)
        return kappa;
    if (!s->problem->loss->hessian)
        return kappa;
    if (s->problem->l2 > 0 && s->judge.can_prove && !s->geometry.scales)
        return balanced_kappa(s, now);
    /* Otherwise the outer part of the gap is no measure of the error, so kappa follows the
     * curvature that the loss has near the model. */
    const double wanted = choose_kappa(s, now->curvature + 1e-4 * worst_curvature(s));
    const double mu = convexity(s), ratio = (wanted + mu) / (kappa + mu);
    return ratio > 1.3 || ratio < 1 / 1.3 ? wanted : kappa;
}

bool incremental_steer(struct solver *s, const struct standing *now)
{
    struct engine *e = &s->engine;
    const double kappa = steered_kappa(s, now);
    const bool grows = s->options->batch_growth > 1 && e->window_rows < (double)s->problem->n;
    const bool searches = e->curvatures && !s->method->is_proximal;
    if (kappa != e->tuning.kappa || grows || searches) {
        outer_detach(&s->outer);
        if (grows)
            e->window_rows =
                lesser(e->window_rows * s->options->batch_growth, (double)s->problem->n);
        if ((searches && !weigh_rows(s, false)) || !set_kappa(s, kappa))
            return false;
    }
    outer_advance(&s->outer);
    return true;
}
