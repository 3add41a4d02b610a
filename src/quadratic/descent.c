/* Cyclic coordinate descent. A block is a coordinate, or a group of them. Most sweeps visit only
 * the blocks that are away from their kinks, and those are extrapolated by Anderson's method
 * (Bertrand, Massias 2021).
 *
 * With one output a serial sweep's intercept is eliminated, which is to centre every column. */
#include "quadratic/descent.h"

#include "kernels/dense.h"
#include "problem/cost.h"

enum { MEMORY = 5 }; /* sweeps to an extrapolation */
/* New blocks may enter as the others settle, so all are visited once the progress of those has
 * fallen by STAGE_REDUCTION, or after STAGE_SWEEPS. */
static const double STAGE_REDUCTION = 0.01;
enum { STAGE_SWEEPS = 6 * MEMORY };
/* What centring leaves of a column's curvature is rounding error below MIN_CENTRED of it. */
static const double MIN_CENTRED = 1e-8;
/* A group's step descends while its curvature is under twice what the step assumed. */
static const double MAX_UNDERESTIMATE = 1.9;

struct descent *descent_create(struct quadratic *q, struct pool *pool)
{
    const struct problem *p = q->problem;
    const int64_t size = problem_size(p), rows = q->matrix ? 0 : q->columns->columns;
    struct descent *d = POOL_NEW(pool, struct descent, 1);
    const struct descent arrays = {
        .curvatures = POOL_NEW(pool, double, size),
        .couplings = POOL_NEW(pool, double, size),
        .factors = POOL_NEW(pool, double, p->penalty.groups ? size : 0),
        .free = POOL_NEW(pool, int64_t, q->shotgun ? size : 0),
        .active = POOL_NEW(pool, int64_t, size),
        .moving = POOL_NEW(pool, int64_t, size),
        .history = POOL_NEW(pool, double, (MEMORY + 1) * size),
        .trial = POOL_NEW(pool, double, size),
        .steps = POOL_NEW(pool, double, p->penalty.groups ? p->width : 0),
        .slopes = POOL_NEW(pool, double, p->penalty.groups ? p->width : 0),
        .new_slopes = POOL_NEW(pool, double, p->penalty.groups ? p->width : 0),
    };
    q->images = POOL_NEW(pool, double, rows * p->outputs);
    q->means = POOL_NEW(pool, double, p->outputs > 1 ? rows : 0);
    q->change = POOL_NEW(pool, double, q->shotgun ? rows * p->outputs : 0);
    if (pool->failed)
        return NULL;
    *d = arrays;
    for (int64_t j = 0; p->penalty.groups && j < size; j++)
        d->factors[j] = 1;
    return d;
}

/* ---- One coordinate ---- */

static bool is_eliminated(const struct quadratic *q, int64_t column)
{
    return q->problem->outputs == 1 && !q->is_low_rank && !q->shotgun &&
           is_intercept(q->problem, column);
}

static double slope_at(struct quadratic *q, struct place at)
{
    const struct descent *d = q->descent;
    return q->slope[at.j] - d->couplings[at.j] * d->per_intercept * d->intercept_slope +
           (q->matrix ? 0 : column_slope(q, at));
}

static void move_to(struct quadratic *q, struct place at, double x)
{
    if (x == q->x[at.j])
        return;
    const double step = x - q->x[at.j];
    q->x[at.j] = x;
    q->slope[at.j] += q->ridge[at.column] * step;
    q->descent->intercept_slope += q->descent->couplings[at.j] * step;
    if (q->matrix)
        dense_axpy(&q->workers->kernels, step, q->matrix + at.j * q->stride, q->slope,
                   problem_size(q->problem));
    else
        column_move(q, at, step);
}

static void measure_columns(const void *context, struct range columns, double *totals)
{
    const struct quadratic *q = context;
    const struct problem *p = q->problem;
    const struct descent *d = q->descent;
    EACH_COORDINATE (p, columns, j, c) {
        double own = 0, coupling = 0;
        if (q->matrix) {
            own = q->matrix[j * q->stride + j];
            coupling = q->matrix[(p->width - 1) * q->stride + j];
        } else {
            column_measure(q, place_of(q, j), &own, &coupling);
        }
        d->curvatures[j] = own;
        d->couplings[j] = is_eliminated(q, p->width - 1) ? coupling : 0;
    }
}

