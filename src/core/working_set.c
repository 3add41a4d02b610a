/* Under L1 most features stay at zero. So solve on a copy of the columns that are in use or most
 * want to be, certify over all of them, and widen the set until that certificate holds. */
#include <stdlib.h>

#include "methods/newton/newton.h"

enum { MIN_COLUMNS = 256, FIRST_SET = 128 };

bool working_set_pays(const struct solver *s)
{
    const struct problem *p = s->problem;
    return s->options->method == SUMOPT_METHOD_AUTO && !s->is_subproblem && !p->sum && p->l1 > 0 &&
           s->tol > 0 && p->rows->columns >= MIN_COLUMNS && newton_plan(p).epochs > 40;
}

struct working_set {
    struct pool pool;
    double *urges; /* per column: its gradient over what L1 can hold; infinite if it is in use */
    int32_t *map;
    int64_t size, outside; /* `outside` counts the columns left out that want to move */
    double *table;         /* of the last subproblem */
};

static void find_urges(const struct solver *s, const struct working_set *set)
{
    const struct problem *p = s->problem;
    zero_doubles(set->urges, p->rows->columns);
    for (int64_t start = 0; start < problem_size(p); start += p->width)
        for (int64_t column = 0; column < p->rows->columns; column++) {
            const double mean = s->mean[start + column], l1 = problem_l1(p, column);
            const double urge = s->w[start + column] != 0 || l1 == 0
                                    ? HUGE_VAL
                                    : (p->nonnegative ? -mean : fabs(mean)) / l1;
            set->urges[column] = greater(set->urges[column], urge);
        }
}

static int by_urge(const void *left, const void *right)
{
    const double a = *(const double *)left, b = *(const double *)right;
    return (a < b) - (a > b);
}

/* Columns in use, then the most urgent, including those that are close to wanting in. */
static bool choose_columns(const struct solver *s, struct working_set *set)
{
    static const double CLOSE = 0.6;
    const struct problem *p = s->problem;
    double *candidates = POOL_NEW(&set->pool, double, p->rows->columns);
    if (!candidates)
        return false;
    int64_t count = 0, used = 0;
    for (int64_t column = 0; column < p->rows->columns; column++)
        if (isinf(set->urges[column]))
            used++;
        else if (set->urges[column] > CLOSE)
            candidates[count++] = set->urges[column];
    qsort(candidates, (size_t)count, sizeof *candidates, by_urge);
    /* A sparse column costs next to nothing, and a round costs several passes. */
    const double density = rows_mean_length(p->rows) / (double)p->rows->columns;
    const int64_t room = max64((int64_t)(FIRST_SET / greater(1.0 / 64, 4 * density)),
                               max64(FIRST_SET, max64(2 * used, set->size - used)));
    const double least = count > room ? candidates[room - 1] : nextafter(CLOSE, 1);
    pool_release(&set->pool, candidates);

    set->size = set->outside = 0;
    for (int64_t column = 0; column < p->rows->columns; column++) {
        set->map[column] = set->urges[column] >= least ? (int32_t)set->size++ : -1;
        set->outside += set->map[column] < 0 && set->urges[column] > 1;
    }
    return true;
}

static const double *select_factors(const struct problem *whole, const struct problem *part,
                                    const int32_t *map, const double *factors, struct pool *pool)
{
    double *selected = factors ? POOL_NEW(pool, double, part->width) : NULL;
    for (int64_t column = 0; selected && column < part->width; column++)
        selected[column] = 1;
    for (int64_t column = 0; selected && column < whole->rows->columns; column++)
        if (map[column] >= 0)
            selected[map[column]] = factors[column];
    return selected;
}

static void exchange_models(const struct solver *whole, const struct solver *part,
                            const int32_t *map, bool to_part)
{
    const struct problem *p = whole->problem;
    for (int64_t k = 0; k < p->outputs; k++)
        for (int64_t column = 0; column < p->width; column++) {
            const int64_t local = is_intercept(p, column)     ? part->problem->width - 1
                                  : column < p->rows->columns ? map[column]
                                                              : -1;
            if (local < 0)
                continue;
            double *outer = &whole->w[k * p->width + column];
            double *inner = &part->w[k * part->problem->width + local];
            *(to_part ? inner : outer) = *(to_part ? outer : inner);
        }
}

static bool solve_on_set(struct solver *s, struct working_set *set, double tol,
                         sumopt_status *status)
{
    const struct problem *p = s->problem;
    struct design design = {0};
    struct problem part = *p;
    struct solver solver = {
        &part, &design, s->crew, s->options, s->ledger, tol, .is_subproblem = true};
    bool ok = design_select(&design, s->crew, p->rows, set->map, set->size);
    if (ok) {
        part.rows = &design.rows;
        part.norms = design.norms;
        problem_set_width(&part);
        part.l1_factors = select_factors(p, &part, set->map, p->l1_factors, &design.pool);
        part.l2_factors = select_factors(p, &part, set->map, p->l2_factors, &design.pool);
        ok = !design.pool.failed && solver_init(&solver);
    }
    if (ok) {
        if (!s->is_cold) {
            exchange_models(s, &solver, set->map, true);
            solver_warm(&solver);
        }
        ok = solver_run(&solver, status);
    }
    if (ok) {
        exchange_models(s, &solver, set->map, false);
        solver_warm(s);
        if (solver.table)
            copy_doubles(set->table, solver.table, p->rows->count * p->outputs);
    }
    solver_free(&solver);
    pool_clear(&design.pool);
    return ok;
}

static bool widen_until_certified(struct solver *s, struct working_set *set, sumopt_status *status)
{
    s->is_cold &= s->w[s->problem->width - 1] == 0;
    double tol = 1;
    *status = SUMOPT_STATUS_CONVERGED;
    for (const double *table = NULL; !solver_certify(s, table); table = set->table) {
        if (s->pool.failed || crew_failed(s->crew))
            return false;
        const bool was_stuck = *status != SUMOPT_STATUS_CONVERGED;
        if (solver_must_stop(s, status))
            return true;
        find_urges(s, set);
        int64_t entering = 0;
        for (int64_t column = 0; table && column < s->problem->rows->columns; column++)
            entering += set->map[column] < 0 && set->urges[column] > 1;
        if (table && !entering && (was_stuck || tol < 1e-3 * s->tol)) {
            *status = SUMOPT_STATUS_STALLED;
            return true;
        }
        if (!choose_columns(s, set))
            return false;
        if (set->size > s->problem->rows->columns * 9 / 10)
            return solver_iterate(s, status);
        /* Accuracy is wasted on a set that is known to lack columns. */
        tol = set->outside ? greater(s->tol, lesser(1e-2, tol / 2))
                           : lesser(0.9 * s->tol, entering ? tol : tol / 4);
        if (!solve_on_set(s, set, tol, status))
            return false;
        s->ledger->epochs++;
    }
    *status = SUMOPT_STATUS_CONVERGED;
    return true;
}

bool working_set_solve(struct solver *s, sumopt_status *status)
{
    const struct problem *p = s->problem;
    struct working_set set = {0};
    set.urges = POOL_NEW(&set.pool, double, p->rows->columns);
    set.map = POOL_NEW(&set.pool, int32_t, p->rows->columns);
    set.table = crew_doubles(s->crew, &set.pool, p->rows->count * p->outputs);
    const bool ok = !set.pool.failed && widen_until_certified(s, &set, status);
    pool_clear(&set.pool);
    return ok;
}
