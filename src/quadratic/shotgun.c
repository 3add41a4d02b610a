/* Coordinate descent on several workers (Bradley, Kyrola, Bickson, Guestrin 2011). A sweep goes in
 * bundles of coordinates that step at once, and a line search keeps their sum from overshooting.
 * Sparse columns are nearly orthogonal once they are centred, so a few bundles do about as well as
 * a serial sweep.
 *
 * Each worker has some rows: their images, and its piece of every column. */
#include "quadratic/descent.h"

#include "problem/cost.h"
#include "problem/pass.h"

/* The bundles of a sweep. Columns that are not centred are far from orthogonal, and need more. */
enum { BUNDLES = 8, UNCENTRED_BUNDLES = 128 };
/* Steps are shortened if together they meet over MAX_OVERSHOOT times the curvature that they
 * assumed. */
static const double MAX_OVERSHOOT = 1.6;
/* What a worker pays for its piece of a column, given that most sweeps visit only those in use. */
static const double PIECE_CYCLES = 12;

struct shotgun {
    int64_t *first_rows;     /* of each worker, and the end */
    struct rows *pieces;     /* each worker's columns, with the rows' true numbers */
    struct transposed all;   /* their arrays, with each worker's offsets in turn */
    double *slopes;          /* each worker's part of a bundle's */
    double *targets, *steps; /* of an even bundle's coordinates, and then of an odd one's */
    struct shares {
        alignas(CACHE_LINE) double length; /* of the steps, by the diagonal */
        double rise, coupling; /* their first-order change, and that of the intercept's slope */
        double bend;           /* with the Hessian */
        int64_t values;
    } * shares; /* of each worker, in even bundles and then in odd ones */
};

static int64_t bundles_of(const struct problem *p)
{
    return p->has_intercept ? BUNDLES : UNCENTRED_BUNDLES;
}

double shotgun_cycles(const struct problem *p, int workers)
{
    const struct rows *rows = &p->matrix->rows; /* the columns come from these, and not a copy */
    /* Each worker has an offset and a slope for every column. */
    const double bytes = (double)rows_bytes(rows) + 16.0 * workers * (double)p->width;
    if (workers == 1 || p->outputs > 1 || p->penalty.groups || is_dense(rows->layout) ||
        bytes > matrix_room(p->matrix))
        return HUGE_VAL;
    const double bundles = (double)bundles_of(p), barriers = 2 * bundles;
    return SPARSE_VALUE_CYCLES * (double)rows_values(rows) + bundles * (double)rows->count +
           workers * (PIECE_CYCLES * (double)p->width + barriers * barrier_cycles(workers));
}

static struct row piece_of(const struct quadratic *q, int worker, int64_t column)
{
    return rows_get(&q->shotgun->pieces[worker], column);
}

static struct range rows_of(const struct quadratic *q, int worker)
{
    return (struct range){q->shotgun->first_rows[worker], q->shotgun->first_rows[worker + 1]};
}

static void transpose_own_rows(void *context, int worker)
{
    const struct quadratic *q = context;
    const struct rows *from = &q->problem->matrix->rows;
    struct transposed own = q->shotgun->all;
    own.offsets += worker * padded(from->columns + 2);
    q->shotgun->pieces[worker] = transpose_rows(from, rows_of(q, worker), own);
}

bool shotgun_init(struct quadratic *q, bool may_round, struct pool *pool)
{
    const struct problem *p = q->problem;
    const struct rows *from = &p->matrix->rows;
    const enum layout layout = may_round && from->layout == SPARSE_F64 ? SPARSE_F32 : from->layout;
    const int workers = q->workers->count;
    struct shotgun *s = q->shotgun = POOL_NEW(pool, struct shotgun, 1);
    const struct shotgun arrays = {
        .first_rows = POOL_NEW(pool, int64_t, workers + 1),
        .pieces = POOL_NEW(pool, struct rows, workers),
        .all = {layout, pool_array(pool, rows_values(from), (size_t)value_size(layout)),
                POOL_NEW(pool, int32_t, rows_values(from)),
                POOL_NEW(pool, int64_t, workers * padded(from->columns + 2))},
        .slopes = POOL_NEW(pool, double, workers *padded(p->width)),
        .targets = POOL_NEW(pool, double, 2 * p->width),
        .steps = POOL_NEW(pool, double, 2 * p->width),
        .shares = POOL_NEW(pool, struct shares, 2 * (int64_t)workers),
    };
    if (pool->failed)
        return false;
    *s = arrays;
    for (int worker = 1; worker <= workers; worker++) {
        const int64_t position = pass_boundary(p, worker, workers);
        s->first_rows[worker] = position < p->n ? listed_row(p->active, position) : from->count;
    }
    team_run(q->workers->team, transpose_own_rows, q);
    return true;
}

