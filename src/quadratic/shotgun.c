/* Coordinate descent in bundles of blocks that step at once (Bradley, Kyrola, Bickson, Guestrin
 * 2011). A line search keeps their sum from overshooting. Centred columns are nearly orthogonal, so
 * a few bundles do about as well as a serial sweep. A step therefore moves its output's intercept
 * too, against the column's mean. */
#include "quadratic/pieces.h"

#include "kernels/dense.h"

/* A sweep has at least MIN_BUNDLES, and more while each has WORK_RATIO times the cycles of a pass
 * over its rows. It takes about BUNDLE_RATIO such passes itself. */
enum { MIN_BUNDLES = 8, BUNDLE_RATIO = 4, WORK_RATIO = BUNDLE_RATIO * BUNDLE_RATIO };
/* Steps are shortened if together they meet over MAX_OVERSHOOT times the curvature that they
 * assumed. */
static const double MAX_OVERSHOOT = 1.6;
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

/* Some positions in the order. */
struct sweep {
    struct quadratic *q;
    struct range last, next; /* the bundle whose steps are tried, and the one after it */
    const double *trial;     /* where to go, if that descends; NULL: coordinate steps */
    double fraction;         /* of those steps, that stands */
};

enum { LENGTH, RISE, BEND, VALUES };

/* One output's stretch of an array over the rows. */
static struct row own_rows(const struct quadratic *q, int part, const double *array, int64_t output)
{
    const struct range rows = rows_of(q, part);
    return dense_row(array + output * q->columns->columns + rows.first, rows.end - rows.first);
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

/* ---- One bundle ---- */

/* What a coordinate's step of 1 adds to its output's intercept. */
static double intercept_step(const struct quadratic *q, int64_t j, int64_t last)
{
    return q->problem->has_intercept ? -q->descent->couplings[j] / q->descent->curvatures[last] : 0;
}

static void find_slopes(void *context, int part)
{
    const struct sweep *s = context;
    s->q->workers->each[part].totals[VALUES] +=
        pieces_multiply(s->q, part, s->next, ENTRY_VALUE, s->q->images);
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
    q->workers->each[part].totals[VALUES] += pieces_add(q, part, s->last, g->steps, q->change);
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
    const double cheap = cycles / WORK_RATIO / bundle_cycles(q->problem, g->parts);
    const int64_t bundles =
        min64(count, max64(max64(MIN_BUNDLES, g->least_bundles), (int64_t)cheap));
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
