/* Coordinate descent in bundles of blocks that step at once (Bradley, Kyrola, Bickson, Guestrin
 * 2011). A line search keeps their sum from overshooting. Centred columns are nearly orthogonal, so
 * a few bundles do about as well as a serial sweep. A step therefore moves its output's intercept
 * too, against the column's mean.
 *
 * Each worker has some rows: their images, and its piece of every column. */
#include "quadratic/descent.h"

#include "kernels/dense.h"
#include "problem/cost.h"
#include "problem/pass.h"

/* A sweep has at least MIN_BUNDLES, and more while each takes BUNDLE_RATIO times its own overhead.
 */
enum { MIN_BUNDLES = 8, BUNDLE_RATIO = 4 };
/* Steps are shortened if together they meet over MAX_OVERSHOOT times the curvature that they
 * assumed. */
static const double MAX_OVERSHOOT = 1.6;
/* What a worker pays for its piece of a column. A piece holds at least that much work, which also
 * keeps the pieces' offsets and slopes smaller than the columns. */
static const double PIECE_CYCLES = 16;

struct shotgun {
    int parts;
    int64_t least_bundles;
    int64_t *first_rows;   /* of each part, and the end */
    struct rows *pieces;   /* each part's columns; sparse ones have the rows' true numbers */
    struct transposed all; /* sparse: their arrays, with each part's offsets in turn */
    int64_t *order;        /* the coordinates of a sweep, bundle by bundle */
    double *slopes;        /* each part's share in those of a bundle */
    double *olds, *steps;  /* of its coordinates */
    double *outputs;       /* for each part: the intercepts' steps, and the rises of their slopes */
};

static double column_cycles(const struct problem *p)
{
    return value_cycles(p) * (double)rows_values(&p->matrix->rows) / (double)p->width;
}

static int parts_of(const struct problem *p, int workers)
{
    const double parts = dmin(column_cycles(p) / PIECE_CYCLES, (double)p->n / MAX_BLOCK);
    return (int)clamp(parts, 1, workers);
}

/* On one of the parts. */
static double bundle_cycles(const struct problem *p, int parts)
{
    return (parts > 1 ? barrier_cycles(parts) : 0) + (double)(p->rows->count * p->outputs) / parts;
}

/* Dense columns are read MICRO_ROWS at a time, which halves their cost. Most sweeps visit only the
 * columns in use, so that their overhead weighs about BUNDLE_RATIO times as much. */
double shotgun_cycles(const struct problem *p, int workers)
{
    const struct rows *rows = &p->matrix->rows; /* the columns come from these, and not a copy */
    const int parts = parts_of(p, workers);
    if (!is_dense(rows->layout) &&
        (parts == 1 || 2 * (double)rows_bytes(rows) > matrix_room(p->matrix)))
        return HUGE_VAL;
    const double column = column_cycles(p) / (1 + is_dense(rows->layout)) / parts + PIECE_CYCLES;
    return workers * ((double)problem_size(p) * column +
                      BUNDLE_RATIO * MIN_BUNDLES * bundle_cycles(p, parts));
}

static struct range rows_of(const struct quadratic *q, int part)
{
    return (struct range){q->shotgun->first_rows[part], q->shotgun->first_rows[part + 1]};
}

static void cut_pieces(void *context, int part)
{
    const struct quadratic *q = context;
    const struct range mine = rows_of(q, part);
    struct rows *piece = &q->shotgun->pieces[part];
    if (q->shotgun->all.offsets) {
        struct transposed own = q->shotgun->all;
        own.offsets += part * padded(q->columns->count + 2);
        *piece = transpose_rows(&q->problem->matrix->rows, mine, own);
        return;
    }
    *piece = *q->columns;
    piece->values = (const char *)piece->values + mine.first * value_size(piece->layout);
    piece->columns = mine.end - mine.first;
}

