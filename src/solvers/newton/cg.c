/* The Newton direction by preconditioned conjugate gradients, one pass over the data per iteration.
 *
 * Under L1 or bounds, each weight keeps to one piece between kinks, where the model is quadratic. A
 * diagonal step predicts those pieces, as in semismooth Newton methods. Weights that leave theirs
 * are then held at its end, and the others are solved for again. */
#include "solvers/newton/newton.h"

enum { MAX_ITERATIONS = 400 };
/* The preconditioner is the ridge plus this much of the Hessian's diagonal (Hsia, Chiang, Lin
 * 2018). The whole diagonal would split the cluster of eigenvalues that wide data has at the ridge.
 */
static const double DIAGONAL_WEIGHT = 0.05;
/* Nash's rule: stop when an iteration gains less than this fraction of the average one. */
static const double TRUNCATION = 0.1;
/* With kinks, the residual falls by this factor, which may take so many solves. Without the later
 * ones, Newton's steps double. */
static const double KINKED_REDUCTION = 0.1;
enum { MAX_SOLVES = 4 };

static void multiply_by_hessian(const void *context, const struct pass_block *b)
{
    const int64_t outputs = b->problem->outputs;
    EACH_ROW (b, i)
        row_hessian_times(context, b->rows[i], b->z + i * outputs, b->g + i * outputs);
    block_weigh(b, b->g);
}

static void hessian_diagonal(const void *context, const struct pass_block *b)
{
    const int64_t outputs = b->problem->outputs;
    double *unit = b->terms.scratch;
    zero_doubles(unit, outputs);
    EACH_ROW (b, i)
        for (int64_t k = 0; k < outputs; k++) {
            unit[k] = 1;
            row_hessian_times(context, b->rows[i], unit, b->g);
            unit[k] = 0;
            b->c[i * outputs + k] = b->weights[i] * b->g[k];
        }
}

struct vectors {
    const struct newton *newton;
    double *residual, *search, *image;
    double *inverse;    /* of the preconditioner; 0 for a weight that is held */
    double *low, *high; /* of the direction, within the weight's piece; NULL without kinks */
    double alpha, beta;
};

/* Holds the weight if a diagonal step reaches an end of its piece. Returns the L1 term's slope. */
static double choose_piece(const struct vectors *v, int64_t j, int64_t column, double slope,
                           double curvature)
{
    const struct penalty *h = &v->newton->problem.penalty;
    const double w = v->newton->w[j],
                 x = penalty_argmin(h, column, curvature * w - slope, curvature);
    const bool is_at_kink = penalty_is_at_kink(h, column, w);
    const double low = is_at_kink && x >= w ? w : penalty_next_kink(h, column, w, false);
    const double high = is_at_kink && x <= w ? w : penalty_next_kink(h, column, w, true);
    v->low[j] = low - w;
    v->high[j] = high - w;
    if (x <= low || x >= high) {
        v->newton->direction[j] = x <= low ? v->low[j] : v->high[j];
        v->inverse[j] = 0;
    }
    return copysign(penalty_l1(h, column), x);
}

/* Turns the Hessian's diagonal into the preconditioner, and leaves the first moves in `search`. */
static void begin(const void *context, struct range columns, double *totals)
{
    const struct vectors *v = context;
    const struct newton *n = v->newton;
    const struct problem *p = &n->problem;
    EACH_COORDINATE (p, columns, j, column) {
        const double diagonal = v->inverse[j];
        double slope = n->gradient[j] + penalty_l2(&p->penalty, column) * n->w[j];
        v->inverse[j] = 1 / (n->ridge[column] + DIAGONAL_WEIGHT * diagonal);
        n->direction[j] = 0;
        if (v->low)
            slope += choose_piece(v, j, column, slope, n->ridge[column] + diagonal);
        v->residual[j] = -slope;
        v->search[j] = n->direction[j];
        totals[0] += v->search[j] != 0;
    }
}

/* Holds the weights that have left their pieces, and leaves their moves back in `search`. */
static void hold_strays(const void *context, struct range columns, double *totals)
{
    const struct vectors *v = context;
    double *direction = v->newton->direction;
    EACH_COORDINATE (&v->newton->problem, columns, j, column) {
        const double inside = clamp(direction[j], v->low[j], v->high[j]);
        v->search[j] = inside - direction[j];
        direction[j] = inside;
        v->inverse[j] = v->search[j] == 0 ? v->inverse[j] : 0;
        totals[0] += v->search[j] != 0;
    }
}