static void prepare(struct quadratic *q)
{
    const struct problem *p = q->problem;
    struct descent *d = q->descent;
    const int64_t last = p->width - 1;
    if (q->shotgun) {
        shotgun_measure(q);
    } else {
        const double effort = q->matrix ? 1 : rows_mean_length(q->columns) + 1;
        parallel_for(q->workers, p->width, effort * (double)p->outputs, measure_columns, q);
    }
    for (int64_t start = 0; start < problem_size(p); start += p->width) {
        d->per_intercept =
            p->has_intercept ? 1 / (d->curvatures[start + last] + q->ridge[last]) : 0;
        for (int64_t column = 0, j = start; column < p->width; column++, j++) {
            const double own = d->curvatures[j];
            const double centred = own - square(d->couplings[j]) * d->per_intercept;
            d->curvatures[j] = q->is_low_rank
                                   ? dmax(MIN_CENTRED * q->ridge[column], q->ridge[column] + own)
                                   : q->ridge[column] + dmax(MIN_CENTRED * own, centred);
            if (p->penalty.groups && !q->shotgun)
                d->factors[j] = 1;
        }
    }
    d->is_prepared = true;
}

/* ---- One block. Each returns its step's squared length, weighted by the curvatures ---- */

static double step_coordinate(struct quadratic *q, struct place at)
{
    const double c = q->descent->curvatures[at.j], old = q->x[at.j];
    const double slope = slope_at(q, at);
    if (old == 0 && fabs(slope) <= penalty_l1(&q->problem->penalty, at.column))
        return 0;
    move_to(q, at, penalty_argmin(&q->problem->penalty, at.column, c * old - slope, c));
    return c * square(q->x[at.j] - old);
}

struct group_step {
    const struct quadratic *q;
    struct group_view group;
    struct place first;
    const double *slopes;
};

static struct place member_place(const struct group_step *s, int64_t k)
{
    const int64_t column = s->group.members[k];
    return (struct place){s->first.j - s->first.column + column, column, s->first.start};
}

static struct member member_of(const void *context, int64_t k)
{
    const struct group_step *s = context;
    const struct descent *d = s->q->descent;
    const struct place at = member_place(s, k);
    const double c = d->factors[s->first.j] * d->curvatures[at.j];
    return group_member(&s->q->problem->penalty, s->group, at.column,
                        c * s->q->x[at.j] - s->slopes[k], c);
}

void find_group_minimum(const struct quadratic *q, struct group_view group, struct place first,
                        const double *slopes, double *minimum)
{
    const struct group_step s = {q, group, first, slopes};
    const double norm = group_norm_at_minimum(group.size, member_of, &s);
    for (int64_t k = 0; k < group.size; k++)
        minimum[k] = member_at(member_of(&s, k), norm);
}

static void find_slopes(struct quadratic *q, const struct group_step *s, double *slopes)
{
    for (int64_t k = 0; k < s->group.size; k++)
        slopes[k] = slope_at(q, member_place(s, k));
}

static void take_steps(struct quadratic *q, const struct group_step *s)
{
    for (int64_t k = 0; k < s->group.size; k++) {
        const struct place at = member_place(s, k);
        move_to(q, at, q->x[at.j] + q->descent->steps[k]);
    }
}

/* A proximal step in the metric of the diagonal, which is exact for one-hot columns. Its factor
 * rises to the largest curvature that the group's steps have met. */