bool shotgun_init(struct quadratic *q, bool may_round, struct pool *pool)
{
    const struct problem *p = q->problem;
    const struct rows *from = &p->matrix->rows;
    const enum layout layout = may_round && from->layout == SPARSE_F64 ? SPARSE_F32 : from->layout;
    const int64_t parts = parts_of(p, q->workers->count), size = problem_size(p);
    struct shotgun *s = q->shotgun = POOL_NEW(pool, struct shotgun, 1);
    struct shotgun arrays = {
        .parts = (int)parts,
        .first_rows = POOL_NEW(pool, int64_t, parts + 1),
        .pieces = POOL_NEW(pool, struct rows, parts),
        .order = POOL_NEW(pool, int64_t, size),
        .slopes = POOL_NEW(pool, double, parts *padded(size)),
        .olds = POOL_NEW(pool, double, size),
        .steps = POOL_NEW(pool, double, size),
        .outputs = POOL_NEW(pool, double, parts *(2 * p->outputs + CACHE_LINE / 8)),
    };
    if (!is_dense(layout))
        arrays.all = (struct transposed){
            layout, pool_array(pool, rows_values(from), (size_t)value_size(layout)),
            POOL_NEW(pool, int32_t, rows_values(from)),
            POOL_NEW(pool, int64_t, parts * padded(from->columns + 2))};
    if (pool->failed)
        return false;
    *s = arrays;
    for (int part = 1; part <= parts; part++) {
        const int64_t position = pass_boundary(p, part, s->parts);
        s->first_rows[part] =
            position < p->n ? listed_row(p->active, position) & -GRAM_PADDING : from->count;
    }
    team_run_some(q->workers->team, s->parts, 1, cut_pieces, q);
    return true;
}

/* ---- A part's products with the columns ---- */

/* Some positions in the order. */
struct sweep {
    struct quadratic *q;
    struct range last, next; /* the bundle whose steps are tried, and the one after it */
    const double *trial;     /* where to go, if that descends; NULL: coordinate steps */
    double fraction;         /* of those steps, that stands */
    enum entry_form form;    /* of the columns, while they are measured */
};

/* One output's stretch of an array over the rows. */
static struct row own_rows(const struct quadratic *q, int part, const double *array, int64_t output)
{
    const struct range rows = rows_of(q, part);
    return dense_row(array + output * q->columns->columns + rows.first, rows.end - rows.first);
}

static double *outputs_of(const struct quadratic *q, int part)
{
    return q->shotgun->outputs + part * (2 * q->problem->outputs + CACHE_LINE / 8);
}

/* Pieces that one kernel can take: they belong to the same output. */
struct block {
    int count;
    int64_t start; /* in the arrays over the rows */
    struct shape shape;
    struct row pieces[MAX_BLOCK];
    double steps[MAX_BLOCK];
};

/* Takes the next of `positions`; with `steps`, only those that move. Returns their values. */
static int64_t next_block(const struct quadratic *q, int part, struct range *positions,
                          const double *steps, struct block *b)
{
    const struct rows columns = q->shotgun->pieces[part];
    const struct range rows = rows_of(q, part);
    const int64_t *order = q->shotgun->order, width = q->problem->width;
    const int64_t first = positions->first, output = order[first] / width;
    int64_t values = 0;
    b->start = output * q->columns->columns + (is_dense(columns.layout) ? rows.first : 0);
    b->shape = (struct shape){1, rows.end - rows.first, -1};
    for (b->count = 0; positions->first < positions->end && b->count < MAX_BLOCK;
         positions->first++) {
        const int64_t column = order[positions->first] - output * width;
        if (column >= columns.count || column < 0) { /* an intercept, or another output */
            positions->first += positions->first == first;
            break;
        }
        b->steps[b->count] = steps ? steps[positions->first] : 1;
        b->pieces[b->count] = rows_get(&columns, column);
        values += b->steps[b->count] != 0 ? b->pieces[b->count].count : 0;
        b->count += b->steps[b->count] != 0;
    }
    return values;
}

enum { LENGTH, RISE, BEND, VALUES };

static void multiply_pieces(const struct sweep *s, int part, const double *x)
{
    const struct quadratic *q = s->q;
    double *products = q->shotgun->slopes + part * padded(problem_size(q->problem));
    struct block b;
    for (struct range left = s->next; left.first < left.end;) {
        double *to = products + left.first;
        q->workers->each[part].totals[VALUES] += (double)next_block(q, part, &left, NULL, &b);
        *to = 0;
        if (b.count)
            q->workers->kernels.scores(b.pieces, b.count, b.shape, s->form, x + b.start, to);
    }
}

static double whole_product(const struct quadratic *q, int64_t position)
{
    double sum = 0;
    for (int part = 0; part < q->shotgun->parts; part++)
        sum += q->shotgun->slopes[part * padded(problem_size(q->problem)) + position];
    return sum;
}

static void run_parts(struct sweep *s, team_job *job)
{
    team_run_some(s->q->workers->team, s->q->shotgun->parts, 1, job, s);
}

static struct totals over_bundle(const struct sweep *s, struct range bundle, loop_body *body)
{
    return parallel_for(s->q->workers, bundle.end - bundle.first,
                        PIECE_CYCLES + s->q->shotgun->parts, body, s);
}

