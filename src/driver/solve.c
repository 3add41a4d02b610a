#include "driver/solve.h"

#include "driver/auto.h"
#include "driver/diagnosis.h"
#include "driver/monitor.h"
#include "parallel/ranks.h"
#include "problem/gradient.h"
#include "problem/products.h"

/* A method restarts with half the step after each failure, until these add up to the limit. Forty
 * halvings cover any error in L; a stall is rarely the step's fault, and gets four. */
enum { MAX_FAILURES = 40, STALL_FAILURES = 10 };
/* With bounded gradients, too long a step does not blow up: it wanders far from the optimum. A
 * given step has diverged if the run ends with this relative gap, or this much worse than it began.
 */
static const double WANDERING_GAP = 0.01, RUINED_RISE = 0.1;

enum { LONG_RUN = 100 }; /* epochs, beside which a pass or two do not count */

struct solve {
    struct pool pool; /* owns the solve too */
    const struct context *context;
    struct problem problem;
    struct statistics statistics;
    struct products products; /* unless the problem came with some */
    struct iterate *iterate;
    double initial_loss;    /* its size before any training */
    double start_objective; /* that of a run is never much above this */

    struct goal goal;
    struct incumbent best;
    struct progress progress;
    struct checks checks;
    int failures, step_halvings;
    bool has_retried;
    struct turns turns;
    struct restriction restriction; /* within solve_check */

    sumopt_method method;
    const struct solver *solver;
    void *state;           /* the solver's */
    const double *average; /* of its iterates, or NULL */
    struct {
        const struct solver *solver;
        void *state;
    } created[MAX_METHODS];
};

struct solve *solve_create(const struct context *context, const struct problem *problem,
                           struct iterate *iterate)
{
    struct workers *workers = context->workers;
    const int64_t size = problem_size(problem);
    struct pool pool = {0};
    struct solve *s = POOL_NEW(&pool, struct solve, 1);
    double *best = shared_doubles(workers, &pool, size);
    *iterate = (struct iterate){.w = shared_zeros(workers, &pool, size),
                                .mean = shared_zeros(workers, &pool, size)};
    if (pool.failed) {
        pool_clear(&pool);
        return NULL;
    }
    *s = (struct solve){
        .pool = pool,
        .context = context,
        .problem = *problem,
        .iterate = iterate,
        .best = {.workers = workers, .problem = &s->problem, .w = best},
    };
    s->problem.statistics = &s->statistics;
    if (!problem->products)
        s->problem.products = &s->products;
    statistics_init(workers, &s->problem);
    return s;
}

void solve_destroy(struct solve *s)
{
    if (!s)
        return;
    pool_clear(&s->statistics.pool);
    pool_clear(&s->products.pool);
    pool_clear(&s->pool);
}

struct statistics *solve_statistics(struct solve *s)
{
    return &s->statistics;
}

static bool has_memory(const struct solve *s)
{
    return !s->pool.failed && !s->statistics.pool.failed && !s->problem.matrix->pool.failed &&
           !s->problem.products->pool.failed && !workers_failed(s->context->workers) &&
           !cluster_failed(s->context->workers->cluster);
}

/* ---- Beginning ---- */

static void set_best_constant(struct workers *workers, const struct problem *p, double *w)
{
    if (p->has_intercept && p->outputs == 1)
        w[p->width - 1] = best_constant(workers, p);
}

/* The initial loss is that of a cold start, which a good warm start must not make look small. */
static bool measure_start(struct solve *s)
{
    struct workers *workers = s->context->workers;
    const struct problem *p = &s->problem;
    const struct iterate *it = s->iterate;
    s->start_objective = sample_rows(workers, p, iterate_is_zero(it, p) ? NULL : it->w, NULL).loss;
    s->initial_loss = fabs(s->start_objective);
    if (it->holds != HOLDS_NOTHING && !is_user_sum(p)) {
        set_best_constant(workers, p, s->best.w); /* which is still 0 */
        s->initial_loss = sample_rows(workers, p, s->best.w, NULL).loss;
    }
    return statistics_find_smoothness(workers, p, it->w, s->initial_loss);
}

