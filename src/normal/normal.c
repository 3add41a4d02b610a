#include "normal/normal.h"

#include "kernels/dense.h"
#include "normal/preconditioner.h"
#include "problem/cost.h"

/* Eliminating a column loses about H / D rounding errors, so it needs this much of a penalty. */
static const double MIN_SINGLE_PENALTY = 1e-10;
/* This much of H's diagonal is added to D. Along a direction in which the matrix is singular, it
 * keeps the rounding errors of r from growing without limit. An orthogonal factor bears far less.
 */
static const double REGULARIZATION = 1e-18, ORTHOGONAL_REGULARIZATION = 1e-28;
/* In a sum of r^2 / D, this much of H stands in for a D of 0. */
static const double RESIDUAL_FLOOR = 1e-6;

/* A first factorization may cost so many epochs, or cycles. The budget doubles, which costs eight
 * times as much, whenever the iterations took this multiple of the factorization's time. */
static const double FIRST_EPOCHS = 30, FIRST_CYCLES = 2e6, GROWTH_RATIO = 4;
/* A factor of the whole matrix leaves a few iterations. With more, rounding has spoilt it. */
static const double SPOILT_PASSES = 10;
/* An orthogonal factorization is affordable in any case if it takes a third of a second. */
static const double AFFORDABLE_CYCLES = 1e9;
/* Typical iterations when only a part of the matrix is factored, and the passes around them. */
static const double CG_PASSES = 15, OTHER_PASSES = 2;
/* Where columns remain that no factor can take, they are so many times the root of the L / (mu n)
 * of those columns. */
static const double PASSES_PER_ROOT = 20;

static int64_t first_budget(const struct problem *p)
{
    const double cycles = dmax(FIRST_CYCLES, FIRST_EPOCHS * epoch_cycles(p));
    return (int64_t)dmin(largest_factored(p), cbrt(CHOLESKY_DIVISOR * cycles));
}

static double cg_passes(const struct problem *p)
{
    const double ratio = (double)p->n > largest_factored(p) ? tail_condition_ratio(p) : 0;
    return clamp(PASSES_PER_ROOT * sqrt(ratio), CG_PASSES, MAX_STEP_PASSES);
}

double normal_cost(const struct problem *p, int workers, int solves)
{
    const int64_t order = min64(p->width - p->statistics->rare_columns, p->n) * p->outputs;
    const int64_t factored = min64(order, first_budget(p));
    return OTHER_PASSES + preconditioner_cost(p, factored, workers) +
           solves * (OTHER_PASSES + (factored < order ? cg_passes(p) : 0));
}

bool normal_init(struct normal *e, struct workers *workers, const struct problem *p,
                 struct pool *pool)
{
    const int64_t size = problem_size(p);
    *e = (struct normal){.workers = workers,
                         .problem = p,
                         .weights = shared_doubles(workers, pool, p->rows->count * p->outputs),
                         .diagonal = shared_doubles(workers, pool, size),
                         .curvatures = shared_doubles(workers, pool, size),
                         .pool = pool,
                         .roles = POOL_NEW(pool, uint8_t, p->width),
                         .counts = shared_doubles(workers, pool, p->width),
                         .direction = shared_doubles(workers, pool, size),
                         .product = shared_doubles(workers, pool, size),
                         .preconditioned = shared_doubles(workers, pool, size),
                         .budget = workers->cluster ? 0 : first_budget(p),
                         .preconditioner = POOL_NEW(pool, struct preconditioner, 1)};
    if (pool->failed)
        return false;
    column_counts(workers, p, e->counts);
    return true;
}

void normal_release(struct normal *e)
{
    pool_clear(&e->preconditioner->pool);
}

/* ---- Factoring ---- */

/* The scores are  sum a_j^2 / D_j  over the row's single columns. They act as a spring in series
 * with the weight. */
static void fold_singles(const void *context, const struct pass_block *b)
{
    const struct normal *e = context;
    const int64_t outputs = b->problem->outputs;
    EACH_ROW (b, i) {
        double *d = e->weights + b->rows[i] * outputs;
        for (int64_t k = 0; k < outputs; k++)
            d[k] /= 1 + d[k] * b->z[i * outputs + k];
        const struct row_weight w = row_weight_of(e, b->rows[i]);
        for (int64_t k = 0; k < outputs; k++)
            b->c[i * outputs + k] = row_weight_at(w, k, k);
    }
}