/* ---- Curvatures ---- */

static void measure_pieces(void *context, int part)
{
    const struct sweep *s = context;
    const struct quadratic *q = s->q;
    const struct range rows = rows_of(q, part);
    for (int64_t k = 0; s->form == ENTRY_SQUARE && k < q->problem->outputs; k++) {
        double sum = 0;
        for (int64_t i = k * q->columns->columns + rows.first, end = i + rows.end - rows.first;
             i < end; i++)
            sum += q->change[i] =
                q->curvatures[i] * (q->probabilities ? 1 - q->probabilities[i] : 1);
        outputs_of(q, part)[k] = sum;
    }
    multiply_pieces(s, part, q->change);
}

static void add_measures(const void *context, struct range coordinates, double *totals)
{
    const struct sweep *s = context;
    const struct descent *d = s->q->descent;
    for (int64_t j = coordinates.first; j < coordinates.end; j++)
        (s->form == ENTRY_SQUARE ? d->curvatures : d->couplings)[j] = whole_product(s->q, j);
}

void shotgun_measure(struct quadratic *q)
{
    const struct problem *p = q->problem;
    struct shotgun *s = q->shotgun;
    for (int64_t j = 0; j < problem_size(p); j++)
        s->order[j] = j;
    for (int k = 0; k <= p->has_intercept; k++) {
        struct sweep all = {q, .next = {0, problem_size(p)},
                            .form = k ? ENTRY_VALUE : ENTRY_SQUARE};
        run_parts(&all, measure_pieces);
        over_bundle(&all, all.next, add_measures);
    }
    for (int64_t k = 0; p->has_intercept && k < p->outputs; k++)
        for (int part = 0; part < s->parts; part++)
            q->descent->curvatures[(k + 1) * p->width - 1] += outputs_of(q, part)[k];
    s->least_bundles = max64(MIN_BUNDLES, s->least_bundles / 2);
}

/* ---- One bundle ---- */

/* What a coordinate's step of 1 adds to its output's intercept. */
static double intercept_step(const struct quadratic *q, int64_t j, int64_t last)
{
    return q->problem->has_intercept ? -q->descent->couplings[j] / q->descent->curvatures[last] : 0;
}

static void find_slopes(void *context, int part)
{
    const struct sweep *s = context;
    multiply_pieces(s, part, s->q->images);
}

/* A block belongs to the range that has its first coordinate. */
static void choose_steps(const void *context, struct range mine, double *totals)
{
    const struct sweep *s = context;
    const struct quadratic *q = s->q;
    const struct shotgun *g = q->shotgun;
    const struct descent *d = q->descent;
    const struct penalty *h = &q->problem->penalty;
    for (int64_t at = s->next.first + mine.first; at < s->next.first + mine.end; at++) {
        const struct place first = place_of(q, g->order[at]);
        const struct group_view group =
            s->trial ? (struct group_view){0} : group_of_column(h, first.column);
        if (group.size && *group.members != first.column)
            continue;
        const int64_t last = first.j - first.column + q->problem->width - 1;
        double *slopes = g->slopes + at, *targets = g->steps + at;
        for (int64_t k = 0; k < max64(1, group.size); k++) {
            const int64_t j = g->order[at + k];
            slopes[k] = q->slope[j] + whole_product(q, at + k) +
                        intercept_step(q, j, last) * q->slope[last];
        }
        const double c = d->curvatures[first.j];
        if (group.size)
            find_group_minimum(q, group, first, slopes, targets);
        else
            *targets = s->trial ? s->trial[first.j]
                                : penalty_argmin(h, first.column, c * q->x[first.j] - *slopes, c);
        for (int64_t k = 0; k < max64(1, group.size); k++) {
            const int64_t j = g->order[at + k];
            const double x = targets[k], step = g->steps[at + k] = x - (g->olds[at + k] = q->x[j]);
            totals[LENGTH] +=
                (group.size ? d->factors[first.j] : 1) * d->curvatures[j] * square(step);
            totals[RISE] += slopes[k] * step;
            if (is_intercept(q->problem, first.column)) /* which moves with all of its output */
                continue;
            const double ridge = q->ridge[j - first.j + first.column];
            q->x[j] = x;
            q->slope[j] += ridge * step;
            totals[BEND] += ridge * square(step);
        }
    }
}

