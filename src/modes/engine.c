#include "modes/engine.h"

#include "modes/window.h"

static int64_t rounds_for(const struct engine *e, int64_t visits)
{
    return max64(1, llround((double)visits / e->window_rows / e->crew->size));
}

/* The rounds that the damping counts on, however few rows are due. */
static int64_t assured_rounds(const struct engine *e)
{
    const int64_t rounds = rounds_for(e, e->problem->n);
    return rounds >= 4 ? 4 : min64(rounds, 2);
}

int64_t engine_rounds(const struct engine *e)
{
    return max64(rounds_for(e, e->visits), e->deal.pace ? assured_rounds(e) : 1);
}

double engine_damping(const struct engine *e)
{
    if (e->is_textbook)
        return 1 + (e->window_rows - 1) * e->tuning.correlation;
    if (!engine_takes_local_steps(e))
        return 1;
    /* With a factor of T, even T workers that all correct the same error do not overshoot it. Any
     * factor above T/2 overshoots by less each round, which is enough if there are several and
     * every worker sees the result. A lock-free worker may not, and the overshoot can then grow. */
    if (e->mode == SUMOPT_MODE_LOCKFREE)
        return e->crew->size;
    const int64_t rounds = assured_rounds(e);
    return e->crew->size * (rounds == 4 ? 0.72 : rounds == 2 ? 0.8 : 1);
}

/* A dual step weighs its own row by this, and the worker's earlier steps by the whole damping. The
 * step is then over-relaxed; above T/2, T workers that hold copies of one row still converge. An
 * outer loop keeps the overshoot alive, unless the loss flattens as the logistic does. */
static double own_damping(const struct engine *e)
{
    const struct loss *loss = e->problem->loss;
    if (e->is_textbook || (e->tuning.kappa > 0 && (loss->has_flat_parts || loss->is_quadratic)))
        return engine_damping(e);
    return clamp(0.68 * e->crew->size, 1, engine_damping(e));
}

double engine_natural_window(const struct engine *e)
{
    const double length = greater(1, rows_mean_length(e->rows));
    const double workers = e->crew->size, share = (double)e->problem->n / workers;
    if (e->is_textbook)
        return ceil(greater(4 * workers, (double)e->problem->width / length));
    if (window_should_compact(e->rows, share, engine_uses_records(e)))
        return ceil(lesser(share, COMPACT_VALUES / length));
    /* A second round saves epochs, and is worth more of the time than the later ones. */
    enum { VALUES_PER_COLUMN = 64, MIN_VALUES = 1 << 14, MAX_ROUNDS = 32 };
    const double values = VALUES_PER_COLUMN * (double)e->problem->width + MIN_VALUES;
    const double rounds = share * (length + 32) / values;
    return ceil(share /
                clamp(floor(rounds), rounds > 0.25 && e->method->is_dual ? 2 : 1, MAX_ROUNDS));
}

/* In these, a deferring method must make up for the windows that do not touch a coordinate. */
static bool has_short_windows(const struct engine *e)
{
    return e->crew->size > 1 && 4 * e->window_rows < (double)e->problem->n;
}

static struct constants find_constants(const struct engine *e, int64_t column)
{
    const double l1 = problem_l1(e->problem, column), l2 = engine_convexity(e, column);
    if (e->method->is_dual)
        return (struct constants){1, 1, l1, 1 / l2, e->view.common_gain};

    const double *frequencies = e->is_textbook ? NULL : e->tuning.frequencies;
    const double frequency = frequencies && frequencies[column] > 0 ? frequencies[column] : 1;
    const bool shares = e->crew->size > 1 && frequency < 1;
    const double touched = shares ? -expm1(e->window_rows * log1p(-frequency)) : 1;
    const double step = e->tuning.step / engine_scale(e, column);
    const double spread = step / (!e->method->defers     ? frequency
                                  : has_short_windows(e) ? touched
                                                         : 1);
    const double gain = engine_takes_local_steps(e) ? 1 + (e->crew->size - 1) * touched : 1;
    return (struct constants){step, spread, spread * l1, 1 / (1 + spread * l2), gain};
}

static void fill_constants(const void *context, struct range columns, double *totals)
{
    const struct engine *e = context;
    for (int64_t column = columns.first; column < columns.end; column++)
        e->constants[column] = find_constants(e, column);
}

bool engine_retune(struct engine *e, struct pool *pool)
{
    const struct problem *p = e->problem;
    const struct tuning *tuning = &e->tuning;
    const double common_gain = e->method->is_dual && !e->is_textbook ? engine_damping(e) : 1;
    e->view = (struct view){
        .shape = problem_shape(p),
        .lead = prefetch_lead(rows_mean_length(e->rows)),
        .floor = p->nonnegative ? 0 : -HUGE_VAL,
        .common_gain = common_gain,
        .damping = own_damping(e) / (double)p->n,
        .per_row = common_gain / (double)p->n,
        .is_alone = e->crew->size == 1,
        .elapsed = e->view.elapsed,
        .decay = tuning->decay,
        .slow_decay = tuning->slow_decay,
        .rate = 1,
        .has_common_constants = !p->l2_factors && !tuning->scales &&
                                (e->method->is_dual || is_dense(e->rows->layout)) &&
                                p->rows->columns > 0,
        .tick = 1,
        .per_tick = 1,
        .tick_growth = 1,
        .tick_shrink = 1,
    };
    e->version = ++e->crew->versions;
    if (e->is_textbook && !e->batch_sum)
        e->batch_sum = crew_doubles(e->crew, pool, problem_size(p));

    if (e->method->is_dual && !e->constants && !has_kinks(p) && !p->l2_factors && !tuning->scales) {
        e->view.common_shrink = 1 / (p->l2 + tuning->kappa);
        e->view.bias_shrink = p->intercept ? 1 / tuning->anchor : 0;
        return !pool->failed;
    }
    if (!e->constants)
        e->constants = POOL_NEW(pool, struct constants, p->width);
    if (pool->failed)
        return false;
    crew_for_heavy(e->crew, p->width, 4, fill_constants, e);

    const double shrink = e->constants[0].shrink;
    if (e->method->defers && engine_uses_records(e) && !e->is_textbook && !has_short_windows(e) &&
        !has_kinks(p) && !p->l2_factors && !tuning->scales && (double)p->n * log(shrink) > -100) {
        e->view.has_geometric_clock = true;
        e->view.tick_growth = 1 / shrink;
        e->view.tick_shrink = shrink;
    }
    return true;
}

static void run_worker(void *context, int worker)
{
    static team_job *const modes[] = {
        [SUMOPT_MODE_SERIAL] = serial_epoch,
        [SUMOPT_MODE_LOCKFREE] = lockfree_epoch,
        [SUMOPT_MODE_MINIBATCH] = minibatch_epoch,
        [SUMOPT_MODE_REFERENCE] = reference_epoch,
    };
    struct engine *e = context;
    (e->is_textbook ? textbook_epoch : modes[e->mode])(e, worker);
    deal_return(&e->deal, worker);
}

void engine_epoch(struct engine *e, double portion)
{
    e->visits = deal_epoch(&e->deal, portion);
    team_run(e->crew->team, run_worker, e);
    e->view.elapsed += (double)e->visits / (e->is_textbook ? e->window_rows : e->crew->size);
}
