/* The directions under a smooth penalty that solve the normal equations (see normal.h):
 *
 * - by conjugate gradients with a diagonal preconditioner;
 * - the same with as large a factor as pays, which copes with any conditioning;
 * - on a cluster, each rank with the Hessian of its own rows and the gradient of all. The solutions
 *   are averaged (GIANT: Wang, Roosta, Xu, Mahoney 2018), for subspace.c. */
#include "parallel/ranks.h"
#include "problem/cost.h"
#include "solvers/newton/newton.h"

/* With under ROWS_PER_COLUMN rows for each column, a rank's Hessian misses whole directions, and
 * the exchange is better spent on another gradient. */
static const double ROWS_PER_COLUMN = 2;

struct equations {
    struct problem own; /* on a cluster, with the statistics of the rank's rows */
    struct statistics statistics;
    struct normal normal;
    double *rhs;
    double share; /* of the rows' total weight */
};

static bool takes(const struct problem *p)
{
    return !penalty_is_nonsmooth(&p->penalty) && !is_user_sum(p);
}

static double cg_price(const struct problem *p, struct processors on)
{
    return takes(p) && !on.ranks ? KRYLOV_ITERATIONS : HUGE_VAL;
}

static double normal_price(const struct problem *p, struct processors on)
{
    return takes(p) && !on.ranks && (double)p->outputs < affordable_order(p)
               ? 2 + normal_cost(p, on.workers, 1)
               : HUGE_VAL;
}

bool newton_local_pays(const struct newton *n)
{
    const struct problem *p = &n->problem;
    return (double)problem_total_rows(p) >=
           ROWS_PER_COLUMN * (double)p->rows->columns * n->workers->cluster->ranks;
}

static bool init(struct newton *n)
{
    struct equations *e = n->equations = POOL_NEW(n->pool, struct equations, 1);
    if (!e)
        return false;
    const struct problem *p = &n->problem;
    e->rhs = shared_doubles(n->workers, n->pool, problem_size(p));
    if (n->way == &direction_subspace &&
        (e->statistics.mean_squares = POOL_NEW(n->pool, double, p->width))) {
        e->own = *p;
        e->own.statistics = &e->statistics;
        column_means(n->workers, p = &e->own, ENTRY_SQUARE, e->statistics.mean_squares);
    }
    return !n->pool->failed && normal_init(&e->normal, n->workers, p, n->pool);
}

enum { SHARE, GRADIENT_SQUARES };

/* The damping goes into each row's W, where it keeps the direction in the span of the rows. */
static void set_rows(const void *context, const struct pass_block *b)
{
    const struct newton *n = context;
    const int64_t outputs = b->problem->outputs;
    const double damping = (n->damping - MIN_RIDGE) * newton_curvature(n);
    EACH_ROW (b, i) {
        b->sums[SHARE] += b->weights[i];
        for (int64_t at = b->rows[i] * outputs; at < (b->rows[i] + 1) * outputs; at++) {
            n->equations->normal.weights[at] = n->curvatures[at] + b->weights[i] * damping;
            b->sums[GRADIENT_SQUARES] += b->weights[i] * square(n->iterate->table[at]);
        }
    }
}

/* The rows' curvatures carry the rank's share. The right side takes it twice, so that the solution
 * is that share of the rank's direction. */
static void set_columns(const void *context, struct range columns, double *totals)
{
    const struct newton *n = context;
    const struct equations *e = n->equations;
    EACH_COORDINATE (&n->problem, columns, j, column) {
        e->normal.diagonal[j] = e->share * penalty_l2(&n->problem.penalty, column);
        e->rhs[j] = square(e->share) * n->direction[j];
    }
}

/* The equations leave out a column that no row has. Only its penalty then moves it. */
static void settle_empty_columns(const void *context, struct range columns, double *totals)
{
    const struct newton *n = context;
    const struct equations *e = n->equations;
    EACH_COORDINATE (&n->problem, columns, j, column)
        if (e->normal.roles[column] == FIXED && n->gradient[j] == 0)
            n->direction[j] = -e->share * n->iterate->w[j];
}

static bool solve(struct newton *n, double reduction, double max_passes)
{
    if (!n->equations && !init(n))
        return false;
    struct equations *e = n->equations;
    struct normal *normal = &e->normal;
    const struct totals rows =
        pass_run(n->workers, &n->problem, &(struct pass){.visit = set_rows, .context = n});
    e->share = n->way == &direction_subspace ? rows.sum[SHARE] : 1;
    newton_steepest_descent(n);
    over_columns(n->workers, &n->problem, set_columns, n);
    normal->passes = 0;
    normal->is_diagonal = n->way == &direction_cg;
    normal->wants_least_norm = is_plain_least_squares(&n->problem) && n->way == &direction_normal;
    const struct accuracy accuracy = {rounding_error(sqrt(rows.sum[GRADIENT_SQUARES])) *
                                          square(e->share),
                                      max_passes, square(reduction), HUGE_VAL};
    const bool ok = normal_factor(normal);
    if (ok) {
        normal_solve(normal, e->rhs, n->direction, accuracy);
        normal_review(normal, n->wants_accuracy);
        over_columns(n->workers, &n->problem, settle_empty_columns, n);
    }
    normal_release(normal);
    return ok;
}

/* One epoch is left for the step itself, and rent stops at the price of a surer direction. */
static bool find(struct newton *n)
{
    const double left = epochs_left(n->context, &n->problem) - 1;
    const double rent = newton_offer(n->exact, processors_of(n->workers), n->way).price;
    if (!solve(n, n->reduction, clamp(dmin(left, rent), 1, MAX_STEP_PASSES)))
        return false;
    const struct normal *normal = &n->equations->normal;
    charge_epochs(n->context, dmin(normal->passes, left));
    n->spent += normal->passes;
    n->is_solved = normal->cg_passes < MAX_STEP_PASSES;
    return true;
}

/* The passes of each rank differ, so no count of epochs has them. */
bool newton_find_local(struct newton *n)
{
    parallel_copy(n->workers, n->direction, NULL, problem_size(&n->problem));
    sumopt_cluster *cluster = ranks_leave(n->workers);
    const bool ok = !n->problem.n || solve(n, square(n->reduction), KRYLOV_ITERATIONS);
    ranks_rejoin(n->workers, cluster);
    if (ok)
        ranks_sum(n->workers, NULL, n->direction, problem_size(&n->problem));
    n->spent++;
    return ok;
}

const struct direction direction_cg = {.price = cg_price, .find = find};
const struct direction direction_normal = {
    .price = normal_price, .find = find, .wants_exact_search = true};
