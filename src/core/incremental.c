/* Between the solver and the engine: builds the state, runs epochs, and reads the state back. */
#include "core/solver.h"

static bool build_engine(struct solver *s)
{
    const sumopt_options *options = s->options;
    const struct problem *p = s->problem;
    struct engine *e = &s->engine;
    if (!e->problem) {
        e->problem = e->deal.problem = p;
        e->crew = e->deal.crew = s->crew;
        e->deal.seed = options->seed;
        e->mode = resolved_mode(options, s->crew->size);
        e->is_textbook = !options->local_steps;
        e->state[FIELD_W] = s->w;
        e->state[FIELD_MEAN] = crew_zeros(s->crew, &s->pool, problem_size(p));
        if (!deal_init(&e->deal, &s->pool))
            return false;
    }
    if (e->method && e->method != s->method) { /* as along a path on which l2 becomes 0 */
        solver_warm(s);
        e->deal.pace = NULL;
    }
    if (s->method->reads & USES_AUX && !e->state[FIELD_AUX])
        e->state[FIELD_AUX] = crew_doubles(s->crew, &s->pool, problem_size(p));
    e->method = s->method;
    e->number = s->number;
    const struct rows *rows = solver_quick_rows(s, false);
    if (e->rows && e->rows != rows) /* the mean must not keep the rounding of the others */
        solver_warm(s);
    e->rows = rows;
    if (!e->rows || s->pool.failed)
        return false;

    e->window_rows = engine_natural_window(e);
    if (options->flush_every)
        e->window_rows = (double)options->flush_every;
    if (options->batch)
        e->window_rows = (double)options->batch / (e->is_textbook ? 1 : s->crew->size);
    e->window_rows = lesser(e->window_rows, (double)p->n / (e->is_textbook ? 1 : s->crew->size));

    e->deal.table = s->method->has_table ? s->table : NULL;
    e->deal.is_cyclic = options->sampling == SUMOPT_SAMPLING_CYCLIC;
    e->deal.with_replacement = options->sampling == SUMOPT_SAMPLING_UNIFORM ||
                               (s->method->needs_replacement &&
                                options->sampling != SUMOPT_SAMPLING_SHUFFLE && !e->deal.is_cyclic);

    const bool searches = options->sampling == SUMOPT_SAMPLING_ADAPTIVE ||
                          (s->method->searches_step && options->step == 0);
    if (searches && !e->curvatures && (e->curvatures = POOL_NEW(&s->pool, float, p->rows->count)))
        for (int64_t row = 0; row < p->rows->count; row++)
            e->curvatures[row] = (float)s->smoothness;

    const bool averages = s->method->decays
                              ? options->average
                              : !s->method->is_dual && p->loss->smoothness == 0 && !p->sum;
    if (averages && !s->average)
        s->average = crew_doubles(s->crew, &s->pool, problem_size(p));
    return !s->pool.failed;
}

static void take_snapshot(struct solver *s)
{
    const int64_t size = problem_size(s->problem);
    crew_copy(s->crew, s->engine.state[FIELD_AUX], s->w, size);
    crew_copy(s->crew, s->engine.state[FIELD_MEAN], s->mean, size);
}

/* Makes the table and its mean fit s->w. */
static void fill_state(struct solver *s)
{
    struct engine *e = &s->engine;
    const int64_t size = problem_size(s->problem);
    if (s->table_is_current) {
        outer_detach(&s->outer);
    } else if (s->method->takes_snapshots) {
        full_gradient(&s->geometry, s->w, s->mean, NULL);
        take_snapshot(s);
    } else if (!s->is_cold && s->method->has_table) {
        full_gradient(&s->geometry, s->w, e->state[FIELD_MEAN], s->table);
    } else if (!s->is_cold) {
        crew_copy(s->crew, e->state[FIELD_MEAN], NULL, size);
    }
    if (s->method->writes & USES_AUX)
        crew_copy(s->crew, e->state[FIELD_AUX], s->w, size);
    s->table_is_current = s->method->has_table;
}

