/* A primal-dual interior-point method, with Mehrotra's predictor and corrector (1992). Its steps
 * number a few dozen, whatever the conditioning.
 *
 * Kinks of the loss, the L1 term and bounds are functions of affine pieces: see pieces.h. Groups
 * are cones: see cones.c. Any other loss enters by its gradient and Hessian, and a problem without
 * any kink goes to Newton's method.
 */
#include "problem/cost.h"
#include "solvers/interior/state.h"

/* Typical steps, and the passes of each beside the normal equations. */
static const double STEPS = 14, STEP_PASSES = 6;
/* Its state is twice that of other solvers, and W has a number for each pair of outputs. */
enum { MAX_AUTOMATIC_OUTPUTS = 256 };

/* Of r' (H + D)^-1 r in the normal equations. The predictor only sets the corrector's target, and
 * takes the root. Cones take the square, since the residual's test does not see their downdates. */
static const double REDUCTION = 1e-4;
/* An inexact direction may leave RESIDUAL_FRACTION of the gap. */
static const double RESIDUAL_FRACTION = 0.1;

/* Among many rows, a few pairs always block the way. So a step is taken in full, and those pairs
 * stop short, which halves the steps; the residuals that this leaves go with the next. They keep
 * up to KEPT of their values, less as the boundary gets farther. No theory covers that, so on a
 * retry the whole step stops at BOUNDARY_FRACTION of the way, as in the textbooks. */
static const double KEPT = 0.5, BOUNDARY_FRACTION = 0.99;
/* A step past the boundary shrinks while it would raise the loss by over MAX_RISE times the
 * products. */
static const double MAX_RISE = 10, SHRINKAGE = 0.7;
/* A step is halved while the loss rises above its tangent by more than MAX_BEND z' phi'' z. Below
 * 1, a Newton step then descends. */
static const double MAX_BEND = 0.9;

struct direction {
    double products[SHORTFALL], longest, longest_in_cones;
    double slope, bend; /* of a loss without pieces */
    double decrement;   /* the bend with that of l2 */
};

static struct traits traits(sumopt_method method)
{
    return (struct traits){.has_table = true,
                           .has_costly_steps = true,
                           .can_retry = true,
                           .takes_nonsmooth = true,
                           .takes_bounds = true,
                           .takes_groups = true};
}

