/* The loop. It rents the cheapest direction, and buys a surer one once it has spent the price of
 * that one's step without solving for a step of its own. */
#include "solvers/newton/newton.h"

#include "parallel/ranks.h"
#include "problem/cost.h"
#include "problem/precision.h"

/* A step of SHORTEST_BACKTRACK or less raises the damping by DAMPING_FACTOR, to at least
 * USEFUL_DAMPING. On an envelope, whose Hessian is often singular, it starts at DAMPING_FACTOR
 * times USEFUL_DAMPING. */
static const double DAMPING_FACTOR = 100, USEFUL_DAMPING = 1e-8;

/* The multipliers are renewed once what is left of the envelope's gap is below SOLVED_FRACTION of
 * the loss gap. Less smoothing speeds them up, and makes the steps harder. So unless those were
 * many and unsolved, the smoothing then falls by SMOOTHING_DIVISOR, down to MIN_SMOOTHING of the
 * first. */
static const double SOLVED_FRACTION = 0.1, SMOOTHING_DIVISOR = 3, MIN_SMOOTHING = 1e-5;

/* A step that promises less than IDLE_PROMISE of the objective is idle. The proof needs a far
 * smaller gradient than the objective does, so a few are taken. On an envelope each brings new
 * multipliers. */
static const double IDLE_PROMISE = 1e-18;
enum { MAX_IDLE_STEPS = 6 };

/* Iterations reduce the gradient by the forcing term of inexact Newton methods, which is at most
 * FORCING, or to a third of what the tolerance needs, and by at most MIN_REDUCTION. */
static const double FORCING = 0.1, MIN_REDUCTION = 1e-4;

/* On an envelope, an exact line search is worth its passes beside a direction that costs over
 * SEARCH_EPOCHS. */
static const double SEARCH_EPOCHS = 4;

static struct traits traits(sumopt_method method)
{
    return (struct traits){.has_table = true,
                           .has_exact_estimate = true,
                           .can_retry = true,
                           .takes_nonsmooth = true,
                           .takes_user_sum = true,
                           .takes_bounds = true,
                           .takes_groups = true};
}

/* A user who gives a prox has terms with kinks. An incremental step also searches for the term's
 * curvature, which makes an epoch worth USER_EPOCH_PASSES. */
static double cost(const struct problem *p, int workers)
{
    enum { USER_EPOCH_PASSES = 4 };
    const sumopt_sum *sum = p->parameters.sum;
    const double total = newton_offer(p, (struct processors){workers}, NULL).total;
    return !sum                        ? total
           : sum->prox || sum->penalty ? HUGE_VAL
                                       : total / SMOOTH_STEPS / USER_EPOCH_PASSES;
}

static void *create(const struct context *context, const struct problem *p, struct iterate *iterate,
                    struct pool *pool)
{
    struct workers *workers = context->workers;
    const int64_t size = problem_size(p);
    struct newton *n = POOL_NEW(pool, struct newton, 1);
    /* On a cluster they cost an exchange, and so wait for a direction that needs them. */
    if (!n || (!workers->cluster && !statistics_find_mean_squares(workers, p)))
        return NULL;
    *n = (struct newton){.context = context,
                         .workers = workers,
                         .pool = pool,
                         .iterate = iterate,
                         .exact = p,
                         .gradient = shared_doubles(workers, pool, size),
                         .direction = shared_doubles(workers, pool, size),
                         .last_w = shared_doubles(workers, pool, size),
                         .last_gradient = shared_doubles(workers, pool, size)};
    n->curvatures = is_user_sum(p) ? NULL : newton_new_scores(n);
    n->envelope.multipliers = is_user_sum(p) || has_smooth_loss(p) ? NULL : newton_new_scores(n);
    return pool->failed ? NULL : n;
}

/* ---- Steps ---- */

static void evaluate_afresh(struct newton *n)
{
    newton_evaluate(n);
    n->estimate.objective = n->rows.loss + problem_penalty(n->workers, &n->problem, n->iterate->w);
}

/* Returns whether memory sufficed. The iterate must then be evaluated again. */
static bool adopt(struct newton *n, const struct direction *way)
{
    const struct problem *p = n->exact;
    n->way = way;
    n->iterate->is_predicted = way == &direction_hessian;
    n->spent = 0;
    n->steps = 0;
    n->damping = n->envelope.multipliers ? DAMPING_FACTOR * USEFUL_DAMPING : MIN_RIDGE;
    hessian_forget(n->hessian);
    /* Elsewhere the first trial mostly stands, and its pass brings the gradient too. */
    const bool pays =
        way->wants_exact_search ||
        (n->envelope.multipliers && way->price(p, processors_of(n->workers)) > SEARCH_EPOCHS);
    const double bytes = 2 * sizeof(double) * (double)(p->rows->count * p->outputs);
    if (!n->scores && n->curvatures &&
        (n->workers->cluster || (pays && matrix_affords_copy(p->matrix, bytes)))) {
        n->scores = newton_new_scores(n);
        n->shifts = newton_new_scores(n);
    }
    return !n->pool->failed;
}

