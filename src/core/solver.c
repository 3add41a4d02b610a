#include "core/solver.h"

enum { MAX_SETBACKS = 40, MAX_BAD_CHECKS = 10, MIN_PATIENCE = 40 };

bool solver_init(struct solver *s)
{
    const int64_t size = problem_size(s->problem);
    s->w = crew_zeros(s->crew, &s->pool, size);
    s->mean = crew_zeros(s->crew, &s->pool, size);
    s->best.w = crew_doubles(s->crew, &s->pool, size);
    s->is_cold = true;
    geometry_init(&s->geometry, s->problem, s->crew, &s->pool);
    return !s->pool.failed;
}

void solver_free(struct solver *s)
{
    working_set_free(s->working_set);
    pool_clear(&s->workspace_pool);
    pool_clear(&s->pool);
}

void solver_warm(struct solver *s)
{
    s->is_cold = s->table_is_current = s->gradient_is_current = false;
}

void solver_adopt(struct solver *s)
{
    solver_warm(s);
    if (!s->method->is_dual)
        return;
    outer_detach(&s->outer);
    crew_copy(s->crew, s->engine.state[FIELD_MEAN], s->mean, problem_size(s->problem));
    s->table_is_current = true;
}

static bool is_sound(const struct solver *s)
{
    return !s->pool.failed && !s->workspace_pool.failed && !s->design->pool.failed &&
           !crew_failed(s->crew);
}

static void tell_progress(struct solver *s, double objective, double gap, bool certified)
{
    const sumopt_options *options = s->options;
    const sumopt_progress progress = {
        .epochs = s->ledger->epochs,
        .seconds = seconds_now() - s->crew->start,
        .check_seconds = s->ledger->check_seconds,
        .objective = objective,
        .gap = s->judge.can_prove ? gap : (double)NAN,
        .certified = certified && !s->is_subproblem,
        .problem = s->ledger->problem,
    };
    if (options->progress && options->progress(options->context, &progress))
        atomic_store(&s->crew->halt, SUMOPT_STATUS_INTERRUPTED);
}

/* ---- Certificates and the best model ---- */

/* The gap that would be enough. Without a proof, an optimum of 0 needs an absolute floor. */
static double goal(const struct solver *s, double objective)
{
    const double floor = s->judge.can_prove ? 0 : 1e-12 * s->origin_loss;
    return s->tol * greater(floor, fabs(objective));
}

static bool suffices(const struct solver *s, double objective, double gap)
{
    return s->tol > 0 && gap <= goal(s, objective) && isfinite(gap);
}

static bool is_done(const struct solver *s)
{
    return suffices(s, s->best.objective, s->best.gap);
}

static struct standing consider(struct solver *s, const double *w, const double *table)
{
    const struct standing now = certify(&s->judge, w, s->is_cold, table, s->mean);
    if (!isfinite(now.objective))
        return now;
    const bool is_enough = suffices(s, now.objective, now.gap);
    if (now.objective <= s->best.objective || is_enough) {
        s->best.objective = now.objective;
        s->best.gap = now.gap;
        s->best.is_current = w == s->w && is_enough;
        if (!s->best.is_current)
            crew_copy(s->crew, s->best.w, w, problem_size(s->problem));
    }
    if (s->judge.can_prove) {
        /* A bound is a difference of two long sums, and from a wild model nothing but their
         * rounding errors. */
        const double bound =
            now.objective - now.gap - 1e-11 * now.gap - rounding_error(now.objective);
        if (bound > s->best.lower_bound)
            s->best.lower_bound = bound;
        s->best.gap = lesser(s->best.gap, fabs(s->best.objective - s->best.lower_bound));
    }
    return now;
}

static struct standing check(struct solver *s, const double *table)
{
    const double start = seconds_now();
    struct standing now = consider(s, s->w, table);
    if (s->averaged > 1 && !is_done(s)) {
        const struct standing average = consider(s, s->average, table);
        now = average.objective < now.objective ? average : now;
    }
    s->ledger->check_seconds += seconds_now() - start;
    if (is_done(s))
        tell_progress(s, s->best.objective, s->best.gap, true);
    else
        tell_progress(s, now.objective, now.gap, true);
    return now;
}

bool solver_certify(struct solver *s, const double *table)
{
    check(s, table);
    return is_done(s);
}

bool solver_accept(struct solver *s, const struct standing *proof)
{
    if (!suffices(s, proof->objective, proof->gap))
        return false;
    s->best.objective = proof->objective;
    s->best.gap = proof->gap;
    tell_progress(s, proof->objective, proof->gap, true);
    return true;
}

