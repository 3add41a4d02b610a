/* The interior point: where it starts, how it follows a step, and the model that it stands for. */
#include "solvers/interior/state.h"

#include "problem/gradient.h"

/* Moving a weight to a kink may cost the gap, but at most MAX_SNAPPING_COST of the loss. */
static const double MAX_SNAPPING_COST = 1e-3;

/* Moves the rows' pieces, and brings the scores, the table and the weights up to date with x. */
static void settle_rows(const void *context, const struct pass_block *b)
{
    const struct state *s = context;
    const struct problem *p = b->problem;
    b->sums[LOSS] += block_loss(b, b->z);
    EACH_ROW (b, i) {
        const struct term term = block_term(b, i);
        const struct pieces f = row_pieces(s, b->rows[i]);
        const double *z = b->z + i * p->outputs;
        double *g = s->iterate->table + b->rows[i] * p->outputs;
        double *d = s->normal.weights + b->rows[i] * p->outputs;
        if (f.count) {
            pieces_move(f, s->length, s->kept);
            pieces_gradient(f, 0, (int64_t)term.target, g);
            pieces_weights(f, d);
            pieces_add_sums(f, b->weights[i], b->sums);
        } else {
            p->loss->gradient(&term, z, g);
            if (p->outputs > 1)
                p->loss->probabilities(p->outputs, z, d);
            else
                p->loss->hessian(&term, g, &(double){1}, d);
        }
        for (int64_t k = 0; k < p->outputs; k++) {
            d[k] *= b->weights[i];
            b->sums[GRADIENT_SQUARES] += b->weights[i] * square(g[k]);
        }
    }
}

static void settle_columns(const void *context, struct range columns, double *totals)
{
    const struct state *s = context;
    EACH_COORDINATE (s->problem, columns, j, column) {
        s->x[j] += s->length > 0 ? s->length * s->change[j] : 0;
        s->normal.diagonal[j] = penalty_l2(&s->problem->penalty, column);
        EACH_WEIGHT_PART (s, j, column, f) {
            double curvature;
            pieces_move(f, s->length, s->kept);
            pieces_weights(f, &curvature);
            pieces_add_sums(f, s->coordinate_weight, totals);
            s->normal.diagonal[j] += s->coordinate_weight * curvature;
        }
    }
}

/* The model is x, but at a kink wherever that costs less than the gap, and 0 wherever it is lost in
 * rounding. */
static void publish_columns(const void *context, struct range columns, double *totals)
{
    const struct state *s = context;
    const struct problem *p = s->problem;
    const struct penalty *h = &p->penalty;
    EACH_COORDINATE (p, columns, j, column) {
        const double x = penalty_clamp(h, column, s->x[j]);
        const double below = penalty_next_kink(h, column, x, false);
        const double above = penalty_next_kink(h, column, x, true);
        const double kink = x - below < above - x ? below : above, distance = fabs(x - kink);
        const double effect = distance * (penalty_l1(h, column) + bend_of(s, j, column) * distance);
        const double intercept = p->has_intercept ? s->x[j - column + p->width - 1] : 0;
        const bool is_unseen = p->statistics->mean_squares[column] == 0; /* padding too */
        const bool is_lost = is_unseen || fabs(x) * sqrt(p->statistics->mean_squares[column]) <
                                              DBL_EPSILON * fabs(intercept);
        const bool snaps = !is_unseen && effect < s->negligible &&
                           !penalty_is_at_kink(h, column, x) &&
                           (!h->groups || penalty_has_bounds(h));
        s->iterate->w[j] = snaps ? kink : is_lost ? penalty_clamp(h, column, 0) : x;
    }
}

void point_publish(struct state *s)
{
    s->negligible = dmin(s->gap, MAX_SNAPPING_COST * s->loss);
    each_column(s, publish_columns);
    each_cone(s, cones_publish);
}

