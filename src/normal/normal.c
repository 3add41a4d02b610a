#include "normal/normal.h"

#include "normal/preconditioner.h"
#include "penalties/group_lasso.h"
#include "problem/cost.h"

/* REGULARIZATION times the preconditioner's least ridge is added to D. Along a direction in which
 * the matrix is singular, it keeps the rounding errors of r from growing without limit. */
static const double REGULARIZATION = 1e-5;

/* A first factorization may cost FIRST_EPOCHS, or INSTANT_CYCLES. Its order doubles whenever the
 * iterations have cost more than the larger factor would. */
static const double FIRST_EPOCHS = 30;
/* An orthogonal factorization is affordable in any case if it takes a third of a second. */
static const double AFFORDABLE_CYCLES = 1e9;
/* Conjugate gradients take about CG_PASSES with a factor of a part of the matrix. If they take more
 * with a factor of the whole, rounding has spoilt it. Where columns remain that no factor can take,
 * the passes grow with the root of those columns' L / (mu n). */
static const double CG_PASSES = 12;
/* Of a factorization for its diagonal, and of a solution for its first iterations. */
static const double OTHER_PASSES = 2;

static int64_t first_budget(const struct problem *p)
{
    const double cycles = dmax(INSTANT_CYCLES, FIRST_EPOCHS * epoch_cycles(p));
    return (int64_t)dmin(largest_factored(p), cbrt(CHOLESKY_DIVISOR * cycles));
}

static double cg_passes(const struct problem *p)
{
    const double ratio = (double)p->n > largest_factored(p) ? tail_condition_ratio(p) : 0;
    return dmin(CG_PASSES * (1 + 2 * sqrt(ratio)), MAX_STEP_PASSES);
}

double normal_cost(const struct problem *p, int workers, int solves)
{
    const int64_t order =
        p->outputs *
        (p->penalty.groups ? p->width : min64(p->width - p->statistics->rare_columns, p->n));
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
                         .searched_budget = -1,
                         .budget = workers->cluster ? 0 : first_budget(p),
                         .preconditioner = POOL_NEW(pool, struct preconditioner, 1)};
    if (pool->failed)
        return false;
    column_counts(workers, p, NULL, e->counts);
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
        const struct row_weight w = row_weight_of(e->problem->outputs, e->weights, b->rows[i]);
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

/* Leaves 1 / D of the single columns in e->direction, and counts them, and the changes of role. */
static void assign_roles(const void *context, struct range columns, double *totals)
{
    const struct normal *e = context;
    const struct problem *p = e->problem;
    for (int64_t column = columns.first; column < columns.end; column++) {
        bool is_single = e->counts[column] == 1 && !is_intercept(p, column) && !e->downdates;
        for (int64_t j = column; j < problem_size(p); j += p->width)
            is_single &= e->diagonal[j] > MIN_RIDGE_TO_ELIMINATE * e->curvatures[j];
        const bool is_fixed =
            isinf(e->diagonal[column]) || !(p->statistics->mean_squares[column] > 0);
        const uint8_t role = is_fixed ? FIXED : is_single ? SINGLE : OPEN;
        totals[1] += e->roles[column] != role;
        e->roles[column] = role;
        totals[0] += e->roles[column] == SINGLE;
        for (int64_t j = column; j < problem_size(p); j += p->width)
            e->direction[j] = e->roles[column] == SINGLE ? 1 / e->diagonal[j] : 0;
    }
}

/* Whether the preconditioner is a factor of the whole matrix. */
static bool is_whole(const struct normal *e)
{
    return e->preconditioner->is_by_rows || e->preconditioner->open <= e->budget;
}

void normal_review(struct normal *e, bool is_stuck)
{
    const struct problem *p = e->problem;
    if (e->is_diagonal || e->wants_least_norm || e->downdates || p->rows->paging ||
        !(is_stuck || (is_whole(e) && e->cg_passes > CG_PASSES)))
        return;
    e->needs_orthogonal |= orthogonal_cost(p, (double)e->preconditioner->open, e->workers->count) <
                           (is_stuck ? 2 * MAX_STEP_PASSES : e->cg_passes) +
                               AFFORDABLE_CYCLES * e->workers->count / epoch_cycles(p);
}

bool normal_factor(struct normal *e)
{
    const struct problem *p = e->problem;
    const int64_t larger = (int64_t)dmin(largest_factored(p), 2 * (double)e->budget);
    if (!e->workers->cluster && !e->is_diagonal &&
        e->cg_passes > preconditioner_cost(p, larger, e->workers->count))
        e->budget = larger;
    e->cg_passes = 0;
    find_diagonal(e, NULL, e->curvatures);
    const struct totals roles = over_columns(e->workers, p, assign_roles, e);
    e->has_singles = roles.sum[0] > 0;
    e->searched_budget = roles.sum[1] > 0 ? -1 : e->searched_budget;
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
    return e->diagonal[j] + REGULARIZATION * least_ridge(m) * m->curvatures[j];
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

/* Takes their part off the product with the direction. */
static void downdate_groups(const void *context, struct range columns, double *totals)
{
    const struct normal *e = context;
    EACH_COORDINATE (e->problem, columns, j, column) {
        const struct group_view group = group_of_column(&e->problem->penalty, column);
        if (!group.size || *group.members != column)
            continue;
        const double *u = e->downdates + j - column, *x = e->direction + j - column;
        double along = 0;
        for (int64_t k = 0; k < group.size; k++)
            along += u[group.members[k]] * x[group.members[k]];
        for (int64_t k = 0; k < group.size; k++)
            e->product[j - column + group.members[k]] -= along * u[group.members[k]];
        totals[0] += square(along);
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
            square(cg->r[j]) / (e->diagonal[j] + ASSUMED_CURVATURE * e->curvatures[j] + TINY);
        totals[ABOVE_NOISE] += square(cg->r[j]) > square(cg->noise) * mean_squares[column];
    }
}

/* Nothing resists a common shift of a free column's outputs. So its size is rounding error over the
 * least ridge, and would leave the scores no digits. */
static void drop_common_shift(const struct normal *e, int64_t column)
{
    const struct problem *p = e->problem;
    double sum = 0;
    for (int64_t j = column; j < problem_size(p); j += p->width) {
        if (e->diagonal[j] > 0)
            return;
        sum += e->preconditioned[j];
    }
    for (int64_t j = column; j < problem_size(p); j += p->width)
        e->preconditioned[j] -= sum / (double)p->outputs;
}

static void find_energy(const void *context, struct range columns, double *totals)
{
    const struct cg *cg = context;
    const struct problem *p = cg->normal->problem;
    for (int64_t column = columns.first; p->outputs > 1 && column < columns.end; column++)
        drop_common_shift(cg->normal, column);
    EACH_COORDINATE (p, columns, j, column)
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
            workers_should_stop(workers))
            break;
        preconditioner_apply(e, r, e->preconditioned);
        const double energy = over_columns(workers, p, find_energy, &cg).sum[0];
        first = passes ? first : energy;
        if (!(energy > 0) ||
            (energy <= accuracy.reduction * first && left.sum[RESIDUAL] <= accuracy.residual))
            break;
        cg.step = passes ? energy / last : 0;
        last = energy;
        double bend = over_columns(workers, p, turn, &cg).sum[0];
        bend += multiply(e, e->direction);
        bend -= e->downdates ? over_columns(workers, p, downdate_groups, e).sum[0] : 0;
        cg.step = energy / bend;
        if (!isfinite(cg.step))
            break;
    }
    if (e->has_singles) {
        multiply(e, x);
        over_columns(workers, p, finish_singles, &cg);
    }
}
