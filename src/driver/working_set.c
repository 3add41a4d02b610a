/* Under L1 most weights stay at zero. So solve on a copy of the columns that are in use or that
 * most violate optimality, and widen that set until no other column does. A column's violation is
 * its gradient over its l1. */
#include "driver/auto.h"
#include "driver/reduction.h"
#include "parallel/ranks.h"
#include "problem/cost.h"

/* A set is GROWTH times as large as the columns in use, but has room for at least FIRST_SET dense
 * ones besides, or for as many sparse ones as cost the same, up to FIRST_SPARSE_SET. */
enum { GROWTH = 2, FIRST_SET = 128, FIRST_SPARSE_SET = 8192 };
/* It does not pay with over MAX_PART of the columns, or if a second-order solver takes under
 * MIN_EPOCHS on all of them. Along a path, where a point takes one round, that is
 * MIN_PATH_EPOCHS, or twice as many if each new set takes several Hessians. */
static const double MAX_PART = 0.9, MIN_EPOCHS = 40, MIN_PATH_EPOCHS = 4;
/* A column above CANDIDATE may soon be violated, and is taken if there is room. A proof that
 * projects its dual point leaves a huge, violated column at 1, but for rounding. */
static const double CANDIDATE = 0.6, VIOLATED = 1 - 1e-9;
enum { SOLVES_PER_SET = 4 }; /* typical, along a path */

/* Violations are ranked by the leading bits of a float: its exponent, and 6 bits of its fraction.
 */
enum { RANK_SHIFT = 17 };

struct set {
    double *violations; /* per column; infinite if it is in use */
    int32_t *map;       /* to the subproblem's columns, or -1 */
    int32_t *counts;    /* of the candidates of each rank */
};

/* A lasso uses at most a column for each row, so on wide data every set is small. The ranks of a
 * cluster exchange only the set's columns. */
static bool pays(const struct context *context, const struct problem *p)
{
    if (context->options->tol == 0 || p->penalty.l1 == 0 ||
        p->rows->columns < (int64_t)GROWTH * FIRST_SET)
        return false;
    const double least_epochs =
        p->solves > 1 ? MIN_PATH_EPOCHS * (p->loss->is_quadratic ? 1 : 2) : MIN_EPOCHS;
    return context->workers->cluster ||
           (context->options->method == SUMOPT_METHOD_AUTO &&
            (p->rows->columns > GROWTH * p->n ||
             cheapest_alternative(p, context->workers->count, 0).epochs > least_epochs));
}

static int32_t rank_of(double violation)
{
    const union {
        float value;
        int32_t bits;
    } number = {(float)violation};
    return violation > CANDIDATE ? number.bits >> RANK_SHIFT : 0;
}

/* ---- Choosing the columns ---- */

static void measure_columns(const void *context, struct range columns, double *totals)
{
    const struct reduction *r = context;
    const struct penalty *h = &r->problem->penalty;
    const struct set *set = r->state;
    h->ops->violations(h, r->iterate->w, r->iterate->mean, columns, set->violations);
}

static void find_worst_outside(const void *context, struct range columns, double *totals)
{
    const struct set *set = context;
    double worst = 0;
    for (int64_t column = columns.first; column < columns.end; column++)
        worst = dmax(worst, set->map[column] < 0 ? set->violations[column] : 0);
    totals[0] = worst;
}

/* Maps the columns in use and the most violated, and returns their number. */
static int64_t map_columns(const struct reduction *r, bool *is_rough)
{
    const struct set *set = r->state;
    const struct rows *rows = r->problem->rows;
    int32_t least = rank_of(HUGE_VAL), size = 0;
    memset(set->counts, 0, (size_t)(least + 1) * sizeof *set->counts);
    for (int64_t column = 0; column < rows->columns; column++)
        if (set->violations[column] > CANDIDATE)
            set->counts[rank_of(set->violations[column])]++;
    const double cost = r->context->workers->cluster
                            ? 1
                            : SPARSE_VALUE_CYCLES * rows_mean_length(rows) / (double)rows->columns;
    double room = dmax(clamp(FIRST_SET / cost, FIRST_SET, FIRST_SPARSE_SET),
                       (GROWTH - 1.0) * set->counts[least]);
    while (room > 0 && least > 1)
        room -= set->counts[--least];
    for (int32_t rank = rank_of(1); rank < least; rank++)
        *is_rough |= set->counts[rank] > 0;
    for (int64_t column = 0; column < rows->columns; column++)
        set->map[column] = rank_of(set->violations[column]) >= least ? size++ : -1;
    return size;
}

