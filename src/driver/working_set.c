#include "driver/working_set.h"

#include "driver/auto.h"
#include "parallel/ranks.h"
#include "problem/cost.h"
#include "problem/products.h"

/* With fewer columns, or if Newton takes fewer epochs on all of them, the rounds cost more than
 * they save. So they do when the set has grown to this fraction of the columns. */
enum { MIN_COLUMNS = 256 };
static const double MIN_NEWTON_EPOCHS = 40;
enum { MAX_TENTHS = 9 };
/* A lasso uses at most a column for each row, and a set has up to three times those in use. So with
 * more columns than that, one always pays. */
enum { WIDE = 3 };

/* A set has room for at least so many dense columns, and then doubles. Sparse columns cost less, so
 * there is room for more of them, counted as if they were SPARSE_COST times as dense. */
enum { FIRST_SET = 128 };
static const double SPARSE_COST = 4, MIN_DENSITY = 1.0 / 64;
/* A column is violated above 1. From this on it may soon be, and is taken if there is room. */
static const double CANDIDATE = 0.6;
/* At a new point of a path the gradient is about to move, so the set is renewed a little early. */
static const double EARLY = 0.9;
/* A proof that projects its dual point leaves a huge, violated column at 1, but for rounding. */
static const double VIOLATED = 1 - 1e-9;

/* A rough set is solved only to this, and then chosen again. Any other is solved to a little below
 * the goal, and tighter in each round that fails, until the last of these shows a stall. */
static const double ROUGH_TOL = 1e-2, TOL_MARGIN = 0.9, TOL_DIVISOR = 4, MIN_TOL_FRACTION = 1e-3;

/* The last set's products are kept for the next, if memory holds those of one so many times larger.
 */
static const double INHERITANCE_ROOM = 4;

enum { SOLVES_PER_SET = 4 }; /* typical, along a path */

struct subproblem {
    struct matrix matrix;
    struct problem problem;
    struct products products; /* their pool holds the list of the columns too */
    struct iterate iterate;
    struct solve *solve; /* NULL while there is none */
};

struct working_set {
    struct pool pool; /* owns the set too */
    const struct context *context;
    const struct problem *problem;
    struct solve *whole;
    struct iterate *iterate;

    double *violations; /* per column: its gradient over its l1; infinite if it is in use */
    int32_t *map;       /* to the subproblem's columns, or -1 */
    int32_t *columns;   /* and back */
    int64_t size;
    bool is_rough; /* it was chosen at the origin, or some violated columns had no room */
    bool has_run;
    struct subproblem sub;
    struct products earlier; /* those of the last set, until the new one has used them */
};

bool working_set_pays(const struct context *context, const struct problem *p)
{
    const bool has_ranks =
        context->workers->cluster; /* which then exchange only the set's columns */
    return (has_ranks || context->options->method == SUMOPT_METHOD_AUTO) &&
           context->options->tol > 0 && p->penalty.l1 > 0 && p->rows->columns >= MIN_COLUMNS &&
           (has_ranks || p->rows->columns > WIDE * p->n ||
            cheapest_alternative(p, context->workers->count, 0).epochs > MIN_NEWTON_EPOCHS);
}

struct working_set *working_set_create(const struct context *context, const struct problem *p,
                                       struct solve *whole, struct iterate *iterate)
{
    struct pool pool = {0};
    struct working_set *set = POOL_NEW(&pool, struct working_set, 1);
    double *violations = POOL_NEW(&pool, double, p->rows->columns);
    int32_t *map = POOL_NEW(&pool, int32_t, p->rows->columns);
    if (pool.failed) {
        pool_clear(&pool);
        return NULL;
    }
    *set = (struct working_set){.pool = pool,
                                .context = context,
                                .problem = p,
                                .whole = whole,
                                .iterate = iterate,
                                .violations = violations,
                                .map = map};
    return set;
}

static void drop_subproblem(struct subproblem *sub)
{
    solve_destroy(sub->solve);
    pool_clear(&sub->matrix.pool);
    pool_clear(&sub->products.pool);
    *sub = (struct subproblem){0};
}

void working_set_destroy(struct working_set *set)
{
    if (!set)
        return;
    drop_subproblem(&set->sub);
    pool_clear(&set->earlier.pool);
    pool_clear(&set->pool);
}

/* ---- Choosing the columns ---- */

