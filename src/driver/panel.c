/* The weights are  w = -mean / l2,  as in methods/dual.h. The intercept is a proximal step: a
 * column of typical size, whose weight, the pull, is added to a centre. Each epoch moves the centre
 * to the intercept, which is the method of multipliers for the tables' sum of 0. */
#include "driver/panel.h"

#include "base/random.h"
#include "problem/gradient.h"

/* A lane is too slow if its relative gap falls behind a steady rate that would meet the tolerance
 * in MAX_EPOCHS, which cost as much as a typical run alone. It gets a HEAD_START of some epochs. */
static const double MAX_EPOCHS = 100, HEAD_START = 8;
/* Above this relative gap, a dual method's model can be worse than the origin. */
static const double USEFUL_GAP = 0.1;
/* A larger intercept column brings the sums to 0 sooner, but shortens every step. It adds
 * INTERCEPT_SHARE to a row's squared norm, and then INTERCEPT_GAIN to a step's q phi'', which is
 * harmless below 1. At a kink, phi'' is taken to be KINK_CURVATURE. */
static const double INTERCEPT_SHARE = 0.05, INTERCEPT_GAIN = 0.6, KINK_CURVATURE = 12;
enum { BLOCK_ROWS = MAX_BLOCK / PANEL };

static const struct panel_kernels *const KERNELS[ISA_COUNT] = PER_ISA(panel_kernels);

bool panel_applies(const sumopt_options *o, const struct problem *p, int count,
                   const sumopt_penalty *penalties)
{
    for (int point = 0; point < count; point++)
        if (penalties[point].l1 > 0 || penalties[point].l2 == 0)
            return false;
    struct penalty penalty = p->penalty;
    penalty.l1 = 0;
    const bool is_free = !o->method && !o->mode && o->outer <= SUMOPT_OUTER_AUTO && !o->sampling &&
                         !o->warm_start && !o->max_epochs && !o->check_every && o->tol > 0;
    return is_free && !penalty_is_nonsmooth(&penalty) && !penalty.l2_factors &&
           !p->parameters.offsets.loss;
}

bool panel_open(struct panel *panel, struct workers *workers, const struct problem *p,
                uint64_t seed)
{
    const int64_t rows = p->rows->count;
    *panel = (struct panel){.workers = workers, .problem = *p, .random = seed};
    panel->weights = POOL_NEW(&panel->pool, float, PANEL * p->rows->columns);
    panel->tables = shared_zeros(panel->workers, &panel->pool, PANEL * rows);
    panel->is_positive = POOL_NEW(&panel->pool, uint16_t, rows);
    panel->order = POOL_NEW(&panel->pool, int32_t, p->n);
    panel->w = POOL_NEW(&panel->pool, double, p->width);
    panel->mean = POOL_NEW(&panel->pool, double, p->width);
    panel->table = POOL_NEW(&panel->pool, double, rows);
    if (panel->pool.failed)
        return false;
    /* Memory that is first touched by a read loses its huge pages. */
    memset(panel->weights, 0, (size_t)p->rows->columns * PANEL * sizeof *panel->weights);
    for (int64_t at = 0; at < p->n; at++)
        panel->order[at] = (int32_t)listed_row(p->active, at);
    problem_set_strengths(&panel->problem, (sumopt_penalty){0});
    panel->problem.statistics = &panel->statistics;
    statistics_init(panel->workers, &panel->problem);
    panel->statistics.smoothness = p->loss->smoothness;
    return true;
}

void panel_close(struct panel *panel)
{
    pool_clear(&panel->statistics.pool);
    pool_clear(&panel->pool);
}

void panel_add(struct panel *panel, int lane, const struct problem *p)
{
    for (int64_t row = 0; row < p->rows->count; row++)
        panel->is_positive[row] |= (uint16_t)((p->targets[row] > 0) << lane);
    if (p->has_intercept) {
        const double mean = mean_target(panel->workers, p);
        panel->intercepts[lane] = p->loss->best_constant ? p->loss->best_constant(mean) : mean;
    }
}

void panel_set_l2(struct panel *panel, double l2)
{
    struct problem *p = &panel->problem;
    const double factor = p->penalty.l2 / l2;
    for (int64_t at = 0; factor > 0 && at < PANEL * p->rows->columns; at++)
        panel->weights[at] *= (float)factor;
    const double old_step = panel->intercept_norm / dmax(TINY, p->penalty.l2);
    const double curvature = p->loss->smoothness > 0 ? p->loss->smoothness : KINK_CURVATURE;
    if (p->has_intercept)
        panel->intercept_norm = INTERCEPT_SHARE * panel->statistics.mean_norm +
                                INTERCEPT_GAIN * l2 * (double)p->n / curvature;
    p->penalty.l2 = l2;
    panel->epochs = 0;
    for (int lane = 0; lane < PANEL; lane++)
        panel->pulls[lane] *= old_step > 0 ? panel->intercept_norm / l2 / old_step : 0;
}

/* ---- An epoch ---- */

/* Some rows as each was found, lane by lane. */
struct visits {
    double z[MAX_BLOCK], g[MAX_BLOCK], targets[MAX_BLOCK], weights[BLOCK_ROWS];
};

static void prefetch_row(const struct panel *panel, int64_t i)
{
    const struct row row = rows_get(panel->problem.rows, i);
    __builtin_prefetch(panel->tables + PANEL * i);
    __builtin_prefetch(panel->tables + PANEL * i + PANEL / 2);
    for (int64_t at = 0; at < row.count * value_size(row.layout); at += CACHE_LINE)
        __builtin_prefetch((const char *)row.values + at);
    for (int64_t k = 0; row.indices && k < row.count; k += CACHE_LINE / 4)
        __builtin_prefetch(row.indices + k);
}

