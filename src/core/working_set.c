/* Under L1 most features stay at zero. So solve on a copy of the columns that are in use or most
 * want to be, certify over all of them, and widen the set until that certificate holds. The copy
 * and its solver serve for as long as no other column wants in, along a path too. */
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
    double *urges; /* per column: its gradient over what L1 can hold; infinite if it is in use */
    int32_t *map;
    int64_t size, outside; /* `outside` counts the columns left out that want to move */
    double *table;         /* of the last subproblem */
    struct subproblem {
        struct design design;
        struct problem problem;
        struct solver solver; /* its `problem` is NULL until there is one */
    } part;
};

static void drop_subproblem(struct subproblem *part)
{
    solver_free(&part->solver);
    pool_clear(&part->design.pool);
    *part = (struct subproblem){0};
}

void working_set_free(struct working_set *set)
{
    if (set)
        drop_subproblem(&set->part);
}

static void find_urges(const struct solver *s, const struct working_set *set)
{
    const struct problem *p = s->problem;
    zero_doubles(set->urges, p->rows->columns);
    for (int64_t start = 0; start < problem_size(p); start += p->width)
        for (int64_t column = 0; column < p->rows->columns; column++) {
            const double mean = s->mean[start + column], l1 = problem_l1(p, column);
            const double urge =
                s->w[start + column] != 0 || l1 == 0 ? HUGE_VAL : problem_pull(p, mean) / l1;
            set->urges[column] = greater(set->urges[column], urge);
        }
}

static int by_urge(const void *left, const void *right)
{
    const double a = *(const double *)left, b = *(const double *)right;
    return (a < b) - (a > b);
}

/* Columns in use, then the most urgent, including those that are close to wanting in. */
static bool choose_columns(struct solver *s, struct working_set *set)
{
    static const double CLOSE = 0.6;
    const struct problem *p = s->problem;
    double *candidates = POOL_NEW(&s->pool, double, p->rows->columns);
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
    pool_release(&s->pool, candidates);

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

/* Returns whether that changed anything. */
static bool exchange_models(const struct solver *whole, const struct solver *part,
                            const int32_t *map, bool to_part)
{
    const struct problem *p = whole->problem;
    bool changed = false;
    for (int64_t k = 0; k < p->outputs; k++)
        for (int64_t column = 0; column < p->width; column++) {
            const int64_t local = is_intercept(p, column)     ? part->problem->width - 1
                                  : column < p->rows->columns ? map[column]
                                                              : -1;
            if (local < 0)
                continue;
            double *outer = &whole->w[k * p->width + column];
            double *inner = &part->w[k * part->problem->width + local];
            changed |= *inner != *outer;
            *(to_part ? inner : outer) = *(to_part ? outer : inner);
        }
    return changed;
}

static bool build_subproblem(struct solver *s, struct working_set *set)
{
    const struct problem *whole = s->problem;
    struct design *design = &set->part.design;
    struct problem *p = &set->part.problem;
    struct solver *solver = &set->part.solver;
    if (!design_select(design, s->crew, whole->rows, set->map, set->size))
        return false;
    *p = *whole;
    p->rows = &design->rows;
    p->norms = design->norms;
    problem_set_width(p);
    p->l1_factors = select_factors(whole, p, set->map, whole->l1_factors, &design->pool);
    p->l2_factors = select_factors(whole, p, set->map, whole->l2_factors, &design->pool);
    *solver = (struct solver){p, design, s->crew, s->options, s->ledger, .is_subproblem = true};
    return !design->pool.failed && solver_init(solver);
}

static bool solve_on_set(struct solver *s, struct working_set *set, double tol,
                         sumopt_status *status)
{
    const struct problem *p = s->problem;
    struct solver *solver = &set->part.solver;
    if (!solver->problem && !build_subproblem(s, set))
        return false;
    if (!s->is_cold && exchange_models(s, solver, set->map, true))
        solver_warm(solver);
    set->part.problem.l1 = p->l1;
    set->part.problem.l2 = p->l2;
    solver->tol = tol;
    if (!solver_run(solver, status))
        return false;
    exchange_models(s, solver, set->map, false);
    solver_warm(s);
    if (solver->table)
        copy_doubles(set->table, solver->table, p->rows->count * p->outputs);
    return true;
}

/* A loss with kinks has many optimal tables, and a column that one of them lets go may be called
 * back by the next, for ever. */
static void keep_columns(const struct solver *s, const struct working_set *set)
{
    for (int64_t column = 0; column < s->problem->rows->columns; column++)
        if (set->map[column] >= 0)
            set->urges[column] = HUGE_VAL;
}

static bool any_left_out(const struct solver *s, const struct working_set *set, double urge)
{
    for (int64_t column = 0; column < s->problem->rows->columns; column++)
        if (set->map[column] < 0 && set->urges[column] > urge)
            return true;
    return false;
}

/* On a path, s->mean is still that of the last point's certificate. The set is then renewed a
 * little early, since that mean is about to move. */
static bool widen_until_certified(struct solver *s, struct working_set *set, bool is_on_path,
                                  sumopt_status *status)
{
    s->is_cold = solver_is_at_origin(s);
    double tol = 1;
    *status = SUMOPT_STATUS_CONVERGED;
    bool is_done = !is_on_path && solver_certify(s, NULL);
    for (bool is_first = true; !is_done; is_first = false) {
        if (s->pool.failed || crew_failed(s->crew))
            return false;
        const bool was_stuck = *status != SUMOPT_STATUS_CONVERGED;
        if (solver_must_stop(s, status))
            return true;
        find_urges(s, set);
        const bool is_outgrown =
            !set->part.solver.problem || any_left_out(s, set, is_first ? 0.9 : 1);
        if (!is_first && !is_outgrown && (was_stuck || tol < 1e-3 * s->tol)) {
            *status = SUMOPT_STATUS_STALLED;
            return true;
        }
        if (is_outgrown) {
            if (!is_first && !s->problem->loss->hessian)
                keep_columns(s, set);
            drop_subproblem(&set->part);
            if (!choose_columns(s, set))
                return false;
        } else {
            set->outside = 0;
        }
        if (set->size > s->problem->rows->columns * 9 / 10)
            return solver_iterate(s, status);
        /* Accuracy is wasted on a set that is known to lack columns. */
        tol = set->outside ? greater(s->tol, lesser(1e-2, tol / 2))
                           : lesser(0.9 * s->tol, is_outgrown ? tol : tol / 4);
        if (!solve_on_set(s, set, tol, status))
            return false;
        s->ledger->epochs += clamp(solver_epochs_allowed(s), 0, 1);
        is_done = solver_certify(s, set->table);
    }
    *status = SUMOPT_STATUS_CONVERGED;
    return true;
}

bool working_set_solve(struct solver *s, sumopt_status *status)
{
    const struct problem *p = s->problem;
    struct working_set *set = s->working_set;
    if (set)
        return widen_until_certified(s, set, !solver_must_stop(s, status), status);
    if (!(set = s->working_set = POOL_NEW(&s->pool, struct working_set, 1)))
        return false;
    set->urges = POOL_NEW(&s->pool, double, p->rows->columns);
    set->map = POOL_NEW(&s->pool, int32_t, p->rows->columns);
    set->table = crew_doubles(s->crew, &s->pool, p->rows->count * p->outputs);
    return !s->pool.failed && widen_until_certified(s, set, false, status);
}
