#include "solvers/incremental/incremental.h"

#include "problem/precision.h"

/* No plan costs less. */
static const double LEAST_PRICE = 1.03;
/* A plan that costs so many times its guess is worth a second one. */
static const double MISJUDGED = 1.5;
/* A sample is taken again if it proves so many times too small. The second is larger than asked, by
 * the second factor, since along a path the gain rises with each point. */
enum { SAMPLE_SHORTFALL = 2, SAMPLE_GROWTH = 4 };

/* A gap so many times its lowest shows an overshoot; in an ill-conditioned run it takes the second.
 * So does one that has not halved in so many steps for each epoch that the theory gives for a
 * factor of e. Within so many rounding errors a gap shows nothing. */
static const double UNSTABLE_RISE = 3, WANDERING_RISE = 10, PATIENCE = 4, ROUNDING_ERRORS = 1000;

/* Under a nonsmooth loss even one worker's gap can jump tenfold. */
static const double NONSMOOTH_RISE = 100;

/* Rprop costs memory and a pass over the table, so it waits for a step that leaves more of the gap
 * than SDCA does on a well-conditioned problem. */
static const double SERIAL_RATE = 0.2;

/* Rounds may grow once the rows' mean gain is so many times below the largest. */
static const double GAIN_MARGIN = 1.5;

/* Extrapolation has no kappa to go by. It gets the rounds of Catalyst with kappa = 3 mu, since more
 * save no epochs. */
static const double EXTRAPOLATION_ACCELERATION = 2;

static bool applies(const struct incremental *inc)
{
    const sumopt_options *options = inc->context->options;
    const struct problem *p = inc->problem;
    const struct mode *m = &inc->mode;
    const bool is_plain_l2 = p->penalty.l2 > 0 && !penalty_is_nonsmooth(&p->penalty) &&
                             !m->constants && inner_is_uniform(&m->inner);
    const bool has_own_rounds =
        !options->batch && !options->flush_every && options->batch_growth <= 1;
    /* On long rows, two workers lose less to their sigma than to the rounds. */
    const bool may_pay = m->workers->count > 2 || m->partition.block > 1;
    return inc->attempt.method == SUMOPT_METHOD_SDCA && mode_takes_local_steps(m) && may_pay &&
           is_plain_l2 && has_own_rounds && p->outputs == 1 && fits_float32(p) &&
           !m->rows->paging && !inc->attempt.step_halvings && !inc->preconditioning.has_failed;
}

static struct planner planner_of(const struct incremental *inc)
{
    const struct preconditioning *pc = &inc->preconditioning;
    return (struct planner){&inc->mode, &pc->columns, gain_of_step(inc), 1, pc->acceleration};
}

static bool measure_columns(struct incremental *inc, int64_t rows)
{
    struct preconditioning *pc = &inc->preconditioning;
    if (pc->columns.levels && rows <= pc->columns.sample_size)
        return true;
    pc->plan.frequent_level = pc->coarse.shape.heavy_level = 0; /* these rest on the old levels */
    return levels_measure_sizes(
        &pc->columns, &inc->mode,
        pc->columns.levels ? min64(inc->problem->n, SAMPLE_GROWTH * rows) : rows, inc->pool);
}

static bool measure_plan(struct incremental *inc, const struct planner *planner, struct plan *plan)
{
    struct preconditioning *pc = &inc->preconditioning;
    if (!coarse_measure(&pc->coarse, &inc->mode, &pc->columns, plan_coarse_shape(planner, plan),
                        inc->pool))
        return false;
    *plan = plan_revise(planner, *plan, pc->coarse.eigenvalue);
    return true;
}

/* If columns prove to occur together, a larger coarse space may repay a second search. */
static bool find_plan_on_levels(struct incremental *inc, const struct planner *planner, double most,
                                struct plan *plan)
{
    *plan = plan_choose(planner, most);
    if (!plan->heavy_level)
        return true;
    const double guess = plan_price(planner, plan);
    if (!measure_plan(inc, planner, plan))
        return false;
    const double price = plan_price(planner, plan);
    if (price < MISJUDGED * guess)
        return true;
    struct plan larger = plan_enlarge(planner, *plan);
    if (!measure_plan(inc, planner, &larger))
        return false;
    *plan = plan_price(planner, &larger) < price ? larger : *plan;
    return !(plan_price(planner, plan) < most) || measure_plan(inc, planner, plan);
}

static bool find_plan(struct incremental *inc, const struct planner *planner, double most,
                      struct plan *plan)
{
    const struct levels *columns = &inc->preconditioning.columns;
    do {
        if (!measure_columns(inc, plan_sample_size(planner, plan)) ||
            !find_plan_on_levels(inc, planner, most, plan))
            return false;
    } while (plan->heavy_level &&
             plan_sample_size(planner, plan) > SAMPLE_SHORTFALL * columns->sample_size &&
             plan_price(planner, plan) < most);
    return true;
}

