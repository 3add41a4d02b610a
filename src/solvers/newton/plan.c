/* Which direction to use, and what a solve costs. */
#include "problem/cost.h"
#include "solvers/newton/newton.h"

/* From the surest to the least sure. */
static const struct direction *const DIRECTIONS[] = {
    &direction_normal,
    &direction_hessian,
    &direction_coordinate,
    &direction_cg,
    &direction_subspace,
    &direction_lbfgs,
    NULL,
};

/* Under a nonsmooth loss the steps must find a row at a kink for each weight. They grow by
 * STEPS_PER_ROOT with the root of the weights, up to MAX_STEPS, and then with the decades of
 * L / (mu n), by up to MAX_CONDITION_FACTOR. */
static const double STEPS_PER_ROOT = 10, MAX_STEPS = 200, MAX_CONDITION_FACTOR = 4;

static double typical_steps(const struct problem *p, const struct direction *way, int workers)
{
    if (is_user_sum(p))
        return SMOOTH_STEPS;
    if (!has_smooth_loss(p))
        return dmin(SMOOTH_STEPS + STEPS_PER_ROOT * (1 + sqrt((double)problem_size(p))),
                    MAX_STEPS) *
               clamp(log10(condition_ratio(p)) / 2, 1, MAX_CONDITION_FACTOR);
    if (way == &direction_hessian)
        return hessian_form(p, workers).steps;
    return way == &direction_cg && keeps_worst_conditioning(p) ? MAX_STEPS / 2 : SMOOTH_STEPS;
}

/* On a cluster the typical steps would rest on a rank's own rows, and so count for nothing. */
struct offer newton_offer(const struct problem *p, struct processors on,
                          const struct direction *after)
{
    struct offer best = {.price = HUGE_VAL, .total = HUGE_VAL};
    for (int k = 0; DIRECTIONS[k] != after; k++) {
        const double price = DIRECTIONS[k]->price(p, on);
        const double total = price * (on.ranks ? 1 : typical_steps(p, DIRECTIONS[k], on.workers));
        if (total < best.total)
            best = (struct offer){DIRECTIONS[k], price, total};
    }
    return best;
}