const double *solve_table(const struct solve *s)
{
    return s->progress.traits.has_table ? s->iterate->table : NULL;
}

bool solve_begin(struct solve *s, const struct goal *goal)
{
    struct workers *workers = s->context->workers;
    const struct problem *p = &s->problem;
    struct iterate *it = s->iterate;
    const bool is_cold = it->holds == HOLDS_NOTHING;
    s->goal = *goal;
    problem_set_strengths(&s->problem, goal->penalty);
    s->average = NULL;
    s->failures = s->step_halvings = 0;
    s->has_retried = false;
    s->turns = (struct turns){0};

    if (is_cold && !workers_should_stop(workers))
        set_best_constant(workers, p, it->w);
    /* The ranks' math libraries may differ. */
    for (int64_t k = 1; is_cold && p->has_intercept && k <= p->outputs; k++)
        cluster_broadcast(workers->cluster, 0, it->w + k * p->width - 1, sizeof *it->w);
    if (is_cold && penalty_excludes_zero(&p->penalty)) {
        penalty_project(&p->penalty, it->w);
        it->holds = HOLDS_MODEL;
    }
    if ((s->statistics.smoothness == 0 && !measure_start(s)) ||
        (!is_fully_penalized(p) && !statistics_find_mean_squares(workers, p)))
        return false;
    incumbent_reset(&s->best, goal->tol, s->initial_loss);
    if (!iterate_is_zero(it, p)) /* else it is 0 already */
        parallel_copy(workers, s->best.w, it->w, problem_size(p));
    if (!is_cold) {
        /* A good start must not make the ordinary ups and downs look like divergence. */
        const struct row_terms origin =
            sample_rows(workers, p, is_user_sum(p) ? it->w : NULL, NULL);
        s->start_objective =
            dmax(s->start_objective, estimate_gap(workers, p, origin, it->w, it->mean).objective);
    }
    if (s->context->options->check_start && !goal->whole)
        solve_check(s, NULL, (struct restriction){0});
    return has_memory(s);
}

/* ---- Checking ---- */

static void tell(const struct solve *s, double objective, double gap, bool is_checked)
{
    if (s->problem.parameters.expansions) /* a model's objective is not the user's */
        return;
    if (s->goal.lift && s->context->options->checkpoint)
        s->goal.lift(s->goal.whole);
    report_progress(s->context, objective, problem_has_proof(&s->problem) ? gap : (double)NAN,
                    is_checked && !s->goal.whole);
}

/* Before a method's first model takes the place of the start, which may be better. */
static void offer_start(struct solve *s, double objective, double gap)
{
    struct incumbent *best = &s->best;
    if (!s->turns.tried || isfinite(best->proof.objective) ||
        incumbent_would_suffice(best, objective, gap))
        return;
    incumbent_add_proof(best, best->w,
                        certify_against(s->context->workers, &s->problem, best->w, -HUGE_VAL));
}

/* Offers a model to the incumbent, and returns its objective and gap, proved if they can be. */
static struct estimate check_model(struct solve *s, const double *w, const double *table)
{
    struct workers *workers = s->context->workers;
    const struct problem *p = &s->problem;
    ranks_compare_models(workers, w, problem_size(p));
    if (!problem_has_proof(p)) {
        const struct estimate found =
            estimate_without_proof(workers, p, w, table, s->iterate->mean);
        offer_start(s, found.objective, found.gap);
        incumbent_add_unproved(&s->best, w, found);
        return found;
    }
    const struct proof proof =
        certify(workers, p,
                &(struct candidate){.w = w,
                                    .is_zero = iterate_is_zero(s->iterate, p),
                                    .restriction = s->restriction,
                                    .table = table,
                                    .mean = s->iterate->mean,
                                    .enough = s->goal.tol});
    offer_start(s, proof.objective, proof.gap);
    incumbent_add_proof(&s->best, w, proof);
    return (struct estimate){.objective = proof.objective, .gap = proof.gap};
}