static void renew_multipliers(struct newton *n)
{
    const struct problem *p = &n->problem;
    parallel_copy(n->workers, n->envelope.multipliers, n->iterate->table,
                  p->rows->count * p->outputs);
    if (n->is_solved || 2 * n->inner_steps <= SMOOTH_STEPS + 1)
        n->envelope.smoothing = dmax(n->envelope.smoothing / SMOOTHING_DIVISOR,
                                     MIN_SMOOTHING / p->statistics->smoothness);
    n->inner_steps = 0;
}

/* The promise of a solved step measures what was left before it, and far less is left now. */
static bool is_envelope_solved(const struct newton *n)
{
    const double left =
        n->is_solved ? n->promise / SOLVED_FRACTION : n->estimate.gap - n->rows.loss_gap;
    return n->idle_steps || left < SOLVED_FRACTION * n->rows.loss_gap;
}

/* Changes what the last step has shown to need it. Returns whether memory sufficed. */
static bool review(struct newton *n)
{
    const struct offer next = newton_offer(n->exact, processors_of(n->workers), n->way);
    const bool changes = n->spent > next.price;
    const bool renews = n->envelope.multipliers && is_envelope_solved(n);
    /* Once steps on rounded rows gain nothing, the rounding is what is left. */
    const bool unrounds = n->problem.rows->layout != n->exact->rows->layout &&
                          ((changes && next.direction == &direction_normal) ||
                           (n->idle_steps && !n->envelope.multipliers));
    if (n->is_solved)
        n->spent = 0;
    if (renews)
        renew_multipliers(n);
    if (unrounds) {
        n->problem.rows = n->exact->rows;
        n->idle_steps = 0;
    }
    if ((changes || unrounds) && !adopt(n, changes ? next.direction : n->way))
        return false;
    if (renews || unrounds || (changes && n->scores)) {
        evaluate_afresh(n);
        charge_epochs(n->context, 1);
    }
    return true;
}

/* No more than the tolerance needs, nor than the model is right for. */
static double choose_reduction(const struct newton *n)
{
    const struct problem *p = &n->problem;
    const double gap = n->estimate.gap / (n->estimate.objective + TINY);
    const double needed = n->tol / 3 / (gap + TINY);
    const double useful = p->loss->is_quadratic ? 0 : dmin(sqrt(gap), FORCING);
    return clamp(dmax(useful, p->penalty.l2 > 0 ? sqrt(needed) : needed), MIN_REDUCTION,
                 sqrt(FORCING));
}

static bool take_step(struct newton *n)
{
    n->reduction = choose_reduction(n);
    n->is_solved = true;
    if (!n->way->find(n))
        return false;
    newton_search(n);
    n->spent++; /* for the gradient. Another direction would need the further trials too */
    if (n->length <= SHORTEST_BACKTRACK)
        n->damping = clamp(DAMPING_FACTOR * n->damping, USEFUL_DAMPING, 1);
    else if (2 * n->length > 1)
        n->damping = dmax(MIN_RIDGE, n->damping / DAMPING_FACTOR);
    return true;
}

static bool step(void *self)
{
    struct newton *n = self;
    const bool is_ready = !n->steps || review(n);
    if (is_ready && epochs_left(n->context, n->exact) < 1)
        return true;
    const bool moves = is_ready && take_step(n) && (!n->way->learn || n->way->learn(n));
    ranks_share_failure(n->workers, n->pool->failed || n->exact->statistics->pool.failed);
    const bool gains = n->length > 0 && n->promise > IDLE_PROMISE * fabs(n->estimate.objective);
    n->idle_steps = gains ? 0 : n->idle_steps + 1;
    n->context->counters->plan.precision = rows_precision(n->problem.rows);
    n->steps++;
    n->inner_steps++;
    return moves && (n->idle_steps < MAX_IDLE_STEPS || n->envelope.multipliers);
}

/* A proof scales the table until it sums to 0. Entries at the edge of a nonsmooth loss's domain
 * then add to the gap in proportion, by their loss, which for a classifier is about their size. */
static struct estimate estimate(void *self)
{
    struct newton *n = self;
    const struct problem *p = n->exact;
    n->estimate = estimate_gap(n->workers, p, n->rows, n->iterate->w, n->gradient);
    for (int64_t k = 1; p->has_intercept && n->envelope.multipliers && k <= p->outputs; k++)
        n->estimate.gap +=
            fabs(n->gradient[k * p->width - 1]) * (p->loss->classifies ? 1 : n->rows.loss);
    return n->estimate;
}

/* ---- Starting ---- */

/* Starts from the solution on a sample of the rows, unless that is worse than the origin. Each step
 * about squares the error, and one below that of the sample itself is of no use. A sample that
 * takes over SMOOTH_STEPS is nearly separable, and no guide to the rest. */