/* A nonsmooth loss has many optimal dual points, and each violates other columns. So there no
 * column leaves within a run, or the sets could cycle. A set is rough if some violated columns have
 * no room, or if it is chosen at the origin, far from the solution. */
static enum restricted renew(struct reduction *r, int round)
{
    struct workers *workers = r->context->workers;
    const struct problem *p = r->problem;
    const struct set *set = r->state;
    for (int64_t at = 0; round && !has_smooth_loss(p) && at < r->sub.matrix.rows.columns; at++)
        set->violations[r->sub.columns[at]] = HUGE_VAL;
    subproblem_close(r);
    bool is_rough = r->iterate->holds == HOLDS_NOTHING && p->solves <= 1;
    const int64_t size = map_columns(r, &is_rough);
    if ((double)size > MAX_PART * (double)p->rows->columns ||
        ranks_any(workers, !matrix_can_select(p->matrix, workers, set->map, size)))
        return RESTRICTED_NOT;
    int32_t *columns = POOL_NEW(&r->sub.matrix.pool, int32_t, size);
    for (int32_t column = 0; columns && column < p->rows->columns; column++)
        if (set->map[column] >= 0)
            columns[set->map[column]] = column;
    if ((r->sub.columns = columns) &&
        matrix_select(&r->sub.matrix, workers, p->rows, set->map, columns, size))
        subproblem_open(r, min64(p->solves, SOLVES_PER_SET));
    return is_rough ? RESTRICTED_ROUGHLY : RESTRICTED_ANEW;
}

/* ---- There and back ---- */

/* Copies the model to or from the subproblem, and returns whether that changed anything. */
static bool transfer_model(struct reduction *r, bool to_subproblem)
{
    const struct problem *p = r->problem;
    const int64_t width = r->sub.problem.width, size = r->sub.matrix.rows.columns;
    bool changed = false;
    for (int64_t k = 0; k < p->outputs; k++)
        for (int64_t at = 0; at < size + p->has_intercept; at++) {
            double *outer =
                &r->iterate->w[k * p->width + (at < size ? r->sub.columns[at] : p->width - 1)];
            double *inner = &r->sub.iterate.w[k * width + (at < size ? at : width - 1)];
            changed |= *inner != *outer;
            *(to_subproblem ? inner : outer) = *(to_subproblem ? outer : inner);
        }
    return changed;
}

static enum restricted restrict_problem(struct reduction *r, int round)
{
    struct workers *workers = r->context->workers;
    const int64_t columns = r->problem->rows->columns;
    if (!r->state && (r->state = POOL_NEW(&r->pool, struct set, 1)))
        *(struct set *)r->state =
            (struct set){POOL_NEW(&r->pool, double, columns), POOL_NEW(&r->pool, int32_t, columns),
                         POOL_NEW(&r->pool, int32_t, rank_of(HUGE_VAL) + 1)};
    if (r->pool.failed)
        return RESTRICTED_NOT;
    parallel_for(workers, columns, (double)r->problem->outputs, measure_columns, r);
    const bool suffices =
        r->sub.solve &&
        parallel_for(workers, columns, 0.5, find_worst_outside, r->state).max[0] <= VIOLATED;
    const enum restricted how = suffices ? RESTRICTED_AS_BEFORE : renew(r, round);
    if (r->sub.solve && transfer_model(r, true))
        r->sub.iterate.holds = HOLDS_MODEL;
    return how;
}

static void lift(struct reduction *r)
{
    transfer_model(r, false);
}

const struct reducer working_set = {pays, restrict_problem, lift, .reads_iterate = true};