static void find_diagonal(struct normal *e, const double *compliances, double *diagonal)
{
    pass_run(e->workers, e->problem,
             &(struct pass){.w = compliances,
                            .w_form = ENTRY_SQUARE,
                            .sum = diagonal,
                            .sum_form = ENTRY_SQUARE,
                            .visit = fold_singles,
                            .context = e});
    e->passes++;
}

/* Leaves 1 / D of the single columns in e->direction, and counts them. */
static void assign_roles(const void *context, struct range columns, double *totals)
{
    const struct normal *e = context;
    const struct problem *p = e->problem;
    for (int64_t column = columns.first; column < columns.end; column++) {
        bool is_single = e->counts[column] == 1 && !is_intercept(p, column);
        for (int64_t j = column; j < problem_size(p); j += p->width)
            is_single &= e->diagonal[j] > MIN_SINGLE_PENALTY * e->curvatures[j];
        const bool is_fixed =
            isinf(e->diagonal[column]) || !(p->statistics->mean_squares[column] > 0);
        e->roles[column] = is_fixed ? FIXED : is_single ? SINGLE : OPEN;
        totals[0] += e->roles[column] == SINGLE;
        for (int64_t j = column; j < problem_size(p); j += p->width)
            e->direction[j] = e->roles[column] == SINGLE ? 1 / e->diagonal[j] : 0;
    }
}

void normal_ask_for_accuracy(struct normal *e, double epochs)
{
    const struct problem *p = e->problem;
    e->needs_orthogonal |= !e->wants_least_norm && !e->workers->cluster && !p->rows->paging &&
                           orthogonal_cost(p, (double)e->preconditioner->open, e->workers->count) <
                               epochs + AFFORDABLE_CYCLES / epoch_cycles(p);
}

/* Whether the preconditioner is a factor of the whole matrix. */
static bool is_whole(const struct normal *e)
{
    return e->preconditioner->is_by_rows || e->preconditioner->open <= e->budget;
}

bool normal_is_spoilt(const struct normal *e)
{
    return is_whole(e) && e->cg_passes > SPOILT_PASSES;
}

bool normal_factor(struct normal *e)
{
    const struct problem *p = e->problem;
    if (!e->workers->cluster &&
        e->cg_passes > GROWTH_RATIO * preconditioner_cost(p, e->budget, e->workers->count))
        e->budget = (int64_t)dmin(largest_factored(p), 2 * (double)e->budget);
    e->cg_passes = 0;
    find_diagonal(e, NULL, e->curvatures);
    e->has_singles = over_columns(e->workers, p, assign_roles, e).sum[0] > 0;
    if (e->has_singles)
        find_diagonal(e, e->direction, e->product);
    const bool ok = preconditioner_build(e, e->has_singles ? e->product : e->curvatures);
    e->pool->failed |= !ok;
    return ok;
}

/* ---- Solving ---- */

struct cg {
    const struct normal *normal;
    double *r, *x;
    double step, noise;
};

static double regularized(const struct normal *e, int64_t j)
{
    const struct preconditioner *m = e->preconditioner;
    return e->diagonal[j] +
           (m->is_orthogonal ? ORTHOGONAL_REGULARIZATION : REGULARIZATION) * m->curvatures[j];
}

static void weigh_scores(const void *context, const struct pass_block *b)
{
    const struct normal *e = context;
    const int64_t outputs = b->problem->outputs;
    EACH_ROW (b, i) {
        const double *z = b->z + i * outputs;
        double *c = b->c + i * outputs;
        row_weight_times(outputs, e->weights + b->rows[i] * outputs, z, c);
        for (int64_t k = 0; k < outputs; k++)
            b->sums[0] += c[k] * z[k];
    }
}

/* Sets e->product = H x, and returns x' H x. */
static double multiply(struct normal *e, const double *x)
{
    e->passes++;
    const struct pass pass = {.w = x, .sum = e->product, .visit = weigh_scores, .context = e};
    return pass_run(e->workers, e->problem, &pass).sum[0];
}

