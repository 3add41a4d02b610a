/* An incremental method's sampling, step size and kappa, all from the data and its progress, with
 * nothing for the user to set. */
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

/* Skipping rows pays where they settle, where they are long, and where the run is. Otherwise it
 * gains less than it loses by scattered reads, or with few rows by the forecast after each deal. */
static bool wants_pace(const struct solver *s, bool is_stiff)
{
    const struct engine *e = &s->engine;
    return s->method->is_dual && s->options->sampling == SUMOPT_SAMPLING_AUTO && !e->is_textbook &&
           (s->problem->loss->has_flat_parts ||
            (s->problem->n >= 4096 && (e->deal.block == 1 || is_stiff)));
}

static bool wants_importance(const struct solver *s, double mean, double largest)
{
    if (s->options->sampling != SUMOPT_SAMPLING_AUTO)
        return s->options->sampling >= SUMOPT_SAMPLING_IMPORTANCE;
    return !s->engine.deal.pace && !s->engine.is_textbook && s->options->step == 0 &&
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

static double find_bias_scale(const struct solver *s)
{
    return s->geometry.mean_norm > 1e-280 ? 1 / (BIAS_SHARE * s->geometry.mean_norm) : 1;
}

static bool adopt_scales(struct solver *s, bool even_if_alike)
{
    struct tuning *tuning = &s->engine.tuning;
    if (!geometry_find_scales(&s->geometry, even_if_alike        ? 0
                                            : s->method->is_dual ? 1e4
                                                                 : COLUMNS_DIFFER))
        return false;
    tuning->scales = s->geometry.scales;
    tuning->bias_scale = find_bias_scale(s);
    return true;
}

/* Sets kappa, and everything that follows from it, while the centre's pull is off the state. */
static bool set_kappa(struct solver *s, double kappa)
{
    s->engine.tuning.kappa = kappa;
    if (s->outer.kind != SUMOPT_OUTER_AUTO)
        s->ledger->outer = s->outer.kind;
    else if (kappa > 0)
        s->ledger->outer = SUMOPT_OUTER_CATALYST;
    return retune(s) && outer_attach(&s->outer, convexity(s));
}

/* ---- Starting ---- */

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

bool tuning_start(struct solver *s)
{
    struct engine *e = &s->engine;
    const struct problem *p = s->problem;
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
        e->tuning.bias_scale = find_bias_scale(s);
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
    const bool is_stiff = natural_kappa(s, worst_curvature(s)) > 1.5 * convexity(s);
    if (!e->deal.pace && wants_pace(s, is_stiff) && !(e->deal.pace = pace_create(p, &s->pool)))
        return false;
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
    outer_restart(&s->outer, solver_is_at_origin(s));
    return set_kappa(s, choose_kappa(s, curvature));
}

/* ---- Between epochs ---- */

/* In epochs. S2GD favours the longer lengths, by as much as a loop can gain. */
double tuning_inner_length(const struct solver *s)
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

/* The gap has two parts. The slack is the inner problem's error and shrinks with a larger kappa;
 * the rest is the outer loop's and shrinks with a smaller one. That is kappa/mu times the proximal
 * term, and overstates the error by up to as much. */
static double inner_share(const struct solver *s, const struct standing *now)
{
    const double discount = lesser(1, 8 * convexity(s) / (s->engine.tuning.kappa + 1e-290));
    return now->slack / (now->slack + (now->gap - now->slack) * (discount > 0 ? discount : 1));
}

/* Progress is quickest when neither part dominates. */
static double balanced_kappa(struct solver *s, const struct standing *now)
{
    const double kappa = s->engine.tuning.kappa, mu = convexity(s), share = inner_share(s, now);
    if (kappa == 0) {
        const int64_t then = max64(0, s->record.checks - 2) % HISTORY;
        const double expected = pow(0.26, s->ledger->epochs - s->record.epochs[then]);
        const bool is_slow = s->record.checks >= 3 && now->gap > expected * s->record.gaps[then];
        return is_slow && now->gap > 30 * s->tol * now->objective ? mu : 0;
    }
    const double natural = natural_kappa(s, worst_curvature(s));
    /* A gap that climbs shows a kappa too small for the momentum; stay above it while the
     * stages are inexact. */
    if (now->gap > 5 * s->record.lowest_gap)
        s->least_kappa = lesser(1.3 * (kappa + mu), natural) - mu;
    if (share < 0.05)
        s->least_kappa *= 0.8;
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

bool tuning_steer(struct solver *s, const struct standing *now)
{
    struct engine *e = &s->engine;
    const double kappa = steered_kappa(s, now);
    const bool grows = s->options->batch_growth > 1 && e->window_rows < (double)s->problem->n;
    const double smoothness = s->row_smoothness;
    if (e->curvatures && !s->method->is_proximal && !weigh_rows(s, false))
        return false;
    /* New constants cost a pass over the model; an L that has hardly fallen does not pay for it. */
    const bool has_new_step =
        e->deal.chances ? e->curvatures != NULL
                        : s->row_smoothness > smoothness || s->row_smoothness < 0.8 * smoothness;
    if (!has_new_step)
        s->row_smoothness = smoothness;
    if (kappa != e->tuning.kappa || grows || has_new_step) {
        outer_detach(&s->outer);
        if (grows)
            e->window_rows =
                lesser(e->window_rows * s->options->batch_growth, (double)s->problem->n);
        if (!set_kappa(s, kappa))
            return false;
    }
    if (s->method->is_dual && s->problem->loss->hessian)
        outer_watch(&s->outer, now->gap, inner_share(s, now) > 0.02);
    outer_advance(&s->outer);
    return true;
}