/* Returns the gap of the iterate, or of the average if that is better. */
static double check(struct solve *s, const double *table)
{
    struct workers *workers = s->context->workers;
    const struct counts counts = workers->counts = workers_take_counts(workers);
    const double start = seconds_now();
    struct estimate now = check_model(s, s->iterate->w, table);
    if (s->average && !incumbent_suffices(&s->best)) {
        const struct estimate average = check_model(s, s->average, table);
        now = average.objective < now.objective ? average : now;
    }
    charge_seconds(s->context, 0, seconds_now() - start);
    if (s->context->options->check_every) {
        workers_take_counts(workers);
        workers->counts = counts;
    }
    if (incumbent_suffices(&s->best))
        tell(s, s->best.proof.objective, incumbent_gap(&s->best), true);
    else
        tell(s, now.objective, now.gap, true);
    return now.gap;
}

bool solve_check(struct solve *s, const double *table, struct restriction restriction)
{
    s->restriction = restriction;
    check(s, table);
    s->restriction = (struct restriction){0};
    return incumbent_suffices(&s->best);
}

/* ---- Solvers ---- */

/* A solver keeps its state from one start to the next, whatever ran in between. */
static void *state_of(struct solve *s, const struct solver *solver)
{
    int slot = 0;
    while (s->created[slot].solver && s->created[slot].solver != solver)
        slot++;
    if (!s->created[slot].solver) {
        s->created[slot].solver = solver;
        s->created[slot].state = solver->create(s->context, &s->problem, s->iterate, &s->pool);
    }
    return s->created[slot].state;
}

static bool start_method(struct solve *s, sumopt_method method, sumopt_reason reason)
{
    const struct problem *p = &s->problem;
    struct traits traits = method_traits(method);
    traits.has_table &= traits.is_incremental || !is_user_sum(p); /* no proof could use it */
    struct counters *counters = s->context->counters;
    struct iterate *it = s->iterate;
    if (solver_for(method, p) != s->solver && it->holds != HOLDS_NOTHING)
        it->holds = HOLDS_MODEL;
    s->method = method;
    s->turns.tried |= 1U << method;
    s->solver = solver_for(method, p);
    s->average = NULL;
    counters_note_method(counters, method, reason);
    counters->plan.precision = rows_precision(p->rows);
    if (!traits.is_incremental || !counters->outer)
        counters_note_outer(counters, SUMOPT_OUTER_NONE);
    progress_start(&s->progress, traits, s->start_objective, s->context);
    checks_start(&s->checks);
    if (!traits.is_incremental)
        counters_round_up(counters);

    if (traits.has_table && !it->table)
        it->table = shared_zeros(s->context->workers, &s->pool, table_size(p));
    const struct attempt attempt = {.method = method,
                                    .tol = s->goal.tol,
                                    .step_halvings = s->step_halvings,
                                    .is_retry = s->has_retried};
    return !s->pool.failed && (s->state = state_of(s, s->solver)) &&
           s->solver->start(s->state, &attempt);
}

static sumopt_method next_method(const struct solve *s, const struct estimate *now, bool is_stuck)
{
    return auto_next(s->context, &s->problem, s->method, s->turns, &s->progress,
                     s->goal.tol * fabs(now->objective), is_stuck);
}

static bool is_long_run(const struct solve *s)
{
    return s->context->options->method == SUMOPT_METHOD_AUTO &&
           s->context->counters->epochs > LONG_RUN;
}

/* A solver's price can rest on statistics that are worth their passes only before a switch, or once
 * the run is long. */
static bool should_switch(const struct solve *s, const struct estimate *now)
{
    return (is_long_run(s) || next_method(s, now, false) != s->method) &&
           statistics_find_tail(s->context->workers, &s->problem) &&
           next_method(s, now, false) != s->method;
}

static void restore_best(struct solve *s)
{
    const double *best = s->best.uncopied ? s->best.uncopied : s->best.w;
    if (best == s->iterate->w)
        return;
    parallel_copy(s->context->workers, s->iterate->w, best, problem_size(&s->problem));
    if (s->iterate->holds == HOLDS_OWN_GRADIENT)
        s->iterate->holds = HOLDS_MODEL;
}