struct scan {
    const struct working_set *set;
    bool keeps_columns;
};

static void measure_columns(const void *context, struct range columns, double *totals)
{
    const struct working_set *set = context;
    const struct penalty *h = &set->problem->penalty;
    h->ops->violations(h, set->iterate->w, set->iterate->mean, columns, set->violations);
}

/* A nonsmooth loss has many optimal dual points, and each violates other columns. Dropping any
 * could make the sets cycle, so there a scan `keeps_columns`. */
static void scan_columns(const void *context, struct range columns, double *totals)
{
    const struct scan *job = context;
    const struct working_set *set = job->set;
    double worst = 0;
    for (int64_t column = columns.first; column < columns.end; column++)
        if (set->map[column] < 0)
            worst = dmax(worst, set->violations[column]);
        else if (job->keeps_columns)
            set->violations[column] = HUGE_VAL;
    totals[0] = worst;
}

/* Returns the largest violation outside the set. */
static double find_violations(const struct working_set *set, bool keeps_columns)
{
    struct workers *workers = set->context->workers;
    const int64_t columns = set->problem->rows->columns;
    parallel_for(workers, columns, (double)set->problem->outputs, measure_columns, set);
    return parallel_for(workers, columns, 0.5, scan_columns, &(struct scan){set, keeps_columns})
        .max[0];
}

/* Columns are ranked by a histogram of their violations, with 64 bins to an octave. Bin 0 has those
 * that are no candidates, and the last those in use. */
enum { BIN_BITS = 6, BINS = 2048, IN_USE = BINS - 1 };

static int bin_of(double violation)
{
    if (!(violation > CANDIDATE) || isinf(violation))
        return violation > CANDIDATE ? IN_USE : 0;
    return 1 + (int)dmin(IN_USE - 2, log2(violation / CANDIDATE) * (1 << BIN_BITS));
}

struct ranking {
    struct working_set *set;
    int64_t (*counts)[BINS]; /* for each worker */
    int64_t *firsts;         /* the first new column of each worker */
    int least_bin;
};

static struct range columns_of(const struct working_set *set, int worker)
{
    return range_part(set->problem->rows->columns, worker, set->context->workers->count);
}

static void count_bins(void *context, int worker)
{
    const struct ranking *job = context;
    const struct range mine = columns_of(job->set, worker);
    for (int64_t column = mine.first; column < mine.end; column++)
        job->counts[worker][bin_of(job->set->violations[column])]++;
}

static void map_columns(void *context, int worker)
{
    const struct ranking *job = context;
    const struct working_set *set = job->set;
    const struct range mine = columns_of(set, worker);
    int64_t next = job->firsts[worker];
    for (int64_t column = mine.first; column < mine.end; column++) {
        set->map[column] = bin_of(set->violations[column]) >= job->least_bin ? (int32_t)next++ : -1;
        if (set->map[column] >= 0)
            set->columns[set->map[column]] = (int32_t)column;
    }
}

static int64_t count_in_bin(const struct ranking *job, int bin)
{
    int64_t count = 0;
    for (int worker = 0; worker < job->set->context->workers->count; worker++)
        count += job->counts[worker][bin];
    return count;
}

/* Along a path, a new set of dense columns costs a scattered read of every row, and often products
 * that grow as its square. A round that finds the set too small costs less. */
static bool prefers_tight_sets(const struct working_set *set)
{
    const struct problem *p = set->problem;
    return p->solves > 1 && has_smooth_loss(p) &&
           ranks_any(set->context->workers, is_dense(p->rows->layout));
}

/* For columns that are not in use. On a path, or among many optimal dual points, those that are
 * nearly violated will soon be needed. Otherwise a few for each violated one are enough. */
static int64_t find_room(const struct ranking *job)
{
    const struct problem *p = job->set->problem;
    const int64_t used = count_in_bin(job, IN_USE);
    /* On a cluster a column costs its place in the exchanges, however sparse it is. */
    const double density = job->set->context->workers->cluster
                               ? 1
                               : rows_mean_length(p->rows) / (double)p->rows->columns;
    const int64_t least =
        max64(FIRST_SET, (int64_t)(FIRST_SET / dmax(MIN_DENSITY, SPARSE_COST * density)));
    const int64_t growth = prefers_tight_sets(job->set) ? used : 2 * used;
    const int64_t most = max64(least, max64(growth, job->set->size - used));
    if (p->solves > 1 || !has_smooth_loss(p))
        return most;
    int64_t violated = 0;
    for (int bin = bin_of(1); bin < IN_USE; bin++)
        violated += count_in_bin(job, bin);
    return min64(most, least + 2 * violated);
}

