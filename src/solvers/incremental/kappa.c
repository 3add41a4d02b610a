/* The outer loop's kappa: at the start from the data, and then from the two parts of the gap.
 *
 * Catalyst's theory asks for  kappa + mu = L/n,  where an epoch gains a constant factor on the
 * inner problem. The constants here correct that for SDCA. `./run bench` checks them: its suite
 * `automatic` on one thread, and `workers` on many. */
#include "solvers/incremental/incremental.h"

#include "problem/cost.h"

/* Rows with many columns are nearly orthogonal, and then SDCA needs less help. The factor on L/n
 * is  MIN_OVERLAP + 1 / (1 + OVERLAP_DECAY columns / rows). */
static const double MIN_OVERLAP = 0.35, OVERLAP_DECAY = 30;
/* Below this multiple of mu, kappa saves less than the outer loop's passes over the model cost. */
static const double MIN_KAPPA = 0.5;
/* Accelerated APPA's proof needs kappa > 2 mu. */
static const double MIN_APPA_KAPPA = 2.5;
/* Under a log link, a row whose target is 0 is fitted only at minus infinity. With a tiny kappa its
 * exact dual step goes far that way, and other rows' losses rise exponentially. So a given kappa is
 * raised to this part of the natural one. */
static const double MIN_LOG_LINK_KAPPA = 0.1;

/* The penalty gap is kappa/mu times the proximal term, and overstates the outer loop's error by up
 * to that factor. It is taken at face value up to this kappa/mu. */
static const double TRUSTED_RATIO = 8;
/* kappa stays below this multiple of the natural one. */
static const double MAX_KAPPA = 4;

/* Progress is fastest when neither part of the error dominates. So kappa + mu is multiplied by
 * KAPPA_FACTOR while the inner part is above MAX_INNER, and divided by it below MIN_INNER. */
static const double MIN_INNER = 0.25, MAX_INNER = 0.9, KAPPA_FACTOR = 1.5;
/* Up to this L / (mu n), Catalyst is ahead on wide data too, if the rows share frequent columns. */
static const double MAX_CATALYST_RATIO = 15;

/* Catalyst needs an inner method that converges linearly, and on a nonsmooth loss none does. On
 * wide data its inner errors do not average out, and they grow in the rows that a flat part of the
 * loss lets SDCA skip. */
static bool prefers_extrapolation(const struct incremental *inc)
{
    const struct problem *p = inc->problem;
    return inc->method->is_dual && !inc->method->has_momentum && p->penalty.l2 > 0 &&
           !is_structured(p) && inc->context->options->kappa == 0 &&
           (!has_smooth_loss(p) ||
            (keeps_worst_conditioning(p) && condition_ratio(p) > MAX_CATALYST_RATIO));
}

/* An outer loop adds nothing to a method that has momentum of its own. */
sumopt_outer resolved_outer(const struct incremental *inc)
{
    const sumopt_options *options = inc->context->options;
    const struct problem *p = inc->problem;
    const bool is_default = options->outer == SUMOPT_OUTER_DEFAULT;
    if (is_default && (options->method != SUMOPT_METHOD_AUTO || !inc->method->is_dual))
        return SUMOPT_OUTER_NONE;
    if (!is_default && options->outer != SUMOPT_OUTER_AUTO)
        return options->outer;
    if (prefers_extrapolation(inc))
        return SUMOPT_OUTER_EXTRAPOLATION;
    if ((has_smooth_loss(p) || is_user_sum(p)) && !inc->method->has_momentum &&
        !inc->method->solves_equations)
        return SUMOPT_OUTER_AUTO;
    return inc->method->is_dual && p->penalty.l2 == 0 ? SUMOPT_OUTER_DUAL_APPA : SUMOPT_OUTER_NONE;
}

/* The kappa + mu at which one epoch gains a constant factor on the inner problem. */
static double natural_kappa(const struct incremental *inc, double curvature)
{
    const struct mode *m = &inc->mode;
    const double n = (double)inc->problem->n;
    if (inc->method->is_dual) {
        const double columns = (double)problem_total_columns(inc->problem);
        const double overlap = MIN_OVERLAP + 1 / (1 + OVERLAP_DECAY * columns / n);
        return inc->metric.sigma * overlap * q_factor(inc) * curvature / n / inc->step_factor;
    }
    const struct conditioning c = find_conditioning(inc);
    const double slowdown =
        m->is_synchronous ? c.batch * c.batch_smoothness / c.row_smoothness : inc->metric.sigma;
    return slowdown * inc->row_smoothness / n / inc->step_factor;
}

