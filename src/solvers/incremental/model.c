/* The model that the driver sees after an epoch, from the method's vectors. */
#include "solvers/incremental/incremental.h"

/* ---- Proximal steps on the whole model ---- */

/* A coupled method's w moves by only a part of each step. */
static double part_of_step(const struct incremental *inc)
{
    return is_coupled(inc->method) ? coupled_momentum(&inc->mode.configuration).theta : 1;
}

/* The inverse step from w along the mean. A dual method's w is the end of an infinite step. */
static double inverse_step(const struct incremental *inc, double part, int64_t column)
{
    return inc->method->is_dual ? 0 : 1 / (part * inc->mode.constants[column].dense_step);
}

static void start_trial(const void *context, struct range columns, double *totals)
{
    const struct incremental *inc = context;
    const double part = part_of_step(inc), *mean = inc->mode.vectors[VECTOR_MEAN];
    EACH_COORDINATE (inc->problem, columns, j, column) {
        const double inverse = inverse_step(inc, part, column);
        inc->curvatures[column] = inverse + inner_kappa(&inc->mode.inner, column);
        inc->trial[j] = (inverse > 0 ? inverse * inc->iterate->w[j] : 0) - mean[j];
    }
}

static void finish_trial(const void *context, struct range columns, double *totals)
{
    const struct incremental *inc = context;
    const struct penalty *h = &inc->problem->penalty;
    h->ops->minimize(h, inc->curvatures, inc->trial, inc->trial, columns);
}

/* Under bounds or groups: leaves the end of that step in inc->trial. */
static void take_trial_step(const struct incremental *inc)
{
    over_columns(inc->mode.workers, inc->problem, start_trial, inc);
    over_columns(inc->mode.workers, inc->problem, finish_trial, inc);
}

static void restore_kinks(const void *context, struct range columns, double *totals)
{
    const struct incremental *inc = context;
    const struct penalty *h = &inc->problem->penalty;
    const double part = part_of_step(inc), *mean = inc->mode.vectors[VECTOR_MEAN];
    double *w = inc->iterate->w;
    EACH_COORDINATE (inc->problem, columns, j, column) {
        const double inverse = inverse_step(inc, part, column);
        const double x = is_structured(inc->problem)
                             ? inc->trial[j]
                             : penalty_argmin(h, column, inverse * w[j] - mean[j],
                                              inverse + inner_l2(&inc->mode.inner, column));
        w[j] = penalty_is_at_kink(h, column, x) ? x : penalty_clamp(h, column, w[j]);
    }
}

/* An average, over workers or over steps, is rarely exactly 0 or at a bound. Where a proximal step
 * would be, this sets it. */
void model_project(struct incremental *inc)
{
    const struct problem *p = inc->problem;
    const struct mode *m = &inc->mode;
    const bool is_average = is_coupled(inc->method) || (mode_shards(m) > 1 && !m->is_synchronous);
    if (!penalty_is_separable(&p->penalty)) {
        penalty_project(&p->penalty, inc->iterate->w);
    } else if (penalty_is_nonsmooth(&p->penalty) && !inc->method->is_dual && is_average) {
        if (is_structured(p))
            take_trial_step(inc);
        over_columns(m->workers, p, restore_kinks, inc);
    }
}

/* ---- The mean, and a dual method's w ---- */

static void read_state(const void *context, struct range columns, double *totals)
{
    const struct incremental *inc = context;
    const struct problem *p = inc->problem;
    const struct inner_problem *inner = &inc->mode.inner;
    const double *from = inc->mode.vectors[VECTOR_MEAN], *centre = inc->outer.centre;
    double *w = inc->iterate->w, *mean = inc->iterate->mean;
    if (!inc->mode.constants) { /* plain L2: this loop vectorizes */
        const double kappa = inner->kappa, shrink = 1 / (p->penalty.l2 + kappa);
        const struct range plain = {columns.first, min64(columns.end, p->width - p->has_intercept)};
        EACH_COORDINATE (p, plain, j, column) {
            mean[j] = from[j] + (centre && kappa > 0 ? kappa * centre[j] : 0);
            w[j] = -shrink * from[j];
        }
        columns.first = max64(columns.first, plain.end);
    }
    EACH_COORDINATE (p, columns, j, column) {
        mean[j] = from[j] + (centre ? inner_kappa(inner, column) * centre[j] : 0);
        if (inc->method->is_dual)
            w[j] = is_structured(p)
                       ? inc->trial[j]
                       : penalty_argmin(&p->penalty, column, -from[j], inner_l2(inner, column));
    }
}

void model_read_state(struct incremental *inc)
{
    if (inc->method->is_dual && is_structured(inc->problem))
        take_trial_step(inc);
    over_columns(inc->mode.workers, inc->problem, read_state, inc);
    mode_add_withheld(&inc->mode, 1, inc->iterate->mean);
}

/* ---- Averaging ---- */

/* Polynomial-decay averaging (Shamir, Zhang 2013), which forgets the poor start. */
static void add_to_average(const void *context, struct range range, double *totals)
{
    const struct incremental *inc = context;
    const double weight = 3 / (inc->averaged + 2), *w = inc->iterate->w;
    for (int64_t j = range.first; j < range.end; j++)
        inc->average[j] = weight * w[j] + (inc->averaged > 1 ? (1 - weight) * inc->average[j] : 0);
}

void model_add_to_average(struct incremental *inc)
{
    const struct problem *p = inc->problem;
    inc->averaged++;
    parallel_for(inc->mode.workers, problem_size(p), 1, add_to_average, inc);
    if (penalty_has_bounds(&p->penalty)) /* against rounding */
        penalty_project(&p->penalty, inc->average);
}
