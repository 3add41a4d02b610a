#include "driver/monitor.h"

/* A proof costs a pass, so it waits until the estimate promises success. Otherwise it is taken at
 * growing intervals, to notice a wrong estimate and to keep a good model in reserve. The average of
 * the iterates has no estimate of its own, so there the intervals grow more slowly. */
enum { MIN_INTERVAL = 16, INTERVAL_DIVISOR = 2, AVERAGE_INTERVAL_DIVISOR = 8 };
static const double MIN_CALIBRATION = 0.25, MAX_CALIBRATION = 1e6;

void checks_start(struct checks *checks)
{
    *checks = (struct checks){.calibration = 1, .next = 2 * MIN_INTERVAL};
}

bool checks_are_due(const struct checks *checks, const struct progress *progress,
                    const struct estimate *now, const struct incumbent *best, int check_every)
{
    const double calibration =
        progress->traits.has_costly_steps ? MIN_CALIBRATION : checks->calibration;
    return (check_every && progress->steps % check_every == 0) ||
           (double)progress->steps >= checks->next ||
           (best->tol > 0 && now->gap * calibration <= incumbent_target(best, now->objective));
}

void checks_note(struct checks *checks, const struct progress *progress, double estimated_gap,
                 double gap, bool has_average)
{
    const double steps = (double)progress->steps;
    if (estimated_gap > 0 && isfinite(gap))
        checks->calibration = clamp(gap / estimated_gap, MIN_CALIBRATION, MAX_CALIBRATION);
    checks->next =
        steps + MIN_INTERVAL + steps / (has_average ? AVERAGE_INTERVAL_DIVISOR : INTERVAL_DIVISOR);
}

void report_progress(const struct context *context, double objective, double gap, bool certified)
{
    const sumopt_options *options = context->options;
    struct stop *stop = context->workers->stop;
    if (!options->progress)
        return;
    const sumopt_progress progress = {
        .epochs = context->counters->epochs,
        .seconds = seconds_now() - stop->start,
        .check_seconds = context->counters->check_seconds,
        .objective = objective,
        .gap = gap,
        .certified = certified,
        .problem = context->counters->problem,
    };
    workers_release_caller(context->workers, true);
    if (options->progress(options->context, &progress))
        stop_raise(stop, SUMOPT_STATUS_INTERRUPTED);
    workers_release_caller(context->workers, false);
}