/* ---- Products with the columns ---- */

/* One in `stride` of a list, or of all columns if that is NULL. */
struct selection {
    const int64_t *list;
    int64_t count, stride;
};

static int64_t selected(struct selection s, int64_t k)
{
    return s.list ? s.list[k * s.stride] : k;
}

/* With one output, a kernel needs only how much of a vector it will touch. */
static struct shape own_shape(const struct quadratic *q, int worker)
{
    const struct range rows = rows_of(q, worker);
    return (struct shape){1, rows.end - rows.first, -1};
}

/* Leaves the worker's part of each listed column's product with x. Returns the values read. */
static int64_t multiply_pieces(const struct quadratic *q, int worker, struct selection columns,
                               enum entry_form form, const double *x)
{
    const int64_t count = columns.count;
    double *products = q->shotgun->slopes + worker * padded(count);
    int64_t values = 0;
    for (int64_t first = 0; first < count; first += MAX_BLOCK) {
        struct row block[MAX_BLOCK];
        const int size = (int)min64(MAX_BLOCK, count - first);
        for (int k = 0; k < size; k++) {
            block[k] = piece_of(q, worker, selected(columns, first + k));
            values += block[k].count;
        }
        q->workers->kernels.scores(block, size, own_shape(q, worker), form, x, products + first);
    }
    return values;
}

/* Follows that and a barrier. Leaves the whole products of some of the columns in worker 0's. */
static const double *add_up_parts(const struct quadratic *q, int64_t count, struct range mine)
{
    double *restrict sums = q->shotgun->slopes;
    for (int worker = 1; worker < q->workers->count; worker++) {
        const double *parts = q->shotgun->slopes + worker * padded(count);
        for (int64_t k = mine.first; k < mine.end; k++)
            sums[k] += parts[k];
    }
    return sums;
}

static void measure_form(const struct quadratic *q, int worker, enum entry_form form, double *to)
{
    const int64_t count = q->columns->count;
    const struct range mine = range_part(count, worker, q->workers->count);
    multiply_pieces(q, worker, (struct selection){NULL, count, 1}, form, q->curvatures);
    team_barrier(q->workers->team, false);
    copy_doubles(to + mine.first, add_up_parts(q, count, mine) + mine.first, mine.end - mine.first);
}

static void measure_pieces(void *context, int worker)
{
    const struct quadratic *q = context;
    measure_form(q, worker, ENTRY_SQUARE, q->descent->curvatures);
    if (!q->problem->has_intercept)
        return;
    team_barrier(q->workers->team, false);
    measure_form(q, worker, ENTRY_VALUE, q->descent->couplings);
}

void shotgun_measure(struct quadratic *q)
{
    team_run(q->workers->team, measure_pieces, q);
}

/* ---- One worker's part in a bundle ---- */

struct job {
    struct quadratic *q;
    const int64_t *list;
    int64_t count, bundles;
    const double *trial; /* where to go, if that descends; NULL: coordinate steps */
    double progress;
};

/* Neighbouring columns are often alike, so they go to different bundles. */
struct bundle {
    struct job *job;
    struct quadratic *q;
    int worker;
    struct selection columns;
    struct range mine; /* of those */
    double *targets, *steps;
    struct shares *shares;
};

static struct bundle bundle_at(struct job *job, int worker, int64_t number)
{
    const struct shotgun *s = job->q->shotgun;
    const int workers = job->q->workers->count;
    const int64_t count = divide_up(job->count - number, job->bundles);
    const int64_t first = number % 2 * job->q->problem->width;
    return (struct bundle){.job = job,
                           .q = job->q,
                           .worker = worker,
                           .columns = {job->list + number, count, job->bundles},
                           .mine = range_part(count, worker, workers),
                           .targets = s->targets + first,
                           .steps = s->steps + first,
                           .shares = s->shares + number % 2 * workers};
}

static void find_slopes(const struct bundle *b)
{
    b->shares[b->worker] = (struct shares){
        .values = multiply_pieces(b->q, b->worker, b->columns, ENTRY_VALUE, b->q->images)};
}

