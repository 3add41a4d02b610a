/* The loop: a gradient, perhaps a proof, and a step. Every branch rests on sums that all ranks
 * share. */
#include "distributed/distributed.h"
#include "distributed/state.h"
#include "driver/diagnosis.h"
#include "driver/monitor.h"
#include "problem/gradient.h"

/* The damping is at least a few hundred rounding errors, and starts higher on an envelope, whose
 * Hessian is often singular. A step shorter than SHORT_STEP raises it by the factor, to at least
 * USEFUL_DAMPING. */
static const double MIN_DAMPING = 1e-13, ENVELOPE_DAMPING = 1e-6, USEFUL_DAMPING = 1e-8;
static const double DAMPING_FACTOR = 100, SHORT_STEP = 0.1;

/* Less smoothing speeds the multipliers up, and makes the steps harder. So new multipliers divide
 * it, down to a fraction of the first, only if the last took few steps. */
static const double SMOOTHING_DIVISOR = 3, MIN_SMOOTHING = 1e-5;
enum { FEW_STEPS = 4 };
/* They are renewed once the rest of the gap is below the first fraction of the loss gap, or once a
 * step from the whole Hessian promises less than the second. */
static const double SOLVED_GAP = 0.1, SOLVED_PROMISE = 0.01;

/* A step that promises less than this fraction of the objective is idle. The proof needs a far
 * smaller gradient than the objective does, so a few are taken, and more where each brings new
 * multipliers. */
static const double IDLE_DECREASE = 1e-18;
enum { MAX_IDLE_STEPS = 6, MAX_IDLE_STEPS_NONSMOOTH = 30 };

/* The cheap steps give way to whole Hessians once they have exchanged as much as a few of those,
 * and more than an easy problem takes, or once they are idle. */
enum { PATIENCE_HESSIANS = 2, MIN_PATIENCE = 30 };

struct run {
    struct state state;
    const struct context *context;
    struct problem problem;
    struct statistics statistics;
    struct pool pool;
    struct incumbent best;
    double *mean; /* of a proof */

    int64_t first_exchange;
    int idle_steps, inner_steps;
    double next_check; /* the estimated gap that is worth a proof, over the gap that is enough */
};

/* ---- Beginning ---- */

static void add_norms(const void *context, const struct pass_block *b)
{
    EACH_ROW (b, i)
        b->sums[0] += b->weights[i] * b->problem->matrix->norms[b->rows[i]];
}

static void add_losses(const void *context, const struct pass_block *b)
{
    double losses[MAX_BLOCK];
    b->problem->loss->values(&b->terms, b->z, losses);
    b->sums[0] += block_weighted_sum(b, losses);
}

static double mean_loss(struct run *r, const double *w)
{
    return pass_run(r->state.workers, &r->problem, &(struct pass){.w = w, .visit = add_losses})
        .sum[0];
}

static bool begin(struct run *r, struct iterate *iterate)
{
    struct state *s = &r->state;
    struct workers *workers = s->workers;
    const struct problem *p = &r->problem;
    r->best.w = shared_doubles(workers, &r->pool, problem_size(p));
    if (!state_init(s))
        return false;
    if (iterate->holds == HOLDS_NOTHING && p->has_intercept && p->outputs == 1) {
        s->w[p->width - 1] = best_constant(workers, p);
        /* The ranks' math libraries may differ. */
        cluster_broadcast(workers->cluster, 0, s->w + p->width - 1, sizeof *s->w);
    }
    penalty_project(&p->penalty, s->w);
    iterate->holds = HOLDS_MODEL;

    const double loss = dmin(mean_loss(r, s->w), mean_loss(r, NULL));
    r->statistics.plain_mean_norm = pass_run(workers, p, &(struct pass){.visit = add_norms}).sum[0];
    if (!statistics_find_smoothness(workers, p, s->w, loss) ||
        (!is_fully_penalized(p) && !statistics_find_mean_squares(workers, p)))
        return false;
    incumbent_reset(&r->best, r->context->options->tol, loss);
    parallel_copy(workers, r->best.w, s->w, problem_size(p));

    s->envelope.smoothing = 1 / r->statistics.smoothness;
    s->damping = has_smooth_loss(p) ? MIN_DAMPING : ENVELOPE_DAMPING;
    r->first_exchange = workers->exchanges;
    r->next_check = 1;
    return true;
}

