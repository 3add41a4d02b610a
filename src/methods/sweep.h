/* The loops around an incremental method. A method's file includes this, defines `evaluate` and
 * `update`, and puts METHOD_FUNCTIONS in its descriptor. */
#pragma once

#include "base/atomics.h"
#include "kernels/row.h"
#include "methods/method.h"

/* A dual method defines this as true first: its step is nothing if the gradient does not change. */
#ifndef IS_DUAL
#define IS_DUAL false
#endif

/* All loops touch the same memory, so a search for races needs only the compact ones. */
#ifdef __has_feature
#if __has_feature(thread_sanitizer) && !defined(IS_COMPACT)
#define IS_COMPACT true
#endif
#endif

/* A method that is there to be compared, and that `auto` never takes, defines this as true first.
 * It then gets two loops, for dense and for sparse rows, which compile in a fraction of the time of
 * the ten that the others get. */
#ifndef IS_COMPACT
#define IS_COMPACT false
#endif

/* A method that would not use the loops for the usual case defines this as false first. */
#ifndef HAS_PLAIN_LOOPS
#define HAS_PLAIN_LOOPS true
#endif

/* A method that defines this first also defines `own_rate`, for s->rate. */
#ifdef HAS_OWN_RATE
ALWAYS_INLINE double own_rate(const struct local_state *s);
#else
ALWAYS_INLINE double own_rate(const struct local_state *s)
{
    return s->schedule.decay > 0 || s->schedule.slow_decay > 0 ? schedule_rate(s) : s->rate;
}
#endif

/* A method that defines this first also defines `advance_clock`. */
#ifdef HAS_OWN_CLOCK
ALWAYS_INLINE void advance_clock(struct local_state *s);
#else
ALWAYS_INLINE void advance_clock(struct local_state *s)
{
    s->clock++;
}
#endif

/* The sampled row, as `evaluate` sees it: its layout is a constant. */
struct sample {
    struct row row;
    const struct example *example;
};

/* The prefetches for a coming row that go with output k. */
ALWAYS_INLINE struct prefetch plan_prefetch(const struct local_state *s, struct sample sample,
                                            int64_t k)
{
    const int lead = is_dense(sample.row.layout) ? 1 : s->lead;
    const struct row next = with_layout(sample.example[lead].row, sample.row.layout);
    return (struct prefetch){next,
                             sample.example[lead + 1].row,
                             s->mean + (k * s->shape.width << s->log_stride),
                             s->log_stride,
                             is_wide(s->shape, s->log_stride) ? next.count : 0,
                             .is_split = true};
}

/* The loops of row.h, which a compact method does not unroll on sparse rows. */
ALWAYS_INLINE struct pair sum_entries(struct row row, term_function *term, const void *context,
                                      struct prefetch plan)
{
    if (!IS_COMPACT || is_dense(row.layout))
        return row_sums(row, term, context, plan);
    struct pair sum = {0};
    for (int64_t k = 0; k < row.count; k++)
        sum = add_pairs(sum, term(context, row.indices[k], row_value(row, k)));
    return sum;
}

ALWAYS_INLINE void each_entry(struct row row, entry_function *apply, const void *context,
                              struct prefetch plan)
{
    if (!IS_COMPACT || is_dense(row.layout)) {
        row_each(row, apply, context, plan);
        return;
    }
    for (int64_t k = 0; k < row.count; k++) {
        if (k < plan.coordinates)
            prefetch_to_l2(plan.x + ((int64_t)plan.next.indices[k] << plan.log_stride));
        apply(context, row.indices[k], row_value(row, k));
    }
}

/* One coordinate's part in a step. With several rows in a batch, the parts are summed. */
struct entry {
    int64_t j, c; /* where its state is, and where its constants are */
    bool is_intercept;
    struct interval bounds;
    double correction; /* (g' - g_i) a_ij, as an estimate for the whole sum */
    double increment;  /* (g' - g_i) a_ij / n */
};

/* Sets s->change = g' - g_i for each output, and stores g' in the table if there is one. */
ALWAYS_INLINE void evaluate(struct local_state *s, struct sample sample);
ALWAYS_INLINE void update(const struct local_state *s, struct entry e);

/* ---- For use in `evaluate` and `update` ---- */

/* For `evaluate`, whose vectors may be shared. */
ALWAYS_INLINE double read_vector(const struct local_state *s, double *x)
{
    return s->is_shared ? peek(x) : *x;
}