/* The columns in use, and then the most violated. */
static bool choose_columns(struct working_set *set)
{
    struct workers *workers = set->context->workers;
    struct ranking job = {.set = set,
                          .counts = pool_array(&set->pool, workers->count, sizeof *job.counts),
                          .firsts = POOL_NEW(&set->pool, int64_t, workers->count + 1),
                          .least_bin = IN_USE};
    if (set->pool.failed)
        return false;
    team_run(workers->team, count_bins, &job);
    int64_t room = find_room(&job);
    while (room > 0 && job.least_bin > 1)
        room -= count_in_bin(&job, --job.least_bin);
    const bool is_at_origin = count_in_bin(&job, IN_USE) <= free_features(set->problem);
    set->is_rough = !set->columns && is_at_origin && set->problem->solves <= 1;
    for (int bin = bin_of(1); bin < job.least_bin; bin++)
        set->is_rough |= count_in_bin(&job, bin) > 0;

    for (int worker = 0; worker < workers->count; worker++) {
        job.firsts[worker + 1] = job.firsts[worker];
        for (int bin = job.least_bin; bin < BINS; bin++)
            job.firsts[worker + 1] += job.counts[worker][bin];
    }
    set->size = job.firsts[workers->count];
    if (!(set->columns = POOL_NEW(&set->sub.products.pool, int32_t, set->size)))
        return false;
    team_run(workers->team, map_columns, &job);
    pool_release(&set->pool, job.counts);
    pool_release(&set->pool, job.firsts);
    return true;
}

/* Moves the columns that the last set had to the front, and says where their products are. */
static bool put_known_first(struct working_set *set, const int32_t *last, int64_t last_size)
{
    struct products *products = &set->sub.products;
    int32_t *columns = POOL_NEW(&products->pool, int32_t, set->size);
    int32_t *places = POOL_NEW(&products->pool, int32_t, set->size);
    if (products->pool.failed)
        return false;
    for (int32_t at = 0; at < last_size; at++)
        if (set->map[last[at]] >= 0) {
            set->map[last[at]] = -1;
            columns[products->known] = last[at];
            places[products->known++] = at;
        }
    for (int64_t at = 0, next = products->known; at < set->size; at++)
        if (set->map[set->columns[at]] >= 0)
            columns[next++] = set->columns[at];
    for (int32_t at = 0; at < set->size; at++)
        set->map[columns[at]] = at;
    set->columns = columns;
    products->earlier = &set->earlier;
    products->places = places;
    return true;
}

static bool renew(struct working_set *set)
{
    const struct problem *p = set->problem;
    const int32_t *last = set->columns;
    const int64_t last_size = set->size;
    const bool inherits = has_column_products(&set->sub.problem) && is_dense(p->rows->layout) &&
                          affordable_order(p) > INHERITANCE_ROOM * (double)last_size;
    if (inherits) {
        set->earlier = set->sub.products;
        set->sub.products.pool = (struct pool){0};
    }
    drop_subproblem(&set->sub);
    return choose_columns(set) && (!inherits || put_known_first(set, last, last_size));
}

/* ---- The subproblem ---- */

static bool build_subproblem(struct working_set *set)
{
    const struct problem *whole = set->problem;
    struct subproblem *sub = &set->sub;
    sub->matrix.budget = whole->matrix->budget;
    if (!matrix_select(&sub->matrix, set->context->workers, whole->rows, set->map, set->size))
        return false;
    sub->problem = *whole;
    problem_set_matrix(&sub->problem, &sub->matrix);
    sub->problem.products = &sub->products;
    sub->problem.solves = min64(whole->solves, SOLVES_PER_SET);
    return penalty_select(&sub->problem.penalty, set->columns, set->size, &sub->matrix.pool) &&
           (sub->solve = solve_create(set->context, &sub->problem, &sub->iterate));
}