static void choose_steps(const struct bundle *b, double intercept_slope)
{
    const struct quadratic *q = b->q;
    const struct descent *d = q->descent;
    const struct penalty *h = &q->problem->penalty;
    const double *products = add_up_parts(q, b->columns.count, b->mine);
    struct shares *own = &b->shares[b->worker];
    for (int64_t k = b->mine.first; k < b->mine.end; k++) {
        const int64_t j = selected(b->columns, k);
        const double c = d->curvatures[j], old = q->x[j];
        const double slope = recorded_slope(q, j, intercept_slope) + products[k];
        const double x =
            b->job->trial ? b->job->trial[j] : penalty_argmin(h, j, c * old - slope, c);
        const double step = b->steps[k] = (b->targets[k] = x) - old;
        own->length += c * square(step);
        own->rise += slope * step + penalty_l1(h, j) * (fabs(x) - fabs(old));
        own->bend += q->ridge[j] * square(step);
        own->coupling += d->couplings[j] * step;
    }
}

/* Adds the whole steps to the images, and leaves the change of the rows' scores in q->change. */
static void try_steps(const struct bundle *b)
{
    const struct quadratic *q = b->q;
    struct shares *own = &b->shares[b->worker];
    for (int64_t k = 0; k < b->columns.count;) {
        struct row block[MAX_BLOCK];
        double steps[MAX_BLOCK];
        int size = 0;
        for (; k < b->columns.count && size < MAX_BLOCK; k++) {
            block[size] = piece_of(q, b->worker, selected(b->columns, k));
            steps[size] = b->steps[k];
            size += steps[size] != 0;
        }
        for (int at = 0; at < size; at++)
            own->values += block[at].count;
        if (size)
            q->workers->kernels.accumulate(block, size, own_shape(q, b->worker), ENTRY_VALUE, steps,
                                           q->change);
    }
    const struct range rows = rows_of(q, b->worker);
    double bend = 0;
#pragma omp simd reduction(+ : bend)
    for (int64_t i = rows.first; i < rows.end; i++) {
        q->images[i] += q->curvatures[i] * q->change[i];
        bend += q->curvatures[i] * square(q->change[i]);
    }
    own->bend += bend;
}

static struct shares add_shares(const struct bundle *b)
{
    struct shares all = {0};
    for (const struct shares *s = b->shares; s < b->shares + b->q->workers->count; s++) {
        all.length += s->length;
        all.rise += s->rise;
        all.coupling += s->coupling;
        all.bend += s->bend;
        all.values += s->values;
    }
    all.bend -= square(all.coupling) * b->q->descent->per_intercept;
    return all;
}

/* Follows that and a barrier. Returns whether the steps stand; else it takes some back. */
static bool settle_steps(const struct bundle *b, double *intercept_slope)
{
    struct quadratic *q = b->q;
    const struct shares all = add_shares(b);
    const double part = b->job->trial                           ? all.rise + all.bend / 2 < 0
                        : all.bend > MAX_OVERSHOOT * all.length ? all.length / all.bend
                                                                : 1;
    for (int64_t k = b->mine.first; k < b->mine.end; k++) {
        const int64_t j = selected(b->columns, k);
        q->x[j] = part == 1 ? b->targets[k] : q->x[j] + part * b->steps[k];
        q->slope[j] += q->ridge[j] * part * b->steps[k];
    }
    const struct range rows = rows_of(q, b->worker);
    for (int64_t i = rows.first; part < 1 && i < rows.end; i++)
        q->images[i] -= (1 - part) * q->curvatures[i] * q->change[i];
    zero_doubles(q->change + rows.first, rows.end - rows.first);
    *intercept_slope += part * all.coupling;
    if (b->worker == 0) {
        q->descent->intercept_slope = *intercept_slope;
        q->values_read += (double)all.values;
        b->job->progress += all.length;
    }
    return part == 1;
}

/* Most steps stand. So the next slopes are found before that is known, which saves a barrier. */
static void sweep_bundles(void *context, int worker)
{
    struct job *job = context;
    struct team *team = job->q->workers->team;
    double intercept_slope = job->q->descent->intercept_slope;
    struct bundle last = {0};
    for (int64_t number = 0; number < job->bundles; number++) {
        const struct bundle b = bundle_at(job, worker, number);
        find_slopes(&b);
        team_barrier(team, false);
        if (number && !settle_steps(&last, &intercept_slope)) {
            find_slopes(&b);
            team_barrier(team, false);
        }
        choose_steps(&b, intercept_slope);
        team_barrier(team, false);
        try_steps(&b);
        last = b;
    }
    team_barrier(team, false);
    if (job->bundles)
        settle_steps(&last, &intercept_slope);
}

double shotgun_sweep(struct quadratic *q, const int64_t *list, int64_t count)
{
    struct job job = {q, list, count, min64(count, bundles_of(q->problem))};
    team_run(q->workers->team, sweep_bundles, &job);
    return job.progress;
}

void shotgun_try(struct quadratic *q, const int64_t *list, int64_t count, const double *trial)
{
    team_run(q->workers->team, sweep_bundles, &(struct job){q, list, count, count > 0, trial});
}