/* Leaves the change of the part's scores in q->change. */
static void find_change(const struct sweep *s, int part)
{
    const struct quadratic *q = s->q;
    const struct shotgun *g = q->shotgun;
    const struct problem *p = q->problem;
    const struct range rows = rows_of(q, part);
    double *shifts = outputs_of(q, part);
    zero_doubles(shifts, p->outputs);
    for (int64_t at = s->last.first; p->has_intercept && at < s->last.end; at++)
        if (g->steps[at] != 0) {
            const int64_t j = g->order[at], k = p->outputs > 1 ? j / p->width : 0,
                          last = (k + 1) * p->width - 1;
            shifts[k] += g->steps[at] * (j == last ? 1 : intercept_step(q, j, last));
        }
    for (int64_t k = 0; k < p->outputs; k++) {
        double *change = q->change + k * q->columns->columns, shift = shifts[k];
        for (int64_t i = rows.first; i < rows.end; i++)
            change[i] = shift;
    }
    struct block b;
    for (struct range left = s->last; left.first < left.end;) {
        q->workers->each[part].totals[VALUES] += (double)next_block(q, part, &left, g->steps, &b);
        if (b.count)
            q->workers->kernels.accumulate(b.pieces, b.count, b.shape, ENTRY_VALUE, b.steps,
                                           q->change + b.start);
    }
}

/* W ignores what all of a row's scores have in common. Without that, it is diagonal. */
static void centre_change(const struct quadratic *q, int part)
{
    const struct kernels *kernels = &q->workers->kernels;
    const struct range rows = rows_of(q, part);
    const int64_t count = rows.end - rows.first;
    double *means = q->means + rows.first;
    zero_doubles(means, count);
    for (int64_t k = 0; k < q->problem->outputs; k++)
        kernels->add_product(1, own_rows(q, part, q->probabilities, k).values,
                             own_rows(q, part, q->change, k), means);
    for (int64_t k = 0; k < q->problem->outputs; k++)
        dense_axpy(kernels, -1, means, q->change + k * q->columns->columns + rows.first, count);
}

static void add_to_images(const struct quadratic *q, int part, double times)
{
    for (int64_t k = 0; k < q->problem->outputs; k++)
        q->workers->kernels.add_product(
            times, own_rows(q, part, q->curvatures, k).values, own_rows(q, part, q->change, k),
            q->images + k * q->columns->columns + rows_of(q, part).first);
}

/* Most steps stand, so it goes on to the next slopes before that is known. */
static void try_steps(void *context, int part)
{
    const struct sweep *s = context;
    const struct quadratic *q = s->q;
    double *totals = q->workers->each[part].totals,
           *rises = outputs_of(q, part) + q->problem->outputs;
    zero_doubles(totals, TOTALS);
    find_change(s, part);
    if (q->probabilities)
        centre_change(q, part);
    for (int64_t k = 0; k < q->problem->outputs; k++) {
        const struct row change = own_rows(q, part, q->change, k);
        const struct shape shape = {1, change.count, -1};
        const double *curvatures = own_rows(q, part, q->curvatures, k).values;
        double bend;
        q->workers->kernels.scores(&change, 1, shape, ENTRY_SQUARE, curvatures, &bend);
        q->workers->kernels.scores(&change, 1, shape, ENTRY_VALUE, curvatures, rises + k);
        totals[BEND] += bend;
    }
    add_to_images(q, part, 1);
    find_slopes(context, part);
}

static void take_back(void *context, int part)
{
    const struct sweep *s = context;
    const struct quadratic *q = s->q;
    const struct shotgun *g = q->shotgun;
    const struct range mine = range_part(s->last.end - s->last.first, part, g->parts);
    for (int64_t at = s->last.first + mine.first; at < s->last.first + mine.end; at++) {
        const struct place place = place_of(q, g->order[at]);
        if (is_intercept(q->problem, place.column))
            continue;
        q->x[place.j] = g->olds[at] + s->fraction * g->steps[at];
        q->slope[place.j] -= q->ridge[place.column] * (1 - s->fraction) * g->steps[at];
    }
    add_to_images(q, part, s->fraction - 1);
    find_slopes(context, part);
}

static void move_intercepts(const struct sweep *s)
{
    const struct quadratic *q = s->q;
    const struct problem *p = q->problem;
    for (int64_t k = 0, last = p->width - 1; p->has_intercept && k < p->outputs;
         k++, last += p->width) {
        const double step = s->fraction * outputs_of(q, 0)[k];
        q->x[last] += step;
        q->slope[last] += q->ridge[p->width - 1] * step;
        for (int part = 0; part < q->shotgun->parts; part++)
            q->slope[last] += s->fraction * outputs_of(q, part)[p->outputs + k];
    }
}

