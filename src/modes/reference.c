/* What the other modes are tested against: each method's published rule in plain scalar C, on every
 * coordinate at every step. It shares the row order, the step size and the losses with the other
 * modes, and no kernel.
 */
#include "modes/round.h"

struct reference_step {
    const struct inner_problem *inner;
    const struct problem *p;
    const struct configuration *configuration;
    const struct mode *mode;
    const struct example *example;
    struct term term;
    double *w, *mean, *aux, *aux2, *aux3;
    double *a;          /* the row, dense, with the intercept's 1 */
    double *curvatures; /* per column, for a prox */
    double *z, *g, *old;
    double rate;
    double time, tick; /* in epochs: since the inner loop began, and one step */
};

#define EACH_ENTRY(s)                                                                              \
    for (int64_t k = 0, j = 0; k < (s)->p->outputs; k++)                                           \
        for (int64_t c = 0; c < (s)->p->width; c++, j++)

static double step_of(const struct reference_step *s, int64_t column)
{
    return s->rate * s->inner->step / inner_scale(s->inner, column);
}

/* w = prox_{gamma h}(w) */
static void prox(const struct reference_step *s)
{
    const struct penalty *h = &s->p->penalty;
    EACH_ENTRY (s) {
        s->curvatures[c] = 1 / step_of(s, c) + inner_kappa(s->inner, c);
        s->w[j] /= step_of(s, c);
    }
    h->ops->minimize(h, s->curvatures, s->w, s->w, all_columns(s->p));
    penalty_finish_prox(h, step_of(s, 0) / (1 + step_of(s, 0) * inner_l2(s->inner, 0)), s->w);
}

static void scores(const struct reference_step *s, const double *x)
{
    zero_doubles(s->z, s->p->outputs);
    EACH_ENTRY (s)
        s->z[k] += s->a[c] * x[j];
}

static void gradient_at_scores(const struct reference_step *s)
{
    float *curvature = s->example->curvature;
    s->p->loss->gradient(&s->term, s->z, s->g);
    if (curvature)
        *curvature =
            (float)loss_search_curvature(s->p->loss, &s->term, s->z, s->g, (double)*curvature, 1);
}

static void gradient(const struct reference_step *s)
{
    scores(s, s->w);
    gradient_at_scores(s);
}

/* g' = phi'(z - q (g' - g_i)), for the weighted loss. */
static void dual_prox(const struct reference_step *s, double q)
{
    s->p->loss->dual_prox(&s->term, s->z, q * s->example->weight, s->old, s->g);
}

/* (g' - g_i) a_i, as an estimate for the whole sum. */
static double correction(const struct reference_step *s, int64_t k, int64_t column)
{
    return s->example->weight * s->example->importance * (s->g[k] - s->old[k]) * s->a[column];
}

/* What a running sum gets of a change of the row's gradient. */
static double increment(const struct reference_step *s, int64_t column, double change)
{
    return mode_sigma(s->mode, column) * s->example->weight * change * s->a[column] /
           (double)s->p->n;
}

static void update_table(const struct reference_step *s)
{
    EACH_ENTRY (s)
        s->mean[j] += increment(s, c, s->g[k] - s->old[k]);
    copy_doubles(s->example->table, s->g, s->p->outputs);
}

static void descend(const struct reference_step *s)
{
    EACH_ENTRY (s)
        s->w[j] -= step_of(s, c) * (correction(s, k, c) + s->mean[j]);
}

static void sag(const struct reference_step *s)
{
    gradient(s);
    update_table(s);
    EACH_ENTRY (s)
        s->w[j] -=
            step_of(s, c) * (s->mean[j] + s->configuration->correction_part * correction(s, k, c));
    prox(s);
}

static void sgd(const struct reference_step *s)
{
    gradient(s);
    descend(s);
    prox(s);
}

static void saga(const struct reference_step *s)
{
    sgd(s);
    update_table(s);
}

static void svrg(const struct reference_step *s)
{
    scores(s, s->aux);
    s->p->loss->gradient(&s->term, s->z, s->old);
    sgd(s);
}

/* Takes the scores at the w of the dual point whose mean is mean + shift aux, and returns q. */
static double dual_scores(const struct reference_step *s, double shift)
{
    double q = 0;
    for (int64_t c = 0; c < s->p->width; c++)
        q += square(s->a[c]) / (inner_l2(s->inner, c) * (double)s->p->n);
    EACH_ENTRY (s) {
        s->curvatures[c] = inner_kappa(s->inner, c);
        s->w[j] = -s->mean[j] - (shift != 0 ? shift * s->aux[j] : 0);
    }
    s->p->penalty.ops->minimize(&s->p->penalty, s->curvatures, s->w, s->w, all_columns(s->p));
    scores(s, s->w);
    return q * s->configuration->row_sigma;
}

static void sdca(const struct reference_step *s)
{
    dual_prox(s, dual_scores(s, 0));
    update_table(s);
}

