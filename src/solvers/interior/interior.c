/* A primal-dual interior-point method, with Mehrotra's predictor and corrector (1992). Its steps
 * number a few dozen, whatever the conditioning.
 *
 * Kinks of the loss, the L1 term and bounds are functions of affine pieces: see pieces.h. Any other
 * loss enters by its gradient and Hessian, so that without kinks this is Newton's method. */
#include "problem/cost.h"
#include "solvers/interior/state.h"

/* Typical steps with pieces, and on a smooth problem. Those of the latter cost more than Newton's.
 */
static const double BARRIER_STEPS = 14, SMOOTH_STEPS = 12;
/* A pass also takes the step of each piece. */
static const double STEP_PASSES = 6;
/* Its state is twice that of other solvers, and W has a number for each pair of outputs. */
enum { MAX_AUTOMATIC_OUTPUTS = 256 };

/* The predictor only sets the corrector's target, and so is solved more roughly. */
static const double PREDICTOR_REDUCTION = 1e-2, CORRECTOR_REDUCTION = 1e-4;

/* A step is idle if it is shorter than this, or the gap is below this part of the objective. */
static const double IDLE_LENGTH = 1e-3, IDLE_GAP = 1e-15;
enum { MAX_IDLE_STEPS = 6 };

static struct traits traits(sumopt_method method)
{
    return (struct traits){.has_table = true,
                           .has_costly_steps = true,
                           .can_retry = true,
                           .takes_nonsmooth = true,
                           .takes_nonsmooth_multiclass = true,
                           .takes_bounds = true};
}

static double cost(const struct problem *p, int workers)
{
    if (is_user_sum(p) || p->penalty.groups || p->outputs > MAX_AUTOMATIC_OUTPUTS ||
        p->matrix->budget.state > matrix_room(p->matrix))
        return HUGE_VAL;
    const bool has_barrier = p->loss->pieces || penalty_is_nonsmooth(&p->penalty);
    return (has_barrier ? BARRIER_STEPS : SMOOTH_STEPS) *
           (STEP_PASSES + normal_cost(p, workers, 1 + has_barrier));
}

static void *create(const struct context *context, const struct problem *p, struct iterate *iterate,
                    struct pool *pool)
{
    struct workers *workers = context->workers;
    const int64_t size = problem_size(p), scores = p->rows->count * p->outputs;
    const int64_t pieces = !p->loss->pieces ? 0
                           : p->outputs > 1 ? p->outputs
                                            : p->loss->piece_count;
    struct state *s = POOL_NEW(pool, struct state, 1);
    if (!s || !statistics_find_mean_squares(workers, p))
        return NULL;
    *s = (struct state){.context = context,
                        .problem = p,
                        .iterate = iterate,
                        .x = shared_doubles(workers, pool, size),
                        .change = shared_doubles(workers, pool, size),
                        .rhs = shared_doubles(workers, pool, size),
                        .scores = shared_doubles(workers, pool, scores),
                        .score_changes = shared_doubles(workers, pool, scores),
                        .pieces_per_row = pieces,
                        .row_pairs = POOL_NEW(pool, struct pair, pieces * p->rows->count)};
    return !pool->failed && normal_init(&s->normal, workers, p, pool) ? s : NULL;
}

/* ---- The direction ---- */

static void aim_rows(const void *context, const struct pass_block *b)
{
    const struct state *s = context;
    const int64_t outputs = b->problem->outputs;
    block_read_table(b, s->iterate->table);
    for (int64_t i = 0; s->pieces_per_row && i < b->terms.count; i++) {
        const struct pieces f = row_pieces(s, b->rows[i]);
        pieces_aim(f, s->scores + b->rows[i] * outputs, s->product, s->is_corrector);
        pieces_gradient(f, 1, (int64_t)b->targets[i], b->g + i * outputs);
    }
    block_weigh(b, b->g);
}

static void aim_columns(const void *context, struct range columns, double *totals)
{
    const struct state *s = context;
    const struct penalty *h = &s->problem->penalty;
    EACH_COORDINATE (s->problem, columns, j, column) {
        s->rhs[j] = -(s->rhs[j] + penalty_l2(h, column) * s->x[j] + linear_l1(h, column));
        EACH_WEIGHT_PART (s, j, column, f) {
            double slope;
            pieces_aim(f, s->x + j, s->product, s->is_corrector);
            pieces_gradient(f, 1, 0, &slope);
            s->rhs[j] -= s->coordinate_weight * slope;
        }
    }
}

enum { SLOPE = PIECE_SUMS, BEND, DISTANCE };

static void follow_rows(const void *context, const struct pass_block *b)
{
    const struct state *s = context;
    const struct problem *p = b->problem;
    block_write_scores(b, s->score_changes);
    EACH_ROW (b, i) {
        const struct term term = block_term(b, i);
        const struct pieces f = row_pieces(s, b->rows[i]);
        const double *change = b->z + i * p->outputs;
        const double *g = s->iterate->table + b->rows[i] * p->outputs;
        if (f.count) {
            pieces_follow(f, change);
            pieces_add_sums(f, b->weights[i], b->sums);
            continue;
        }
        p->loss->hessian(&term, g, change, b->g);
        for (int64_t k = 0; k < p->outputs; k++) {
            b->sums[SLOPE] += b->weights[i] * g[k] * change[k];
            b->sums[BEND] += b->weights[i] * b->g[k] * change[k];
            b->sums[DISTANCE] += b->weights[i] * square(change[k]);
        }
    }
}

