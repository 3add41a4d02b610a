/* How a run of Newton's method begins: its plan, its rows, and on tall data the solution on a
 * subset of them. */
#include "solvers/newton/state.h"

#include "problem/precision.h"

/* On an envelope, whose Hessian is often singular, the damping starts higher. */
static const double ENVELOPE_DAMPING = 1e-6;
/* So many doubles fit the first cache, where rounding them saves no time and only costs digits. */
enum { MAX_CACHED_VALUES = 4096 };

/* A subset that takes more steps is nearly separable, and no guide to the rest. */
enum { MAX_SUBSET_STEPS = 8 };
static const double SUBSET_REDUCTION = 0.1; /* of the gradient, where a step is found by sweeps */

/* The subset's Hessian is about as far off as its solution, and so serves for the first full step:
 * unless some column's mean square there is off by more than this fraction. */
static const double MAX_DEVIATION = 0.3;

/* One more row with each column at its typical size. Without it, a column that is rare in the
 * subset would get an extreme weight. */
static void find_prior(const struct newton *n, const double *squares, double *prior)
{
    const struct problem *p = &n->problem;
    column_means(n->workers, p, ENTRY_MAGNITUDE, prior);
    for (int64_t column = 0; column < p->width; column++)
        prior[column] =
            p->statistics->smoothness / (double)p->n * squared_size(squares[column], prior[column]);
}

/* Whether the subset has its share of every column. Under a log link that says little, since a few
 * rows can have most of the curvature. */
static bool is_typical(const struct problem *p, const double *squares)
{
    if (p->loss->has_log_link)
        return false;
    for (int64_t column = 0; column < p->width; column++)
        if (!(fabs(squares[column] - p->statistics->mean_squares[column]) <=
              MAX_DEVIATION * p->statistics->mean_squares[column]))
            return false;
    return true;
}

/* Each step about squares the error, and one below that of the subset itself is of no use. Returns
 * whether it got so far. */
static bool step_on_subset(struct state *s, const double *prior)
{
    struct newton *n = &s->newton;
    const double noise = (double)problem_size(s->problem) / (double)n->problem.n;
    for (int steps = 0; steps < MAX_SUBSET_STEPS; steps++) {
        newton_prepare_step(s);
        for (int64_t column = 0; column < s->problem->width; column++)
            n->ridge[column] += prior[column];
        double decrease;
        if (!newton_direct(n) || newton_search_line(s, &decrease) == 0)
            return false;
        if (square(decrease / s->value) <= noise)
            return true;
    }
    return false;
}

/* Goes back to the origin if the subset has misled it. */
static bool warm_up(struct state *s)
{
    struct newton *n = &s->newton;
    const struct problem whole = n->problem;
    if (!newton_direct_init(n))
        return false;
    struct pool pool = {0};
    double *origin = POOL_NEW(&pool, double, problem_size(&whole));
    double *squares = POOL_NEW(&pool, double, whole.width);
    double *prior = POOL_NEW(&pool, double, whole.width);
    const struct problem subset = sample_problem(&whole, s->plan.first_rows, &pool);
    const bool has_memory = !pool.failed;
    if (has_memory) {
        n->problem = subset;
        n->reduction = SUBSET_REDUCTION;
        copy_doubles(origin, n->w, problem_size(&whole));
        column_means(n->workers, &subset, ENTRY_SQUARE, squares);
        find_prior(n, squares, prior);
        const double before = s->value = newton_evaluate(s, 0);
        n->keeps_hessian = step_on_subset(s, prior) && is_typical(&whole, squares);
        s->drift = HUGE_VAL;
        counters_round_up(n->context->counters);

        n->problem = whole;
        if (!(newton_evaluate(s, 0) < before)) {
            copy_doubles(s->iterate->w, origin, problem_size(&whole));
            newton_evaluate(s, 0);
            n->keeps_hessian = false;
        }
    }
    pool_clear(&pool);
    return has_memory;
}

static bool start_afresh(struct state *s, double tol)
{
    const struct problem *p = s->problem;
    struct newton *n = &s->newton;
    s->plan = newton_plan(p, n->workers->count);
    s->envelope.smoothing = 1 / p->statistics->smoothness;
    s->damping = s->envelope.multipliers ? ENVELOPE_DAMPING : MIN_DAMPING;
    s->wants_multipliers = n->keeps_hessian = false;
    n->problem = *p;
    n->sample_size = s->plan.sample_size;
    const bool warms_up = s->plan.first_rows && s->plan.find_direction == newton_direct &&
                          s->iterate->holds == HOLDS_NOTHING &&
                          epochs_left(n->context, p) > MAX_SUBSET_STEPS;

    /* On a smooth loss it can finish on the exact rows. But a copy is not worth a few steps. */
    const bool takes_steps = s->plan.find_direction == newton_cg || newton_is_sampled(n) ||
                             !(p->loss->is_quadratic || (warms_up && is_dense(p->rows->layout)));
    n->may_round = rows_values(p->rows) > MAX_CACHED_VALUES && fits_float32(p) &&
                   n->context->options->mode != SUMOPT_MODE_REFERENCE;
    n->is_single = n->may_round && s->plan.is_single;
    const bool rounds = n->may_round && s->plan.find_direction != newton_coordinate &&
                        takes_steps && (has_smooth_loss(p) || is_float32_harmless(p, tol));
    n->problem.rows = problem_fast_rows(n->workers, p, rounds);
    if (!n->problem.rows)
        return false;
    if (s->envelope.multipliers)
        copy_doubles(s->envelope.multipliers, s->iterate->table, p->rows->count);
    if (warms_up)
        return warm_up(s);
    newton_evaluate(s, 0);
    return true;
}

/* At the next point of a path, the last gradient still holds, and the Hessian may. */
bool newton_start(void *self, const struct attempt *attempt)
{
    struct state *s = self;
    if (s->iterate->holds != HOLDS_OWN_GRADIENT && !start_afresh(s, attempt->tol))
        return false;
    s->newton.problem.penalty = s->problem->penalty;
    s->value = newton_objective(s);
    s->last_decrease = HUGE_VAL;
    s->tol = attempt->tol;
    s->relative_gap = 1;
    s->idle_steps = 0;
    s->wants_exact_rows = false;
    s->iterate->holds = s->envelope.multipliers ? HOLDS_MODEL : HOLDS_OWN_GRADIENT;
    return true;
}
