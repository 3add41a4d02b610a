/* The yardstick: each method's published rule in plain scalar C, on every coordinate at every
 * step. It shares the row order, the step size and the losses with the other modes, and no kernel.
 */
#include "modes/shift.h"

struct step {
    const struct engine *e;
    const struct problem *p;
    const struct visit *visit;
    struct term term;
    double *w, *mean, *aux;
    double *a; /* the row, dense, with the intercept's 1 */
    double *z, *g, *old;
    double rate;
};

#define EACH_COORDINATE(s)                                                                         \
    for (int64_t k = 0, j = 0; k < (s)->p->outputs; k++)                                           \
        for (int64_t c = 0; c < (s)->p->width; c++, j++)

static double step_of(const struct step *s, int64_t column)
{
    return s->rate * s->e->tuning.step / engine_scale(s->e, column);
}

/* w = prox_{gamma h}(w) */
static void prox(const struct step *s)
{
    EACH_COORDINATE (s) {
        const double gamma = step_of(s, c);
        const double shrunk = soft_threshold(s->w[j], gamma * problem_l1(s->p, c));
        s->w[j] = fmax(problem_floor(s->p, c), shrunk / (1 + gamma * engine_convexity(s->e, c)));
    }
    if (has_own_penalty(s->p))
        s->p->sum->penalty_prox(s->p->sum->context,
                                step_of(s, 0) / (1 + step_of(s, 0) * engine_convexity(s->e, 0)),
                                s->w);
}

static void scores(const struct step *s, const double *x)
{
    zero_doubles(s->z, s->p->outputs);
    EACH_COORDINATE (s)
        s->z[k] += s->a[c] * x[j];
}

static void gradient(const struct step *s)
{
    float *curvature = s->visit->curvature;
    scores(s, s->w);
    s->p->loss->gradient(&s->term, s->z, s->g);
    if (curvature)
        *curvature = (float)loss_search_curvature(&s->term, s->z, s->g, (double)*curvature, 1);
}

/* g' = solve(z + q g_i, q), for the weighted loss. */
static void solve(const struct step *s, double q)
{
    s->p->loss->solve(&s->term, s->z, q * s->visit->weight, s->old, s->g);
}

/* (g' - g_i) a_i, as an estimate for the whole sum. */
static double correction(const struct step *s, int64_t k, int64_t column)
{
    return s->visit->weight * s->visit->boost * (s->g[k] - s->old[k]) * s->a[column];
}

static void update_table(const struct step *s)
{
    EACH_COORDINATE (s)
        s->mean[j] += s->visit->weight * (s->g[k] - s->old[k]) * s->a[c] / (double)s->p->n;
    copy_doubles(s->visit->table, s->g, s->p->outputs);
}

static void descend(const struct step *s)
{
    EACH_COORDINATE (s)
        s->w[j] -= step_of(s, c) * (correction(s, k, c) + s->mean[j]);
}

static void sag(const struct step *s)
{
    gradient(s);
    update_table(s);
    EACH_COORDINATE (s)
        s->w[j] -= step_of(s, c) * s->mean[j];
    prox(s);
}

static void sgd(const struct step *s)
{
    gradient(s);
    descend(s);
    prox(s);
}

static void saga(const struct step *s)
{
    sgd(s);
    update_table(s);
}

static void svrg(const struct step *s)
{
    scores(s, s->aux);
    s->p->loss->gradient(&s->term, s->z, s->old);
    sgd(s);
}

static void sdca(const struct step *s)
{
    double q = 0;
    for (int64_t c = 0; c < s->p->width; c++)
        q += square(s->a[c]) / (engine_convexity(s->e, c) * (double)s->p->n);
    EACH_COORDINATE (s)
        s->w[j] = problem_shrunk(s->p, c, -s->mean[j]) / engine_convexity(s->e, c);
    scores(s, s->w);
    solve(s, q);
    update_table(s);
}

static void point_saga(const struct step *s)
{
    double q = 0;
    zero_doubles(s->z, s->p->outputs);
    EACH_COORDINATE (s) {
        const double gamma = step_of(s, c), r = 1 / (1 + gamma * engine_convexity(s->e, c));
        s->z[k] += r * s->a[c] * (s->w[j] - gamma * s->mean[j]);
        q += k ? 0 : gamma * r * square(s->a[c]);
    }
    solve(s, q * s->visit->boost);
    descend(s);
    prox(s);
    update_table(s);
}

