#include "driver/progress.h"

/* A gain is a gap below GAP_GAIN of its lowest, or an objective that falls by OBJECTIVE_GAIN of the
 * tolerance, and by more than rounding. */
static const double GAP_GAIN = 0.99, OBJECTIVE_GAIN = 0.01;
/* A solver is stuck after PATIENCE steps without a gain, or half as many as it gained for. The
 * primal objective of dual ascent can wander for much longer. */
enum { PATIENCE = 40, DUAL_PATIENCE = 400 };
/* A gap within this factor of one rounding error is at the limit of precision. */
static const double ROUNDING_FACTOR = 8;

/* Early steps do overshoot, so it takes MAX_BAD_STEPS in a row, without a gain and BAD_RISE above
 * the start, to show divergence. EXPLOSION times the start shows it at once under bold steps, and
 * its cube under any. */
enum { MAX_BAD_STEPS = 10 };
static const double BAD_RISE = 0.5, EXPLOSION = 100;

/* The gap falls in fits, since a few rows can hold most of it. So it takes a rise by UNSTABLE_RISE
 * to show an unstable run, or being MIN_WAIT steps overdue in halving the gap. */
static const double UNSTABLE_RISE = 100, MIN_WAIT = 4;

/* Without momentum, a well-conditioned problem's gap falls to GOOD_RATE in an epoch, and under a
 * nonsmooth loss to NONSMOOTH_RATE. */
static const double GOOD_RATE = 0.26, NONSMOOTH_RATE = 0.6;

void progress_start(struct progress *p, struct traits traits, double start_objective,
                    const struct context *context)
{
    *p = (struct progress){
        .traits = traits,
        .start_objective = start_objective,
        .lowest_gap = HUGE_VAL,
        .lowest_objective = HUGE_VAL,
        .marked_gap = HUGE_VAL,
        .first = {HUGE_VAL, context->counters->epochs, context->workers->work},
    };
}

bool is_at_rounding_error(const struct incumbent *best)
{
    const double gap = incumbent_gap(best);
    return gap <= ROUNDING_FACTOR * rounding_error(best->proof.objective) && isfinite(gap);
}

static void note_gains(struct progress *p, const struct estimate *now, double tol)
{
    const double worthwhile = dmax(ROUNDING_FACTOR * rounding_error(now->objective),
                                   OBJECTIVE_GAIN * tol * fabs(now->objective));
    if (now->gap < GAP_GAIN * p->lowest_gap) {
        p->lowest_gap = now->gap;
        p->last_gain = p->steps;
    }
    if (now->objective < p->lowest_objective - worthwhile) {
        p->lowest_objective = now->objective;
        p->last_gain = p->steps;
    }
}

static bool diverges(struct progress *p, const struct estimate *now)
{
    const bool is_bad = !p->traits.is_dual_ascent && p->last_gain < p->steps &&
                        is_worse_by(now->objective, p->start_objective, BAD_RISE);
    p->bad_steps = is_bad ? p->bad_steps + 1 : 0;
    const double cube = EXPLOSION * EXPLOSION * EXPLOSION;
    const bool has_exploded =
        now->is_bold ? is_worse_by(now->objective, p->start_objective, EXPLOSION)
                     : is_worse_by(now->objective, p->start_objective, cube) &&
                           now->gap > square(cube) * p->lowest_gap + fabs(now->objective);
    return !isfinite(now->objective) ||
           (p->traits.is_incremental && (has_exploded || p->bad_steps >= MAX_BAD_STEPS));
}

/* Under a nonsmooth loss the gap may fall as 1/t, so that halving it takes as long as the run so
 * far. */
static bool is_unstable(struct progress *p, const struct estimate *now, bool is_smooth)
{
    const double waited = (double)(p->steps - p->marked_step), before = (double)p->marked_step;
    const double due =
        MIN_WAIT + (is_smooth ? dmin(now->halving_steps, before) : now->halving_steps + before);
    const bool is_unstable = now->gap > UNSTABLE_RISE * p->marked_gap || waited > due;
    const bool has_halved = now->gap < p->marked_gap / 2;
    if (is_unstable || has_halved) {
        p->marked_gap = now->gap;
        p->marked_step = p->steps;
    }
    return is_unstable && !has_halved && now->gap > UNSTABLE_RISE * rounding_error(now->objective);
}

/* Over the last two steps, the first of a run aside. */
static bool is_slow(const struct progress *p, const struct estimate *now, bool is_smooth)
{
    const struct moment *then = &p->history[(p->steps + HISTORY - 2) % HISTORY];
    const double epochs = progress_now(p)->epochs - then->epochs;
    return p->steps > 2 &&
           now->gap > pow(is_smooth ? GOOD_RATE : NONSMOOTH_RATE, epochs) * then->lowest_gap;
}

enum verdict progress_record(struct progress *p, const struct estimate *now,
                             const struct context *context, const struct incumbent *best)
{
    p->steps++;
    note_gains(p, now, best->tol);
    p->history[p->steps % HISTORY] = (struct moment){
        dmin(now->gap, p->lowest_gap), context->counters->epochs, context->workers->work};
    if (!(p->steps & (p->steps - 1))) {
        p->octaves[0] = p->steps > 1 ? p->octaves[1] : *progress_now(p);
        p->octaves[1] = *progress_now(p);
    }
    if (diverges(p, now))
        return DIVERGING;
    const int64_t patience =
        max64(p->traits.is_dual_ascent ? DUAL_PATIENCE : PATIENCE, p->last_gain / 2);
    if (best->tol > 0 && (p->steps - p->last_gain > patience || is_at_rounding_error(best)))
        return STUCK;
    const bool is_smooth = has_smooth_loss(best->problem);
    return is_unstable(p, now, is_smooth) ? UNSTABLE : is_slow(p, now, is_smooth) ? SLOW : FINE;
}

static double forecast_from(const struct moment *first, const struct moment *last,
                            double target_gap)
{
    const double gained = log(first->lowest_gap / last->lowest_gap);
    const double to_go = log(last->lowest_gap / target_gap);
    return to_go <= 0 ? 0 : gained > 0 ? (last->work - first->work) * to_go / gained : HUGE_VAL;
}

double progress_forecast(const struct progress *p, double target_gap, bool only_recent)
{
    const struct moment *recent = &p->history[max64(1, p->steps - (HISTORY - 1)) % HISTORY];
    return dmin(forecast_from(recent, progress_now(p), target_gap),
                p->steps > HISTORY && !only_recent
                    ? forecast_from(p->octaves, progress_now(p), target_gap)
                    : HUGE_VAL);
}
