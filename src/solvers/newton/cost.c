/* What Newton's method costs, and so which of its forms to use. */
#include "problem/cost.h"
#include "parallel/cholesky.h"
#include "problem/gram.h"
#include "solvers/newton/newton.h"

/* A larger Hessian takes over 32 MB for each worker, and seconds to factor. */
enum { MAX_DIRECT_SIZE = 2048 };

/* L1 needs about two factorizations. */
enum { ACTIVE_SET_DIVISOR = CHOLESKY_DIVISOR / 2 };
/* Typical steps with an exact Hessian: for a quadratic, another smooth loss, and a nonsmooth one.
 */
static const double QUADRATIC_STEPS = 2, SMOOTH_STEPS = 7, NONSMOOTH_STEPS = 60;

/* A sample has so many rows per weight, which gives each step a factor of about sqrt(8), and may
 * take this fraction of an epoch in any case. */
static const double ROWS_PER_WEIGHT = 8, FREE_SAMPLE_EPOCHS = 0.25;
/* Its typical set-up in epochs, steps, and Hessians unless the loss is quadratic. */
static const double SAMPLING_EPOCHS = 2, SAMPLED_STEPS = 12, SAMPLED_HESSIANS = 4;
/* Those figures are less sure than the exact Hessian's, so a sample must promise this ratio. */
static const double SAMPLING_MARGIN = 0.7;

/* A direct step is chosen up to so many epochs, about what CG takes on hard data, plus a third of a
 * second. */
static const double CG_STEP_EPOCHS = 60, NEGLIGIBLE_CYCLES = 1e9;
/* Typical passes of a whole solve by CG. */
static const double CG_EPOCHS = 300, CG_EPOCHS_NONSMOOTH = 3000;

static struct newton_plan plan_direct(const struct problem *p, int workers)
{
    const double size = (double)problem_size(p), n = (double)p->n, epoch = epoch_cycles(p);
    if (size > MAX_DIRECT_SIZE)
        return (struct newton_plan){.sample_size = n, .step_epochs = HUGE_VAL};
    const double row = gram_row_cycles(p) * workers / gram_workers(p, workers) / epoch;
    const double divisor =
        penalty_is_nonsmooth(&p->penalty) ? ACTIVE_SET_DIVISOR : CHOLESKY_DIVISOR;
    /* Workers that the factorization leaves idle count too, and each clears and adds up a Hessian.
     */
    const double idle = (double)workers / cholesky_workers((int64_t)size, workers);
    const double solve = size * size * (idle * size / divisor + workers - 1) / epoch;
    const double steps = p->loss->is_quadratic ? QUADRATIC_STEPS
                         : has_smooth_loss(p)  ? SMOOTH_STEPS
                                               : NONSMOOTH_STEPS;
    const struct newton_plan exact = {
        .sample_size = n, .step_epochs = n * row + solve, .epochs = steps * (1 + n * row + solve)};

    const double rows = dmax(ROWS_PER_WEIGHT * size, FREE_SAMPLE_EPOCHS / row);
    const double hessians = p->loss->is_quadratic ? 1 : SAMPLED_HESSIANS;
    const struct newton_plan sampled = {.sample_size = rows,
                                        .step_epochs = rows * row + solve,
                                        .epochs = SAMPLING_EPOCHS + SAMPLED_STEPS * (1 + solve) +
                                                  hessians * rows * row};
    return has_smooth_loss(p) && sampled.epochs < SAMPLING_MARGIN * exact.epochs ? sampled : exact;
}

struct newton_plan newton_plan(const struct problem *p, int workers)
{
    struct newton_plan plan = plan_direct(p, workers);
    plan.is_direct = plan.step_epochs < CG_STEP_EPOCHS + NEGLIGIBLE_CYCLES / epoch_cycles(p);
    if (!plan.is_direct)
        plan.epochs = has_smooth_loss(p) ? CG_EPOCHS : CG_EPOCHS_NONSMOOTH;
    return plan;
}