static double cost(const struct problem *p, int workers)
{
    if (!needs_barrier(p) || is_user_sum(p) || p->outputs > MAX_AUTOMATIC_OUTPUTS ||
        p->matrix->budget.state > matrix_room(p->matrix))
        return HUGE_VAL;
    return STEPS * (STEP_PASSES + normal_cost(p, workers, 2));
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

enum { SLOPE = PIECE_SUMS, BEND };

static void follow_rows(const void *context, const struct pass_block *b)
{
    const struct state *s = context;
    const struct problem *p = b->problem;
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
    each_cone(s, cones_aim);
    normal_solve(
        &s->normal, s->rhs, s->change,
        (struct accuracy){s->noise, clamp(passes_left, 1, MAX_STEP_PASSES), reduction, residual});
    const struct totals rows =
        run(s, (struct pass){.w = s->change, .new_scores = s->score_changes, .visit = follow_rows});
    const struct totals columns = each_column(s, follow_columns);
    const struct totals cones = each_cone(s, cones_follow);
    const double shortfall = dmax(TINY, dmax(rows.max[SHORTFALL], columns.max[SHORTFALL]));
    struct direction d = {.longest = 1 / dmax(shortfall, cones.max[SHORTFALL]),
                          .longest_in_cones = 1 / dmax(TINY, cones.max[SHORTFALL]),
                          .slope = rows.sum[SLOPE],
                          .bend = rows.sum[BEND],
                          .decrement = rows.sum[BEND] + columns.sum[BEND]};
    for (int i = 0; i < SHORTFALL; i++)
        d.products[i] = rows.sum[i] + columns.sum[i] + s->coordinate_weight * cones.sum[i];
    return d;
}

/* A cone that stops far short ends up off the central path, since its boundary is curved. */
static double length_allowed(const struct state *s, const struct direction *d)
{
    return s->stays_inside ? dmin(1, BOUNDARY_FRACTION * d->longest)
                           : dmin(1, d->longest_in_cones / KEPT);
}

/* The mean product for the corrector: the lower, the more an uncentred step would gain. */
static double predict(struct state *s)
{
    const struct direction d = find_direction(s, sqrt(REDUCTION), HUGE_VAL);
    const double t = length_allowed(s, &d);
    const double after = t == 1 ? d.products[MAGNITUDES]
                                : d.products[PRODUCTS] +
                                      t * (d.products[FIRST_ORDER] + t * d.products[SECOND_ORDER]);
    /* Near its boundary a cone can hardly turn, so the products must not outrun a smooth loss. */
    const double least =
        s->cone_count ? dmin(RESIDUAL_FRACTION * d.decrement, d.products[PRODUCTS]) : 0;
    return dmax(least, pow(clamp(after / d.products[PRODUCTS], 0, 1), 3) * d.products[PRODUCTS]) /
           s->total_weight;
}

/* ---- The step ---- */

static void try_rows(const void *context, const struct pass_block *b)
{
    const struct state *s = context;
    const int64_t outputs = b->problem->outputs;
    EACH_ROW (b, i)
        for (int64_t k = 0, at = b->rows[i] * outputs; k < outputs; k++, at++)
            b->g[i * outputs + k] = s->scores[at] + s->length * s->score_changes[at];
    b->sums[LOSS] += block_loss(b, b->g);
}

static double loss_after_step(struct state *s)
{
    return run(s, (struct pass){.visit = try_rows}).sum[LOSS];
}

/* Whether the loss is near enough to its quadratic model at s->length. */
static bool model_holds(struct state *s, const struct direction *d)
{
    if (s->pieces_per_row || s->problem->loss->is_quadratic)
        return true;
    const double model = s->loss + s->length * (d->slope + s->length * MAX_BEND * d->bend);
    const double slack = s->length * RESIDUAL_FRACTION * d->products[PRODUCTS];
    return loss_after_step(s) <= model + slack + rounding_error(s->loss);
}

static void choose_length(struct state *s, const struct direction *d)
{
    const double inside = BOUNDARY_FRACTION * d->longest;
    s->length = length_allowed(s, d);
    while (s->pieces_per_row && s->length > inside &&
           loss_after_step(s) > s->loss + MAX_RISE * d->products[PRODUCTS])
        s->length = dmax(inside, SHRINKAGE * s->length);
    while (s->length > MIN_LENGTH && !model_holds(s, d))
        s->length /= 2;
    s->kept =
        s->length <= inside ? 0 : KEPT * (1 - dmin(BOUNDARY_FRACTION, d->longest / s->length));
}

static bool start(void *self, const struct attempt *attempt)
{
    struct state *s = self;
    s->length = s->kept = 0;
    s->stays_inside = attempt->is_retry;
    normal_review(&s->normal, attempt->is_retry);
    return point_start(s);
}

/* A proof can need a gap far below the loss's rounding error, so only that ends the steps. */
static bool take_step(struct state *s)
{
    normal_review(&s->normal, false);
    if (!normal_factor(&s->normal))
        return false;
    s->product = 0;
    s->is_corrector = false;
    if (s->total_weight > 0) {
        s->product = predict(s);
        s->is_corrector = true;
    }
    const struct direction d = find_direction(s, s->cone_count ? square(REDUCTION) : REDUCTION,
                                              s->gap > 0 ? RESIDUAL_FRACTION * s->gap : HUGE_VAL);
    if (workers_should_stop(s->context->workers) ||
        !isfinite(d.decrement + d.products[FIRST_ORDER] + d.products[SECOND_ORDER]))
        return false;
    choose_length(s, &d);
    point_move(s);
    point_publish(s);
    s->gap += square(1 - s->length) * d.decrement / 2; /* what the step left of its own promise */
    return s->length > MIN_LENGTH && s->gap + d.decrement > DBL_EPSILON * rounding_error(s->loss);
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
    const double penalty = problem_penalty(s->context->workers, s->problem, s->iterate->w);
    return (struct estimate){.objective = s->loss + penalty, .gap = s->gap};
}

const struct solver solver_interior = {
    .traits = traits,
    .cost = cost,
    .create = create,
    .start = start,
    .step = step,
    .estimate = estimate,
};