/* Copies the model to or from the subproblem, and returns whether that changed anything. */
static bool transfer_model(struct working_set *set, bool to_subproblem)
{
    const struct problem *p = set->problem;
    const int64_t width = set->sub.problem.width;
    bool changed = false;
    for (int64_t k = 0; k < p->outputs; k++)
        for (int64_t at = 0; at < set->size + p->has_intercept; at++) {
            const int64_t local = at < set->size ? at : width - 1;
            const int64_t column = at < set->size ? set->columns[at] : p->width - 1;
            double *outer = &set->iterate->w[k * p->width + column];
            double *inner = &set->sub.iterate.w[k * width + local];
            changed |= *inner != *outer;
            *(to_subproblem ? inner : outer) = *(to_subproblem ? outer : inner);
        }
    return changed;
}

static void lift(void *set)
{
    transfer_model(set, false);
}

static bool solve_subproblem(struct working_set *set, const struct goal *goal,
                             struct outcome *outcome)
{
    struct subproblem *sub = &set->sub;
    if (!sub->solve && !build_subproblem(set))
        return false;
    if (set->iterate->holds != HOLDS_NOTHING && transfer_model(set, true))
        sub->iterate.holds = HOLDS_MODEL;
    if (!solve_run(sub->solve, goal, outcome))
        return false;
    products_drop_earlier(&sub->products); /* if no solver wanted them */
    transfer_model(set, false);
    set->iterate->holds = HOLDS_MODEL;
    return true;
}

/* ---- The rounds ---- */

static double next_tolerance(const struct working_set *set, double tol, double goal, bool is_new)
{
    if (set->is_rough)
        return dmax(goal, dmin(ROUGH_TOL, tol / 2));
    return dmin(TOL_MARGIN * goal, is_new ? tol : tol / TOL_DIVISOR);
}

/* The violations come from iterate->mean, which each check leaves. On a path the first round takes
 * the last point's. */
static bool widen(struct working_set *set, const struct goal *goal, sumopt_status *status)
{
    const struct context *context = set->context;
    const struct problem *p = set->problem;
    struct goal inner = {
        .penalty = goal->penalty, .tol = 1, .is_subproblem = true, .lift = lift, .owner = set};
    const bool has_mean = set->has_run && !must_stop(context, p, status);
    set->has_run = true;
    if (set->iterate->holds == HOLDS_NOTHING && !iterate_is_zero(set->iterate, p))
        set->iterate->holds = HOLDS_MODEL; /* so that the subproblem gets the intercept */

    bool is_done = !has_mean && solve_check(set->whole, NULL, (struct restriction){0}),
         was_stuck = false;
    for (bool is_first = true; !is_done; is_first = false) {
        if (workers_failed(context->workers))
            return false;
        if (must_stop(context, p, status))
            break;
        const double worst = find_violations(set, !is_first && !has_smooth_loss(p));
        const double limit = is_first && !prefers_tight_sets(set) ? EARLY : VIOLATED;
        const bool is_outgrown = !set->sub.solve || set->is_rough || worst > limit;
        if (!is_outgrown && (was_stuck || inner.tol < MIN_TOL_FRACTION * goal->tol))
            break;
        set->is_rough = false;
        if (is_outgrown && !renew(set))
            return false;
        if (set->size > p->rows->columns * MAX_TENTHS / 10 ||
            (is_outgrown &&
             ranks_any(context->workers,
                       !matrix_can_select(p->matrix, context->workers, set->map, set->size))))
            return solve_continue(set->whole, status);

        struct outcome outcome;
        inner.tol = next_tolerance(set, inner.tol, goal->tol, is_outgrown);
        if (!solve_subproblem(set, &inner, &outcome))
            return false;
        was_stuck = !is_solved(outcome.status);
        charge_epochs(context, clamp(epochs_left(context, p), 0, 1));
        is_done =
            solve_check(set->whole, solve_table(set->sub.solve),
                        (struct restriction){&set->sub.problem, set->sub.iterate.w, set->columns});
    }
    return true;
}

bool working_set_run(struct working_set *set, const struct goal *goal, struct outcome *outcome)
{
    sumopt_status status = SUMOPT_STATUS_STALLED;
    if (!solve_begin(set->whole, goal) || !widen(set, goal, &status) ||
        !solve_end(set->whole, status, outcome))
        return false;
    outcome->bytes += pool_bytes(&set->pool) + pool_bytes(&set->sub.matrix.pool);
    return true;
}
