/* Calls a user's own loss, and finds its faults. */
#include "api/own_loss.h"

#include <inttypes.h>

/* Rows in a call: enough to hide an interpreter's overhead, while its arrays stay in the cache. */
enum { BLOCK = 8192 };
enum { LABELS, SCORES, VALUES, FIRST, SECOND, ARRAYS };

/* The loss's numbers may have relative errors of NOISE_PER_TOL times the tolerance, within these
 * limits: a formula that cancels, and single precision. */
static const double NOISE_PER_TOL = 0.1, MIN_NOISE = 1e-11, MAX_NOISE = 1e-7;

/* The check of the derivatives takes about SAMPLED_ROWS, in steps of these multiples of a typical
 * row's own Newton step. The short one shows a wrong slope, and the others a loss that bends down
 * where no iterate goes. */
enum { SAMPLED_ROWS = 2048 };
static const double STEPS[] = {1e-3, 1, -1, 4, -4};
/* Over the short step a slope changes as the second derivative at one of the ends says, within
 * CURVATURE_ERROR. Up to ODD_ROWS of the sample may step over a narrow bend. */
static const double CURVATURE_ERROR = 0.05, ODD_ROWS = 0.05;

/* Records the fault, and yields false. */
#define FAULT(own, ...) (describe_error(&(own)->fault, SUMOPT_ERROR_OPTION, __VA_ARGS__), false)
#define PLACE "for row %" PRId64 " (from 0), with label %g, at the score %g"
#define PLACE_OF(own, row, e) (int64_t)(row), (own)->task->data.labels[row], full_score(own, row, e)

void own_loss_open(struct task *task)
{
    struct problem *p = &task->problem;
    struct pool *pool = &task->pool;
    const int64_t rows = task->data.rows;
    struct own_loss *own = POOL_NEW(pool, struct own_loss, 1);
    double *targets = shared_doubles(&task->workers, pool, rows);
    if (pool->failed)
        return;
    for (int64_t row = 0; row < rows; row++)
        targets[row] = (double)row;
    *own = (struct own_loss){.task = task,
                             .model = loss_quadratic_model,
                             .at = POOL_NEW(pool, struct expansion, rows),
                             .probes = POOL_NEW(pool, struct expansion, rows),
                             .tangents = (void *)POOL_NEW(pool, struct tangent, 2 * rows),
                             .numbers = shared_doubles(&task->workers, pool, rows),
                             .list = POOL_NEW(pool, int32_t, rows),
                             .block = POOL_NEW(pool, double, ARRAYS *min64(BLOCK, rows)),
                             .vector = shared_doubles(&task->workers, pool, p->width)};
    task->own = own;
    p->targets = task->real_targets = targets;
    p->loss = &own->model;
    p->parameters.expansions = &own->expansions;
}

sumopt_code own_loss_fault(const struct task *task, sumopt_error *error)
{
    const struct own_loss *own = task->own;
    return own && own->fault.code ? FAIL(error, own->fault.code, "%s", own->fault.message)
                                  : SUMOPT_OK;
}

static double full_score(const struct own_loss *own, int64_t row, const struct expansion *e)
{
    const double *offsets = own->task->data.score_offsets;
    return e->score + (offsets ? offsets[row] : 0);
}

/* What the callback leaves unwritten is NaN. */
static void evaluate_block(struct own_loss *own, const int32_t *rows, struct range positions)
{
    const struct task *task = own->task;
    const sumopt_own_loss *loss = task->options.own_loss;
    const int64_t count = positions.end - positions.first;
    double *a[ARRAYS];
    for (int k = 0; k < ARRAYS; k++)
        a[k] = own->block + k * count;
    for (int64_t i = 0; i < count; i++) {
        const int64_t row = listed_row(rows, positions.first + i);
        a[LABELS][i] = task->data.labels[row];
        a[SCORES][i] = full_score(own, row, &own->probes[row]);
        a[VALUES][i] = a[FIRST][i] = a[SECOND][i] = (double)NAN;
    }
    loss->evaluate(loss->context, count, a[LABELS], a[SCORES], a[VALUES], a[FIRST], a[SECOND]);
    for (int64_t i = 0; i < count; i++) {
        struct expansion *e = &own->probes[listed_row(rows, positions.first + i)];
        *e = (struct expansion){e->score, a[VALUES][i], a[FIRST][i], a[SECOND][i]};
    }
}

void own_evaluate(struct own_loss *own, const int32_t *rows, int64_t count)
{
    const int64_t blocks = divide_up(count, BLOCK);
    workers_release_caller(&own->task->workers, true);
    for (int64_t block = 0; block < blocks; block++)
        evaluate_block(own, rows, range_part(count, block, blocks));
    workers_release_caller(&own->task->workers, false);
}