static void miso(const struct reference_step *s)
{
    const double smoothness = s->p->loss->smoothness;
    if (smoothness == 0) {
        sdca(s);
        return;
    }
    const double delta = miso_delta(dual_scores(s, 0) * s->example->weight, smoothness);
    s->p->loss->gradient(&s->term, s->z, s->g);
    for (int64_t k = 0; k < s->p->outputs; k++)
        s->g[k] = s->old[k] + delta * (s->g[k] - s->old[k]);
    update_table(s);
}

/* The paper's efficient form:  y = v + rho u,  z = v - rho u.  The table is v + u. */
static void apcg(const struct reference_step *s)
{
    const struct momentum momentum = apcg_momentum(s->configuration);
    const double rho = exp(-momentum.exponent * (s->time + s->tick));
    const double theta = fmin(1, momentum.theta * s->example->importance);
    const double convexity = 1 / s->configuration->smoothness, weight = s->example->weight;
    const double q = dual_scores(s, rho - 1) * weight;
    double *table = s->example->table, *u = s->example->aux;
    for (int64_t k = 0; k < s->p->outputs; k++) {
        const double v = table[k] - u[k];
        s->old[k] = v - rho * u[k];
        s->z[k] -= convexity * (v + rho * u[k] - s->old[k]);
    }
    dual_prox(s, fmax(0, theta * (q + convexity) - convexity) / weight);
    for (int64_t k = 0, j = 0; k < s->p->outputs; k++) {
        const double h = s->g[k] - s->old[k];
        const double du = -(1 - theta) / (2 * rho) * h, dv = (1 + theta) / 2 * h;
        u[k] += du;
        table[k] += dv + du;
        for (int64_t c = 0; c < s->p->width; c++, j++) {
            s->aux[j] += increment(s, c, du);
            s->mean[j] += increment(s, c, dv + du);
        }
    }
}

static void rpdg(const struct reference_step *s)
{
    const double alpha = !s->configuration->has_light_damping /
                         (1 + s->inner->step * s->configuration->conditioning.convexity);
    const double tau =
        4 * s->configuration->planned_step * s->configuration->conditioning.row_smoothness;
    zero_doubles(s->z, s->p->outputs);
    EACH_ENTRY (s)
        s->z[k] += s->a[c] * (s->w[j] + alpha * (s->w[j] - s->aux[j]));
    for (int64_t k = 0; k < s->p->outputs; k++)
        s->z[k] = s->example->aux[k] = (s->z[k] + tau * s->example->aux[k]) / (1 + tau);
    gradient_at_scores(s);
    if (alpha > 0)
        copy_doubles(s->aux, s->w, problem_size(s->p));
    descend(s);
    prox(s);
    update_table(s);
}

/* SVRG's step on z, with the scores of x in s->z. */
static void step_from_snapshot(const struct reference_step *s)
{
    struct reference_step on_z = *s;
    on_z.w = s->aux;
    gradient_at_scores(s);
    scores(s, s->w);
    s->p->loss->gradient(&s->term, s->z, s->old);
    descend(&on_z);
    prox(&on_z);
}

/* Adds a multiple of x to aux2, in proportion to the weight of the inner loop's steps so far. */
static void add_to_mean(const struct reference_step *s, double sign, const double *x)
{
    const double growth = coupled_momentum(s->configuration).exponent;
    const double passed =
        expm1(growth * s->time) / expm1(growth * s->configuration->conditioning.loop_epochs);
    EACH_ENTRY (s)
        s->aux2[j] += sign * passed * x[j];
}

static void mig(const struct reference_step *s)
{
    const double theta = coupled_momentum(s->configuration).theta;
    double *z = s->aux;
    zero_doubles(s->z, s->p->outputs);
    EACH_ENTRY (s)
        s->z[k] += s->a[c] * (theta * z[j] + (1 - theta) * s->w[j]);
    add_to_mean(s, 1, z);
    step_from_snapshot(s);
    add_to_mean(s, -1, z);
}

static void katyusha(const struct reference_step *s)
{
    const double theta = coupled_momentum(s->configuration).theta;
    double *z = s->aux, *y = s->aux3;
    if (s->configuration->has_light_damping)
        EACH_ENTRY (s)
            y[j] = (theta * z[j] + s->w[j] / 2) / (theta + 0.5);
    const double pull = s->configuration->has_light_damping ? theta / (theta + 0.5) : theta;
    add_to_mean(s, 1, y);
    EACH_ENTRY (s)
        y[j] = theta * z[j] + s->w[j] / 2 + (0.5 - theta) * y[j];
    scores(s, y);
    EACH_ENTRY (s)
        y[j] -= pull * z[j];
    step_from_snapshot(s);
    EACH_ENTRY (s)
        y[j] += pull * z[j];
    add_to_mean(s, -1, y);
}

static void kaczmarz(const struct reference_step *s)
{
    double norm = 0;
    scores(s, s->w);
    EACH_ENTRY (s)
        norm += square(s->a[c]) / inner_scale(s->inner, c);
    EACH_ENTRY (s)
        s->w[j] -= norm > 0 ? step_of(s, c) * (*s->z - s->term.target) * s->a[c] / norm : 0;
}