/* A retry is slow, and mends only rounding. A solver whose steps are sure mends more. */
static bool should_retry(const struct solve *s, const struct estimate *now)
{
    const sumopt_method next = next_method(s, now, true);
    return s->progress.traits.can_retry && !s->has_retried &&
           (next == s->method || !method_traits(next).has_costly_steps);
}

/* Goes on with another method, or with a shorter step. False if there is no way. */
static bool recover(struct solve *s, enum verdict verdict, const struct estimate *now)
{
    if (verdict == STUCK && (is_at_rounding_error(&s->best) || s->progress.traits.needs_exact_fit))
        return false;
    if (verdict == STUCK && should_retry(s, now)) {
        s->has_retried = true;
        return start_method(s, s->method, SUMOPT_REASON_STUCK);
    }
    s->turns.stuck |= (method_set)(verdict >= STUCK) << s->method;
    const sumopt_method next = next_method(s, now, true);
    if (next == s->method) {
        const struct traits traits = s->progress.traits;
        s->failures += verdict == STUCK ? STALL_FAILURES : 1;
        const bool can_slow_down = traits.is_incremental && s->context->options->step == 0 &&
                                   !s->context->options->textbook &&
                                   (!traits.is_dual_ascent || verdict == DIVERGING);
        if (!can_slow_down || s->failures > MAX_FAILURES)
            return false;
        s->step_halvings++;
    }
    if (verdict == DIVERGING || next != s->method) {
        restore_best(s);
        s->iterate->holds = HOLDS_MODEL;
    }
    return start_method(s, next,
                        verdict == DIVERGING ? SUMOPT_REASON_DIVERGING
                        : verdict == STUCK   ? SUMOPT_REASON_STUCK
                                             : SUMOPT_REASON_SLOW);
}

static enum verdict take_step(struct solve *s, struct estimate *now)
{
    const double start = seconds_now();
    const bool moved = s->solver->step(s->state);
    const double middle = seconds_now();
    *now = s->solver->estimate(s->state);
    /* SGD's estimate takes a full gradient, which serves only the stop. */
    charge_seconds(s->context, middle - start,
                   s->progress.traits.has_noise_floor ? seconds_now() - middle : 0);
    if (is_user_sum(&s->problem) && !workers_should_stop(s->context->workers))
        incumbent_note_objective(&s->best, now->objective); /* from every term */
    s->average = s->solver->average ? s->solver->average(s->state) : NULL;
    const enum verdict verdict = progress_record(&s->progress, now, s->context, &s->best);
    return moved ? verdict : STUCK;
}

static bool ends_on_estimate(struct solve *s, const struct estimate *now)
{
    if (!s->goal.takes_estimate || !s->progress.traits.has_exact_estimate ||
        !has_smooth_loss(&s->problem) ||
        !incumbent_would_suffice(&s->best, now->objective, now->gap))
        return false;
    incumbent_add_unproved(&s->best, s->iterate->w, *now);
    tell(s, now->objective, now->gap, false);
    return incumbent_suffices(&s->best);
}

static bool iterate_to_end(struct solve *s, sumopt_status *status)
{
    const int check_every = s->context->options->check_every;
    for (;;) {
        struct estimate now;
        enum verdict verdict = take_step(s, &now);
        if (ends_on_estimate(s, &now))
            return has_memory(s);
        const bool stops = must_stop(s->context, &s->problem, status);
        const bool switches = should_switch(s, &now);
        if (stops || switches || verdict == STUCK ||
            (verdict < STUCK &&
             checks_are_due(&s->checks, &s->progress, &now, &s->best, check_every))) {
            const double gap = check(s, solve_table(s));
            checks_note(&s->checks, &s->progress, now.gap, gap, s->average);
        } else {
            tell(s, now.objective, now.gap, false);
        }
        if (!has_memory(s) || stops || incumbent_suffices(&s->best) ||
            (s->best.is_refuted && s->goal.tol > 0))
            return has_memory(s);

        if (verdict == STUCK && s->goal.tol == 0)
            verdict = FINE;
        if (verdict < STUCK && !switches) {
            if (s->solver->adapt && !s->solver->adapt(s->state, &now, verdict))
                return false;
        } else if (!recover(s, verdict, &now)) {
            *status = verdict == DIVERGING ? SUMOPT_STATUS_DIVERGED : SUMOPT_STATUS_STALLED;
            return has_memory(s);
        }
    }
}