static void follow_columns(const void *context, struct range columns, double *totals)
{
    const struct state *s = context;
    EACH_COORDINATE (s->problem, columns, j, column) {
        EACH_WEIGHT_PART (s, j, column, f) {
            pieces_follow(f, s->change + j);
            pieces_add_sums(f, s->coordinate_weight, totals);
        }
        totals[BEND] += penalty_l2(&s->problem->penalty, column) * square(s->change[j]);
    }
}

static struct direction find_direction(struct state *s, double reduction, double residual)
{
    const double passes_left = epochs_left(s->context, s->problem) - s->normal.passes;
    run(s, (struct pass){.sum = s->rhs, .visit = aim_rows});
    each_column(s, aim_columns);
    normal_solve(
        &s->normal, s->rhs, s->change,
        (struct accuracy){s->noise, clamp(passes_left, 1, MAX_STEP_PASSES), reduction, residual});
    const struct totals rows = run(s, (struct pass){.w = s->change, .visit = follow_rows});
    const struct totals columns = each_column(s, follow_columns);
    struct direction d = {.longest =
                              1 / dmax(TINY, dmax(rows.max[SHORTFALL], columns.max[SHORTFALL])),
                          .slope = rows.sum[SLOPE],
                          .bend = rows.sum[BEND],
                          .distance = rows.sum[DISTANCE],
                          .decrement = rows.sum[BEND] + columns.sum[BEND]};
    for (int i = 0; i < SHORTFALL; i++)
        d.products[i] = rows.sum[i] + columns.sum[i];
    return d;
}

/* The mean product for the corrector: the lower, the more an uncentred step would gain. */
static double predict(struct state *s)
{
    const struct direction d = find_direction(s, PREDICTOR_REDUCTION, HUGE_VAL);
    const double t = length_allowed(s, &d);
    const double after = t == 1 ? d.products[MAGNITUDES]
                                : d.products[PRODUCTS] +
                                      t * (d.products[FIRST_ORDER] + t * d.products[SECOND_ORDER]);
    return pow(clamp(after / d.products[PRODUCTS], 0, 1), 3) * d.products[PRODUCTS] /
           s->total_weight;
}

/* ---- The step ---- */

static double objective_of(const struct state *s)
{
    return s->loss + problem_penalty(s->context->workers, s->problem, s->iterate->w);
}

static bool start(void *self, const struct attempt *attempt)
{
    struct state *s = self;
    s->tol = attempt->tol;
    length_start(s, attempt->is_retry);
    if (attempt->is_retry)
        normal_ask_for_accuracy(&s->normal, 2 * MAX_STEP_PASSES);
    return point_start(s);
}

/* Smaller products would then only keep the pairs blocking, so a step just centres them. */
static bool has_only_residuals(const struct state *s)
{
    return length_was_blocked(s) && s->gap < s->tol * objective_of(s);
}

static bool take_step(struct state *s)
{
    const struct problem *p = s->problem;
    if (normal_is_spoilt(&s->normal))
        normal_ask_for_accuracy(&s->normal, s->normal.cg_passes);
    if (!normal_factor(&s->normal))
        return false;
    s->product = 0;
    s->is_corrector = false;
    if (s->total_weight > 0 && has_only_residuals(s)) {
        s->product = s->gap / s->total_weight;
    } else if (s->total_weight > 0) {
        s->product = predict(s);
        s->is_corrector = true;
    }
    const struct direction d =
        find_direction(s, CORRECTOR_REDUCTION, s->gap > 0 ? RESIDUAL_FRACTION * s->gap : HUGE_VAL);
    if (workers_should_stop(s->context->workers, 0) ||
        !isfinite(d.decrement + d.products[FIRST_ORDER] + d.products[SECOND_ORDER]))
        return false;
    length_choose(s, &d);
    point_move(s);
    point_publish(s);
    length_note_progress(s);

    /* What the step left of its own promise. A full one of Newton's squares the error. */
    const double bent = p->loss->is_quadratic ? 0 : dmin(1, d.decrement / (s->loss + TINY));
    s->gap += dmax(square(1 - s->length), bent) * d.decrement / 2;
    s->idle_steps += s->length < IDLE_LENGTH || s->gap + d.decrement <= IDLE_GAP * s->loss;
    return s->idle_steps < MAX_IDLE_STEPS;
}

static bool step(void *self)
{
    struct state *s = self;
    const bool moves = take_step(s);
    normal_release(&s->normal);
    charge_epochs(s->context, dmin(s->normal.passes, epochs_left(s->context, s->problem)));
    s->normal.passes = 0;
    return moves;
}

static struct estimate estimate(void *self)
{
    const struct state *s = self;
    return (struct estimate){.objective = objective_of(s), .gap = s->gap};
}

const struct solver solver_interior = {
    .traits = traits,
    .cost = cost,
    .create = create,
    .start = start,
    .step = step,
    .estimate = estimate,
};
