#include "driver/monitor.h"

/* Progress is a gap that falls below this fraction of its lowest, or an objective that falls by a
 * fraction of the tolerance, and by more than rounding. */
static const double GAP_PROGRESS = 0.99, TOLERANCE_FRACTION = 0.01, MIN_OBJECTIVE_PROGRESS = 1e-14;
/* A solver is stuck after so many steps without progress, or half as many as it made progress for.
 * The primal objective of dual ascent can wander for much longer. */
enum { PATIENCE = 40, DUAL_PATIENCE = 400 };
/* A gap within this factor of one rounding error is at the limit of precision. */
static const double ROUNDING_FACTOR = 8;

/* It diverges after so many steps in a row without progress at an objective this much above the
 * start; early steps do overshoot. Or at once, if the objective and the gap have both exploded. */
enum { MAX_BAD_STEPS = 10 };
static const double BAD_RISE = 0.5, EXPLODED_OBJECTIVE = 1e6, EXPLODED_GAP = 1e12;

/* A proof costs a pass, so it waits until the estimate promises success. Otherwise it is taken at
 * growing intervals, to notice a wrong estimate and to keep a good model in reserve. The average of
 * the iterates has no estimate of its own, so there the intervals grow more slowly. */
enum { FIRST_CHECK = 32, MIN_INTERVAL = 16, INTERVAL_DIVISOR = 2, AVERAGE_INTERVAL_DIVISOR = 8 };
static const double SHORTEST_STEP = 0.25; /* in epochs: its estimate takes about that */
static const double MIN_CALIBRATION = 0.25, MAX_CALIBRATION = 1e6;

void monitor_start(struct monitor *monitor, struct traits traits, double start_objective,
                   double epochs)
{
    *monitor = (struct monitor){
        .trend = {.first_epoch = epochs, .lowest_gap = HUGE_VAL, .lowest_objective = HUGE_VAL},
        .traits = traits,
        .start_objective = start_objective,
        .calibration = 1,
        .next_check = FIRST_CHECK,
    };
}

bool is_at_rounding_error(const struct incumbent *best)
{
    const double gap = incumbent_gap(best);
    return gap <= ROUNDING_FACTOR * rounding_error(best->proof.objective) && isfinite(gap);
}

static void record(struct monitor *m, const struct estimate *now, double epochs, double tol)
{
    struct trend *trend = &m->trend;
    const double worthwhile =
        dmax(MIN_OBJECTIVE_PROGRESS, TOLERANCE_FRACTION * tol) * fabs(now->objective);
    trend->steps++;
    if (now->gap < GAP_PROGRESS * trend->lowest_gap) {
        trend->lowest_gap = now->gap;
        m->last_progress = trend->steps;
    }
    if (now->objective < trend->lowest_objective - worthwhile) {
        trend->lowest_objective = now->objective;
        m->last_progress = trend->steps;
    }
    trend->gaps[trend->steps % HISTORY] = dmin(now->gap, trend->lowest_gap);
    trend->epochs[trend->steps % HISTORY] = epochs;
}

static bool diverges(struct monitor *m, const struct estimate *now)
{
    const bool is_bad = m->traits.is_incremental && !m->traits.is_dual_ascent &&
                        is_worse_by(now->objective, m->start_objective, BAD_RISE) &&
                        m->last_progress < m->trend.steps;
    m->bad_steps = is_bad ? m->bad_steps + 1 : 0;
    const bool has_exploded =
        m->traits.is_incremental &&
        now->gap > EXPLODED_GAP * m->trend.lowest_gap + fabs(now->objective) &&
        is_worse_by(now->objective, m->start_objective, EXPLODED_OBJECTIVE);
    return now->is_unstable || !isfinite(now->objective) || m->bad_steps >= MAX_BAD_STEPS ||
           has_exploded;
}

enum diagnosis monitor_record(struct monitor *m, const struct estimate *now, double epochs,
                              const struct incumbent *best)
{
    record(m, now, epochs, best->tol);
    if (diverges(m, now))
        return DIVERGING;
    const int64_t patience =
        max64(m->traits.is_dual_ascent ? DUAL_PATIENCE : PATIENCE, m->last_progress / 2);
    const bool is_idle = m->trend.steps - m->last_progress > patience;
    return best->tol > 0 && (is_idle || is_at_rounding_error(best)) ? STUCK : PROGRESSING;
}

/* A step over selected rows can be a small part of an epoch, and then counts only as that. */
static double steps_worth(const struct monitor *m)
{
    const struct trend *trend = &m->trend;
    const double epochs = trend->epochs[trend->steps % HISTORY] - trend->first_epoch;
    return dmax(SHORTEST_STEP * (double)trend->steps, dmin((double)trend->steps, epochs));
}

bool monitor_wants_check(const struct monitor *m, const struct estimate *now,
                         const struct incumbent *best, int check_every)
{
    const int64_t steps = m->trend.steps;
    const double calibration = m->traits.has_costly_steps ? MIN_CALIBRATION : m->calibration;
    return (check_every && steps % check_every == 0) || steps_worth(m) >= m->next_check ||
           (best->tol > 0 && now->gap * calibration <= incumbent_target(best, now->objective));
}

void monitor_note_check(struct monitor *m, double estimated_gap, double gap, bool has_average)
{
    const double steps = steps_worth(m);
    if (estimated_gap > 0 && isfinite(gap))
        m->calibration = clamp(gap / estimated_gap, MIN_CALIBRATION, MAX_CALIBRATION);
    m->next_check =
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
