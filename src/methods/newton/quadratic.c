/* Minimizes a dense quadratic plus L1 and bounds. Coordinate descent finds which coordinates are
 * nonzero; a Cholesky solve on those does in one step what would take it thousands of sweeps. */
#include "methods/newton/newton.h"

static int64_t column_of(const struct quadratic *q, int64_t i)
{
    return q->coordinates[i] % q->problem->width;
}

static void set_coordinate(const struct quadratic *q, int64_t i, double x)
{
    dense_add(q->crew, x - q->x[i], q->hessian + i * q->size, q->slope, q->size);
    q->x[i] = x;
}

/* Returns whether some coordinate reached, left or crossed zero. */
static bool sweep_coordinates(const struct quadratic *q)
{
    bool changed = false;
    for (int64_t i = 0; i < q->size; i++) {
        const double curvature = q->hessian[i * q->size + i], old = q->x[i];
        const double x =
            problem_shrunk(q->problem, column_of(q, i), curvature * old - q->slope[i]) / curvature;
        changed |= x != old && x * old <= 0 && has_kink_at_zero(q->problem, column_of(q, i));
        set_coordinate(q, i, x);
    }
    return changed;
}

/* Solves H move = -(slope + l1 sign(x)) on the support. A pivot that rounding has eaten is put
 * back, which only shortens the move along a direction that is nearly flat. */
static void solve_on_support(const struct quadratic *q, int64_t count)
{
    for (int64_t i = 0; i < count; i++) {
        const int64_t at = q->support[i];
        const double *hessian = q->hessian + at * q->size;
        double *row = q->factor + i * count;
        for (int64_t j = 0; j < i; j++) {
            const double *other = q->factor + j * count;
            row[j] = (hessian[q->support[j]] - dense_dot(q->crew, row, other, j)) * other[j];
        }
        row[i] =
            1 / sqrt(greater(1e-13 * hessian[at], hessian[at] - dense_dot(q->crew, row, row, i)));
        const double l1 = copysign(problem_l1(q->problem, column_of(q, at)), q->x[at]);
        q->move[i] = (-q->slope[at] - l1 - dense_dot(q->crew, row, q->move, i)) * row[i];
    }
    for (int64_t i = count - 1; i >= 0; i--) {
        q->move[i] *= q->factor[i * count + i];
        dense_add(q->crew, -q->move[i], q->factor + i * count, q->move, i);
    }
}

/* The length at which the move takes the i-th coordinate of the support to a kink. */
static double reach(const struct quadratic *q, int64_t i)
{
    const int64_t at = q->support[i];
    return q->x[at] * q->move[i] < 0 && has_kink_at_zero(q->problem, column_of(q, at))
               ? -q->x[at] / q->move[i]
               : HUGE_VAL;
}

/* Puts in q->trial a move of that length that stops at the kinks. */
static void clip_move(const struct quadratic *q, int64_t count, double length)
{
    zero_doubles(q->trial, q->size);
    for (int64_t i = 0; i < count; i++)
        q->trial[q->support[i]] =
            reach(q, i) <= length ? -q->x[q->support[i]] : length * q->move[i];
}

static bool trial_descends(const struct quadratic *q, int64_t count)
{
    double change = 0;
    for (int64_t i = 0; i < count; i++) {
        const int64_t at = q->support[i];
        const double l1 = copysign(problem_l1(q->problem, column_of(q, at)), q->x[at]);
        change +=
            q->trial[at] * (q->slope[at] + l1 +
                            dense_dot(q->crew, q->hessian + at * q->size, q->trial, q->size) / 2);
    }
    return change < 0;
}

/* Returns whether the whole move could be taken. */
static bool step_on_support(const struct quadratic *q)
{
    int64_t count = 0;
    for (int64_t i = 0; i < q->size; i++)
        if (q->x[i] != 0 || !has_kink_at_zero(q->problem, column_of(q, i)))
            q->support[count++] = i;
    solve_on_support(q, count);

    double first_kink = HUGE_VAL;
    for (int64_t i = 0; i < count; i++)
        first_kink = lesser(first_kink, reach(q, i));
    /* Up to the first kink descent is certain. Going past many at once is quicker, if it works. */
    for (double length = 1;;) {
        clip_move(q, count, length);
        if (length <= first_kink || trial_descends(q, count))
            break;
        length = greater(first_kink, length / 2);
    }
    for (int64_t i = 0; i < count; i++)
        set_coordinate(q, q->support[i], q->x[q->support[i]] + q->trial[q->support[i]]);
    return first_kink > 1;
}

void quadratic_minimize(const struct quadratic *q)
{
    enum { MAX_SOLVES = 100, SWEEPS = 4 };
    if (!has_kinks(q->problem)) {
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
            if (crew_should_halt(q->crew, 0))
                return;
            is_whole = step_on_support(q);
        }
    }
}