/* ---- Starting ---- */

static void add_target(const void *context, const struct pass_block *b)
{
    b->sums[0] += block_weighted_sum(b, b->targets);
}

static bool solver_begin(struct solver *s)
{
    const struct problem *p = s->problem;
    s->best.objective = s->best.gap = HUGE_VAL;
    s->best.lower_bound = p->sum ? -HUGE_VAL : 0;
    s->best.is_current = false;
    s->averaged = 0;
    s->step_factor = 1;
    s->record.setbacks = 0;
    if (s->is_cold && p->intercept && p->loss->best_constant && !crew_should_halt(s->crew, 0)) {
        struct pass pass = {.visit = add_target};
        pass_run(s->crew, p, &pass);
        s->w[p->width - 1] = p->loss->best_constant(pass.sums[0]);
    }
    if (!solver_is_at_origin(s))
        crew_copy(s->crew, s->best.w, s->w, problem_size(p));
    if (s->smoothness == 0) {
        const bool at_zero = solver_is_at_origin(s);
        const double loss = sample_rows(&s->geometry, at_zero ? NULL : s->w, NULL).loss;
        s->record.start_objective = loss;
        s->origin_loss = p->sum || s->is_cold
                             ? fabs(loss)
                             : lesser(sample_rows(&s->geometry, NULL, NULL).loss, loss);
        s->smoothness =
            p->loss->smoothness > 0 ? p->loss->smoothness : guess_smoothness(s, s->origin_loss);
    }
    if (!judge_init(&s->judge, &s->geometry, s->smoothness))
        return false;
    if (!s->is_cold) {
        /* A good start must not make the ordinary ups and downs look like divergence. */
        const struct row_terms origin = sample_rows(&s->geometry, p->sum ? s->w : NULL, NULL);
        s->record.start_objective = greater(
            s->record.start_objective, judge_forecast(&s->judge, origin, s->w, s->mean).objective);
    }
    return is_sound(s);
}

/* Whether rounding the rows to floats moves the optimum by far less than the tolerance. */
static bool is_rounding_harmless(const struct solver *s)
{
    const struct problem *p = s->problem;
    if (p->l2 == 0 || p->l2_factors)
        return false;
    const double ratio = solver_stiffness(s);
    const double shift = p->loss->smoothness > 0 ? 1e-14 * (1 + ratio) : 1e-7 * (1 + sqrt(ratio));
    return 100 * shift < s->tol;
}

const struct rows *solver_quick_rows(struct solver *s, bool can_finish_exactly)
{
    const double norm = s->geometry.plain_mean_norm;
    const bool may_round = norm > 1e-30 && norm < 1e30 &&
                           s->options->mode != SUMOPT_MODE_REFERENCE &&
                           (can_finish_exactly || is_rounding_harmless(s));
    return design_rows_to_sweep(s->design, s->crew, may_round);
}

static bool start_method(struct solver *s, sumopt_method number)
{
    const struct problem *p = s->problem;
    s->gradient_is_current &= number == s->number;
    s->number = s->ledger->method = number;
    s->method = method_find(number, s->crew->isa);
    if (!s->ledger->first_method)
        s->ledger->first_method = number;
    s->record.checks = s->record.lowest_check = s->record.bad_checks = 0;
    s->record.lowest_gap = s->record.lowest_objective = HUGE_VAL;
    s->record.first_epoch = s->ledger->epochs;
    s->averaged = 0;

    if (!s->gradient_is_current)
        pool_clear(&s->workspace_pool);
    if (s->method->has_table && !s->table)
        s->table = crew_zeros(s->crew, &s->pool, p->rows->count * p->outputs);
    if (s->pool.failed)
        return false;
    if (s->method->sweep)
        return incremental_start(s);
    s->ledger->outer = SUMOPT_OUTER_NONE;
    s->ledger->epochs = ceil(s->ledger->epochs - 1e-3); /* whole passes must fit the limit */
    const bool ok = s->method->start(s);
    solver_warm(s);
    s->gradient_is_current = ok && s->method->resumes && p->loss->hessian;
    return ok;
}

/* ---- Trouble ---- */

enum health { HEALTHY, STUCK, DIVERGING };

