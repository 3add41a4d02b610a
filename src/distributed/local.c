/* Each rank solves the Newton system of the whole gradient with the Hessian of its own rows, and
 * the solutions are averaged: GIANT (Wang, Roosta, Xu, Mahoney 2018). */
#include "distributed/state.h"
#include "normal/normal.h"

/* With fewer rows for each column, a rank's Hessian misses whole directions, and the exchange is
 * better spent on another gradient. */
static const double ROWS_PER_COLUMN = 2;
/* The ranks' Hessians differ by more than this leaves of a system that is too wide to factor. */
static const struct accuracy ACCURACY = {.max_passes = 30, .reduction = 1e-4, .residual = HUGE_VAL};

struct local {
    struct problem problem;
    struct statistics statistics;
    struct normal normal;
    double share; /* of the rows' total weight */
};

bool local_newton_pays(const struct state *s)
{
    const struct problem *p = s->problem;
    return (double)problem_total_rows(p) >=
           ROWS_PER_COLUMN * (double)p->rows->columns * s->workers->cluster->ranks;
}

static void add_weights(const void *context, const struct pass_block *b)
{
    EACH_ROW (b, i)
        b->sums[0] += b->weights[i];
}

static bool create(struct state *s)
{
    struct local *l = s->local = POOL_NEW(s->pool, struct local, 1);
    if (!l)
        return false;
    l->problem = *s->problem;
    l->problem.statistics = &l->statistics;
    l->problem.rows_elsewhere = 0;
    l->share = pass_run(s->workers, &l->problem, &(struct pass){.visit = add_weights}).sum[0];
    return statistics_find_mean_squares(s->workers, &l->problem) &&
           normal_init(&l->normal, s->workers, &l->problem, s->pool);
}

void local_release(struct local *l)
{
    if (!l)
        return;
    if (l->normal.preconditioner)
        normal_release(&l->normal);
    pool_clear(&l->statistics.pool);
}

/* The rows' curvatures carry the rank's share. The right side takes it twice, so that the solution
 * is that share of the rank's direction. */
static void set_system(const void *context, struct range columns, double *totals)
{
    const struct state *s = context;
    const struct local *l = s->local;
    EACH_COORDINATE (s->problem, columns, j, column) {
        const double l2 = penalty_l2(&s->problem->penalty, column);
        l->normal.diagonal[j] =
            l->share * l2 + damping_curvature(s) * l->statistics.mean_squares[column];
        s->trial[j] = square(l->share) * (s->gradient[j] + l2 * s->w[j]);
    }
}

static bool solve_alone(struct state *s, double *direction)
{
    const struct problem *p = s->problem;
    if (!s->local && !create(s))
        return false;
    struct normal *normal = &s->local->normal;
    parallel_copy(s->workers, normal->weights, s->curvatures, p->rows->count * p->outputs);
    over_columns(s->workers, p, set_system, s);
    if (!normal_factor(normal))
        return false;
    normal_solve(normal, s->trial, direction, ACCURACY);
    return true;
}

bool find_local_newton(struct state *s, double *direction)
{
    parallel_copy(s->workers, direction, NULL, problem_size(s->problem));
    sumopt_cluster *cluster = ranks_leave(s->workers);
    const bool ok = !s->problem->n || solve_alone(s, direction);
    ranks_rejoin(s->workers, cluster);
    if (ok)
        ranks_sum(s->workers, NULL, direction, problem_size(s->problem));
    return ok;
}