bool own_mean_loss(struct own_loss *own, bool may_overflow, double *loss)
{
    const struct problem *p = &own->task->problem;
    *loss = 0;
    for (int64_t at = 0; at < p->n; at++) {
        const int64_t row = listed_row(p->active, at);
        const struct expansion *e = &own->probes[row];
        if (!is_finite_expansion(e) && !(may_overflow && e->value == HUGE_VAL))
            return FAULT(own,
                         "the loss is not finite: " PLACE ", it is %g, with derivatives %g and %g",
                         PLACE_OF(own, row, e), e->value, e->slope, e->curvature);
        *loss += row_share(p, row) * e->value;
    }
    return true;
}

bool own_check_tangents(struct own_loss *own, const int32_t *rows, int64_t count)
{
    const struct problem *p = &own->task->problem;
    double excess = 0, size = own->means.value, most = 0;
    int64_t worst = 0;
    for (int64_t at = 0; at < count; at++) {
        const int64_t row = listed_row(rows, at);
        const struct expansion *a = &own->at[row], *b = &own->probes[row];
        if (!is_finite_expansion(b))
            continue;
        const double above = -dmin(0, dmin(tangent_distance(a, b), tangent_distance(b, a)));
        const double scores = fabs(full_score(own, row, a)) + fabs(full_score(own, row, b));
        excess += row_share(p, row) * above;
        /* A huge value that is well above the tangents must not excuse another row. */
        size += row_share(p, row) * (above > 0) *
                (fabs(b->value) + (fabs(a->slope) + fabs(b->slope)) * scores);
        worst = above > most ? row : worst;
        most = dmax(most, above);
    }
    const double noise = clamp(NOISE_PER_TOL * own->task->options.tol, MIN_NOISE, MAX_NOISE);
    if (!(excess > noise * size + rounding_error(own->first_value)))
        return true;
    return FAULT(own,
                 "the loss is not convex, or its first derivative is wrong: " PLACE
                 " and at %g, one tangent passes %.3g above the other value",
                 PLACE_OF(own, worst, &own->at[worst]), full_score(own, worst, &own->probes[worst]),
                 most);
}

bool own_check_curvatures(struct own_loss *own)
{
    const struct problem *p = &own->task->problem;
    for (int64_t at = 0; at < p->n; at++) {
        const int64_t row = listed_row(p->active, at);
        const struct expansion *e = &own->at[row];
        if (e->curvature < -MAX_NOISE * own->means.curvature)
            return FAULT(own, "the loss is not convex: " PLACE ", its second derivative is %g",
                         PLACE_OF(own, row, e), e->curvature);
    }
    return true;
}

/* Follows probes of the listed rows a short step up. */
static bool check_secants(struct own_loss *own, int64_t count)
{
    int64_t odd = 0;
    for (int64_t at = 0; at < count; at++) {
        const int64_t row = own->list[at];
        const struct expansion *a = &own->at[row], *b = &own->probes[row];
        const double step = full_score(own, row, b) - full_score(own, row, a);
        const double change = b->slope - a->slope;
        const double expected = clamp(change, step * dmin(a->curvature, b->curvature),
                                      step * dmax(a->curvature, b->curvature));
        const double size =
            own->means.slope + fabs(a->slope) + a->curvature * (1 + fabs(full_score(own, row, a)));
        odd += fabs(change - expected) > CURVATURE_ERROR * fabs(change) + 2 * MAX_NOISE * size;
        if ((double)odd > 1 + ODD_ROWS * (double)count)
            return FAULT(own,
                         "the loss's second derivative is wrong: " PLACE
                         ", it is %g, but the first changes at the rate %g",
                         PLACE_OF(own, row, a), a->curvature, change / step);
    }
    return true;
}

bool own_check_derivatives(struct own_loss *own, bool may_stop)
{
    const struct problem *p = &own->task->problem;
    const struct own_means *means = &own->means;
    const double unit = dmin(means->slope / (means->curvature + TINY), 1 + means->score);
    const int64_t count = min64(p->n, SAMPLED_ROWS);
    for (int64_t at = 0; at < count; at++)
        own->list[at] = (int32_t)listed_row(p->active, range_part(p->n, at, count).first);
    for (int k = 0; k < COUNT_OF(STEPS); k++) {
        if (may_stop && workers_should_stop(&own->task->workers))
            break;
        for (int64_t at = 0; at < count; at++)
            own->probes[own->list[at]].score = own->at[own->list[at]].score + STEPS[k] * unit;
        own_evaluate(own, own->list, count);
        if (!own_check_tangents(own, own->list, count) || (!k && !check_secants(own, count)))
            return false;
    }
    return true;
}