static void start_singles(const void *context, struct range columns, double *totals)
{
    const struct cg *cg = context;
    const struct normal *e = cg->normal;
    EACH_COORDINATE (e->problem, columns, j, column) {
        cg->x[j] = e->roles[column] == SINGLE ? cg->r[j] / e->diagonal[j] : 0;
        e->direction[j] = e->product[j] = 0;
    }
}

static void finish_singles(const void *context, struct range columns, double *totals)
{
    const struct cg *cg = context;
    const struct normal *e = cg->normal;
    EACH_COORDINATE (e->problem, columns, j, column)
        if (e->roles[column] == SINGLE)
            cg->x[j] -= e->product[j] / e->diagonal[j];
}

enum { RESIDUAL, ABOVE_NOISE };

static void advance(const void *context, struct range columns, double *totals)
{
    const struct cg *cg = context;
    const struct normal *e = cg->normal;
    const double *mean_squares = e->problem->statistics->mean_squares;
    EACH_COORDINATE (e->problem, columns, j, column) {
        if (e->roles[column] != OPEN) {
            cg->r[j] = 0;
            continue;
        }
        cg->x[j] += cg->step * e->direction[j];
        cg->r[j] -= cg->step * (e->product[j] + regularized(e, j) * e->direction[j]);
        totals[RESIDUAL] +=
            square(cg->r[j]) / (e->diagonal[j] + RESIDUAL_FLOOR * e->curvatures[j] + TINY);
        totals[ABOVE_NOISE] += square(cg->r[j]) > square(cg->noise) * mean_squares[column];
    }
}

static void find_energy(const void *context, struct range columns, double *totals)
{
    const struct cg *cg = context;
    EACH_COORDINATE (cg->normal->problem, columns, j, column)
        totals[0] += cg->r[j] * cg->normal->preconditioned[j];
}

/* Also sums direction' D direction. */
static void turn(const void *context, struct range columns, double *totals)
{
    const struct cg *cg = context;
    const struct normal *e = cg->normal;
    EACH_COORDINATE (e->problem, columns, j, column) {
        if (e->roles[column] != OPEN)
            continue;
        e->direction[j] = e->preconditioned[j] + cg->step * e->direction[j];
        totals[0] += regularized(e, j) * square(e->direction[j]);
    }
}

/* Conjugate gradients leave a residual that is small against H. On a huge column that is still
 * large against D, which a proof goes by. A block Gauss-Seidel step on the factored columns removes
 * it. */
static void settle_factored(struct normal *e, const double *r, double *x)
{
    const int64_t size = problem_size(e->problem);
    parallel_copy(e->workers, e->preconditioned, NULL, size);
    preconditioner_solve_factored(e, r, e->preconditioned);
    dense_axpy(&e->workers->kernels, 1, e->preconditioned, x, size);
}

void normal_solve(struct normal *e, double *r, double *x, struct accuracy accuracy)
{
    struct workers *workers = e->workers;
    const struct problem *p = e->problem;
    struct cg cg = {.normal = e, .r = r, .x = x, .step = 1, .noise = accuracy.noise};
    over_columns(workers, p, start_singles, &cg);
    if (e->has_singles)
        multiply(e, x);

    double first = 0, last = 0;
    for (int passes = 0;; passes++, e->cg_passes++) {
        const struct totals left = over_columns(workers, p, advance, &cg);
        if (left.sum[ABOVE_NOISE] == 0 || passes >= accuracy.max_passes ||
            workers_should_stop(workers, 0))
            break;
        preconditioner_apply(e, r, e->preconditioned);
        const double energy = over_columns(workers, p, find_energy, &cg).sum[0];
        first = passes ? first : energy;
        if (!(energy > 0) ||
            (energy <= accuracy.reduction * first && left.sum[RESIDUAL] <= accuracy.residual))
            break;
        cg.step = passes ? energy / last : 0;
        last = energy;
        const double penalized = over_columns(workers, p, turn, &cg).sum[0];
        cg.step = energy / (penalized + multiply(e, e->direction));
        if (!isfinite(cg.step))
            break;
    }
    if (!is_whole(e))
        settle_factored(e, r, x);
    if (e->has_singles) {
        multiply(e, x);
        over_columns(workers, p, finish_singles, &cg);
    }
}