ALWAYS_INLINE double prox(const struct local_state *s, struct entry e, double x)
{
    return elastic_net_prox(x, s->threshold[e.c], s->shrink[e.c], e.bounds);
}

/* x after a proximal step along the estimate of the gradient. */
ALWAYS_INLINE double descend(const struct local_state *s, struct entry e, double x)
{
    return prox(s, e, x - s->step[e.c] * e.correction - s->dense_step[e.c] * s->mean[e.j]);
}

/* What a coordinate adds to the score and to q, per unit of a_ij and of its square. */
typedef struct pair probe_function(const struct local_state *s, struct entry e);

struct place {
    const struct local_state *state;
    int64_t start;
    probe_function *probe;
    double *x;
    double correction, increment;
};

ALWAYS_INLINE struct entry entry_at(const struct place *at, int64_t column)
{
    const int64_t j = (at->start + column) << at->state->log_stride;
    return (struct entry){j, at->state->has_common_constants ? 0 : j, .bounds = at->state->bounds};
}

ALWAYS_INLINE struct entry intercept_entry(const struct place *at)
{
    const int64_t j = entry_at(at, at->state->shape.intercept).j;
    return (struct entry){j, j, .is_intercept = true, .bounds = UNBOUNDED};
}

static inline struct pair probe_entry(const void *context, int64_t column, double a)
{
    const struct place *at = context;
    const struct pair unit = at->probe(at->state, entry_at(at, column));
    return (struct pair){a * unit.first, a * a * unit.second};
}

/* Sets s->z from a probe, and returns q. */
ALWAYS_INLINE double probe_scores(const struct local_state *s, struct sample sample,
                                  probe_function *probe)
{
    double q = 0;
    for (int64_t k = 0; s->is_packed && k < sample.row.count; k++) {
        const struct pair unit = probe(s, entry_at(&(struct place){s}, sample.row.indices[k]));
        s->z[k] = unit.first;
        q = dmax(q, unit.second); /* a prox takes one step for all, and a longer one is safe */
    }
    for (int64_t k = 0; !s->is_packed && k < s->shape.outputs; k++) {
        const struct place at = {s, k * s->shape.width, .probe = probe};
        const struct pair sums =
            sum_entries(sample.row, probe_entry, &at, plan_prefetch(s, sample, k));
        const struct pair intercept =
            s->shape.intercept < 0 ? (struct pair){0} : probe(s, intercept_entry(&at));
        s->z[k] = sums.first + intercept.first;
        q = sums.second + intercept.second;
    }
    return q;
}

static inline struct pair read_entry(const void *context, int64_t column, double a)
{
    const struct place *at = context;
    return (struct pair){a * read_vector(at->state, at->x + entry_at(at, column).j), 0};
}

/* a_i.x for output k of one of the state's arrays, without the intercept. */
ALWAYS_INLINE double feature_score(const struct local_state *s, struct sample sample, double *x,
                                   int64_t k)
{
    const struct place at = {s, k * s->shape.width, .x = x};
    const bool is_sparse_compact = IS_COMPACT && !IS_DUAL && !is_dense(sample.row.layout);
    return s->log_stride || s->is_shared || is_sparse_compact
               ? sum_entries(sample.row, read_entry, &at, plan_prefetch(s, sample, k)).first
               : row_dot(sample.row, x + at.start, plan_prefetch(s, sample, k));
}

/* Sets s->z = a_i.x for one of the state's arrays. */
ALWAYS_INLINE void plain_scores(const struct local_state *s, struct sample sample, double *x)
{
    for (int64_t k = 0; s->is_packed && k < sample.row.count; k++)
        s->z[k] = read_entry(&(struct place){s, .x = x}, sample.row.indices[k], 1).first;
    for (int64_t k = 0; !s->is_packed && k < s->shape.outputs; k++) {
        const struct place at = {s, k * s->shape.width, .x = x};
        s->z[k] = (s->shape.intercept < 0 ? 0 : read_entry(&at, s->shape.intercept, 1).first) +
                  feature_score(s, sample, x, k);
    }
}

/* Sets s->g = phi'(s->z). */
ALWAYS_INLINE void find_gradient(const struct local_state *s, struct sample sample)
{
    float *curvature = sample.example->curvature;
    s->loss->gradient(s->term, s->z, s->g);
    if (curvature)
        *curvature =
            (float)loss_search_curvature(s->loss, s->term, s->z, s->g, (double)*curvature, 1);
}

