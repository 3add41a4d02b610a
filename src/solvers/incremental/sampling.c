/* The order and the rates at which rows are visited, and the L that results. */
#include "solvers/incremental/incremental.h"

/* Importance sampling pays when the largest row's smoothness is IMBALANCE times the mean. */
static const double IMBALANCE = 4;
/* This part of the visits is uniform, so that no row's table entry grows stale (Schmidt et al.
 * 2015). */
static const double UNIFORM_PART = 0.5;
/* While every row's q = L_i / (mu n) is below this, SDCA's rate does not depend on the largest. */
static const double MAX_SHORT_Q = 4;
/* With fewer rows, the estimate after each epoch costs more than skipping rows saves. */
enum { MIN_ACF_ROWS = 4096 };

static double smoothness_of_row(const struct incremental *inc, int64_t row)
{
    const struct problem *p = inc->problem;
    const struct mode *m = &inc->mode;
    const double intercept = p->has_intercept ? 1 / m->inner.intercept_scale : 0;
    return (m->curvatures ? (double)m->curvatures[row] : p->statistics->smoothness) *
           problem_weight(p, row) * (p->statistics->norms[row] + intercept);
}

struct survey {
    const struct incremental *inc;
    double mean; /* if not 0, the rates are set from it */
};

enum { SUM, LARGEST };

static void survey_rows(const void *context, struct range positions, double *totals)
{
    const struct survey *job = context;
    const struct incremental *inc = job->inc;
    for (int64_t at = positions.first; at < positions.end; at++) {
        const int64_t row = listed_row(inc->problem->active, at);
        double l = smoothness_of_row(inc, row);
        /* Each dual step fits its own row, so long rows need fewer extra visits. */
        if (inc->method->is_dual)
            l = sqrt(l);
        totals[SUM] += l;
        if (job->mean > 0)
            l /= inc->rates[row] = UNIFORM_PART + (1 - UNIFORM_PART) * l / job->mean;
        totals[LARGEST] = dmax(totals[LARGEST], l);
    }
}

/* Skipping rows breaks up the blocks of short rows. That is repaid if the loss lets many rows stop
 * moving, or if the run will be long. */
static bool wants_acf(const struct incremental *inc, bool is_ill_conditioned)
{
    const struct mode *m = &inc->mode;
    if (!inc->method->is_dual || inc->method->has_momentum || inc->context->options->sampling ||
        m->is_synchronous)
        return false;
    return inc->problem->loss->has_flat_parts ||
           (inc->problem->n >= MIN_ACF_ROWS && (m->partition.block == 1 || is_ill_conditioned));
}

static bool wants_importance(const struct incremental *inc, double mean, double largest)
{
    const sumopt_options *options = inc->context->options;
    if (options->sampling != SUMOPT_SAMPLING_AUTO)
        return options->sampling >= SUMOPT_SAMPLING_IMPORTANCE;
    if (inc->method->solves_equations) /* a projection is the same for any multiple of its row */
        return false;
    return !inc->mode.partition.acf && !inc->mode.is_synchronous && options->step == 0 &&
           largest > (inc->method->is_dual ? sqrt(IMBALANCE) : IMBALANCE) * mean;
}

static bool find_frequencies(struct incremental *inc)
{
    const struct mode *m = &inc->mode;
    const struct problem *p = inc->problem;
    if (!statistics_find_frequencies(m->workers, p, m->partition.rates))
        return false;
    if (has_groups(p))
        structure_count_groups(&p->penalty, p->rows, p->active, p->n, m->partition.rates,
                               m->padded->positions, p->statistics->frequencies);
    return true;
}

static bool find_rates(struct incremental *inc, bool is_first)
{
    const struct problem *p = inc->problem;
    struct mode *m = &inc->mode;
    struct totals totals = over_rows(m->workers, p, survey_rows, &(struct survey){inc, 0});
    const double mean = totals.sum[SUM] / (double)p->n;
    if (is_first ? mean > 0 && wants_importance(inc, mean, totals.max[LARGEST])
                 : m->partition.rates != NULL) {
        if (!inc->rates && !(inc->rates = shared_doubles(m->workers, inc->pool, p->rows->count)))
            return false;
        totals = over_rows(m->workers, p, survey_rows, &(struct survey){inc, mean});
        m->partition.rates = inc->rates;
    }
    inc->row_smoothness = dmax(TINY, totals.max[LARGEST]);

    const bool needs_frequencies =
        !inc->method->is_dual && !is_dense(m->rows->layout) && !m->is_synchronous &&
        !(inc->method->is_lazy && mode_shards(m) == 1 && !is_structured(p));
    if (needs_frequencies && (is_first || m->partition.rates) && !find_frequencies(inc))
        return false;
    inc->frequencies = needs_frequencies ? p->statistics->frequencies : NULL;
    return true;
}

bool sampling_start(struct incremental *inc, bool is_ill_conditioned)
{
    const struct problem *p = inc->problem;
    const sumopt_sampling sampling = inc->context->options->sampling;
    struct partition *pt = &inc->mode.partition;
    pt->is_cyclic = sampling == SUMOPT_SAMPLING_CYCLIC;
    pt->with_replacement =
        sampling == SUMOPT_SAMPLING_UNIFORM ||
        (inc->method->needs_replacement && sampling != SUMOPT_SAMPLING_SHUFFLE && !pt->is_cyclic);
    pt->rates = NULL;
    inc->frequencies = NULL;
    if (!pt->acf && wants_acf(inc, is_ill_conditioned) &&
        !(pt->acf = acf_create(inc->mode.workers, p, inc->pool)))
        return false;
    const bool has_long_rows = p->statistics->smoothness * p->statistics->max_norm >
                               MAX_SHORT_Q * (double)p->n * convexity(inc);
    return (inc->method->is_dual && !sampling && !has_long_rows) || find_rates(inc, true);
}

bool sampling_update(struct incremental *inc, bool *changed)
{
    const struct mode *m = &inc->mode;
    const double before = inc->row_smoothness;
    if (m->curvatures && !inc->method->is_proximal && !find_rates(inc, false))
        return false;
    *changed = m->partition.rates ? m->curvatures != NULL
                                  : inc->row_smoothness > before ||
                                        inc->row_smoothness < exp(-HYSTERESIS) * before;
    if (!*changed)
        inc->row_smoothness = before;
    return true;
}
