/* `./run bench --suite automatic` compares these choices with every named method. */
#include "driver/auto.h"

#include "problem/cost.h"

/* A user's sum gets a gradient table up to so many numbers, which is a gigabyte. */
enum { MAX_TABLE = 1 << 27 };
/* Under a millisecond, the more exact solver is taken whatever the others cost. */
static const double INSTANT_CYCLES = 2e6;

/* A rate of progress is trusted after so many steps. Since it can still mislead, a switch waits
 * until a third of its cost has been spent, and must promise a margin. */
enum { MIN_STEPS = 6 };
static const double PATIENCE_DIVISOR = 3, SWITCH_MARGIN = 1.5;
/* A user who sets anything about the incremental methods gets to see one run for so many epochs. */
static const double ASKED_EPOCHS = 50;

struct alternative cheapest_alternative(const struct problem *p, int workers)
{
    struct alternative best = {.epochs = HUGE_VAL};
    for (sumopt_method method = SUMOPT_METHOD_AUTO + 1; solver_find(method); method++) {
        const double epochs =
            method_traits(method).is_incremental ? HUGE_VAL : solver_find(method)->cost(p, workers);
        if (epochs < best.epochs)
            best = (struct alternative){method, epochs};
    }
    return best;
}

static bool asks_for_incremental(const sumopt_options *options)
{
    return options->mode || options->outer > SUMOPT_OUTER_NONE || options->sampling;
}

static sumopt_method best_incremental(const sumopt_options *options, const struct problem *p)
{
    const sumopt_sum *sum = p->parameters.sum;
    if (sum && p->n * p->outputs >= MAX_TABLE)
        return SUMOPT_METHOD_SVRG;
    if (sum)
        return sum->prox && sum->fixed_batch == 1 ? SUMOPT_METHOD_PROX2_SAGA : SUMOPT_METHOD_SAGA;
    if (options->outer == SUMOPT_OUTER_NONE && p->penalty.l2 == 0) /* SDCA needs l2 or a kappa */
        return has_smooth_loss(p) ? SUMOPT_METHOD_SAGA : SUMOPT_METHOD_PROX2_SAGA;
    return SUMOPT_METHOD_SDCA;
}

sumopt_method auto_first(const struct context *context, const struct problem *p, sumopt_method last,
                         bool is_subproblem)
{
    const sumopt_options *options = context->options;
    if (options->method != SUMOPT_METHOD_AUTO)
        return options->method;
    const sumopt_method incremental = best_incremental(options, p);
    const struct alternative other = cheapest_alternative(p, context->workers->count);
    if (asks_for_incremental(options) || !isfinite(other.epochs))
        return incremental;
    if (other.epochs * epoch_cycles(p) < INSTANT_CYCLES)
        return other.method;
    /* On a linear program Newton's progress is in its multipliers, which each working set loses. */
    if (is_subproblem && !has_smooth_loss(p) && p->penalty.l2 == 0)
        return incremental;
    /* Along a path, what had to finish the last point will have to finish this one. */
    const bool is_better = other.epochs < solver_find(incremental)->cost(p, context->workers->count) || last == other.method;
    return is_better ? other.method : incremental;
}

/* At the linear rate of the latest steps. */
static double epochs_to_reach(const struct trend *trend, double target_gap)
{
    const int64_t last = trend->steps % HISTORY;
    const int64_t first = max64(1, trend->steps - (HISTORY - 1)) % HISTORY;
    const double progress = log(trend->gaps[first] / trend->gaps[last]);
    const double to_go = log(trend->gaps[last] / target_gap);
    const double epochs = trend->epochs[last] - trend->epochs[first];
    return to_go <= 0 ? 0 : progress > 0 ? epochs * to_go / progress : HUGE_VAL;
}

sumopt_method auto_next(const struct context *context, const struct problem *p,
                        sumopt_method running, const struct trend *trend, double target_gap,
                        bool is_stuck)
{
    const sumopt_options *options = context->options;
    if (options->method != SUMOPT_METHOD_AUTO || options->tol == 0 ||
        !method_traits(running).is_incremental || (!is_stuck && trend->steps < MIN_STEPS))
        return running;
    const struct alternative other = cheapest_alternative(p, context->workers->count);
    const double spent = context->counters->epochs - trend->first_epoch;
    const double patience =
        dmax(asks_for_incremental(options) ? ASKED_EPOCHS : 0, other.epochs / PATIENCE_DIVISOR);
    const bool is_slow =
        spent > patience && epochs_to_reach(trend, target_gap) > SWITCH_MARGIN * other.epochs;
    return isfinite(other.epochs) && (is_stuck || is_slow) ? other.method : running;
}
