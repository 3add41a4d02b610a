/* The direction from the Hessian as a dense matrix. Where that costs many passes, it is summed on a
 * sample of the rows and serves for several steps, each of which corrects it. */
#include "base/random.h"
#include "kernels/dense.h"
#include "parallel/symmetric.h"
#include "problem/cost.h"
#include "problem/gram.h"
#include "problem/precision.h"
#include "solvers/newton/newton.h"

/* The envelope of a nonsmooth loss is flat but for about CURVED_PART of the rows. */
static const double CURVED_PART = 0.1;
/* A cluster does without a Hessian for EASY_EXCHANGES exchanges, which solve an easy problem. */
static const double EASY_EXCHANGES = 30;

/* A sample has ROWS_PER_WEIGHT rows for each weight. Each step then divides the error by about the
 * root of that, and a solve takes about twice SMOOTH_STEPS steps. Its rows are drawn by their
 * psi'', but FLAT_PART of them regardless, so that a rare feature whose rows are all fitted well is
 * still in it. */
static const double ROWS_PER_WEIGHT = 8, FLAT_PART = 0.2;
/* The solution on a sample with FIRST_VALUES in the mean column, and with at least one row in
 * FIRST_DIVISOR, leaves about FEW_HESSIANS to be summed. So do sampled Hessians. */
enum { FIRST_VALUES = 30, FIRST_DIVISOR = 16, FEW_HESSIANS = 4 };

/* A Hessian is kept while psi'' changes by less than DRIFT_PER_EPOCH for each epoch that it costs,
 * up to MAX_DRIFT, or by less than half of its sample's own error. */
static const double DRIFT_PER_EPOCH = 0.02, MAX_DRIFT = 0.1;
/* One that is off by MAX_MISMATCH, in the curvature along a step or in the fall of the promise, is
 * summed again: on MAX_MISMATCH times the rows, or else in double precision. */
static const double MAX_MISMATCH = 4;

/* Along a path a Hessian serves for more steps the closer the points are, up to PATH_STEPS. Each
 * reads it and its factor MATRIX_PASSES times. */
enum { PATH_STEPS = 20, MATRIX_PASSES = 4 };

struct hessian {
    const struct newton *newton;
    struct gram gram;
    struct quadratic quadratic;
    bool is_kept;
    double drift; /* roughly the relative change of psi'' since it was summed */
    double last_promise;
    double l2, damping; /* that the factor has; NaN if the matrix has changed */

    struct predictor *predictor; /* NULL but along a path */
    double rent;                 /* in epochs: see is_worth_keeping */

    /* A row's chance to be drawn is  leverage (per_curvature trace W + per_weight weight). */
    double *norms; /* see plan_sample */
    double per_curvature, per_weight;
};

/* ---- The price ---- */

/* A quadratic keeps its Hessian for good, and an envelope's changes with each step. */
static bool follows_path(const struct problem *p)
{
    return p->solves > 1 && has_smooth_loss(p) && !p->loss->is_quadratic;
}

/* In epochs, with the Hessian and its factor at hand. */
static double kept_step_cost(const struct problem *p, int workers)
{
    const double reads = MATRIX_PASSES * square((double)problem_size(p));
    return pass_cost(p) + workers * MATRIX_READ_CYCLES * reads / epoch_cycles(p);
}

struct hessian_form hessian_form(const struct problem *p, int workers)
{
    const double size = (double)problem_size(p), n = (double)p->n;
    const bool is_quadratic = p->loss->is_quadratic, is_smooth = has_smooth_loss(p);
    const double saved = gram_cost(p, n, false, 1) - gram_cost(p, n, true, 1);
    const bool is_single = is_smooth && fits_float32(p) &&
                           repays_single(p, saved * (follows_path(p) ? FEW_HESSIANS : 1));
    const double row = gram_cost(p, 1, is_single, workers) * (is_smooth ? 1 : CURVED_PART);
    /* Of a step but for the sum. Each worker also clears and adds up a Hessian. */
    const double rest = pass_cost(p) + factor_cost(p, size, workers) +
                        size * size * (workers - 1) / epoch_cycles(p);

