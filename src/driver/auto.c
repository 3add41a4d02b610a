/* `./run bench --suite automatic` compares these choices with every named method. */
#include "driver/auto.h"

#include "problem/cost.h"

/* The numbers in the largest table that a user's sum gets unasked: a gigabyte. */
enum { MAX_TABLE = 1 << 27 };

/* Rent or buy: an iterative solver is not predicted but run, until its work so far and its forecast
 * both show that another's price is the better one. Its rate is trusted after MIN_STEPS, or once it
 * has spent more than that price. It may spend the price over PATIENCE_DIVISOR in any case, and its
 * forecast must exceed the price by SWITCH_MARGIN. A quadratic's rate does not pick up later, so
 * there it is divided twice. */
enum { MIN_STEPS = 6 };
static const double PATIENCE_DIVISOR = 3, SWITCH_MARGIN = 1.5;
/* A solver is lost if its gap is still LOST_GAP of its objective after LOST_STEPS. The early fall
 * of the gap was then only the objective's, so it is judged by its latest steps, and after the
 * price over LOST_DIVISOR. But no other is quick either, unless the columns that it cannot factor
 * have an L / (mu n) below EASY_TAIL. */
static const double LOST_GAP = 0.3, LOST_DIVISOR = 50, EASY_TAIL = 10;
enum { LOST_STEPS = 20 };
/* A user who sets anything about the incremental methods sees them for the first ASKED_EPOCHS. */
static const double ASKED_EPOCHS = 50;
/* But every solver has the modes serial and minibatch. Naming only one of those does not hold a run
 * to epochs that cannot finish it and take over WASTED_CYCLES, a third of a second. */
static const double WASTED_CYCLES = 1e9;

struct alternative cheapest_alternative(const struct problem *p, int workers, method_set tried)
{
    struct alternative best = {.epochs = HUGE_VAL};
    for (sumopt_method method = SUMOPT_METHOD_AUTO + 1; solver_find(method); method++) {
        const double epochs = method_traits(method).is_incremental || has_method(tried, method)
                                  ? HUGE_VAL
                                  : solver_find(method)->cost(p, workers);
        if (epochs < best.epochs)
            best = (struct alternative){method, epochs};
    }
    return best;
}

static bool is_incremental_owed(const struct context *context)
{
    const sumopt_options *options = context->options;
    return (options->mode || options->outer > SUMOPT_OUTER_NONE || options->sampling) &&
           !(context->counters && context->counters->epochs > ASKED_EPOCHS);
}

static bool would_waste_asked_epochs(const struct context *context, const struct problem *p)
{
    const sumopt_options *o = context->options;
    const bool names_only_mode =
        (o->mode == SUMOPT_MODE_SERIAL || o->mode == SUMOPT_MODE_MINIBATCH) &&
        o->outer <= SUMOPT_OUTER_NONE && !o->sampling && !o->batch && o->batch_growth <= 1 &&
        o->local_steps;
    return names_only_mode && ASKED_EPOCHS * epoch_cycles(p) > WASTED_CYCLES &&
           solver_incremental.cost(p, context->workers->count) > ASKED_EPOCHS;
}

static sumopt_method best_incremental(const sumopt_options *options, const struct problem *p)
{
    const sumopt_sum *sum = p->parameters.sum;
    if (sum && (table_size(p) >= MAX_TABLE || table_bytes(p) > matrix_room(p->matrix)))
        return SUMOPT_METHOD_SVRG;
    if (sum)
        return sum->prox && sum->fixed_batch == 1 ? SUMOPT_METHOD_PROX2_SAGA : SUMOPT_METHOD_SAGA;
    if (options->outer == SUMOPT_OUTER_NONE && p->penalty.l2 == 0) /* SDCA needs l2 or a kappa */
        return has_smooth_loss(p) ? SUMOPT_METHOD_SAGA : SUMOPT_METHOD_PROX2_SAGA;
    return SUMOPT_METHOD_SDCA;
}

sumopt_method auto_first(const struct context *context, const struct problem *p, sumopt_method last)
{
    const sumopt_options *options = context->options;
    if (options->method != SUMOPT_METHOD_AUTO)
        return options->method;
    const sumopt_method incremental = best_incremental(options, p);
    /* Newton's method finds a few strong groups far sooner than cones do, and so goes first. */
    const method_set later = p->penalty.groups ? 1U << SUMOPT_METHOD_INTERIOR_POINT : 0;
    const struct alternative other = cheapest_alternative(p, context->workers->count, later);
    if ((is_incremental_owed(context) && !would_waste_asked_epochs(context, p)) ||
        !isfinite(other.epochs))
        return incremental;
    /* No other leads to the least norm. */
    if (is_plain_least_squares(p) && p->n <= p->rows->columns + p->has_intercept)
        return SUMOPT_METHOD_NEWTON;
    if (other.epochs * epoch_cycles(p) < INSTANT_CYCLES)
        return other.method;
    /* Along a path, what had to finish the last point will have to finish this one. */
    const bool is_better =
        other.epochs < solver_find(incremental)->cost(p, context->workers->count) ||
        last == other.method;
    return is_better ? other.method : incremental;
}

/* Once all have been tried: one that was left only for being slow, and then an incremental one. */
static sumopt_method last_resort(const struct context *context, const struct problem *p,
                                 sumopt_method running, struct turns turns)
{
    const struct alternative slow = cheapest_alternative(p, context->workers->count, turns.stuck);
    const sumopt_method incremental = best_incremental(context->options, p);
    return isfinite(slow.epochs)                   ? slow.method
           : !has_method(turns.tried, incremental) ? incremental
                                                   : running;
}

sumopt_method auto_next(const struct context *context, const struct problem *p,
                        sumopt_method running, struct turns turns, const struct progress *progress,
                        double target_gap, bool is_stuck)
{
    const sumopt_options *options = context->options;
    const struct traits traits = method_traits(running);
    if (options->method != SUMOPT_METHOD_AUTO || options->tol == 0 ||
        (!is_stuck && (progress->steps < 2 || traits.has_costly_steps)))
        return running;
    const struct alternative other = cheapest_alternative(p, context->workers->count, turns.tried);
    if (!isfinite(other.epochs))
        return is_stuck ? last_resort(context, p, running, turns) : running;
    /* The rate of a second-order solver says little, until it has overrun its own cost. */
    const double least =
        traits.is_incremental
            ? 0
            : dmin(other.epochs, solver_find(running)->cost(p, context->workers->count));
    const double spent = (progress_now(progress)->work - progress->first.work) / epoch_cycles(p);
    const bool has_rate = progress->steps >= MIN_STEPS || spent > SWITCH_MARGIN * other.epochs;
    const bool is_quadratic = p->loss->is_quadratic && !penalty_is_nonsmooth(&p->penalty);
    const bool is_lost = traits.is_incremental && progress->steps >= LOST_STEPS &&
                         progress->lowest_gap > LOST_GAP * progress->lowest_objective &&
                         tail_condition_ratio(p) < EASY_TAIL;
    const double divisor = is_lost        ? LOST_DIVISOR
                           : is_quadratic ? square(PATIENCE_DIVISOR)
                                          : PATIENCE_DIVISOR;
    const double forecast = progress_forecast(progress, target_gap, is_lost) / epoch_cycles(p);
    const bool is_slow = has_rate && !(traits.is_incremental && is_incremental_owed(context)) &&
                         spent > dmax(least, other.epochs / divisor) &&
                         forecast > SWITCH_MARGIN * other.epochs;
    return is_stuck || is_slow ? other.method : running;
}
