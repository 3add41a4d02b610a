/* Minimizes a dense quadratic plus L1 and bounds. Coordinate descent finds which coordinates are
 * nonzero; a Cholesky solve on those does in one step what would take it thousands of sweeps. */
#include "solvers/newton/quadratic.h"

#include "kernels/dense.h"
#include "parallel/cholesky.h"

/* A few sweeps find most changes of the support, at a fraction of the cost of a solve. The limit on
 * the solves only guards against cycling. */
enum { SWEEPS = 4, MAX_SOLVES = 100 };

static int64_t column_of(const struct quadratic *q, int64_t i)
{
    return q->coordinates[i] % q->penalty->shape.width;
}

static void set_coordinate(const struct quadratic *q, int64_t i, double x)
{
    dense_axpy(&q->workers->kernels, x - q->x[i], q->hessian + i * q->size, q->slope, q->size);
    q->x[i] = x;
}

/* Returns whether some coordinate reached, left or crossed zero. */
static bool sweep_coordinates(const struct quadratic *q)
{
    bool changed = false;
    for (int64_t i = 0; i < q->size; i++) {
        const double curvature = q->hessian[i * q->size + i], old = q->x[i];
        const double x =
            penalty_threshold(q->penalty, column_of(q, i), curvature * old - q->slope[i]) /
            curvature;
        changed |= x != old && x * old <= 0 && penalty_is_nonsmooth_at(q->penalty, column_of(q, i));
        set_coordinate(q, i, x);
    }
    return changed;
}

/* Solves H move = -(slope + l1 sign(x)) on the support. */
static void solve_on_support(const struct quadratic *q, int64_t count)
{
    for (int64_t i = 0; i < count; i++) {
        const int64_t at = q->support[i];
        q->move[i] = -q->slope[at] - copysign(penalty_l1(q->penalty, column_of(q, at)), q->x[at]);
    }
    cholesky_load(q->workers, q->hessian, q->size, q->support, count, q->factor);
    cholesky_factor(q->workers, count, q->factor);
    cholesky_solve(&q->workers->kernels, q->factor, count, q->move);
}

/* The length at which the move takes the i-th coordinate of the support to 0. */
static double breakpoint(const struct quadratic *q, int64_t i)
{
    const int64_t at = q->support[i];
    return q->x[at] * q->move[i] < 0 && penalty_is_nonsmooth_at(q->penalty, column_of(q, at))
               ? -q->x[at] / q->move[i]
               : HUGE_VAL;
}

/* Puts in q->trial a move of that length that stops each coordinate at its breakpoint. */
static void clip_move(const struct quadratic *q, int64_t count, double length)
{
    zero_doubles(q->trial, q->size);
    for (int64_t i = 0; i < count; i++)
        q->trial[q->support[i]] =
            breakpoint(q, i) <= length ? -q->x[q->support[i]] : length * q->move[i];
}

static bool trial_descends(const struct quadratic *q, int64_t count)
{
    double change = 0;
    for (int64_t i = 0; i < count; i++) {
        const int64_t at = q->support[i];
        const double l1 = copysign(penalty_l1(q->penalty, column_of(q, at)), q->x[at]);
        change +=
            q->trial[at] *
            (q->slope[at] + l1 +
             dense_dot(&q->workers->kernels, q->hessian + at * q->size, q->trial, q->size) / 2);
    }
    return change < 0;
}

/* Returns whether the whole move could be taken. */
static bool step_on_support(const struct quadratic *q)
{
    int64_t count = 0;
    for (int64_t i = 0; i < q->size; i++)
        if (q->x[i] != 0 || !penalty_is_nonsmooth_at(q->penalty, column_of(q, i)))
            q->support[count++] = (int32_t)i;
    solve_on_support(q, count);

    double first_breakpoint = HUGE_VAL;
    for (int64_t i = 0; i < count; i++)
        first_breakpoint = dmin(first_breakpoint, breakpoint(q, i));
    /* Up to the first breakpoint descent is certain. Going past many at once is quicker, if it
     * works. */
    for (double length = 1;;) {
        clip_move(q, count, length);
        if (length <= first_breakpoint || trial_descends(q, count))
            break;
        length = dmax(first_breakpoint, length / 2);
    }
    for (int64_t i = 0; i < count; i++)
        set_coordinate(q, q->support[i], q->x[q->support[i]] + q->trial[q->support[i]]);
    return first_breakpoint > 1;
}

void quadratic_minimize(const struct quadratic *q)
{
    if (!penalty_is_nonsmooth(q->penalty)) {
        step_on_support(q);
        return;
    }
    for (int solves = 0; solves < MAX_SOLVES;) {
        bool changed = !solves;
        for (int sweep = 0; sweep < SWEEPS; sweep++)
            changed |= sweep_coordinates(q);
        if (!changed)
            return;
        for (bool is_whole = false; !is_whole && solves < MAX_SOLVES; solves++) {
            if (workers_should_stop(q->workers, 0))
                return;
            is_whole = step_on_support(q);
        }
    }
}