    if (follows_path(p))
        return (struct hessian_form){
            HUGE_VAL, 0, is_single, SMOOTH_STEPS,
            kept_step_cost(p, workers) +
                (rest + n * row) /
                    dmin(PATH_STEPS, SMOOTH_STEPS + (double)p->solves / SMOOTH_STEPS)};

    const double density = (rows_mean_length(p->rows) + 1) / (double)(p->rows->columns + 1);
    const double first =
        dmax(dmax(MIN_MOMENT_ROWS / 2.0, FIRST_VALUES * size / density), n / FIRST_DIVISOR);
    const bool warms_up = is_smooth && !is_quadratic && first * (SMOOTH_STEPS - 1) <= n;
    const double steps = is_quadratic ? 1 : warms_up || p->solves > 1 ? FEW_HESSIANS : SMOOTH_STEPS;
    /* A quadratic's one step comes with the passes that refine and prove it. */
    const double refinement = is_quadratic ? pass_cost(p) + 2 : 0;
    const struct hessian_form exact = {HUGE_VAL, warms_up ? (int64_t)first : 0, is_single, steps,
                                       rest + refinement + n * row};

    /* A sample may take a part of a pass in any case. */
    const double rows = dmax(ROWS_PER_WEIGHT * size, pass_cost(p) / FEW_HESSIANS / row);
    const double sums = is_quadratic ? 1 : FEW_HESSIANS;
    const struct hessian_form sampled = {rows, 0, is_single, sums,
                                         2 * SMOOTH_STEPS / sums * rest + rows * row};
    return is_smooth && sums * sampled.price < steps * (exact.price - rest) ? sampled : exact;
}

static double price(const struct problem *p, struct processors on)
{
    const double size = (double)problem_size(p);
    if (size > (p->loss->is_quadratic && !on.ranks ? MAX_ORDER : MAX_QUICK_ORDER) || is_user_sum(p))
        return HUGE_VAL;
    if (on.ranks)
        return (EASY_EXCHANGES + size / 2) * size / (double)on.exchange;
    return size > affordable_order(p) ? HUGE_VAL : hessian_form(p, on.workers).price;
}

bool hessian_init(struct newton *n)
{
    if (n->hessian)
        return true;
    struct hessian *h = n->hessian = POOL_NEW(n->pool, struct hessian, 1);
    if (!h || !statistics_find_mean_squares(n->workers, &n->problem) ||
        !gram_init(&h->gram, n->workers, &n->problem, false, n->pool))
        return false;
    h->newton = n;
    h->predictor = follows_path(n->exact) ? predictor_create(n) : NULL;
    h->quadratic = (struct quadratic){.workers = n->workers,
                                      .problem = &n->problem,
                                      .matrix = h->gram.matrix,
                                      .stride = h->gram.stride};
    hessian_forget(h);
    return quadratic_init(&h->quadratic, n->pool);
}

void hessian_forget(struct hessian *h)
{
    if (!h)
        return;
    const struct newton *n = h->newton;
    const struct hessian_form form = n->workers->cluster
                                         ? (struct hessian_form){HUGE_VAL}
                                         : hessian_form(n->exact, n->workers->count);
    h->gram.rows = form.sample_size;
    h->gram.is_single = form.is_single && n->may_round;
    h->is_kept = false;
    if (h->predictor)
        predictor_forget(h->predictor);
}

/* ---- The sum ---- */

static bool is_sampled(const struct hessian *h)
{
    return h->gram.rows < (double)h->newton->problem.n;
}

static double trace_of(const struct newton *n, int64_t row)
{
    const struct row_weight w = row_weight_of(n->problem.outputs, n->curvatures, row);
    double trace = 0;
    for (int64_t k = 0; k < w.outputs; k++)
        trace += row_weight_at(w, k, k);
    return trace;
}