static __attribute__((noinline)) double step_group(struct quadratic *q, struct group_view group,
                                                   struct place first)
{
    const struct descent *d = q->descent;
    const struct group_step s = {q, group, first};
    find_slopes(q, &s, d->slopes);
    if (q->matrix) /* no factor follows these sweeps, so `auto` must see their cost */
        q->workers->work += (double)(group.size * q->workers->count) *
                            (SWEEP_ROW_CYCLES + (q->x[first.j] != 0) * MATRIX_READ_CYCLES *
                                                    (double)problem_size(q->problem));
    for (;;) {
        find_group_minimum(q, group, first, d->slopes, d->steps);
        double length = 0, bend = 0, *factor = &d->factors[first.j];
        for (int64_t k = 0; k < group.size; k++) {
            const int64_t j = member_place(&s, k).j;
            d->steps[k] -= q->x[j];
            length += d->curvatures[j] * square(d->steps[k]);
        }
        take_steps(q, &s);
        if (!(length > 0 && *factor < (double)group.size)) /* which bounds the curvature */
            return length;
        find_slopes(q, &s, d->new_slopes);
        for (int64_t k = 0; k < group.size; k++)
            bend += d->steps[k] * (d->new_slopes[k] - d->slopes[k]);
        const bool descends = !(bend > MAX_UNDERESTIMATE * *factor * length);
        *factor = clamp(bend / length, *factor, (double)group.size);
        if (descends)
            return length;
        for (int64_t k = 0; k < group.size; k++)
            d->steps[k] = -d->steps[k];
        take_steps(q, &s);
    }
}

static double step_block(struct quadratic *q, struct place at)
{
    const struct group_view group = group_of_column(&q->problem->penalty, at.column);
    return group.size ? step_group(q, group, at) : step_coordinate(q, at);
}

/* ---- Sweeps ---- */

static void note_if_active(const struct quadratic *q, struct place at, struct group_view group)
{
    struct descent *d = q->descent;
    bool is_active =
        !group.size && !penalty_is_at_kink(&q->problem->penalty, at.column, q->x[at.j]);
    for (int64_t k = 0; k < group.size; k++)
        is_active |= q->x[at.j - at.column + group.members[k]] != 0;
    if (!is_active)
        return;
    d->active[d->active_count++] = at.j;
    if (q->shotgun && is_intercept(q->problem, at.column)) /* it follows the others */
        return;
    for (int64_t k = 0; k < max64(1, group.size); k++)
        d->moving[d->moving_count++] = at.j + (k ? group.members[k] - at.column : 0);
}

static bool is_free(const struct quadratic *q, int64_t column)
{
    return !is_eliminated(q, column) && q->sizes[column] > 0;
}

static FLATTEN double sweep_all(struct quadratic *q)
{
    const struct penalty *h = &q->problem->penalty;
    struct descent *d = q->descent;
    double progress = 0;
    int64_t count = 0;
    d->active_count = d->moving_count = 0;
    for (int64_t j = 0; j < problem_size(q->problem); j++) {
        const struct place at = place_of(q, j);
        const struct group_view group = group_of_column(h, at.column);
        if (group.size ? *group.members != at.column : !is_free(q, at.column))
            continue;
        if (q->shotgun) {
            d->free[count++] = j;
            continue;
        }
        progress += step_block(q, at);
        note_if_active(q, at, group);
    }
    if (count)
        progress = shotgun_sweep(q, d->free, count, problem_size(q->problem));
    for (int64_t k = 0; k < count; k++) {
        const struct place at = place_of(q, d->free[k]);
        note_if_active(q, at, group_of_column(h, at.column));
    }
    return progress;
}

static FLATTEN double sweep_active(struct quadratic *q)
{
    const struct descent *d = q->descent;
    if (q->shotgun)
        return shotgun_sweep(q, d->active, d->active_count, d->moving_count);
    double progress = 0;
    for (int64_t k = 0; k < d->active_count; k++)
        progress += step_block(q, place_of(q, d->active[k]));
    return progress;
}

static void remember(const struct quadratic *q, int64_t slot)
{
    const struct descent *d = q->descent;
    for (int64_t k = 0; k < d->moving_count; k++)
        d->history[slot * d->moving_count + k] = q->x[d->moving[k]];
}