static double worst_curvature(const struct incremental *inc)
{
    const struct statistics *stats = inc->problem->statistics;
    return stats->smoothness * dmax(TINY, stats->mean_norm);
}

static bool has_kappa(const struct incremental *inc)
{
    return inc->outer.kind != SUMOPT_OUTER_NONE && inc->outer.kind != SUMOPT_OUTER_EXTRAPOLATION;
}

static double kappa_for(const struct incremental *inc, double curvature)
{
    if (!has_kappa(inc))
        return 0;
    const double mu = convexity(inc), natural = natural_kappa(inc, curvature), kappa = natural - mu;
    const double given = inc->context->options->kappa;
    if (given > 0)
        return inc->method->is_dual && inc->problem->loss->has_log_link
                   ? dmax(given, MIN_LOG_LINK_KAPPA * natural - mu)
                   : given;
    switch (inc->outer.kind) {
    case SUMOPT_OUTER_AUTO:
        return kappa > MIN_KAPPA * mu ? kappa : 0;
    case SUMOPT_OUTER_ACCELERATED_APPA:
        return dmax(kappa, MIN_APPA_KAPPA * mu);
    default:
        return dmax(kappa, 0);
    }
}

static double kappa_for_sample(const struct incremental *inc, double sampled_curvature)
{
    return kappa_for(inc, sampled_curvature + CURVATURE_FLOOR * worst_curvature(inc));
}

bool may_accelerate(const struct incremental *inc)
{
    return kappa_for(inc, worst_curvature(inc)) > 0;
}

bool is_ill_conditioned(const struct incremental *inc)
{
    return natural_kappa(inc, worst_curvature(inc)) / inc->metric.sigma >
           (1 + MIN_KAPPA) * convexity(inc);
}

/* Whether the penalty gap measures the outer loop's error, so that kappa can follow the gap. */
static bool can_balance(const struct problem *p)
{
    return p->penalty.l2 > 0 && is_fully_penalized(p) && !p->statistics->scales;
}

double first_kappa(const struct incremental *inc, bool accelerates)
{
    const struct iterate *it = inc->iterate;
    if (!accelerates || !inc->method->is_dual || inc->is_cold || !has_smooth_loss(inc->problem))
        return kappa_for(inc, worst_curvature(inc));
    return kappa_for_sample(
        inc, sample_rows(inc->mode.workers, inc->problem, it->w, it->table).curvature);
}

/* The loss gap is the inner problem's error, and shrinks with a larger kappa. The penalty gap is
 * the outer loop's, and shrinks with a smaller one. */
double inner_fraction(const struct incremental *inc, const struct estimate *now)
{
    const double discount =
        dmin(1, TRUSTED_RATIO * convexity(inc) / (inc->mode.inner.kappa + TINY));
    const double penalty_gap = now->gap - now->loss_gap;
    return now->loss_gap / (now->loss_gap + penalty_gap * (discount > 0 ? discount : 1));
}

static double balanced_kappa(struct incremental *inc, const struct estimate *now,
                             enum verdict verdict)
{
    const double kappa = inc->mode.inner.kappa, mu = convexity(inc);
    if (kappa == 0)
        return verdict == SLOW ? mu : 0;
    const double fraction = inner_fraction(inc, now);
    /* While the gap is above its lowest, a smaller kappa would feed whatever raised it. */
    const bool improves = now->gap < inc->lowest_gap;
    inc->lowest_gap = dmin(inc->lowest_gap, now->gap);
    const double factor = fraction > MAX_INNER || verdict == UNSTABLE ? KAPPA_FACTOR
                          : fraction < MIN_INNER && improves          ? 1 / KAPPA_FACTOR
                                                                      : 1;
    const double most = MAX_KAPPA * natural_kappa(inc, worst_curvature(inc));
    return dmax(MIN_KAPPA * mu, dmin(factor * (kappa + mu), most) - mu);
}

double next_kappa(struct incremental *inc, const struct estimate *now, enum verdict verdict)
{
    const struct problem *p = inc->problem;
    const double kappa = inc->mode.inner.kappa;
    if (!inc->method->is_dual || inc->context->options->kappa > 0 || !has_kappa(inc) ||
        !has_smooth_loss(p))
        return kappa;
    if (can_balance(p))
        return balanced_kappa(inc, now, verdict);
    /* Otherwise the penalty gap is no measure of the outer error, so kappa follows the curvature
     * that the loss has near the model. */
    const double wanted = kappa_for_sample(inc, now->curvature);
    const double mu = convexity(inc), ratio = (wanted + mu) / (kappa + mu);
    return fabs(log(ratio)) > HYSTERESIS ? wanted : kappa;
}