static void sum_leverages(const void *context, const struct pass_block *b)
{
    const struct hessian *h = context;
    EACH_ROW (b, i) {
        b->sums[0] += (1 + h->norms[b->rows[i]]) * problem_weight(b->problem, b->rows[i]);
        b->sums[1] += (1 + h->norms[b->rows[i]]) * trace_of(h->newton, b->rows[i]);
    }
}

/* A row's leverage is 1 plus its squared norm once all columns have the same mean square, so that
 * even a rare feature gets its share of the sample. */
static bool plan_sample(struct hessian *h)
{
    const struct newton *n = h->newton;
    const struct problem *p = &n->problem;
    if (!h->norms &&
        !(h->norms = scaled_norms(n->workers, p, p->statistics->mean_squares, n->pool)))
        return false;
    const struct totals totals =
        pass_run(n->workers, p, &(struct pass){.visit = sum_leverages, .context = h});
    h->per_weight = FLAT_PART * h->gram.rows / (totals.sum[0] + TINY);
    h->per_curvature = (1 - FLAT_PART) * h->gram.rows / (totals.sum[1] + TINY);
    return true;
}

/* 0, or 1 over the row's chance to be drawn. */
static double draw_row(const struct hessian *h, int64_t row)
{
    const double chance = h->per_curvature * trace_of(h->newton, row) +
                          h->per_weight * problem_weight(&h->newton->problem, row);
    return random_weight(&(uint64_t){(uint64_t)row}, 1, (1 + h->norms[row]) * chance);
}

static void list_curvatures(const void *context, const int32_t *rows, int count, double *curvatures,
                            int64_t stride)
{
    const struct hessian *h = context;
    const struct newton *n = h->newton;
    const bool draws = is_sampled(h);
    for (int i = 0; i < count; i++)
        row_weight_list(n->problem.outputs, n->curvatures, rows[i],
                        draws ? draw_row(h, rows[i]) : 1, curvatures + i, stride);
}

/* ---- Steps ---- */

/* Whether even the least damping outweighs the Hessian, which has then lost its small eigenvalues
 * to rounding. That of an envelope is singular by nature. */
static bool is_held_by_damping(const struct newton *n)
{
    const struct problem *p = &n->problem;
    double held = 0, promise = 0;
    EACH_COORDINATE (p, all_columns(p), j, column) {
        const double l2 = penalty_l2(&p->penalty, column), d = n->direction[j];
        held += (n->hessian->quadratic.ridge[column] - l2) * square(d);
        promise -= (n->gradient[j] + l2 * n->iterate->w[j]) * d;
    }
    return n->damping == MIN_RIDGE && has_smooth_loss(p) && !penalty_is_nonsmooth(&p->penalty) &&
           2 * held > promise;
}

static bool find(struct newton *n)
{
    if (!hessian_init(n))
        return false;
    struct hessian *h = n->hessian;
    for (;; h->gram.is_single = h->is_kept = false) {
        if (!h->is_kept && is_sampled(h) && !plan_sample(h))
            return false;
        if (!h->is_kept)
            gram_sum(&h->gram, list_curvatures, h);
        if (workers_should_stop(n->workers))
            return false;
        if (!h->is_kept || h->l2 != n->problem.penalty.l2 || h->damping != n->damping)
            newton_set_ridge(n, &h->quadratic);
        h->l2 = n->problem.penalty.l2;
        h->damping = n->damping;
        newton_minimize(n, &h->quadratic,
                        h->predictor ? predictor_gradient(h->predictor, n, &h->quadratic)
                                     : n->gradient);
        if (!h->gram.is_single || quadratic_bears_single(&h->quadratic))
            break;
    }
    n->is_solved = !is_held_by_damping(n);
    n->spent += n->is_solved ? 0 : price(n->exact, processors_of(n->workers));
    return true;
}