static void prox2_saga(const struct step *s)
{
    double q = 0, *y = s->aux;
    zero_doubles(s->z, s->p->outputs);
    EACH_COORDINATE (s) {
        s->z[k] += s->a[c] * (2 * s->w[j] - y[j] - step_of(s, c) * s->mean[j]);
        q += k ? 0 : step_of(s, c) * square(s->a[c]);
    }
    solve(s, q * s->visit->boost);
    descend(s);
    copy_doubles(y, s->w, problem_size(s->p));
    prox(s);
    update_table(s);
}

static void (*const rules[])(const struct step *) = {
    [SUMOPT_METHOD_SAG] = sag,
    [SUMOPT_METHOD_SAGA] = saga,
    [SUMOPT_METHOD_SVRG] = svrg,
    [SUMOPT_METHOD_SDCA] = sdca,
    [SUMOPT_METHOD_POINT_SAGA] = point_saga,
    [SUMOPT_METHOD_PROX2_SAGA] = prox2_saga,
    [SUMOPT_METHOD_SGD] = sgd,
};

bool reference_knows(sumopt_method method)
{
    return (int)method < COUNT_OF(rules) && rules[method];
}

static void take_step(struct step *s, const struct visit *visit)
{
    s->visit = visit;
    s->term.target = visit->target;
    zero_doubles(s->a, s->p->width);
    for (int64_t k = 0; k < visit->row.count; k++)
        s->a[row_column(visit->row, k)] = row_value(visit->row, k);
    if (s->p->intercept)
        s->a[s->p->width - 1] = 1;
    for (int64_t k = 0; k < s->p->outputs; k++)
        s->old[k] = visit->table ? visit->table[k] : 0;
    rules[s->e->number](s);
}

void reference_epoch(void *context, int worker)
{
    const struct engine *e = context;
    struct shift shift;
    if (!shift_begin(&shift, e, worker, round_visits(e, worker, 0, 1)))
        return;
    struct view *v = &shift.view;
    double *a = WORKER_RESERVE(e->crew, worker, &shift.window->plain, double, e->problem->width);
    struct step s = {e,
                     e->problem,
                     NULL,
                     shift.term,
                     e->state[FIELD_W],
                     e->state[FIELD_MEAN],
                     e->state[FIELD_AUX],
                     a,
                     v->z,
                     v->g,
                     v->change,
                     1};
    struct visit chunk[CHUNK + LOOKAHEAD];
    for (int64_t first = 0; a && first < shift.visits.end; first += CHUNK) {
        const int count = shift_look_up(&shift, first, chunk);
        for (int i = 0; i < count; i++) {
            s.rate = view_rate(v);
            take_step(&s, &chunk[i]);
            v->clock++;
        }
        if (crew_should_halt(e->crew, worker))
            return;
    }
}

static void plain_scores(const struct row *rows, int count, struct shape shape,
                         enum entry_form form, const double *w, double *z)
{
    for (int r = 0; r < count; r++)
        for (int64_t k = 0; k < shape.outputs; k++, z++) {
            const double *x = w + k * shape.width;
            *z = shape.bias < 0 ? 0 : x[shape.bias];
            for (int64_t at = 0; at < rows[r].count; at++)
                *z += in_form(form, row_value(rows[r], at)) * x[row_column(rows[r], at)];
        }
}

static void plain_accumulate(const struct row *rows, int count, struct shape shape,
                             enum entry_form form, const double *c, double *sum)
{
    for (int r = 0; r < count; r++)
        for (int64_t k = 0; k < shape.outputs; k++, c++) {
            double *x = sum + k * shape.width;
            if (shape.bias >= 0)
                x[shape.bias] += *c;
            for (int64_t at = 0; at < rows[r].count; at++)
                x[row_column(rows[r], at)] += *c * in_form(form, row_value(rows[r], at));
        }
}

void reference_replace_kernels(struct kernels *kernels)
{
    kernels->scores = plain_scores;
    kernels->accumulate = plain_accumulate;
}
