/* SAG (Le Roux, Schmidt, Bach 2012).
 *
 *   g'    = phi'(a_i.w)
 *   mean += (g' - g_i) a_i / n
 *   w     = prox_{gamma h}(w - gamma mean)
 *
 * On sparse rows, a coordinate takes the steps that it missed when it is next needed; its `mean`
 * was constant meanwhile. `aux` is the clock of its last step. */
#include "methods/sweep.h"

/* What a step does to one coordinate. */
struct drift {
    double move, threshold, shrink, floor;
};

ALWAYS_INLINE struct drift drift_of(const struct view *v, struct entry e)
{
    return (struct drift){v->spread[e.c] * v->mean[e.j], v->threshold[e.c], v->shrink[e.c],
                          e.floor};
}

ALWAYS_INLINE double one_step(struct drift d, double w)
{
    return penalty_prox(w - d.move, d.threshold, d.shrink, d.floor);
}

/* 1 + r + ... + r^(count - 1). The usual case, r near 1, makes no call to libm: it takes
 * (1 - exp(-x)) / x from its series at x/32 and doubles x five times. */
ALWAYS_INLINE double geometric_sum(double r, double count)
{
    const double gap = 1 - r, log_ratio = 1 + gap * (0.5 + gap * (1.0 / 3 + gap * 0.25));
    double x = count * gap * log_ratio / 32;
    if (gap > 1e-3 || x > 0.25)
        return -expm1(count * log(r)) / gap;
    const double x2 = x * x;
    double f = (1 - x * (1.0 / 2)) + x2 * (1.0 / 6 - x * (1.0 / 24)) +
               x2 * x2 * ((1.0 / 120 - x * (1.0 / 720)) + x2 * (1.0 / 5040 - x * (1.0 / 40320)));
    x *= f; /* 1 - exp(-x) */
    for (int doubling = 0; doubling < 5; doubling++) {
        const double factor = 1 - 0.5 * x;
        f *= factor;
        x *= 2 * factor;
    }
    return count * log_ratio * f;
}

/* While w keeps its sign a step is an affine map, so many can be taken at once. */
static __attribute__((noinline)) double steps_through_zero(struct drift d, double w, double count)
{
    while (count > 0) {
        const double next = one_step(d, w);
        if (!(fabs(next - w) > 0))
            return next;
        double taken = next * w > 0 ? count : 1, end = next;
        for (; taken > 1; taken = floor(taken / 2), end = next) {
            end = w + (next - w) * geometric_sum(d.shrink, taken);
            if (end * w > 0)
                break;
        }
        w = end;
        count -= taken;
    }
    return w;
}

/* Where all columns shrink alike, each tick of the clock is 1/shrink times the last, and a
 * difference of clocks is the geometric sum already. */
static inline struct pair caught_up_by_clock(const struct view *v, struct entry e)
{
    const double w = v->w[e.j], next = (w - v->spread[e.c] * v->mean[e.j]) * v->shrink[e.c];
    return (struct pair){v->w[e.j] = w + (next - w) * (v->clock - v->aux[e.j]) * v->per_tick, 0};
}

static inline struct pair caught_up(const struct view *v, struct entry e)
{
    const struct drift d = drift_of(v, e);
    const double missed = v->clock - v->aux[e.j];
    double w = v->w[e.j];
    if (d.threshold == 0 && d.floor < 0)
        w += (one_step(d, w) - w) * geometric_sum(d.shrink, missed);
    else
        w = steps_through_zero(d, w, missed);
    return (struct pair){v->w[e.j] = w, 0};
}

ALWAYS_INLINE void evaluate(struct view *v, struct turn turn)
{
    if (v->shift && v->has_geometric_clock)
        probe_scores(v, turn, caught_up_by_clock);
    else if (v->shift)
        probe_scores(v, turn, caught_up);
    else
        plain_scores(v, turn, v->w);
    find_gradient(v, turn);
    exchange(v, turn);
}

ALWAYS_INLINE void update(const struct view *v, struct entry e)
{
    v->mean[e.j] += v->gain[e.c] * e.increment;
    v->w[e.j] = one_step(drift_of(v, e), v->w[e.j]);
    if (v->shift)
        v->aux[e.j] = v->clock;
}

/* Beside other workers, a view moves only the coordinates that its rows have touched. */
static void settle(const struct view *v)
{
    for (int64_t k = 0; v->shift && k < v->shape.outputs; k++) {
        const struct place at = {.view = v, .start = k * v->shape.width};
        for (int64_t column = 0; column < v->shape.width; column++) {
            const struct entry e = entry_at(&at, column);
            if (column != v->shape.bias && (v->is_alone || v->aux[e.j] > 0))
                (v->has_geometric_clock ? caught_up_by_clock : caught_up)(v, e);
        }
    }
}

static double step_size(const struct conditioning *c)
{
    return 1 / (c->batch_smoothness + c->n / c->batch * c->convexity / 2);
}

const struct method ISA_NAME(method_sag) = {
    .reads = USES_W | USES_MEAN,
    .writes = USES_W | USES_MEAN,
    .has_table = true,
    .needs_replacement = true,
    .searches_step = true,
    .defers = true,
    .step_size = step_size,
    .settle = settle,
    SWEEPS,
};