/* If alpha is 1, takes the image of those moves from the residual. Then starts the search there. */
static void first_search(const void *context, struct range columns, double *totals)
{
    const struct vectors *v = context;
    EACH_COORDINATE (&v->newton->problem, columns, j, column) {
        v->residual[j] -= v->alpha > 0 ? v->image[j] : 0;
        v->search[j] = v->inverse[j] * v->residual[j];
        totals[0] += v->residual[j] * v->search[j];
    }
}

static void add_ridge(const void *context, struct range columns, double *totals)
{
    const struct vectors *v = context;
    EACH_COORDINATE (&v->newton->problem, columns, j, column) {
        v->image[j] += v->newton->ridge[column] * v->search[j];
        totals[0] += v->image[j] * v->search[j];
    }
}

static void step(const void *context, struct range columns, double *totals)
{
    const struct vectors *v = context;
    EACH_COORDINATE (&v->newton->problem, columns, j, column) {
        v->newton->direction[j] += v->alpha * v->search[j];
        v->residual[j] -= v->alpha * v->image[j];
        totals[0] += v->inverse[j] * square(v->residual[j]);
    }
}

static void next_search(const void *context, struct range columns, double *totals)
{
    const struct vectors *v = context;
    EACH_COORDINATE (&v->newton->problem, columns, j, column)
        v->search[j] = v->inverse[j] * v->residual[j] + v->beta * v->search[j];
}

static double run(const struct vectors *v, loop_body *body)
{
    return over_columns(v->newton->workers, &v->newton->problem, body, v).sum[0];
}

static void multiply(const struct vectors *v)
{
    const struct newton *n = v->newton;
    pass_run(n->workers, &n->problem,
             &(struct pass){
                 .w = v->search, .sum = v->image, .visit = multiply_by_hessian, .context = n});
    charge_epochs(n->context, 1);
}

static bool must_end(const struct newton *n)
{
    return epochs_left(n->context, &n->problem) < 2 || workers_should_stop(n->workers, 0);
}

static void iterate(struct vectors *v, double residual, double enough)
{
    double total_decrease = 0;
    for (int iteration = 1; iteration <= MAX_ITERATIONS && residual > enough; iteration++) {
        multiply(v);
        v->alpha = residual / run(v, add_ridge);
        if (!(v->alpha > 0 && isfinite(v->alpha)))
            return;
        const double decrease = v->alpha * residual / 2, next = run(v, step);
        total_decrease += decrease;
        if ((!v->low && iteration * decrease < TRUNCATION * total_decrease) || must_end(v->newton))
            return;
        v->beta = next / residual;
        residual = next;
        run(v, next_search);
    }
}

bool newton_cg(struct newton *n)
{
    const int64_t size = problem_size(&n->problem);
    const bool has_kinks = penalty_is_nonsmooth(&n->problem.penalty);
    if (!n->cg_vectors && !(n->cg_vectors = shared_doubles(n->workers, n->pool, 4 * size)))
        return false;
    if (has_kinks && !n->cg_pieces &&
        !(n->cg_pieces = shared_doubles(n->workers, n->pool, 2 * size)))
        return false;
    double *memory = n->cg_vectors;
    struct vectors v = {.newton = n,
                        .residual = memory,
                        .search = memory + size,
                        .image = memory + 2 * size,
                        .inverse = memory + 3 * size,
                        .low = has_kinks ? n->cg_pieces : NULL,
                        .high = has_kinks ? n->cg_pieces + size : NULL};
    pass_run(
        n->workers, &n->problem,
        &(struct pass){
            .sum = v.inverse, .sum_form = ENTRY_SQUARE, .visit = hessian_diagonal, .context = n});

    bool has_moved = run(&v, begin) > 0;
    double enough = 0;
    for (int solve = 0; solve == 0 || (has_moved && solve < MAX_SOLVES && !must_end(n)); solve++) {
        if (has_moved)
            multiply(&v);
        v.alpha = has_moved;
        const double residual = run(&v, first_search);
        if (has_kinks && solve == 0)
            enough = square(KINKED_REDUCTION) * residual;
        iterate(&v, residual, enough);
        has_moved = has_kinks && run(&v, hold_strays) > 0;
    }
    return true;
}
