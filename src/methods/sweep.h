/* The loops around an incremental method. A method's file includes this, defines `evaluate` and
 * `update`, and puts SWEEPS in its descriptor. */
#pragma once

#include "kernels/row.h"
#include "methods/method.h"

/* A dual method defines this as true first: its step is nothing if the gradient does not change. */
#ifndef IS_DUAL
#define IS_DUAL false
#endif

/* One row, as `evaluate` sees it. */
struct turn {
    struct row row;
    const struct visit *visit;
};

/* The requests for a coming row that go with output k. */
ALWAYS_INLINE struct ahead turn_ahead(const struct view *v, struct turn turn, int64_t k)
{
    const int lead = is_dense(turn.row.layout) ? 1 : v->lead;
    const struct row next = with_layout(turn.visit[lead].row, turn.row.layout);
    return (struct ahead){next,
                          turn.visit[lead + 1].row,
                          v->mean + (k * v->shape.width << v->shift),
                          v->shift,
                          is_wide(v->shape, v->shift) ? next.count : 0,
                          .is_split = true};
}

/* One coordinate's part in a step. With several rows in a batch, the parts are summed. */
struct entry {
    int64_t j, c; /* where its state is, and where its constants are */
    double floor;
    double correction; /* (g' - g_i) a_ij, as an estimate for the whole sum */
    double increment;  /* (g' - g_i) a_ij / n */
};

/* Sets v->change = g' - g_i for each output, and stores g' in the table if there is one. */
ALWAYS_INLINE void evaluate(struct view *v, struct turn turn);
ALWAYS_INLINE void update(const struct view *v, struct entry e);

/* ---- For use in `evaluate` and `update` ---- */

ALWAYS_INLINE double penalty_prox(double x, double threshold, double shrink, double floor)
{
    return greater(floor, soft_threshold(x, threshold) * shrink);
}

ALWAYS_INLINE double prox(const struct view *v, struct entry e, double x)
{
    return penalty_prox(x, v->threshold[e.c], v->shrink[e.c], e.floor);
}

/* What a coordinate adds to the score and to q, per unit of a_ij and of its square. */
typedef struct pair probe_function(const struct view *v, struct entry e);

struct place {
    const struct view *view;
    int64_t start;
    probe_function *probe;
    const double *x;
    double correction, increment;
};

ALWAYS_INLINE struct entry entry_at(const struct place *at, int64_t column)
{
    const int64_t j = (at->start + column) << at->view->shift;
    return (struct entry){j, at->view->has_common_constants ? 0 : j, .floor = at->view->floor};
}

ALWAYS_INLINE struct entry bias_entry(const struct place *at)
{
    const int64_t j = entry_at(at, at->view->shape.bias).j;
    return (struct entry){j, j, .floor = -HUGE_VAL};
}

static inline struct pair probe_entry(const void *context, int64_t column, double a)
{
    const struct place *at = context;
    const struct pair unit = at->probe(at->view, entry_at(at, column));
    return (struct pair){a * unit.first, a * a * unit.second};
}

/* Sets v->z from a probe, and returns q. */
ALWAYS_INLINE double probe_scores(const struct view *v, struct turn turn, probe_function *probe)
{
    double q = 0;
    for (int64_t k = 0; k < v->shape.outputs; k++) {
        const struct place at = {v, k * v->shape.width, .probe = probe};
        const struct pair sums = row_sums(turn.row, probe_entry, &at, turn_ahead(v, turn, k));
        const struct pair bias = v->shape.bias < 0 ? (struct pair){0} : probe(v, bias_entry(&at));
        v->z[k] = sums.first + bias.first;
        q = sums.second + bias.second;
    }
    return q;
}

static inline struct pair read_entry(const void *context, int64_t column, double a)
{
    const struct place *at = context;
    return (struct pair){a * at->x[entry_at(at, column).j], 0};
}

/* Sets v->z = a_i.x for one of the view's arrays. */
ALWAYS_INLINE void plain_scores(const struct view *v, struct turn turn, const double *x)
{
    for (int64_t k = 0; k < v->shape.outputs; k++) {
        const struct place at = {v, k * v->shape.width, .x = x};
        v->z[k] = (v->shape.bias < 0 ? 0 : read_entry(&at, v->shape.bias, 1).first) +
                  (v->shift ? row_sums(turn.row, read_entry, &at, turn_ahead(v, turn, k)).first
                            : row_dot(turn.row, x + at.start, turn_ahead(v, turn, k)));
    }
}

/* Sets v->g = phi'(v->z). */
ALWAYS_INLINE void find_gradient(const struct view *v, struct turn turn)
{
    float *curvature = turn.visit->curvature;
    v->term->problem->loss->gradient(v->term, v->z, v->g);
    if (curvature)
        *curvature = (float)loss_search_curvature(v->term, v->z, v->g, (double)*curvature, 1);
}