static void record_progress(struct solver *s, const struct standing *now)
{
    const double worthwhile = greater(1e-14, 0.01 * s->tol) * fabs(now->objective);
    s->record.checks++;
    if (now->gap < 0.99 * s->record.lowest_gap) {
        s->record.lowest_gap = now->gap;
        s->record.lowest_check = s->record.checks;
    }
    if (now->objective < s->record.lowest_objective - worthwhile) {
        s->record.lowest_objective = now->objective;
        s->record.lowest_check = s->record.checks;
    }
    s->record.gaps[s->record.checks % HISTORY] = lesser(now->gap, s->record.lowest_gap);
    s->record.epochs[s->record.checks % HISTORY] = s->ledger->epochs;
}

static bool is_worse_than_start(const struct solver *s, double objective, double margin)
{
    return objective > s->record.start_objective + margin * fabs(s->record.start_objective);
}

static bool is_at_rounding_error(const struct solver *s)
{
    return s->best.gap <= 8 * rounding_error(s->best.objective) && isfinite(s->best.gap);
}

static enum health examine(struct solver *s, const struct standing *now)
{
    /* A plain dual method only ever climbs its dual, however wild its model may look. */
    const bool can_diverge = s->method->sweep && !s->method->is_dual;
    const bool is_bad = can_diverge && is_worse_than_start(s, now->objective, 0.5) &&
                        s->record.lowest_check < s->record.checks;
    s->record.bad_checks = is_bad ? s->record.bad_checks + 1 : 0;
    if (!isfinite(now->objective) || s->record.bad_checks >= MAX_BAD_CHECKS ||
        (s->method->sweep && now->gap > 1e12 * s->record.lowest_gap + fabs(now->objective) &&
         is_worse_than_start(s, now->objective, 1e6)))
        return DIVERGING;
    const int64_t patience =
        max64(s->method->is_dual ? 10 * MIN_PATIENCE : MIN_PATIENCE, s->record.lowest_check / 2);
    const bool is_idle = s->record.checks - s->record.lowest_check > patience;
    return s->tol > 0 && (is_idle || is_at_rounding_error(s)) ? STUCK : HEALTHY;
}

/* Chooses how to go on from the best model. False if there is no way. */
static bool recover(struct solver *s, enum health health, const struct standing *now)
{
    if (health == STUCK && is_at_rounding_error(s))
        return false;
    const sumopt_method next = strategy_next(s, now, true);
    if (next == s->number) {
        s->record.setbacks += health == STUCK ? MAX_SETBACKS / 4 : 1;
        const bool can_slow_down = s->method->sweep && s->options->step == 0 &&
                                   (!s->method->is_dual || health == DIVERGING);
        if (!can_slow_down || s->record.setbacks > MAX_SETBACKS)
            return false;
        s->step_factor /= 2;
    }
    if (health == DIVERGING || next != s->number) {
        crew_copy(s->crew, s->w, s->best.w, problem_size(s->problem));
        solver_warm(s);
    }
    return start_method(s, next);
}

/* ---- The loop ---- */

static double epoch_limit(const struct solver *s)
{
    if (s->options->max_epochs)
        return (double)s->options->max_epochs;
    return s->tol > 0 ? floor(clamp(3e10 / problem_epoch_cost(s->problem), 5000, 1e6)) : 1000;
}

bool solver_must_stop(struct solver *s, sumopt_status *status)
{
    if (crew_should_halt(s->crew, 0))
        *status = (sumopt_status)atomic_load(&s->crew->halt);
    else if (solver_epochs_allowed(s) < 1e-3)
        *status = SUMOPT_STATUS_MAX_EPOCHS;
    else
        return false;
    return true;
}

double solver_epochs_allowed(const struct solver *s)
{
    return epoch_limit(s) + s->ledger->leap_epochs - s->ledger->epochs;
}

/* Returns false if the method can go no further. */
static bool advance(struct solver *s)
{
    const double start = seconds_now();
    bool moved = true;
    if (s->method->sweep)
        incremental_advance(s);
    else
        moved = s->method->iterate(s);
    s->is_cold = false;
    s->ledger->epoch_seconds += seconds_now() - start;
    return moved;
}

static struct standing forecast(struct solver *s)
{
    if (!s->method->sweep)
        return judge_forecast(&s->judge, s->row_terms, s->w, s->gradient);
    return judge_forecast(&s->judge, incremental_observe(s), s->w, s->mean);
}

static const double *table_of(const struct solver *s)
{
    return s->method->has_table ? s->table : NULL;
}

/* A certificate costs a pass, so it waits until the forecast promises success, and is otherwise
 * taken just often enough to notice a wrong forecast and to keep a good model in reserve. */
