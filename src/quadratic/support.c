/* An active-set method. The support has the coordinates that are away from their kinks. Its factor
 * is kept, from one call to the next too, and follows the coordinates that enter and leave. */
#include "quadratic/descent.h"

#include "kernels/dense.h"
#include "parallel/order.h"
#include "parallel/symmetric.h"
#include "problem/cost.h"

/* A few sweeps find most of the support. More are taken while they cost less than its factor. */
enum { MIN_SWEEPS = 4 };
/* A problem that takes over MAX_SOLVES solves or MAX_SWEEPS sweeps is degenerate. The call then
 * returns, so that `auto` can see how it is doing. */
enum { MAX_SOLVES = 25, MAX_SWEEPS = 200 };
/* A coordinate enters only if that gains more than rounding, against the gain so far. */
static const double MIN_GAIN = 1e-20;
/* Cycles for each entry of the factor that a removal rotates. */
static const double ROTATION_CYCLES = 8;

struct support {
    struct cholesky l;
    int32_t *coordinates; /* of its rows */
    bool *is_listed;      /* per coordinate */
    struct ranked *ranks;
    double *move, *trial, *image;
    double gain;
};

bool quadratic_init(struct quadratic *q, struct pool *pool)
{
    const struct problem *p = q->problem;
    const int64_t size = problem_size(p);
    const int64_t stride =
        GRAM_PADDING * (divide_up(size, GRAM_PADDING) | 1); /* no cache aliasing */
    q->x = POOL_NEW(pool, double, size);
    q->slope = POOL_NEW(pool, double, size);
    q->ridge = POOL_NEW(pool, double, p->width);
    q->descent = descent_create(q, pool);
    if (q->matrix && (q->support = POOL_NEW(pool, struct support, 1)))
        *q->support = (struct support){
            .l = {.factor = POOL_NEW(pool, double, CHOLESKY_DOUBLES(stride)), .stride = stride},
            .coordinates = POOL_NEW(pool, int32_t, size),
            .is_listed = POOL_NEW(pool, bool, size),
            .ranks = POOL_NEW(pool, struct ranked, size),
            .move = POOL_NEW(pool, double, size),
            .trial = POOL_NEW(pool, double, size),
            .image = POOL_NEW(pool, double, size),
        };
    return !pool->failed;
}

static void forget_factor(struct support *s)
{
    for (; s->l.count; s->l.count--)
        s->is_listed[s->coordinates[s->l.count - 1]] = false;
}

void quadratic_forget(struct quadratic *q)
{
    q->descent->is_prepared = false;
    if (q->support)
        forget_factor(q->support);
}

static int64_t column_of(const struct quadratic *q, int64_t j)
{
    return q->problem->outputs == 1 ? j : j % q->problem->width;
}

static double curvature_of(const struct quadratic *q, int64_t j)
{
    return q->matrix[j * q->stride + j] + q->ridge[column_of(q, j)];
}

static bool is_free(const struct quadratic *q, int64_t j)
{
    return q->sizes[column_of(q, j)] > 0 &&
           !penalty_is_at_kink(&q->problem->penalty, column_of(q, j), q->x[j]);
}

/* ---- The factor ---- */

static bool is_cheaper_afresh(const struct quadratic *q, int64_t count)
{
    const struct support *s = q->support;
    double cycles = 0, kept = 0;
    for (int64_t i = 0; i < s->l.count; i++) {
        const bool stays = is_free(q, s->coordinates[i]);
        kept += stays;
        cycles += stays ? 0 : ROTATION_CYCLES * square((double)(s->l.count - i)) / 2;
    }
    const double size = (double)count;
    cycles += MATRIX_READ_CYCLES * (size - kept) * size * size / 2;
    return kept == 0 || cycles > size * size * (size / CHOLESKY_DIVISOR + MATRIX_ENTRY_CYCLES) /
                                     cholesky_workers(count, q->workers->count);
}

static int64_t count_free(const struct quadratic *q)
{
    int64_t count = 0;
    for (int64_t j = 0; j < problem_size(q->problem); j++)
        count += is_free(q, j);
    return count;
}

/* Those most likely to leave come last, where that is cheap. */
static void update_factor(const struct quadratic *q)
{
    struct support *s = q->support;
    const struct problem *p = q->problem;
    if (is_cheaper_afresh(q, count_free(q)))
        forget_factor(s);
    for (int64_t i = s->l.count - 1; i >= 0; i--)
        if (!is_free(q, s->coordinates[i])) {
            s->is_listed[s->coordinates[i]] = false;
            cholesky_remove(&s->l, i);
            memmove(s->coordinates + i, s->coordinates + i + 1,
                    (size_t)(s->l.count - i) * sizeof *s->coordinates);
        }
    const int64_t first = s->l.count;
    int64_t added = 0;
    for (int32_t j = 0; j < problem_size(p); j++)
        if (!s->is_listed[j] && is_free(q, j))
            s->ranks[added++] = (struct ranked){square(q->x[j]) * curvature_of(q, j), j};
    if (penalty_is_nonsmooth(&p->penalty))
        qsort(s->ranks, (size_t)added, sizeof *s->ranks, by_falling_score);
    for (int64_t k = 0; k < added; k++)
        s->is_listed[s->coordinates[s->l.count++] = s->ranks[k].index] = true;

    cholesky_load(q->workers, s->l, first, q->matrix, q->stride, s->coordinates);
    for (int64_t i = first; i < s->l.count; i++)
        s->l.factor[i * s->l.stride + i] = curvature_of(q, s->coordinates[i]);
    if (first)
        cholesky_extend(q->workers, s->l, first);
    else
        cholesky_factor(q->workers, s->l);
}