void point_move(struct state *s)
{
    double products = each_column(s, settle_columns).sum[PRODUCTS];
    products += s->coordinate_weight * each_cone(s, cones_settle).sum[PRODUCTS];
    const struct totals rows =
        run(s, (struct pass){.w = s->x, .new_scores = s->scores, .visit = settle_rows});
    s->loss = rows.sum[LOSS];
    s->gap = products + rows.sum[PRODUCTS];
    s->noise = rounding_error(sqrt(rows.sum[GRADIENT_SQUARES]));
}

/* ---- Starting ---- */

/* A change of the scores that changes the loss by about its own size. */
static double score_unit(const struct state *s)
{
    const struct problem *p = s->problem;
    return !is_of_residual(p->loss) ? 1 : has_smooth_loss(p) ? sqrt(s->product) : s->product;
}

static void start_rows(const void *context, const struct pass_block *b)
{
    const struct state *s = context;
    _Static_assert(sizeof(struct piece) <= LOSS_SCRATCH_VECTORS * sizeof(double), "they must fit");
    EACH_ROW (b, i) {
        const struct term term = block_term(b, i);
        const struct pieces f = row_pieces(s, b->rows[i]);
        struct piece few[MAX_PIECES],
            *found = f.has_many_outputs ? (struct piece *)term.scratch : few;
        b->problem->loss->pieces(&term, found);
        for (int64_t k = 0; k < f.count; k++)
            f.pairs[k].piece = found[k];
        pieces_start(f, s->scores + b->rows[i] * b->problem->outputs, score_unit(s), s->product);
    }
}

static void start_columns(const void *context, struct range columns, double *totals)
{
    const struct state *s = context;
    const struct problem *p = s->problem;
    EACH_COORDINATE (p, columns, j, column) {
        const struct interval bounds = penalty_bounds(&p->penalty, column);
        const struct pieces kinks = weight_pieces(s, j, column, L1_TERM);
        const struct pieces walls = weight_pieces(s, j, column, BOUNDS);
        const double slope = penalty_l1(&p->penalty, column) / s->coordinate_weight;
        for (int64_t k = 0; k < kinks.count; k++)
            kinks.pairs[k].piece = (struct piece){0, k ? slope : -slope};
        for (int64_t k = 0; k < walls.count; k++)
            walls.pairs[k].piece = k || isinf(bounds.low) ? (struct piece){-bounds.high, 1}
                                                          : (struct piece){bounds.low, -1};
        /* A weight of this size changes the loss, or else the penalty, by about one product. */
        const double share = s->coordinate_weight * s->product;
        const double size = 1 / (sqrt(p->statistics->mean_squares[column]) / score_unit(s) +
                                 penalty_l1(&p->penalty, column) / share +
                                 sqrt(penalty_l2(&p->penalty, column) / share));
        EACH_WEIGHT_PART (s, j, column, f)
            pieces_start(f, s->x + j, size, s->product);
        totals[0] += (double)(kinks.count + walls.count);
    }
}

bool point_start(struct state *s)
{
    const struct problem *p = s->problem;
    struct workers *workers = s->context->workers;
    const int64_t size = problem_size(p);
    if (penalty_is_nonsmooth(&p->penalty) && !s->weight_pairs &&
        !(s->weight_pairs = POOL_NEW(s->normal.pool, struct pair, pairs_per_weight(p) * size)))
        return false;

    /* A barrier needs a start far from every kink, and so gains nothing from a good model. */
    parallel_copy(workers, s->x, NULL, size);
    if (p->has_intercept && p->loss->has_log_link)
        s->x[size - 1] = best_constant(workers, p);
    s->product =
        run(s, (struct pass){.w = s->x, .new_scores = s->scores, .visit = add_losses}).sum[0] +
        TINY;

    s->coordinate_weight = 1 / (double)(s->pieces_per_row ? p->n : size);
    if (s->pieces_per_row)
        run(s, (struct pass){.visit = start_rows});
    s->cone_count = 0;
    if (p->penalty.groups && !cones_start(s))
        return false;
    const double pairs = each_column(s, start_columns).sum[0] + 2 * (double)s->cone_count;
    s->total_weight = (double)s->pieces_per_row + s->coordinate_weight * pairs;
    point_move(s);
    s->normal.passes = 0;
    s->iterate->holds = HOLDS_MODEL;
    return true;
}