struct schedule {
    double distrust; /* the true gap over the forecast, when last compared */
    int64_t next_check;
};

static bool is_due(const struct solver *s, const struct schedule *plan, const struct standing *now)
{
    const int every = s->options->check_every;
    return (every && s->record.checks % every == 0) || s->record.checks >= plan->next_check ||
           (s->tol > 0 && now->gap * plan->distrust <= goal(s, now->objective));
}

static void reschedule(const struct solver *s, struct schedule *plan, double forecast, double gap)
{
    if (forecast > 0 && isfinite(gap))
        plan->distrust = clamp(gap / forecast, 0.25, 1e6);
    plan->next_check = 16 + s->record.checks + s->record.checks / (s->averaged > 0 ? 8 : 2);
}

bool solver_iterate(struct solver *s, sumopt_status *status)
{
    sumopt_method first;
    const bool is_warm = !s->is_cold && !s->table_is_current && !s->gradient_is_current;
    if (is_warm && !s->is_subproblem && solver_certify(s, NULL)) {
        *status = SUMOPT_STATUS_CONVERGED;
        return is_sound(s);
    }
    if (solver_must_stop(s, status)) {
        s->is_cold = solver_is_at_origin(s);
        check(s, NULL);
        return is_sound(s);
    }
    if (!strategy_first(s, &first) || !start_method(s, first))
        return false;

    struct schedule plan = {1, 32};
    for (;;) {
        const bool moved = advance(s);
        const struct standing now = forecast(s);
        record_progress(s, &now);
        enum health health = moved ? examine(s, &now) : STUCK;
        const bool must_stop = solver_must_stop(s, status);
        const bool switches = strategy_next(s, &now, false) != s->number;
        if (must_stop || switches || health == STUCK || (!health && is_due(s, &plan, &now))) {
            const struct standing proved = check(s, table_of(s));
            reschedule(s, &plan, now.gap, proved.gap);
        } else {
            tell_progress(s, now.objective, now.gap, false);
        }
        if (!is_sound(s))
            return false;
        if (is_done(s))
            *status = SUMOPT_STATUS_CONVERGED;
        if (is_done(s) || must_stop)
            return true;

        if (health == STUCK && s->tol == 0)
            health = HEALTHY;
        if (health || switches) {
            if (recover(s, health, &now)) {
                plan = (struct schedule){1, 32};
                continue;
            }
            *status = health == DIVERGING ? SUMOPT_STATUS_DIVERGED : SUMOPT_STATUS_STALLED;
            return is_sound(s);
        }
        if (s->method->sweep && !tuning_steer(s, &now))
            return false;
    }
}

/* Where gradients are bounded, too long a step does not blow up: it wanders, far from the optimum.
 */
static bool is_ruined_by_step(const struct solver *s, sumopt_status status)
{
    if (s->options->step == 0 ||
        (status != SUMOPT_STATUS_STALLED && status != SUMOPT_STATUS_MAX_EPOCHS))
        return false;
    const bool wanders = status == SUMOPT_STATUS_STALLED && s->problem->loss->hessian &&
                         !s->method->decays && s->best.gap > 0.01 * s->best.objective;
    return wanders || is_worse_than_start(s, s->best.objective, 0.1);
}

bool solver_run(struct solver *s, sumopt_status *status)
{
    if (!solver_begin(s) ||
        !(working_set_pays(s) ? working_set_solve(s, status) : solver_iterate(s, status)))
        return false;
    if (!s->best.is_current) {
        crew_copy(s->crew, s->w, s->best.w, problem_size(s->problem));
        s->gradient_is_current = false;
    }
    if (!isfinite(s->best.objective)) { /* nothing was certified, so this is the start again */
        solver_warm(s);
        s->averaged = 0;
        check(s, NULL);
    }
    if (!isfinite(s->best.objective) || is_ruined_by_step(s, *status))
        *status = SUMOPT_STATUS_DIVERGED;
    return is_sound(s);
}

sumopt_status solver_pass_over(struct solver *s, sumopt_penalty last)
{
    struct problem before = *s->problem;
    before.l1 = last.l1;
    before.l2 = last.l2;
    s->best.objective += problem_penalty_at(s->problem, s->w) - problem_penalty_at(&before, s->w);
    s->best.gap = s->best.objective;
    s->judge.can_prove = all_penalized(s->problem);
    return (sumopt_status)atomic_load(&s->crew->halt);
}