/* ---- Checking ---- */

/* A proof scales the table until it sums to 0. Entries at the edge of a nonsmooth loss's domain
 * then add to the gap in proportion, by their loss, which for a classifier is about their size. */
static double estimate(const struct state *s)
{
    const struct problem *p = s->problem;
    double gap = estimate_gap(s->workers, p, s->rows, s->w, s->gradient).gap;
    for (int64_t k = 1; p->has_intercept && !has_smooth_loss(p) && k <= p->outputs; k++)
        gap += fabs(s->gradient[k * p->width - 1]) * (p->loss->classifies ? 1 : s->rows.loss);
    return gap;
}

/* A proof holds only for a model that every rank has. */
static void compare_models(struct run *r, const double *w)
{
    sumopt_cluster *cluster = r->state.workers->cluster;
    sumopt_error error;
    if (!cluster_is_unanimous(cluster, w, (size_t)problem_size(&r->problem) * sizeof *w))
        cluster_agree(cluster,
                      FAIL(&error, SUMOPT_ERROR_OPTION,
                           "the ranks have different models: all need the same warm start, and the "
                           "same sums from the all-reduce"),
                      &error);
}

/* Offers a model to the incumbent, and returns its gap, proved if it can be. */
static double check(struct run *r, const double *w)
{
    const double start = seconds_now();
    struct workers *workers = r->state.workers;
    const struct problem *p = &r->problem;
    const double *table = has_smooth_loss(p) ? NULL : r->state.table;
    double gap;
    compare_models(r, w);
    if (problem_has_proof(p)) {
        const struct candidate candidate = {
            .w = w, .table = table, .mean = r->mean, .enough = r->best.tol};
        const struct proof proof = certify(workers, p, &candidate);
        incumbent_add_proof(&r->best, w, proof);
        gap = proof.gap;
    } else {
        const struct estimate found = estimate_without_proof(workers, p, w, table, r->mean);
        incumbent_add_unproved(&r->best, w, found);
        gap = found.gap;
    }
    charge_seconds(r->context, 0, seconds_now() - start);
    return gap;
}

/* Proves the gap where the estimate, or a lack of progress, makes that worth its exchanges. */
static void review(struct run *r, double estimated_gap)
{
    const struct state *s = &r->state;
    const bool has_proof = problem_has_proof(&r->problem);
    const int every = r->context->options->check_every;
    const double target = incumbent_target(&r->best, s->objective);
    const bool is_promising = estimated_gap <= r->next_check * target;
    const bool checks = is_promising || (r->idle_steps && r->best.tol > 0) ||
                        (every && (int64_t)r->context->counters->epochs % every == 0);
    const double gap = checks ? check(r, s->w) : estimated_gap;
    if (is_promising) /* the next waits until the estimate has made up for its error */
        r->next_check =
            clamp(estimated_gap / gap, SHORT_STEP * estimated_gap / (target + TINY), r->next_check);
    if (!checks && has_proof)
        incumbent_add_proof(&r->best, s->w, proof_void(s->objective));
    else if (!checks)
        incumbent_add_unproved(&r->best, s->w, (struct estimate){s->objective, HUGE_VAL});
    if (incumbent_suffices(&r->best))
        report_progress(r->context, r->best.proof.objective,
                        has_proof ? r->best.proof.gap : (double)NAN, true);
    else
        report_progress(r->context, s->objective, has_proof ? gap : (double)NAN, checks);
}

/* ---- Steps ---- */

static void renew_multipliers(struct run *r)
{
    struct state *s = &r->state;
    const struct problem *p = &r->problem;
    parallel_copy(s->workers, s->envelope.multipliers, s->table, p->rows->count * p->outputs);
    if (r->inner_steps <= FEW_STEPS)
        s->envelope.smoothing = dmax(s->envelope.smoothing / SMOOTHING_DIVISOR,
                                     MIN_SMOOTHING / r->statistics.smoothness);
    r->inner_steps = 0;
    secants_interrupt(s->secants);
    find_gradient(s);
}

static bool is_envelope_solved(const struct run *r, struct step last, double estimated_gap)
{
    const double loss_gap = r->state.rows.loss_gap;
    return r->idle_steps || estimated_gap - loss_gap < SOLVED_GAP * loss_gap ||
           (last.is_exact && last.promise < SOLVED_PROMISE * loss_gap);
}

