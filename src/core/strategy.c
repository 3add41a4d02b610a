/* --method auto: SDCA, accelerated where the curvature calls for it, and Newton where that is
 * forecast to finish sooner. */
#include "core/solver.h"
#include "methods/newton/newton.h"

/* The epochs that SDCA would take in the time of a whole Newton solve. */
static double newton_in_epochs(const struct problem *p)
{
    if (p->sum || (p->outputs > 1 && !p->loss->hessian))
        return HUGE_VAL;
    return newton_is_direct(p) ? newton_plan(p).epochs : p->loss->hessian ? 300 : 3000;
}

/* A user who sets anything about the incremental methods wants to see one run. */
static bool wants_incremental(const sumopt_options *options)
{
    return options->mode || options->outer > SUMOPT_OUTER_NONE || options->sampling;
}

bool strategy_first(struct solver *s, sumopt_method *method)
{
    const struct problem *p = s->problem;
    *method = s->options->method;
    if (*method != SUMOPT_METHOD_AUTO)
        return true;
    if (p->sum) {
        const bool table_fits = p->n * p->outputs < 1 << 27;
        *method = !table_fits                                ? SUMOPT_METHOD_SVRG
                  : p->sum->prox && p->sum->fixed_batch == 1 ? SUMOPT_METHOD_PROX2_SAGA
                                                             : SUMOPT_METHOD_SAGA;
        return true;
    }
    *method = SUMOPT_METHOD_SDCA;
    const double newton = newton_in_epochs(p);
    if (s->options->outer == SUMOPT_OUTER_NONE && p->l2 == 0) /* which leaves SDCA no way */
        *method = p->loss->hessian ? SUMOPT_METHOD_SAGA : SUMOPT_METHOD_PROX2_SAGA;
    if (wants_incremental(s->options) || !isfinite(newton))
        return true;

    /* Accelerated SDCA needs about the root of L / (mu n) times its best-case epochs. */
    const double expected =
        lesser(s->judge.can_prove ? 150 : 1000, 7 + 1.5 * sqrt(solver_stiffness(s)));
    const bool is_instant = newton * problem_epoch_cost(p) < 2e6;
    /* On a linear program Newton's progress is in its multipliers, which each working set loses. */
    if (s->is_subproblem && !p->loss->hessian && p->l2 == 0 && !is_instant)
        return true;
    /* Along a path, what had to finish the last point will have to finish this one. */
    if (is_instant || newton < expected || s->number == SUMOPT_METHOD_NEWTON)
        *method = SUMOPT_METHOD_NEWTON;
    return true;
}

/* At the recent rate of progress. */
static double epochs_left(const struct solver *s, const struct standing *now)
{
    const int64_t last = s->record.checks % HISTORY;
    const int64_t first = max64(1, s->record.checks - (HISTORY - 1)) % HISTORY;
    const double progress = log(s->record.gaps[first] / s->record.gaps[last]);
    const double to_go = log(s->record.gaps[last] / (s->tol * fabs(now->objective)));
    const double epochs = s->record.epochs[last] - s->record.epochs[first];
    return to_go <= 0 ? 0 : progress > 0 ? epochs * to_go / progress : HUGE_VAL;
}

sumopt_method strategy_next(const struct solver *s, const struct standing *now, bool is_stuck)
{
    const double newton = newton_in_epochs(s->problem);
    if (s->options->method != SUMOPT_METHOD_AUTO || !s->method->sweep || !isfinite(newton) ||
        s->tol == 0)
        return s->number;
    /* Forecasts err, so first spend a fair part of what the switch would cost. */
    const double spent = s->ledger->epochs - s->record.first_epoch;
    const double patience = wants_incremental(s->options) ? greater(50, newton / 3) : newton / 3;
    const bool is_slow =
        s->record.checks >= 6 && spent > patience && epochs_left(s, now) > 1.5 * newton;
    return is_stuck || is_slow ? SUMOPT_METHOD_NEWTON : s->number;
}