bool solve_continue(struct solve *s, sumopt_status *status)
{
    const struct problem *p = &s->problem;
    *status = SUMOPT_STATUS_STALLED;
    const bool is_checked = isfinite(s->best.proof.objective) && is_user_sum(p);
    const bool may_be_optimal = s->iterate->holds == HOLDS_MODEL
                                    ? !s->goal.whole
                                    : s->start_objective == 0 && !is_user_sum(p);
    if (may_be_optimal && !is_checked && solve_check(s, NULL, (struct restriction){0}))
        return has_memory(s);
    if (must_stop(s->context, p, status)) {
        if (!is_checked)
            check(s, NULL);
        return has_memory(s);
    }
    if (is_long_run(s) && !statistics_find_tail(s->context->workers, p))
        return false;
    return start_method(s, auto_first(s->context, p, s->method), SUMOPT_REASON_CHEAPER) &&
           iterate_to_end(s, status);
}

/* ---- Ending ---- */

static bool is_ruined_by_step(const struct solve *s, sumopt_status status)
{
    const double objective = s->best.proof.objective;
    if (s->context->options->step == 0 || !s->turns.tried ||
        (status != SUMOPT_STATUS_STALLED && status != SUMOPT_STATUS_MAX_EPOCHS))
        return false;
    const bool wanders = status == SUMOPT_STATUS_STALLED && has_smooth_loss(&s->problem) &&
                         !s->progress.traits.has_noise_floor &&
                         incumbent_gap(&s->best) > WANDERING_GAP * objective;
    return wanders || is_worse_by(s->progress.lowest_objective, s->start_objective, RUINED_RISE);
}

static int64_t count_bytes(const struct solve *s)
{
    const struct workers *workers = s->context->workers;
    int64_t bytes = pool_bytes(&s->pool) + pool_bytes(&s->statistics.pool) +
                    pool_bytes(&s->problem.products->pool) + pool_bytes(&s->problem.matrix->pool);
    for (int worker = 0; worker < workers->count; worker++)
        bytes += pool_bytes(&workers->each[worker].pool);
    return bytes;
}

bool solve_end(struct solve *s, sumopt_status status, struct outcome *outcome)
{
    const struct incumbent *best = &s->best;
    restore_best(s);
    if (!isfinite(best->proof.objective)) { /* nothing was certified, so this is the start again */
        s->iterate->holds = HOLDS_MODEL;
        s->average = NULL;
        check(s, NULL);
    }
    status = incumbent_status(best, status);
    if (!isfinite(best->proof.objective) || is_ruined_by_step(s, status))
        status = SUMOPT_STATUS_DIVERGED;
    const bool is_proved = problem_has_proof(&s->problem) && !best->is_refuted;
    *outcome = (struct outcome){.status = status,
                                .objective = best->proof.objective,
                                .gap = is_proved ? best->proof.gap : (double)NAN,
                                .lower_bound = best->lower_bound,
                                .bytes = count_bytes(s),
                                .is_separable = is_separable(best),
                                .is_inconsistent = s->progress.traits.needs_exact_fit &&
                                                   is_inconsistent(best, status)};
    if (status == SUMOPT_STATUS_STALLED && !s->goal.whole)
        outcome->stall_column = find_stall_column(best, s->iterate->w);
    return has_memory(s);
}

bool solve_run(struct solve *s, const struct goal *goal, struct outcome *outcome)
{
    sumopt_status status;
    return solve_begin(s, goal) && solve_continue(s, &status) && solve_end(s, status, outcome);
}