struct update {
    const struct gram *gram;
    const double *change, *expected;
    double found, modelled; /* their products with the step */
};

static void update_rows(const void *context, struct range rows, double *totals)
{
    const struct update *u = context;
    const struct gram *g = u->gram;
    for (int64_t j = rows.first; j < rows.end; j++) {
        double *row = g->matrix + j * g->stride;
        dense_axpy(&g->workers->kernels, u->change[j] / u->found, u->change, row, g->size);
        dense_axpy(&g->workers->kernels, -u->expected[j] / u->modelled, u->expected, row, g->size);
    }
}

/* BFGS:  H += y y' / y.s - (Hs)(Hs)' / s.Hs,  for the step s and the change y of the gradient.
 * False if H is too far off for that. */
static bool update(struct newton *n)
{
    const struct gram *g = &n->hessian->gram;
    double *step = n->last_w, *change = n->last_gradient;
    for (int64_t j = 0; j < g->size; j++) {
        step[j] = n->iterate->w[j] - step[j];
        change[j] = n->gradient[j] - change[j];
    }
    symmetric_times(n->workers, g->matrix, g->size, g->stride, step, n->direction);
    const double found = newton_dot(n, change, step), modelled = newton_dot(n, n->direction, step);
    if (!(found > modelled / MAX_MISMATCH && found < MAX_MISMATCH * modelled))
        return found == modelled;
    n->hessian->l2 = (double)NAN;
    parallel_for(n->workers, g->size, (double)g->size / 4, update_rows,
                 &(struct update){g, change, n->direction, found, modelled});
    return true;
}

/* Rent or buy. With a fresh Hessian the predictor mostly solves a point, so the later steps are the
 * rent of an old one. No update disturbs the factor. */
static bool is_worth_keeping(struct hessian *h)
{
    const struct newton *n = h->newton;
    const struct problem *p = &n->problem;
    const int workers = n->workers->count;
    h->rent = h->is_kept ? h->rent + (n->steps ? kept_step_cost(p, workers) : 0) : 0;
    return h->rent < gram_cost(p, (double)p->n, h->gram.is_single, workers) +
                         factor_cost(p, (double)problem_size(p), workers);
}

/* Decides whether the Hessian serves for another step, and else from how many rows to sum it. */
static bool learn(struct newton *n)
{
    const struct problem *p = &n->problem;
    struct hessian *h = n->hessian;
    const bool is_slow =
        2 * n->length <= 1 || (n->steps && MAX_MISMATCH * n->promise > h->last_promise);
    h->last_promise = n->promise;
    if (p->loss->is_quadratic && !is_sampled(h)) { /* only rounding can be at fault */
        h->is_kept = !(is_slow && h->gram.is_single);
        h->gram.is_single &= h->is_kept;
        return true;
    }
    if (h->predictor && (h->is_kept || !is_slow)) {
        h->is_kept = !is_slow && is_worth_keeping(h);
        return true;
    }

    /* A self-concordant loss's curvature changes by about the root of the Newton decrement. */
    h->drift = (h->is_kept ? h->drift : 0) +
               (p->loss->is_quadratic ? 0 : sqrt(n->promise / fabs(n->estimate.objective)));
    const double bearable =
        is_sampled(h)
            ? sqrt((double)problem_size(p) / h->gram.rows) / 2
            : dmin(MAX_DRIFT, DRIFT_PER_EPOCH * (price(p, processors_of(n->workers)) - 1));
    h->is_kept = has_smooth_loss(p) && h->drift < bearable;
    if (h->is_kept && (is_slow || !update(n))) {
        h->gram.is_single &= is_sampled(h);
        h->gram.rows *= MAX_MISMATCH;
        h->last_promise = HUGE_VAL;
        h->is_kept = false;
    }
    return true;
}

const struct direction direction_hessian = {.price = price, .find = find, .learn = learn};
