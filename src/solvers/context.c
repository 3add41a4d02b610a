#include "solvers/context.h"

#include "problem/cost.h"

/* The default limit is about ten seconds of epochs, within these bounds: a large problem may need
 * thousands whatever they cost, and a tiny one spends its time outside them. */
static const double DEFAULT_CYCLES = 3e10, MIN_DEFAULT_EPOCHS = 5000, MAX_DEFAULT_EPOCHS = 1e6;
/* With a tolerance of 0, every epoch up to the limit runs. */
static const double EPOCHS_WITHOUT_TOLERANCE = 1000;
/* Sums of fractions of an epoch miss a whole number by less than this. */
static const double NEGLIGIBLE_EPOCHS = 1e-3;

void counters_next(struct counters *counters, int problem)
{
    *counters = (struct counters){
        .problem = problem, .check_seconds = counters->check_seconds, .method = counters->method};
}

void counters_note_method(struct counters *counters, sumopt_method method, sumopt_reason reason)
{
    sumopt_plan *plan = &counters->plan;
    if (counters->first_method && method != counters->method) {
        if (plan->change_count < SUMOPT_MAX_CHANGES)
            plan->changes[plan->change_count] =
                (sumopt_change){counters->epochs, counters->method, method, reason};
        plan->change_count++;
    } else {
        plan->restarts += reason != SUMOPT_REASON_CHEAPER;
    }
    memset(plan, 0, offsetof(sumopt_plan, restarts)); /* the last solver's settings */
    counters->method = method;
    if (!counters->first_method)
        counters->first_method = method;
}

void counters_note_outer(struct counters *counters, sumopt_outer outer)
{
    counters->outer = outer;
}

void counters_round_up(struct counters *counters)
{
    counters->epochs = ceil(counters->epochs - NEGLIGIBLE_EPOCHS);
}

static double epoch_limit(const sumopt_options *options, const struct problem *p)
{
    if (options->max_epochs)
        return (double)options->max_epochs;
    if (options->tol == 0)
        return EPOCHS_WITHOUT_TOLERANCE;
    return floor(clamp(DEFAULT_CYCLES / epoch_cycles(p), MIN_DEFAULT_EPOCHS, MAX_DEFAULT_EPOCHS));
}

double epochs_left(const struct context *context, const struct problem *p)
{
    return epoch_limit(context->options, p) - context->counters->epochs;
}

bool must_stop(const struct context *context, const struct problem *p, sumopt_status *status)
{
    if (workers_should_stop(context->workers))
        *status = stop_status(context->workers->stop);
    else if (epochs_left(context, p) < NEGLIGIBLE_EPOCHS)
        *status = SUMOPT_STATUS_MAX_EPOCHS;
    else
        return false;
    return true;
}