/* Along a path, most points can keep the last one's columns and split rows. */
static bool start_lagging(struct incremental *inc, const struct planner *planner,
                          const struct plan *plan)
{
    struct preconditioning *pc = &inc->preconditioning;
    struct mode *m = &inc->mode;
    const bool is_sorted = plan->frequent_level == pc->plan.frequent_level;
    const bool may_round = is_float32_harmless(m->problem, inc->attempt.tol);
    if (!is_sorted || !plan->splits || (!may_round && lagged_is_rounded(&pc->lagged, m->problem)))
        lagged_unsplit(&pc->lagged, inc->pool);
    if (!is_sorted && !levels_sort(&pc->columns, plan->frequent_level, &pc->frequent, m, inc->pool))
        return false;
    for (int tier = 0; tier < TIERS; tier++)
        pc->lagged.tiers[tier] =
            (int64_t)(levels_count(&pc->columns, plan->frequent_level) -
                      levels_count(&pc->columns, plan_tier_level(planner, plan, tier)));
    m->frequent = &pc->frequent;
    m->lagged = &pc->lagged;
    if (plan->splits &&
        !lagged_split(&pc->lagged, m->workers, m->problem, m->frequent, may_round, inc->pool))
        return false;
    pc->has_rounded |= lagged_is_rounded(&pc->lagged, m->problem);
    return true;
}

static bool set_up(struct incremental *inc, double slowdown)
{
    struct preconditioning *pc = &inc->preconditioning;
    if (!applies(inc))
        return true;
    pc->acceleration = is_accelerated(inc) ? sqrt(dmax(1, condition_ratio(inc->problem))) : 1;
    pc->halved_gap = HUGE_VAL;
    pc->is_slow = false;
    const struct planner planner = planner_of(inc);
    const double most = slowdown * plan_damped_price(&inc->mode) - plan_sample_price(&planner);
    if (most < LEAST_PRICE)
        return true;
    struct plan plan = {0};
    if (!find_plan(inc, &planner, most, &plan))
        return false;
    if (!plan.heavy_level || !(plan_price(&planner, &plan) < most))
        return true;
    if (plan.frequent_level && !start_lagging(inc, &planner, &plan))
        return false;
    pc->plan = plan;
    pc->coarse.space.first = plan.frequent_level ? pc->lagged.tiers[0] : 0;
    inc->mode.preconditioner = &pc->coarse.space;
    return true;
}

bool preconditioning_start(struct incremental *inc, double slowdown)
{
    const bool has_memory = set_up(inc, slowdown);
    if (!inc->mode.lagged)
        lagged_unsplit(&inc->preconditioning.lagged, inc->pool);
    return has_memory;
}

bool preconditioning_update(struct incremental *inc, const double *table)
{
    struct preconditioning *pc = &inc->preconditioning;
    struct mode *m = &inc->mode;
    if (!m->preconditioner)
        return true;
    if (m->lagged && pc->is_slow && !m->rprop) {
        if (!rprop_start(&pc->rprop, m->workers, m->problem, inc->pool))
            return false;
        m->rprop = &pc->rprop;
    }
    if (inc->extrapolation.is_on)
        pc->acceleration = EXTRAPOLATION_ACCELERATION;
    else if (is_accelerated(inc))
        pc->acceleration = sqrt(1 + m->inner.kappa / convexity(inc));
    coarse_find_gains(&pc->coarse, m, table);
    struct planner planner = planner_of(inc);
    planner.gain = dmin(planner.gain, GAIN_MARGIN * pc->coarse.mean_gain);
    planner.selected = m->visits ? (double)m->visits / (double)inc->problem->n : 1;
    m->round_rows = dmax(1, plan_round_rows(&planner, &pc->plan));
    pc->coarse.space.release = plan_release(&planner);
    return coarse_fit(&pc->coarse, m);
}

bool preconditioning_fails(struct incremental *inc, double gap, const struct trend *trend)
{
    struct preconditioning *pc = &inc->preconditioning;
    if (!inc->mode.preconditioner ||
        gap < ROUNDING_ERRORS * rounding_error(trend->lowest_objective))
        return false;
    pc->is_slow = trend->steps > 1 && gap > SERIAL_RATE * trend->gaps[(trend->steps - 1) % HISTORY];
    const bool has_halved = trend->lowest_gap <= pc->halved_gap / 2;
    pc->halved_gap = has_halved ? trend->lowest_gap : pc->halved_gap;
    pc->waited = has_halved ? 0 : pc->waited + 1;
    const double ratio = condition_ratio(inc->problem);
    const bool is_smooth = has_smooth_loss(inc->problem);
    const bool has_momentum = is_accelerated(inc) || inc->outer.kind == SUMOPT_OUTER_EXTRAPOLATION;
    /* Under a nonsmooth loss the gap may fall as 1/t, so halving it takes as long as the run so
     * far. */
    const double expected = 1 + (has_momentum ? sqrt(ratio) : ratio) +
                            (is_smooth ? 0 : (double)trend->steps - pc->waited);
    const double rise = !is_smooth ? NONSMOOTH_RISE : ratio > 1 ? WANDERING_RISE : UNSTABLE_RISE;
    pc->has_failed = gap > rise * trend->lowest_gap || pc->waited > PATIENCE * expected;
    return pc->has_failed;
}

void preconditioning_stop(struct incremental *inc)
{
    struct mode *m = &inc->mode;
    if (!m->preconditioner)
        return;
    mode_add_withheld(m, 1, m->vectors[VECTOR_MEAN]);
    coarse_space_clear(m->preconditioner, m->workers->count);
    m->preconditioner = NULL;
    m->frequent = NULL;
    m->lagged = NULL;
    m->rprop = NULL;
    inc->preconditioning.has_failed |= inc->attempt.step_halvings > 0;
    if (inc->preconditioning.has_failed)
        lagged_unsplit(&inc->preconditioning.lagged, inc->pool);
}