static bool take_step(struct run *r, struct step *step)
{
    struct state *s = &r->state;
    const double spent =
        r->idle_steps ? HUGE_VAL : (double)(s->workers->exchanges - r->first_exchange);
    *step = (struct step){0};
    if (spent >= MIN_PATIENCE && !step_by_hessian(s, spent / PATIENCE_HESSIANS, step))
        return false;
    if (step->is_exact)
        return true;
    return penalty_is_nonsmooth(&r->problem.penalty) ? step_by_quasi_newton(s, step)
                                                     : step_by_mix(s, step);
}

static bool advance(struct run *r, struct step *step)
{
    struct state *s = &r->state;
    if (!take_step(r, step))
        return false;
    charge_epochs(r->context, 1);
    r->inner_steps++;
    if (step->length < SHORT_STEP)
        s->damping = clamp(DAMPING_FACTOR * s->damping, USEFUL_DAMPING, 1);
    else if (step->length == 1)
        s->damping = dmax(MIN_DAMPING, s->damping / DAMPING_FACTOR);
    r->idle_steps = step->promise > IDLE_DECREASE * fabs(s->value) ? 0 : r->idle_steps + 1;
    return true;
}

static bool has_memory(const struct run *r)
{
    return !r->pool.failed && !r->statistics.pool.failed && !workers_failed(r->state.workers);
}

static bool iterate_to_end(struct run *r, struct keeper keeper, sumopt_status *status)
{
    struct state *s = &r->state;
    const struct problem *p = &r->problem;
    const int max_idle_steps = has_smooth_loss(p) ? MAX_IDLE_STEPS : MAX_IDLE_STEPS_NONSMOOTH;
    for (struct step step = {HUGE_VAL};;) {
        find_gradient(s);
        const double gap = estimate(s);
        review(r, gap);
        if (!has_memory(r) || incumbent_suffices(&r->best) || must_stop(r->context, p, status) ||
            !isfinite(s->objective) || (r->idle_steps >= max_idle_steps && r->best.tol > 0))
            return has_memory(r);
        keeper.keep(keeper.context, r->best.w);

        const double start = seconds_now();
        if (!has_smooth_loss(p) && is_envelope_solved(r, step, gap))
            renew_multipliers(r);
        if (!advance(r, &step))
            return false;
        charge_seconds(r->context, seconds_now() - start, 0);
    }
}

static struct outcome conclude(struct run *r, sumopt_status status)
{
    struct workers *workers = r->state.workers;
    const struct problem *p = &r->problem;
    const struct incumbent *best = &r->best;
    if (!best->uncopied)
        parallel_copy(workers, r->state.w, best->w, problem_size(p));
    if (!incumbent_suffices(best))
        check(r, r->state.w);
    status = incumbent_status(best, workers->agreed_stop ? workers->agreed_stop : status);
    return (struct outcome){
        .status = isfinite(best->proof.objective) ? status : SUMOPT_STATUS_DIVERGED,
        .objective = best->proof.objective,
        .gap = problem_has_proof(p) ? best->proof.gap : (double)NAN,
        .lower_bound = best->lower_bound,
        .is_separable = is_separable(best),
        .stall_column = status == SUMOPT_STATUS_STALLED ? find_stall_column(best, r->state.w) : 0,
    };
}

bool distributed_solve(const struct context *context, const struct problem *problem,
                       struct iterate *iterate, struct keeper keeper, struct outcome *outcome)
{
    struct workers *workers = context->workers;
    struct run r = {.context = context, .problem = *problem, .mean = iterate->mean};
    r.state =
        (struct state){.workers = workers, .problem = &r.problem, .pool = &r.pool, .w = iterate->w};
    r.best = (struct incumbent){.workers = workers, .problem = &r.problem};
    r.problem.statistics = &r.statistics;
    counters_note_method(context->counters, SUMOPT_METHOD_NEWTON);

    sumopt_status status = SUMOPT_STATUS_STALLED;
    bool ok = begin(&r, iterate) && iterate_to_end(&r, keeper, &status) &&
              !cluster_failed(workers->cluster);
    if (ok)
        *outcome = conclude(&r, status);
    ok = ok && has_memory(&r) && !cluster_failed(workers->cluster);
    local_release(r.state.local);
    pool_clear(&r.statistics.pool);
    pool_clear(&r.pool);
    return ok;
}