bool quadratic_bears_single(const struct quadratic *q)
{
    const struct support *s = q->support;
    for (int64_t j = 0; j < problem_size(q->problem); j++)
        if (!isfinite(q->x[j])) /* an earlier factor failed */
            return false;
    for (int64_t i = 0; i < s->l.count; i++)
        if (!pivot_bears_single(s->l, i, curvature_of(q, s->coordinates[i])))
            return false;
    return true;
}

/* ---- Steps ---- */

static double free_slope(const struct quadratic *q, int64_t j)
{
    return q->slope[j] + copysign(penalty_l1(&q->problem->penalty, column_of(q, j)), q->x[j]);
}

static double kink_ahead(const struct quadratic *q, int64_t i)
{
    const int64_t j = q->support->coordinates[i];
    return penalty_next_kink(&q->problem->penalty, column_of(q, j), q->x[j],
                             q->support->move[i] > 0);
}

/* The length at which the move takes the factor's i-th coordinate to a kink. */
static double breakpoint(const struct quadratic *q, int64_t i)
{
    const struct support *s = q->support;
    return s->move[i] == 0 ? HUGE_VAL : (kink_ahead(q, i) - q->x[s->coordinates[i]]) / s->move[i];
}

/* Sets s->trial to a move of that length that stops each coordinate at its breakpoint, and s->image
 * to the change of the slope. Returns the change of the objective. */
static double try_move(struct quadratic *q, double length)
{
    const struct support *s = q->support;
    const int64_t size = problem_size(q->problem);
    zero_doubles(s->trial, size);
    for (int64_t i = 0; i < s->l.count; i++)
        s->trial[s->coordinates[i]] = breakpoint(q, i) <= length
                                          ? kink_ahead(q, i) - q->x[s->coordinates[i]]
                                          : length * s->move[i];
    symmetric_times(q->workers, q->matrix, size, q->stride, s->trial, s->image);
    q->values_read += (double)(s->l.count * size);
    double change = 0;
    for (int64_t i = 0; i < s->l.count; i++) {
        const int64_t j = s->coordinates[i];
        s->image[j] += q->ridge[column_of(q, j)] * s->trial[j];
        change += s->trial[j] * (free_slope(q, j) + s->image[j] / 2);
    }
    return change;
}

/* Returns whether the whole move could be taken. */
static bool step_on_support(struct quadratic *q)
{
    struct support *s = q->support;
    update_factor(q);
    for (int64_t i = 0; i < s->l.count; i++)
        s->move[i] = -free_slope(q, s->coordinates[i]);
    cholesky_solve(&q->workers->kernels, s->l, s->move);

    double first_breakpoint = HUGE_VAL, length = 1, change;
    for (int64_t i = 0; i < s->l.count; i++)
        first_breakpoint = dmin(first_breakpoint, breakpoint(q, i));
    /* Up to the first breakpoint descent is certain. Going past many at once is quicker, if it
     * works. */
    while (!((change = try_move(q, length)) < 0) && length > first_breakpoint)
        length = dmax(first_breakpoint, length / 4);
    s->gain -= change;
    for (int64_t i = 0; i < s->l.count; i++) {
        const int64_t j = s->coordinates[i];
        q->x[j] = breakpoint(q, i) <= length ? kink_ahead(q, i) : q->x[j] + s->trial[j];
    }
    dense_axpy(&q->workers->kernels, 1, s->image, q->slope, problem_size(q->problem));
    return first_breakpoint > 1;
}

/* A coordinate step for each one at a kink. Returns whether any left it. */
static bool leave_kinks(const struct quadratic *q)
{
    const struct problem *p = q->problem;
    bool has_left = false;
    EACH_COORDINATE (p, all_columns(p), j, column) {
        if (q->support->is_listed[j] || !(q->sizes[column] > 0))
            continue;
        const double c = curvature_of(q, j), old = q->x[j];
        const double x = penalty_argmin(&p->penalty, column, c * old - q->slope[j], c);
        if (!(c * square(x - old) > MIN_GAIN * q->support->gain))
            continue;
        has_left = true;
        q->x[j] = x;
        q->slope[j] += q->ridge[column] * (x - old);
        dense_axpy(&q->workers->kernels, x - old, q->matrix + j * q->stride, q->slope,
                   problem_size(p));
    }
    return has_left;
}

/* A sweep reads a row of the matrix for each free coordinate. If none is free yet, any may be. */
static int64_t affordable_sweeps(const struct quadratic *q)
{
    const int64_t size = problem_size(q->problem), count = count_free(q);
    return MIN_SWEEPS + (count > 1 ? count * count / size : size) / CHOLESKY_DIVISOR;
}

void quadratic_minimize(struct quadratic *q, const double *w, const double *gradient,
                        double reduction)
{
    const struct problem *p = q->problem;
    EACH_COORDINATE (p, all_columns(p), j, column) {
        q->x[j] = q->sizes[column] > 0 ? w[j] : penalty_clamp(&p->penalty, column, 0);
        q->slope[j] = gradient[j] + penalty_l2(&p->penalty, column) * q->x[j];
    }
    if (!q->matrix || (p->penalty.groups && p->penalty.l1 > 0)) {
        descend(q, reduction, MAX_SWEEPS);
        return;
    }
    if (penalty_is_nonsmooth(&p->penalty) && !q->support->l.count)
        descend(q, reduction, affordable_sweeps(q));
    q->support->gain = 0;
    for (int solves = 0; solves < MAX_SOLVES && !workers_should_stop(q->workers); solves++)
        if (step_on_support(q) && !leave_kinks(q))
            return;
}