bool incremental_start(struct solver *s)
{
    if (!build_engine(s))
        return false;
    fill_state(s);
    return tuning_start(s);
}

void incremental_advance(struct solver *s)
{
    struct engine *e = &s->engine;
    double length = lesser(1, solver_epochs_allowed(s));
    if (s->method->takes_snapshots) {
        s->ledger->epochs += solver_epochs_allowed(s) > 1;
        length = lesser(tuning_inner_length(s), solver_epochs_allowed(s));
    }
    for (; length > 1e-12 && !crew_should_halt(s->crew, 0); length -= 1) {
        engine_epoch(e, lesser(1, length));
        const double paced = (double)(e->visits + 1) / (double)(s->problem->n + 1);
        s->ledger->epochs += lesser(e->deal.pace ? paced : 1, length);
    }
}

static void read_state(const void *context, struct range columns, double *totals)
{
    const struct solver *s = context;
    const struct engine *e = &s->engine;
    const struct problem *p = s->problem;
    const double *mean = e->state[FIELD_MEAN], *centre = s->outer.centre;
    for (int64_t start = 0; start < problem_size(p); start += p->width) {
        int64_t column = columns.first;
        if (!e->constants) {
            const double shrink = e->view.common_shrink, kappa = e->tuning.kappa;
            for (; column < min64(columns.end, p->width - p->intercept); column++) {
                s->mean[start + column] =
                    mean[start + column] +
                    (centre && kappa > 0 ? kappa * centre[start + column] : 0);
                s->w[start + column] = -shrink * mean[start + column];
            }
        }
        for (; column < columns.end; column++) {
            const int64_t j = start + column;
            s->mean[j] = mean[j] + (centre ? engine_kappa(e, column) * centre[j] : 0);
            if (s->method->is_dual)
                s->w[j] = problem_shrunk(p, column, -mean[j]) / engine_convexity(e, column);
        }
    }
}

/* Merged views only approach a kink of the penalty. Where a proximal step would land on it, go. */
static void snap_to_kinks(const void *context, struct range columns, double *totals)
{
    const struct solver *s = context;
    const struct problem *p = s->problem;
    for (int64_t start = 0; start < problem_size(p); start += p->width)
        for (int64_t column = columns.first; column < columns.end; column++) {
            double *w = &s->w[start + column];
            const double pull = *w / s->engine.constants[column].spread -
                                s->engine.state[FIELD_MEAN][start + column];
            if (*w < problem_floor(p, column) || problem_shrunk(p, column, pull) == 0)
                *w = 0;
        }
}

/* Later epochs weigh more, so the average forgets the poor start. */
static void add_to_average(const void *context, struct range range, double *totals)
{
    const struct solver *s = context;
    const double weight = 3 / (s->averaged + 2);
    for (int64_t j = range.first; j < range.end; j++)
        s->average[j] = weight * s->w[j] + (s->averaged > 1 ? (1 - weight) * s->average[j] : 0);
}

struct row_terms incremental_observe(struct solver *s)
{
    const struct problem *p = s->problem;
    if (has_own_penalty(p))
        p->sum->penalty_prox(p->sum->context, NEGLIGIBLE_STEP, s->w);
    else if (has_kinks(p) && !s->method->is_dual && s->crew->size > 1 && !s->engine.is_textbook)
        crew_for_heavy(s->crew, p->width, (double)p->outputs, snap_to_kinks, s);
    if (s->average) {
        s->averaged++;
        crew_for(s->crew, problem_size(p), add_to_average, s);
    }
    if (s->method->has_table && p->loss->conjugates) {
        crew_for_heavy(s->crew, p->width, (double)p->outputs, read_state, s);
        return sample_rows(&s->geometry, s->w, s->table);
    }
    const double loss = full_gradient(&s->geometry, s->w, s->mean, NULL);
    if (s->method->takes_snapshots) {
        take_snapshot(s);
        outer_pull(&s->outer, -1);
    }
    return (struct row_terms){.loss = loss};
}