static bool warm_up(struct newton *n, int64_t rows)
{
    const struct problem whole = n->problem;
    const int64_t size = problem_size(&whole);
    double *origin = POOL_NEW(n->pool, double, size);
    const struct problem sample = sample_problem(&whole, rows, n->pool);
    if (n->pool->failed || !hessian_init(n))
        return false;
    copy_doubles(origin, n->iterate->w, size);
    n->problem = sample;
    evaluate_afresh(n);
    const double before = n->estimate.gap = n->estimate.objective;
    for (int steps = 0; steps <= SMOOTH_STEPS && take_step(n) && n->length > 0; steps++)
        if (square(n->promise / n->rows.loss) <= (double)size / (double)rows)
            break;
    counters_round_up(n->context->counters);
    n->problem = whole;
    evaluate_afresh(n);
    if (!(n->estimate.objective < before)) {
        copy_doubles(n->iterate->w, origin, size);
        evaluate_afresh(n);
    }
    pool_release(n->pool, sample.active);
    return true;
}

/* A retry takes the surest direction. So does a problem that the interior-point method has no
 * barrier for, and least squares on wide data, since no other leads to the least norm. */
static const struct direction *first_direction(const struct newton *n,
                                               const struct attempt *attempt)
{
    const struct problem *p = n->exact;
    const struct processors on = processors_of(n->workers);
    if (attempt->method == SUMOPT_METHOD_INTERIOR_POINT ||
        (!on.ranks && is_plain_least_squares(p) && p->n <= p->rows->columns + p->has_intercept))
        return &direction_normal;
    /* The Hessian's steps are the same whether rows are weighted or repeated. */
    const bool is_instant =
        !on.ranks && direction_hessian.price(p, on) * epoch_cycles(p) < INSTANT_CYCLES;
    const struct direction *way =
        is_instant ? &direction_hessian : newton_offer(p, on, NULL).direction;
    while (attempt->is_retry && newton_offer(p, on, way).direction)
        way = newton_offer(p, on, way).direction;
    return way;
}

static bool start_afresh(struct newton *n, const struct attempt *attempt)
{
    const struct problem *p = n->exact;
    const struct direction *way = first_direction(n, attempt);
    const bool is_alone = !n->workers->cluster, is_formed = is_alone && way == &direction_hessian;
    const struct hessian_form form =
        is_formed ? hessian_form(p, n->workers->count) : (struct hessian_form){0};
    const bool warms_up = form.first_rows && n->iterate->holds == HOLDS_NOTHING &&
                          epochs_left(n->context, p) > SMOOTH_STEPS + 1;
    n->may_round = is_alone && fits_float32(p) &&
                   n->context->options->mode != SUMOPT_MODE_REFERENCE && !attempt->is_retry;

    /* On a smooth loss it can finish on the exact rows. But a copy is not worth a few passes. */
    const bool takes_passes =
        is_formed ? isfinite(form.sample_size) ||
                        !(p->loss->is_quadratic || (warms_up && is_dense(p->rows->layout)))
                  : way == &direction_cg || way == &direction_lbfgs;
    n->problem = *p;
    n->problem.rows = problem_fast_rows(n->workers, p,
                                        n->may_round && takes_passes &&
                                            (has_smooth_loss(p) || is_float32_harmless(p, n->tol)));
    if (!n->problem.rows || !adopt(n, way))
        return false;
    n->envelope.smoothing = 1 / p->statistics->smoothness;
    if (n->envelope.multipliers)
        parallel_copy(n->workers, n->envelope.multipliers, n->iterate->table,
                      p->rows->count * p->outputs);
    if (warms_up)
        return warm_up(n, form.first_rows);
    newton_evaluate(n);
    return true;
}

/* At the next point of a path, the last gradient still holds, and the direction and its Hessian
 * may. */
static bool start(void *self, const struct attempt *attempt)
{
    struct newton *n = self;
    n->tol = attempt->tol;
    n->wants_accuracy = attempt->is_retry;
    const bool goes_on = n->iterate->holds == HOLDS_OWN_GRADIENT && !attempt->is_retry &&
                         !is_plain_least_squares(n->exact) &&
                         isfinite(n->way->price(n->exact, processors_of(n->workers)));
    if (!goes_on && !start_afresh(n, attempt))
        return false;
    n->problem.penalty = n->exact->penalty;
    n->estimate.gap = n->estimate.objective =
        n->rows.loss + problem_penalty(n->workers, n->exact, n->iterate->w);
    n->steps = n->inner_steps = n->idle_steps = 0;
    n->spent = 0;
    n->iterate->holds = n->envelope.multipliers ? HOLDS_MODEL : HOLDS_OWN_GRADIENT;
    return true;
}

const struct solver solver_newton = {
    .traits = traits,
    .cost = cost,
    .create = create,
    .start = start,
    .step = step,
    .estimate = estimate,
};