/* With the snapshot's gradient in s->change, makes that the difference from phi'(s->z). */
ALWAYS_INLINE void subtract_snapshot_gradient(const struct local_state *s, struct sample sample)
{
    find_gradient(s, sample);
    for (int64_t k = 0; k < s->shape.outputs; k++)
        s->change[k] = s->g[k] - s->change[k];
}

/* Sets s->g to the g' in dphi(s->z - q (g' - g_i)). */
ALWAYS_INLINE void find_dual_prox(const struct local_state *s, struct sample sample, double q)
{
    s->loss->dual_prox(s->term, s->z, q * sample.example->weight, sample.example->table, s->g);
}

/* Puts s->g in the table, and what that changes in s->change. */
ALWAYS_INLINE void update_table(const struct local_state *s, struct sample sample)
{
    for (int64_t k = 0; k < s->shape.outputs; k++) {
        s->change[k] = s->g[k] - sample.example->table[k];
        sample.example->table[k] = s->g[k];
    }
}

/* ---- The loops ---- */

/* The update takes a state of one coordinate, whose change is then added to the shared one. */
ALWAYS_INLINE void update_shared(const struct local_state *s, struct entry e)
{
    double *w = s->w + e.j, *mean = s->mean + e.j;
    const double old_w = IS_DUAL ? 0 : peek(w), old_mean = peek(mean);
    double new_w = old_w, new_mean = old_mean;
    struct constants c = IS_DUAL ? (struct constants){0} : s->constants[e.c];
    const struct local_state one = {.w = &new_w,
                                    .mean = &new_mean,
                                    .step = &c.step,
                                    .dense_step = &c.dense_step,
                                    .threshold = &c.threshold,
                                    .shrink = &c.shrink,
                                    .sigma = &c.sigma,
                                    .rate = s->rate};
    e.j = e.c = 0;
    update(&one, e);
    if (new_w != old_w)
        atomic_add(w, new_w - old_w);
    if (new_mean != old_mean)
        atomic_add(mean, new_mean - old_mean);
}

ALWAYS_INLINE void update_by(const struct place *at, struct entry e, double a)
{
    e.correction = a * at->correction;
    e.increment = a * at->increment;
    if (at->state->is_shared) {
        e.c = e.j - at->start; /* the column */
        update_shared(at->state, e);
    } else {
        update(at->state, e);
    }
}

static inline void update_entry(const void *context, int64_t column, double a)
{
    const struct place *at = context;
    update_by(at, entry_at(at, column), a);
}

ALWAYS_INLINE void update_row(const struct local_state *s, struct sample sample)
{
    for (int64_t k = 0; k < s->shape.outputs; k++) {
        const double change = s->change[k] * sample.example->weight;
        if (IS_DUAL && change == 0) {
            row_skip(sample.row, plan_prefetch(s, sample, k));
            continue;
        }
        const struct place at = {s, s->is_packed ? 0 : k * s->shape.width,
                                 .correction = change * sample.example->importance,
                                 .increment = change * s->per_row};
        if (s->is_packed) {
            update_entry(&at, sample.row.indices[k], 1);
            continue;
        }
        each_entry(sample.row, update_entry, &at, plan_prefetch(s, sample, k));
        if (s->shape.intercept >= 0)
            update_by(&at, intercept_entry(&at), 1);
    }
}

/* While the user's callback runs. */
ALWAYS_INLINE void prefetch_packed(const struct local_state *s, const struct example *next)
{
    for (int32_t k = 0; k < next->row.count; k++)
        prefetch_to_l2(s->mean + ((int64_t)next->row.indices[k] << s->log_stride));
}

/* An atomic add waits for all earlier loads, so nothing else would hide their misses. */
ALWAYS_INLINE void prefetch_shared(const struct local_state *s, struct row next)
{
    for (int32_t k = 0; !is_dense(next.layout) && is_wide(s->shape, 0) && k < next.count; k++) {
        prefetch_to_l2(s->w + next.indices[k]);
        prefetch_to_l2(s->constants + next.indices[k]);
    }
}

enum sweep_kind {
    SWEEP_GENERAL,
    /* The usual case: one output, a constant step and, unless they are interleaved, the same
     * constants for all columns. */
    SWEEP_PLAIN,
    SWEEP_PACKED,
    SWEEP_SHARED,
};