/* Sets v->g = solve(v->z + q g_i, q). */
ALWAYS_INLINE void find_prox(const struct view *v, struct turn turn, double q)
{
    v->term->problem->loss->solve(v->term, v->z, q * turn.visit->weight, turn.visit->table, v->g);
}

/* Puts v->g in the table, and what that changes in v->change. */
ALWAYS_INLINE void exchange(const struct view *v, struct turn turn)
{
    for (int64_t k = 0; k < v->shape.outputs; k++) {
        v->change[k] = v->g[k] - turn.visit->table[k];
        turn.visit->table[k] = v->g[k];
    }
}

/* ---- The loops ---- */

ALWAYS_INLINE void update_by(const struct place *at, struct entry e, double a)
{
    e.correction = a * at->correction;
    e.increment = a * at->increment;
    update(at->view, e);
}

static inline void update_entry(const void *context, int64_t column, double a)
{
    const struct place *at = context;
    update_by(at, entry_at(at, column), a);
}

ALWAYS_INLINE void update_row(const struct view *v, struct turn turn)
{
    for (int64_t k = 0; k < v->shape.outputs; k++) {
        const double change = v->change[k] * turn.visit->weight;
        if (IS_DUAL && change == 0) {
            row_skip(turn.row, turn_ahead(v, turn, k));
            continue;
        }
        const struct place at = {v, k * v->shape.width, .correction = change * turn.visit->boost,
                                 .increment = change * v->per_row};
        row_each(turn.row, update_entry, &at, turn_ahead(v, turn, k));
        if (v->shape.bias >= 0)
            update_by(&at, bias_entry(&at), 1);
    }
}

/* `is_plain` stands for the usual case, which has a loop of its own: one output, a constant step
 * and, unless they come with the records, the same constants for all columns. */
ALWAYS_INLINE void sweep_in(enum layout layout, bool is_plain, struct view *shared,
                            const struct visit *visits, int count, double *changes)
{
    struct view v = *shared; /* a copy that stores through its arrays cannot alias */
    double z, g, change;
    if (is_dense(layout) || IS_DUAL)
        v.shift = 0;
    else if (is_plain)
        v.shift = RECORD_SHIFT;
    v.has_common_constants = is_plain && (is_dense(layout) || IS_DUAL);
    if (is_plain) {
        v.shape.outputs = 1;
        v.z = &z;
        v.g = &g;
        v.change = &change;
    }
    for (const struct visit *visit = visits; visit < visits + count; visit++) {
        const struct turn turn = {with_layout(visit->row, layout), visit};
        row_prefetch(with_layout(visit[LOOKAHEAD].row, layout));
        v.term->target = visit->target;
        if (!is_plain && (v.decay > 0 || v.slow_decay > 0))
            v.rate = view_rate(&v);
        evaluate(&v, turn);
        if (!is_plain && changes) {
            for (int64_t k = 0; k < v.shape.outputs; k++)
                *changes++ = v.change[k] * visit->weight;
            continue;
        }
        v.tick *= v.tick_growth;
        v.per_tick *= v.tick_shrink;
        v.clock += v.tick;
        update_row(&v, turn);
        if (!is_plain && has_own_penalty(v.term->problem))
            apply_own_penalty(&v);
    }
    shared->clock = v.clock;
    shared->tick = v.tick;
    shared->per_tick = v.per_tick;
}

static __attribute__((flatten)) void sweep(struct view *view, const struct visit *visits, int count,
                                           double *changes)
{
    if (view->shape.outputs == 1 && (view->has_common_constants || view->shift) && !changes &&
        view->decay + view->slow_decay == 0 && !view->term->problem->sum)
        WITH_LAYOUT(visits->row.layout, sweep_in, true, view, visits, count, NULL);
    else
        WITH_LAYOUT(visits->row.layout, sweep_in, false, view, visits, count, changes);
}

static void apply_batch(struct view *view, const double *sum, double batch, struct range range)
{
    view->rate = view_rate(view);
    struct view v = *view;
    v.shift = 0;
    const struct place at = {&v, .correction = 1 / batch, .increment = v.per_row};
    for (int64_t j = range.first, column = j % v.shape.width; j < range.end; j++) {
        update_by(&at, (struct entry){j, j, .floor = column == v.shape.bias ? -HUGE_VAL : v.floor},
                  sum[j]);
        column = column + 1 < v.shape.width ? column + 1 : 0;
    }
}

#define SWEEPS .is_dual = IS_DUAL, .sweep = sweep, .apply = apply_batch