/* An overshoot is laid to the groups that took the longest steps, as far as their own columns can
 * explain it. Returns whether any will now take shorter ones. */
static bool blame_groups(const struct sweep *s, double length, double overshoot)
{
    const struct quadratic *q = s->q;
    const struct shotgun *g = q->shotgun;
    bool has_blamed = false;
    for (int64_t at = s->last.first, size; at < s->last.end; at += max64(1, size)) {
        size = group_of_column(&q->problem->penalty, place_of(q, g->order[at]).column).size;
        double own = 0, *factor = size ? &q->descent->factors[g->order[at]] : NULL;
        for (int64_t k = at; k < at + size; k++)
            own += *factor * q->descent->curvatures[g->order[k]] * square(g->steps[k]);
        if (size && *factor < (double)size &&
            2 * own * (double)(s->last.end - s->last.first) > length * (double)size) {
            *factor = dmin((double)size, *factor * overshoot);
            has_blamed = true;
        }
    }
    return has_blamed;
}

/* Steps on s->next, whose slopes are known, and finds those of `after`. Returns the steps' length.
 */
static double step_bundle(struct sweep *s, struct range after, double rise)
{
    struct quadratic *q = s->q;
    for (;;) {
        const struct totals steps = over_bundle(s, s->next, choose_steps);
        s->last = s->next;
        s->next = after;
        run_parts(s, try_steps);
        const struct totals rows = workers_totals(q->workers, q->shotgun->parts);
        q->values_read += rows.sum[VALUES];
        const double length = steps.sum[LENGTH];
        double bend = steps.sum[BEND] + rows.sum[BEND];
        for (int64_t k = 0; k < q->problem->outputs; k++)
            bend += q->ridge[q->problem->width - 1] * square(outputs_of(q, 0)[k]);
        const bool overshoots = !s->trial && bend > MAX_OVERSHOOT * length;
        const bool repeats = overshoots && blame_groups(s, length, bend / length);
        s->fraction = s->trial     ? rise + steps.sum[RISE] + bend / 2 < 0
                      : repeats    ? 0
                      : overshoots ? length / bend
                                   : 1;
        s->next = repeats ? s->last : after;
        move_intercepts(s);
        if (s->fraction < 1)
            run_parts(s, take_back);
        if (!repeats)
            return length;
    }
}

/* ---- Sweeps ---- */

/* Neighbouring columns are often alike, so they go to different bundles. */
static struct range list_bundle(const struct quadratic *q, const int64_t *blocks, int64_t count,
                                int64_t stride, int64_t first)
{
    int64_t *order = q->shotgun->order, end = first;
    for (int64_t k = 0; k < count; k += stride) {
        order[end++] = blocks[k];
        if (!q->problem->penalty.groups)
            continue;
        const int64_t column = place_of(q, blocks[k]).column;
        const struct group_view group = group_of_column(&q->problem->penalty, column);
        for (int64_t member = 1; member < group.size; member++)
            order[end++] = blocks[k] - column + group.members[member];
    }
    return (struct range){first, end};
}

double shotgun_sweep(struct quadratic *q, const int64_t *blocks, int64_t count, int64_t coordinates)
{
    struct shotgun *g = q->shotgun;
    const double cycles = (double)coordinates * column_cycles(q->problem) / g->parts;
    const double cheap = cycles / BUNDLE_RATIO / bundle_cycles(q->problem, g->parts);
    const int64_t bundles = min64(count, max64(g->least_bundles, (int64_t)cheap));
    struct sweep s = {q, .next = list_bundle(q, blocks, count, bundles, 0)};
    run_parts(&s, find_slopes);
    double progress = 0, cuts = 0;
    for (int64_t next = 1; next <= bundles; next++) {
        progress += step_bundle(
            &s,
            list_bundle(q, blocks + next, next < bundles ? count - next : 0, bundles, s.next.end),
            0);
        cuts += 1 - s.fraction;
    }
    if (BUNDLE_RATIO * cuts > (double)bundles) /* the columns are far from orthogonal */
        g->least_bundles = 2 * bundles;
    return progress;
}

void shotgun_try(struct quadratic *q, const int64_t *list, int64_t count, const double *trial)
{
    const struct penalty *h = &q->problem->penalty;
    memcpy(q->shotgun->order, list, (size_t)count * sizeof *list);
    struct sweep s = {q, .next = {0, count}, .trial = trial};
    run_parts(&s, find_slopes);
    step_bundle(&s, (struct range){0}, h->ops->l1_change(h, q->x, trial, all_columns(q->problem)));
}
