/* How far the interior point moves along a direction. */
#include "solvers/interior/state.h"

/* Among many rows, a few pairs always block the way. So a step is taken in full, and those pairs
 * stop short, which halves the steps; the residuals that this leaves go with the next. They keep
 * this part of their values, less as the boundary gets farther. */
static const double KEPT = 0.5;
/* No theory covers that. So after this many steps that do not halve the gap, the whole step stops
 * at a fraction of the way to the boundary, as in the textbooks. */
enum { MAX_SLOW_STEPS = 12 };
static const double BOUNDARY_FRACTION = 0.99;
/* A step past the boundary shrinks while it would raise the loss by so many times the products. */
static const double MAX_RISE = 10, SHRINKAGE = 0.7;

/* A step is halved while the loss rises above its tangent by more than this multiple of z' phi'' z.
 * Below 1, a Newton step then descends. */
static const double MAX_BEND = 0.9, MIN_LENGTH = 1e-10;
/* One that is cut to less than this adds to each row's curvature what would have cut it to that
 * (Levenberg-Marquardt, in the scores). A whole one takes most of the damping away. */
static const double DAMPED_LENGTH = 0.5, DAMPING_DIVISOR = 10;

void length_start(struct state *s, bool is_cautious)
{
    s->length = s->kept = s->damping = 0;
    s->halved_gap = HUGE_VAL;
    s->slow_steps = is_cautious ? MAX_SLOW_STEPS : 0;
}

double length_allowed(const struct state *s, const struct direction *d)
{
    return s->slow_steps < MAX_SLOW_STEPS ? 1 : dmin(1, BOUNDARY_FRACTION * d->longest);
}

static void try_rows(const void *context, const struct pass_block *b)
{
    const struct state *s = context;
    const int64_t outputs = b->problem->outputs;
    EACH_ROW (b, i)
        for (int64_t k = 0, at = b->rows[i] * outputs; k < outputs; k++, at++)
            b->g[i * outputs + k] = s->scores[at] + s->length * s->score_changes[at];
    add_loss(b, b->g);
}

static double loss_after_step(struct state *s)
{
    return run(s, (struct pass){.visit = try_rows}).sum[LOSS];
}

/* Whether the loss is near enough to its quadratic model at s->length. */
static bool model_holds(struct state *s, const struct direction *d)
{
    if (s->pieces_per_row || s->problem->loss->is_quadratic)
        return true;
    const double model = s->loss + s->length * (d->slope + s->length * MAX_BEND * d->bend);
    const double slack = s->length * RESIDUAL_FRACTION * d->products[PRODUCTS];
    return loss_after_step(s) <= model + slack + rounding_error(s->loss);
}

static void halve_and_damp(struct state *s, const struct direction *d)
{
    const double wanted = s->length;
    while (s->length > MIN_LENGTH && !model_holds(s, d))
        s->length /= 2;
    const double excess = DAMPED_LENGTH * wanted / s->length - 1;
    if (s->length == wanted)
        s->damping /= DAMPING_DIVISOR;
    else if (excess > 0)
        s->damping += (d->decrement / (d->distance + TINY) + s->damping) * excess;
}

void length_choose(struct state *s, const struct direction *d)
{
    const double inside = BOUNDARY_FRACTION * d->longest;
    s->length = length_allowed(s, d);
    while (s->pieces_per_row && s->length > inside &&
           loss_after_step(s) > s->loss + MAX_RISE * d->products[PRODUCTS])
        s->length = dmax(inside, SHRINKAGE * s->length);
    halve_and_damp(s, d);
    s->kept =
        s->length <= inside ? 0 : KEPT * (1 - dmin(BOUNDARY_FRACTION, d->longest / s->length));
}

bool length_was_blocked(const struct state *s)
{
    return s->kept > KEPT / 2;
}

void length_note_progress(struct state *s)
{
    if (s->slow_steps == MAX_SLOW_STEPS)
        return;
    s->slow_steps = s->gap < s->halved_gap ? 0 : s->slow_steps + 1;
    if (!s->slow_steps)
        s->halved_gap = s->gap / 2;
}