ALWAYS_INLINE void sweep_in(enum layout layout, enum sweep_kind kind, struct local_state *shared,
                            const struct example *examples, int count, double *changes)
{
    struct local_state s = *shared; /* a copy that stores through its arrays cannot alias */
    double z, g, change;
    const bool is_plain = kind == SWEEP_PLAIN;
    s.is_packed = kind == SWEEP_PACKED;
    s.is_shared = kind == SWEEP_SHARED;
    if (is_dense(layout) || IS_DUAL || s.is_shared)
        s.log_stride = 0;
    else if (is_plain)
        s.log_stride = INTERLEAVED_LOG_STRIDE;
    s.has_common_constants = is_plain && (is_dense(layout) || IS_DUAL);
    if (is_plain) {
        s.shape.outputs = 1;
        s.structure = NULL;
        s.z = &z;
        s.g = &g;
        s.change = &change;
    }
    for (const struct example *example = examples; example < examples + count; example++) {
        const struct sample sample = {with_layout(example->row, layout), example};
        row_prefetch(with_layout(example[LOOKAHEAD].row, layout));
        s.term->target = example->target;
        if (s.is_packed) {
            s.shape.outputs = example->row.count;
            prefetch_packed(&s, example + 1);
        }
        if (s.is_shared && !IS_DUAL)
            prefetch_shared(&s, with_layout(example[1].row, layout));
        if (!is_plain)
            s.rate = own_rate(&s);
        evaluate(&s, sample);
        if (!is_plain && changes) {
            for (int64_t k = 0; k < s.shape.outputs; k++)
                *changes++ = s.change[k] * example->weight;
            continue;
        }
        advance_clock(&s);
        update_row(&s, sample);
        if (!is_plain && !penalty_is_separable(s.penalty))
            finish_prox(&s);
    }
    shared->clock = s.clock;
    if (!is_plain)
        shared->rate = s.rate;
#ifdef HAS_OWN_CLOCK
    shared->parameters = s.parameters;
#endif
}

/* Functions of their own, so that the other cases do not compete for the usual one's registers. */
static FLATTEN __attribute__((noinline)) void sweep_plain(struct local_state *state,
                                                          const struct example *examples, int count)
{
    WITH_LAYOUT(examples->row.layout, sweep_in, SWEEP_PLAIN, state, examples, count, NULL);
}

static FLATTEN __attribute__((noinline)) void
sweep_general(struct local_state *state, const struct example *examples, int count, double *changes)
{
    const enum layout layout = examples->row.layout;
    if (!IS_DUAL && state->is_packed)
        sweep_in(SPARSE_CONSTANT, SWEEP_PACKED, state, examples, count, changes);
    else if (!IS_COMPACT)
        WITH_LAYOUT(layout, sweep_in, SWEEP_GENERAL, state, examples, count, changes);
    else if (is_dense(layout))
        sweep_in(layout == DENSE_F64 ? DENSE_F64 : DENSE_F32, SWEEP_GENERAL, state, examples, count,
                 changes);
    else
        sweep_in(layout, SWEEP_GENERAL, state, examples, count, changes);
}

static void sweep(struct local_state *state, const struct example *examples, int count,
                  double *changes)
{
    if (!IS_COMPACT && HAS_PLAIN_LOOPS && state->shape.outputs == 1 &&
        (state->has_common_constants || state->log_stride) && !changes &&
        state->schedule.decay + state->schedule.slow_decay == 0 && !state->term->parameters->sum)
        sweep_plain(state, examples, count);
    else
        sweep_general(state, examples, count, changes);
}

/* For a method that changes only w and the mean, to put in its descriptor. */
static inline FLATTEN void sweep_shared(struct local_state *state, const struct example *examples,
                                        int count)
{
    WITH_LAYOUT(examples->row.layout, sweep_in, SWEEP_SHARED, state, examples, count, NULL);
}

static void apply_batch(struct local_state *state, const double *sum, double batch,
                        struct range range)
{
    state->rate = own_rate(state);
    struct local_state s = *state;
    s.log_stride = 0;
    const struct place at = {&s, .correction = 1 / batch, .increment = s.per_row};
    for (int64_t j = range.first, column = j % s.shape.width; j < range.end; j++) {
        update_by(
            &at, (struct entry){j, j, .bounds = column == s.shape.intercept ? UNBOUNDED : s.bounds},
            sum[j]);
        column = column + 1 < s.shape.width ? column + 1 : 0;
    }
}

#define METHOD_FUNCTIONS_WITH(own_sweep)                                                           \
    .is_dual = IS_DUAL, .is_compact = IS_COMPACT, .sweep = (own_sweep), .apply = apply_batch
#define METHOD_FUNCTIONS METHOD_FUNCTIONS_WITH(sweep)
