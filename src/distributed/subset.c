#include "distributed/subset.h"

/* Leaves the proximal gradient step in s->target. Whether it leaves a kink does not depend on its
 * length. */
static void take_proximal_step(const struct state *s)
{
    const struct problem *p = s->problem;
    double *curvatures = s->trial;
    for (int64_t column = 0; column < p->width; column++)
        curvatures[column] = p->statistics->smoothness * p->statistics->mean_squares[column] + TINY;
    EACH_COORDINATE (p, all_columns(p), j, column)
        s->target[j] = curvatures[column] * s->w[j] - s->gradient[j];
    p->penalty.ops->minimize(&p->penalty, curvatures, s->target, s->target, all_columns(p));
}

static bool can_move(const struct state *s, struct vectors steps, int64_t column)
{
    const struct problem *p = s->problem;
    for (int64_t j = column; j < problem_size(p); j += p->width) {
        if (s->target[j] != s->w[j] ||
            (s->w[j] != 0 && !penalty_is_at_kink(&p->penalty, column, s->w[j])))
            return true;
        for (int k = 0; k < steps.count; k++)
            if (steps.each[k][j] != 0)
                return true;
    }
    return false;
}

static void gather_output(const struct subset *subset, const double *from, double *to)
{
    const struct problem *part = &subset->problem;
    for (int64_t at = 0; at < part->width; at++)
        to[at] = at < part->rows->columns ? from[subset->columns[at]]
                 : is_intercept(part, at) ? from[subset->state->problem->width - 1]
                                          : 0;
}

bool subset_find(struct subset *subset, const struct state *s, struct vectors steps)
{
    const struct problem *p = s->problem;
    struct pool *pool = &subset->matrix.pool;
    *subset = (struct subset){.state = s, .problem = *p};
    if (!(subset->columns = POOL_NEW(pool, int32_t, p->rows->columns)))
        return false;
    take_proximal_step(s);
    int64_t count = 0;
    for (int64_t column = 0; column < p->rows->columns; column++)
        if (can_move(s, steps, column))
            subset->columns[count++] = (int32_t)column;
    subset->matrix.rows.columns = count;
    problem_set_matrix(&subset->problem, &subset->matrix);
    if (!(subset->mean_squares = POOL_NEW(pool, double, subset->problem.width)))
        return false;
    gather_output(subset, p->statistics->mean_squares, subset->mean_squares);
    return penalty_select(&subset->problem.penalty, subset->columns, count, pool);
}

bool subset_copy_rows(struct subset *subset)
{
    const struct rows *all = subset->state->problem->rows;
    const int64_t count = subset->matrix.rows.columns;
    if (count == all->columns) {
        subset->problem.rows = all;
        return true;
    }
    int32_t *map = POOL_NEW(&subset->matrix.pool, int32_t, all->columns);
    for (int64_t column = 0, at = 0; map && column < all->columns; column++)
        map[column] = at < count && subset->columns[at] == column ? (int32_t)at++ : -1;
    return map &&
           matrix_select(&subset->matrix, subset->state->workers, all, map, subset->columns, count);
}

void subset_gather(const struct subset *subset, const double *from, double *to)
{
    for (int64_t k = 0; k < subset->problem.outputs; k++)
        gather_output(subset, from + k * subset->state->problem->width,
                      to + k * subset->problem.width);
}

void subset_aim(const struct subset *subset, const double *x)
{
    const struct state *s = subset->state;
    const struct problem *part = &subset->problem;
    parallel_copy(s->workers, s->target, s->w, problem_size(s->problem));
    for (int64_t k = 0; k < part->outputs; k++, x += part->width) {
        double *to = s->target + k * s->problem->width;
        for (int64_t at = 0; at < part->rows->columns; at++)
            to[subset->columns[at]] = x[at];
        if (part->has_intercept)
            to[s->problem->width - 1] = x[part->width - 1];
    }
}
