/* The full-gradient baselines: proximal gradient descent, and the same with Nesterov's momentum.
 *
 *   y = w + beta (w - previous w)       beta = t / (t + 3) after t steps; 0 for gd
 *   w = prox_{h/L}(y - grad f(y) / L)   L by backtracking
 *
 * t restarts when a step goes uphill (O'Donoghue, Candes 2015). */
#include "problem/gradient.h"
#include "solvers/solver.h"

/* L shrinks by OPTIMISM before each step, so that it follows the local curvature down. */
static const double OPTIMISM = 0.9;

struct descent {
    const struct context *context;
    const struct problem *problem;
    struct iterate *iterate;
    double *y, *gradient_at_y, *previous, *gradient;
    double *curvatures; /* per column */
    double loss, smoothness, steps, beta;
    bool has_momentum;
};

static struct traits traits(sumopt_method method)
{
    return (struct traits){
        .has_step = true, .takes_user_sum = true, .takes_bounds = true, .takes_groups = true};
}

/* They are here to be compared with, and never beat an incremental method. */
static double cost(const struct problem *p, int workers)
{
    return HUGE_VAL;
}

static void *create(const struct context *context, const struct problem *p, struct iterate *iterate,
                    struct pool *pool)
{
    const int64_t size = problem_size(p);
    struct descent *d = POOL_NEW(pool, struct descent, 1);
    double *vectors = shared_doubles(context->workers, pool, 4 * size + p->width);
    if (pool->failed)
        return NULL;
    *d = (struct descent){
        .context = context,
        .problem = p,
        .iterate = iterate,
        .y = vectors,
        .gradient_at_y = vectors + size,
        .previous = vectors + 2 * size,
        .gradient = vectors + 3 * size,
        .curvatures = vectors + 4 * size,
    };
    return d;
}

static bool start(void *self, const struct attempt *attempt)
{
    struct descent *d = self;
    const struct problem *p = d->problem;
    struct workers *workers = d->context->workers;
    if (d->context->options->step == 0 && !statistics_find_scales(workers, p, COLUMNS_DIFFER))
        return false;
    d->smoothness = p->statistics->smoothness * (p->statistics->mean_norm + TINY);
    d->steps = 0;
    d->has_momentum = attempt->method == SUMOPT_METHOD_AGD;
    parallel_copy(workers, d->previous, NULL, problem_size(p));
    d->loss = full_gradient(workers, p, d->iterate->w, d->gradient, NULL);
    d->iterate->holds = HOLDS_MODEL;
    return true;
}

static double scale_of(const struct problem *p, int64_t column)
{
    const struct statistics *stats = p->statistics;
    if (is_intercept(p, column))
        return 1 / (stats->mean_norm > TINY ? stats->mean_norm : 1);
    return stats->scales ? stats->scales[column] : 1;
}

static double evaluate(const struct descent *d, const double *w, double *gradient)
{
    charge_epochs(d->context, 1);
    return full_gradient(d->context->workers, d->problem, w, gradient, NULL);
}

static void extrapolate(const void *context, struct range columns, double *totals)
{
    const struct descent *d = context;
    const double *w = d->iterate->w;
    EACH_COORDINATE (d->problem, columns, j, column) {
        d->y[j] = w[j] + d->beta * (w[j] - d->previous[j]);
        d->previous[j] = w[j];
        d->gradient_at_y[j] = d->gradient[j]; /* right if beta is 0 */
    }
}

static void aim_from_y(const void *context, struct range columns, double *totals)
{
    const struct descent *d = context;
    EACH_COORDINATE (d->problem, columns, j, column) {
        d->curvatures[column] = d->smoothness * scale_of(d->problem, column);
        d->iterate->w[j] = d->curvatures[column] * d->y[j] - d->gradient_at_y[j];
    }
}

static void take_prox(const void *context, struct range columns, double *totals)
{
    const struct descent *d = context;
    const struct penalty *h = &d->problem->penalty;
    h->ops->minimize(h, d->curvatures, d->iterate->w, d->iterate->w, columns);
}

enum { SECANT, LENGTH, ASCENT };

static void measure_step(const void *context, struct range columns, double *totals)
{
    const struct descent *d = context;
    const double *w = d->iterate->w;
    EACH_COORDINATE (d->problem, columns, j, column) {
        const double move = w[j] - d->y[j], scale = scale_of(d->problem, column);
        totals[SECANT] += move * (d->gradient[j] - d->gradient_at_y[j]);
        totals[LENGTH] += move * move * scale;
        totals[ASCENT] -= move * scale * (w[j] - d->previous[j]);
    }
}

static bool step(void *self)
{
    struct descent *d = self;
    const struct problem *p = d->problem;
    struct workers *workers = d->context->workers;
    const double fixed_step = d->context->options->step;
    const bool extrapolates = d->has_momentum && epochs_left(d->context, p) >= 2;
    d->beta = extrapolates ? d->steps / (d->steps + 3) : 0;
    over_columns(workers, p, extrapolate, d);
    if (d->beta > 0)
        evaluate(d, d->y, d->gradient_at_y);

    d->smoothness = fixed_step > 0 ? 1 / fixed_step : OPTIMISM * d->smoothness;
    for (;; d->smoothness *= 2) {
        over_columns(workers, p, aim_from_y, d);
        over_columns(workers, p, take_prox, d);
        penalty_finish_prox(&p->penalty, 1 / (d->smoothness + p->penalty.l2), d->iterate->w);
        d->loss = evaluate(d, d->iterate->w, d->gradient);
        /* The test is (grad f(w) - grad f(y)).(w - y) <= L |w - y|^2. The usual one on values is
         * lost in rounding much sooner. */
        const struct totals t = over_columns(workers, p, measure_step, d);
        if (fixed_step > 0 || !(t.sum[SECANT] > d->smoothness * t.sum[LENGTH]) ||
            epochs_left(d->context, p) < 1) {
            d->context->counters->plan.step = 1 / d->smoothness;
            d->context->counters->plan.momentum_restarts += d->beta > 0 && t.sum[ASCENT] > 0;
            d->steps = t.sum[ASCENT] > 0 ? 0 : d->steps + 1;
            return t.sum[LENGTH] != 0 || d->beta > 0;
        }
    }
}

static struct estimate estimate(void *self)
{
    const struct descent *d = self;
    return estimate_gap(d->context->workers, d->problem, (struct row_terms){.loss = d->loss},
                        d->iterate->w, d->gradient);
}

const struct solver solver_gradient = {
    .traits = traits,
    .cost = cost,
    .create = create,
    .start = start,
    .step = step,
    .estimate = estimate,
};
