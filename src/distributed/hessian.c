/* Proximal Newton with the Hessian of all rows, on the columns that can move. Its steps do not
 * depend on how the rows are split, but each exchanges a matrix. */
#include "distributed/subset.h"
#include "normal/normal.h"
#include "problem/gram.h"
#include "quadratic/quadratic.h"

/* A larger Hessian takes over 32 MB for each worker, and seconds to factor. */
enum { MAX_SIZE = 2048 };
/* Of the gradient, where the step is found by sweeps. These cost no exchange. */
static const double REDUCTION = 1e-4;

static bool aim(struct state *s, struct subset *subset)
{
    const struct problem *part = &subset->problem;
    struct pool *pool = &subset->matrix.pool;
    struct gram gram;
    if (!subset_copy_rows(subset) || !gram_init(&gram, s->workers, part, false, pool))
        return false;
    double *ridge = POOL_NEW(pool, double, part->width);
    double *w = POOL_NEW(pool, double, problem_size(part));
    double *gradient = POOL_NEW(pool, double, problem_size(part));
    struct quadratic model = {.workers = s->workers,
                              .problem = part,
                              .ridge = ridge,
                              .sizes = subset->mean_squares,
                              .matrix = gram.matrix,
                              .stride = gram.stride};
    if (!quadratic_init(&model, pool))
        return false;
    gram_sum(&gram, list_row_weights, &(struct normal){.problem = part, .weights = s->curvatures});
    for (int64_t column = 0; column < part->width; column++)
        ridge[column] = penalty_l2(&part->penalty, column) + TINY +
                        damping_curvature(s) * subset->mean_squares[column];
    subset_gather(subset, s->w, w);
    subset_gather(subset, s->gradient, gradient);
    quadratic_minimize(&model, w, gradient, REDUCTION);
    subset_aim(subset, model.x);
    return true;
}

bool step_by_hessian(struct state *s, double budget, struct step *step)
{
    const struct problem *p = s->problem;
    if (problem_size(p) > MAX_SIZE && !penalty_is_nonsmooth(&p->penalty))
        return true;
    struct subset subset = {0};
    bool ok =
        statistics_find_mean_squares(s->workers, p) && subset_find(&subset, s, (struct vectors){0});
    const double size = (double)problem_size(&subset.problem);
    if (ok && size <= MAX_SIZE && size * size / 2 <= budget * (double)problem_size(p) &&
        (ok = aim(s, &subset))) {
        *step = step_to_target(s);
        step->is_exact = true;
    }
    pool_clear(&subset.matrix.pool);
    return ok;
}