static void point_saga(const struct reference_step *s)
{
    double q = 0;
    zero_doubles(s->z, s->p->outputs);
    EACH_ENTRY (s) {
        const double gamma = step_of(s, c), r = 1 / (1 + gamma * inner_l2(s->inner, c));
        s->z[k] += r * s->a[c] * (s->w[j] - gamma * s->mean[j]);
        q += k ? 0 : gamma * r * square(s->a[c]);
    }
    dual_prox(s, q * s->example->importance);
    descend(s);
    prox(s);
    update_table(s);
}

static void prox2_saga(const struct reference_step *s)
{
    double q = 0, *y = s->aux;
    zero_doubles(s->z, s->p->outputs);
    EACH_ENTRY (s) {
        s->z[k] += s->a[c] * (2 * s->w[j] - y[j] - step_of(s, c) * s->mean[j]);
        q += k ? 0 : step_of(s, c) * square(s->a[c]);
    }
    dual_prox(s, q * s->example->importance);
    descend(s);
    copy_doubles(y, s->w, problem_size(s->p));
    prox(s);
    update_table(s);
}

static reference_rule *const rules[] = {
    [SUMOPT_METHOD_SAG] = sag,
    [SUMOPT_METHOD_SAGA] = saga,
    [SUMOPT_METHOD_SVRG] = svrg,
    [SUMOPT_METHOD_SDCA] = sdca,
    [SUMOPT_METHOD_POINT_SAGA] = point_saga,
    [SUMOPT_METHOD_PROX2_SAGA] = prox2_saga,
    [SUMOPT_METHOD_SGD] = sgd,
    [SUMOPT_METHOD_MISO] = miso,
    [SUMOPT_METHOD_KATYUSHA] = katyusha,
    [SUMOPT_METHOD_MIG] = mig,
    [SUMOPT_METHOD_APCG] = apcg,
    [SUMOPT_METHOD_RPDG] = rpdg,
    [SUMOPT_METHOD_KACZMARZ] = kaczmarz,
};

reference_rule *reference_find(sumopt_method method)
{
    return (unsigned)method < COUNT_OF(rules) ? rules[method] : NULL;
}

static void load_example(struct reference_step *s, const struct example *example)
{
    s->example = example;
    s->term.target = example->target;
    zero_doubles(s->a, s->p->width);
    for (int64_t k = 0; k < example->row.count; k++)
        s->a[row_column(example->row, k)] = row_value(example->row, k);
    if (s->p->has_intercept)
        s->a[s->p->width - 1] = 1;
    for (int64_t k = 0; k < s->p->outputs; k++)
        s->old[k] = example->table ? example->table[k] : 0;
}

void reference_round(const struct mode *m, int worker, struct range visits,
                     double *const vectors[VECTORS])
{
    struct round r;
    if (!round_begin(&r, m, worker, visits))
        return;
    struct reference_step s = {
        .inner = &m->inner,
        .p = m->problem,
        .configuration = &m->configuration,
        .mode = m,
        .term = r.term,
        .w = vectors[VECTOR_W],
        .mean = vectors[VECTOR_MEAN],
        .aux = vectors[VECTOR_AUX],
        .aux2 = vectors[VECTOR_AUX2],
        .aux3 = vectors[VECTOR_AUX3],
        .a = WORKER_RESERVE(m->workers, worker, &r.replica->plain, double, 2 * m->problem->width),
        .z = r.state.z,
        .g = r.state.g,
        .old = r.state.change,
        .tick = r.state.tick,
    };
    if (!s.a)
        return;
    s.curvatures = s.a + m->problem->width;
    struct example chunk[CHUNK + LOOKAHEAD];
    for (int64_t first = visits.first; first < visits.end;) {
        const int count = round_look_up(&r, first, chunk);
        first += count;
        for (int i = 0; i < count; i++, r.state.clock++) {
            s.rate = schedule_rate(&r.state);
            s.time = loop_time(&r.state);
            load_example(&s, &chunk[i]);
            m->rule(&s);
        }
        if (workers_should_stop(m->workers))
            return;
    }
}

static void plain_scores(const struct row *rows, int count, struct shape shape,
                         enum entry_form form, const double *w, double *z)
{
    for (int r = 0; r < count; r++)
        for (int64_t k = 0; k < shape.outputs; k++, z++) {
            const double *x = w + k * shape.width;
            *z = shape.intercept < 0 ? 0 : x[shape.intercept];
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
            if (shape.intercept >= 0)
                x[shape.intercept] += *c;
            for (int64_t at = 0; at < rows[r].count; at++)
                x[row_column(rows[r], at)] += *c * in_form(form, row_value(rows[r], at));
        }
}

void reference_replace_kernels(struct kernels *kernels)
{
    kernels->scores = plain_scores;
    kernels->accumulate = plain_accumulate;
}