/* The affine combination of the last sweeps whose steps cancel best. */
static void find_combination(const struct quadratic *q, double *coefficients)
{
    const struct descent *d = q->descent;
    double products[MEMORY * MEMORY] = {0}, sum = 0;
    for (int64_t k = 0; k < d->moving_count; k++) {
        const double *x = d->history + k, c = d->curvatures[d->moving[k]];
        double steps[MEMORY];
        for (int64_t a = 0; a < MEMORY; a++) {
            steps[a] = x[(a + 1) * d->moving_count] - x[a * d->moving_count];
            for (int64_t b = 0; b <= a; b++)
                products[a * MEMORY + b] += c * steps[a] * steps[b];
        }
    }
    for (int64_t a = 0; a < MEMORY; a++) {
        products[a * MEMORY + a] *= 1 + MIN_RIDGE_TO_ELIMINATE; /* the steps are nearly parallel */
        coefficients[a] = 1;
    }
    const struct cholesky l = {products, MEMORY, MEMORY};
    cholesky_extend(q->workers, l, 0);
    cholesky_solve(&q->workers->kernels, l, coefficients);
    for (int a = 0; a < MEMORY; a++)
        sum += coefficients[a];
    for (int a = 0; a < MEMORY; a++)
        coefficients[a] /= sum;
}

/* Where that takes the k-th moving coordinate. A lone one stops at its next kink. */
static double combine(const struct quadratic *q, const double *coefficients, int64_t k)
{
    const struct penalty *h = &q->problem->penalty;
    const struct descent *d = q->descent;
    const struct place at = place_of(q, d->moving[k]);
    const double old = q->x[at.j];
    double x = old;
    for (int64_t a = 0; a < MEMORY; a++)
        x += coefficients[a] * (d->history[(a + 1) * d->moving_count + k] - old);
    if (h->groups)
        return penalty_clamp(h, at.column, x);
    return penalty_is_at_kink(h, at.column, old)
               ? old
               : clamp(x, penalty_next_kink(h, at.column, old, false),
                       penalty_next_kink(h, at.column, old, true));
}

/* Moves there, and back again unless that descends. */
static void extrapolate(struct quadratic *q)
{
    const struct penalty *h = &q->problem->penalty;
    const struct descent *d = q->descent;
    double coefficients[MEMORY], change = 0;
    find_combination(q, coefficients);
    if (!isfinite(*coefficients))
        return;
    copy_doubles(d->trial, q->x, problem_size(q->problem));
    if (q->shotgun) {
        for (int64_t k = 0; k < d->moving_count; k++)
            d->trial[d->moving[k]] = combine(q, coefficients, k);
        shotgun_try(q, d->moving, d->moving_count, d->trial);
        return;
    }
    for (int64_t k = 0; k < d->moving_count; k++) {
        const struct place at = place_of(q, d->moving[k]);
        const double old = q->x[at.j], x = combine(q, coefficients, k);
        if (!h->groups && penalty_is_at_kink(h, at.column, old))
            continue;
        change += (x - old) * (slope_at(q, at) + d->curvatures[at.j] / 2 * (x - old));
        move_to(q, at, x);
    }
    if (!(change + h->ops->l1_change(h, d->trial, q->x, all_columns(q->problem)) < 0))
        for (int64_t k = 0; k < d->moving_count; k++)
            move_to(q, place_of(q, d->moving[k]), d->trial[d->moving[k]]);
}

void descend(struct quadratic *q, double reduction, int64_t max_sweeps)
{
    const struct problem *p = q->problem;
    struct descent *d = q->descent;
    if (!d->is_prepared)
        prepare(q);
    zero_doubles(q->images, q->matrix ? 0 : q->columns->columns * p->outputs);
    zero_doubles(q->means, q->probabilities ? p->rows->count : 0);
    d->intercept_slope = q->slope[p->width - 1];

    double progress = sweep_all(q);
    const double enough = square(reduction) * progress;
    for (int64_t sweeps = 1; progress > enough && sweeps < max_sweeps; sweeps++) {
        const double goal = dmax(enough / 2, STAGE_REDUCTION * progress);
        for (int64_t done = 0; progress > goal && done < STAGE_SWEEPS && ++sweeps < max_sweeps;) {
            if (done % MEMORY == 0)
                remember(q, 0);
            progress = sweep_active(q);
            remember(q, done % MEMORY + 1);
            if (++done % MEMORY == 0)
                extrapolate(q);
            max_sweeps = workers_should_stop(q->workers) ? 0 : max_sweeps;
        }
        progress = sweep_all(q);
    }
    if (is_eliminated(q, p->width - 1))
        move_to(q, place_of(q, p->width - 1),
                q->x[p->width - 1] - d->per_intercept * d->intercept_slope);
}