static void visit_row(struct panel *panel, int64_t i, unsigned moving, struct visits *v,
                      int64_t slot)
{
    const struct problem *p = &panel->problem;
    const struct row row = rows_get(p->rows, i);
    double *z = v->z + PANEL * slot, *old = v->g + PANEL * slot, *g = panel->tables + PANEL * i;
    double *targets = v->targets + PANEL * slot, changes[PANEL];
    const double step = (v->weights[slot] = problem_weight(p, i) / (double)p->n) / p->penalty.l2;
    const double intercept_norm = panel->intercept_norm;
    const double q = step * (p->matrix->norms[i] + intercept_norm);
    copy_doubles(z, panel->intercepts, PANEL);
    copy_doubles(old, g, PANEL);
    KERNELS[panel->workers->isa]->dot(row, panel->weights, z);
    bool has_changed = false;
    for (int lane = 0; lane < PANEL; lane++) {
        targets[lane] = 2 * (panel->is_positive[i] >> lane & 1) - 1;
        if (moving >> lane & 1)
            p->loss->dual_prox(&(struct term){&p->parameters, .target = targets[lane]}, z + lane, q,
                               old + lane, g + lane);
        changes[lane] = step * (old[lane] - g[lane]);
        has_changed |= changes[lane] != 0;
    }
    if (!has_changed)
        return;
    KERNELS[panel->workers->isa]->add(row, changes, panel->weights);
    for (int lane = 0; lane < PANEL; lane++) {
        panel->intercepts[lane] += intercept_norm * changes[lane];
        panel->pulls[lane] += intercept_norm * changes[lane];
    }
}

/* The penalty's part of the gap is 0, so the rows' is all of it: see certificate/gap.h. */
static void add_estimates(const struct problem *p, const struct visits *v, int rows, double *losses,
                          double *gaps)
{
    const struct terms terms = {&p->parameters, NULL, v->targets, PANEL * rows};
    double values[MAX_BLOCK], conjugates[MAX_BLOCK];
    p->loss->values(&terms, v->z, values);
    p->loss->conjugates(&terms, v->g, conjugates);
    for (int slot = 0; slot < rows; slot++)
        for (int lane = 0, at = PANEL * slot; lane < PANEL; lane++, at++) {
            losses[lane] += v->weights[slot] * values[at];
            gaps[lane] += v->weights[slot] * (values[at] + conjugates[at] - v->g[at] * v->z[at]);
        }
}

/* False if it was stopped. A row's gap is measured before its step, so the estimates are cautious.
 */
static bool run_epoch(struct panel *panel, unsigned moving)
{
    double objectives[PANEL] = {0}, gaps[PANEL] = {0}, squares[PANEL] = {0};
    const struct problem *p = &panel->problem;
    for (int lane = 0; lane < PANEL; lane++)
        panel->intercepts[lane] += moving >> lane & 1 ? panel->pulls[lane] : 0;
    shuffle(panel->order, p->n, &panel->random);
    for (int64_t first = 0; first < p->n; first += BLOCK_ROWS) {
        if (first % ((int64_t)MAX_BLOCK * BLOCK_ROWS) == 0 && workers_should_stop(panel->workers))
            return false;
        struct visits visits;
        const int rows = (int)min64(BLOCK_ROWS, p->n - first);
        for (int slot = 0; slot < rows; slot++) {
            prefetch_row(panel, panel->order[min64(p->n - 1, first + slot + MAX_LEAD)]);
            visit_row(panel, panel->order[first + slot], moving, &visits, slot);
        }
        add_estimates(p, &visits, rows, objectives, gaps);
    }
    for (int64_t column = 0; column < p->rows->columns; column++)
        for (int lane = 0; lane < PANEL; lane++)
            squares[lane] += square((double)panel->weights[PANEL * column + lane]);
    for (int lane = 0; lane < PANEL; lane++)
        panel->gaps[lane] =
            moving >> lane & 1 ? gaps[lane] / (objectives[lane] + p->penalty.l2 / 2 * squares[lane])
                               : panel->gaps[lane];
    panel->epochs++;
    return true;
}

unsigned panel_run(struct panel *panel, unsigned lanes, double tol)
{
    unsigned ready = 0;
    while (lanes && run_epoch(panel, lanes)) {
        const double allowed = pow(tol, (panel->epochs - HEAD_START) / MAX_EPOCHS);
        for (int lane = 0; lane < PANEL; lane++) {
            ready |= lanes & (unsigned)(panel->gaps[lane] <= tol) << lane;
            if (ready >> lane & 1 || (panel->epochs > HEAD_START && !(panel->gaps[lane] < allowed)))
                lanes &= ~(1U << lane);
        }
    }
    return ready;
}

/* ---- One lane ---- */

const double *panel_take(struct panel *panel, int lane)
{
    const struct problem *p = &panel->problem;
    for (int64_t column = 0; column < p->rows->columns; column++)
        panel->w[column] = (double)panel->weights[PANEL * column + lane];
    if (p->has_intercept)
        panel->w[p->width - 1] = panel->intercepts[lane];
    return panel->gaps[lane] < USEFUL_GAP ? panel->w : NULL;
}

struct proof panel_prove(struct panel *panel, int lane, const double *targets, double tol)
{
    struct problem *p = &panel->problem;
    panel_take(panel, lane);
    for (int64_t row = 0; row < p->rows->count; row++)
        panel->table[row] = panel->tables[PANEL * row + lane];
    p->targets = targets;
    const struct candidate c = {
        .w = panel->w, .table = panel->table, .mean = panel->mean, .enough = tol};
    return certify(panel->workers, p, &c);
}
