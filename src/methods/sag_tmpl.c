/* SAG (Le Roux, Schmidt, Bach 2012).
 *
 *   g'    = phi'(a_i.w)
 *   mean += (g' - g_i) a_i / n
 *   w     = prox_{gamma h}(w - gamma mean)
 *
 * On sparse rows, a coordinate takes the steps that it missed when it is next needed; its `mean`
 * was constant meanwhile. `aux` is the clock of its last step. Under groups or column bounds it
 * misses none: as in sparse SAGA, each step that touches it counts for those that do not. */
#define HAS_OWN_CLOCK
#include "methods/sweep.h"

/* A step adds TICK to the clock, which is normally 1. Where all columns shrink alike, each tick is
 * GROWTH = 1/shrink times the last. A difference of clocks, over the present tick, is then the
 * geometric sum that catching up needs. */
enum { TICK, PER_TICK, GROWTH, SHRINK, CORRECTION_PART };

/* The most that the logarithm of the tick may grow in an epoch: far from overflow. */
static const double MAX_LOG_TICK = 100;

static void configure(struct method_parameters *parameters, const struct configuration *c)
{
    const bool fits = c->common_shrink > 0 && c->n * log(c->common_shrink) > -MAX_LOG_TICK;
    parameters->of[TICK] = parameters->of[PER_TICK] = 1;
    parameters->of[GROWTH] = fits ? 1 / c->common_shrink : 1;
    parameters->of[SHRINK] = fits ? c->common_shrink : 0;
    parameters->of[CORRECTION_PART] = c->correction_part;
    if (c->is_structured) { /* any difference of clocks is then worth no step */
        parameters->of[SHRINK] = 1;
        parameters->of[PER_TICK] = 0;
    }
}

ALWAYS_INLINE bool has_geometric_clock(const struct local_state *s)
{
    return s->parameters.of[SHRINK] > 0;
}

ALWAYS_INLINE void advance_clock(struct local_state *s)
{
    double *of = s->parameters.of;
    of[TICK] *= of[GROWTH];
    of[PER_TICK] *= of[SHRINK];
    s->clock += of[TICK];
}

/* What a step does to one coordinate. */
struct sag_step {
    double move, threshold, shrink;
    struct interval bounds;
};

ALWAYS_INLINE struct sag_step step_of(const struct local_state *s, struct entry e)
{
    return (struct sag_step){s->dense_step[e.c] * s->mean[e.j], s->threshold[e.c], s->shrink[e.c],
                             e.bounds};
}

ALWAYS_INLINE double one_step(struct sag_step d, double w)
{
    return elastic_net_prox(w - d.move, d.threshold, d.shrink, d.bounds);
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

/* While w keeps its sign a step is an affine map, so many can be taken at once. The result
 * may be beyond a bound. */
static __attribute__((noinline)) double steps_through_zero(struct sag_step d, double w,
                                                           double count)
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

static inline struct pair caught_up_by_clock(const struct local_state *s, struct entry e)
{
    const double w = s->w[e.j], next = (w - s->dense_step[e.c] * s->mean[e.j]) * s->shrink[e.c];
    return (struct pair){
        s->w[e.j] = w + (next - w) * (s->clock - s->aux[e.j]) * s->parameters.of[PER_TICK], 0};
}

/* The missed steps all go one way, so a weight that meets a bound stays there. A merge of workers
 * can have left it beyond one. */
static inline struct pair caught_up(const struct local_state *s, struct entry e)
{
    const struct sag_step d = step_of(s, e);
    const double missed = s->clock - s->aux[e.j];
    double w = clamp(s->w[e.j], d.bounds.low, d.bounds.high);
    if (d.threshold == 0 && w > d.bounds.low && w < d.bounds.high)
        w += ((w - d.move) * d.shrink - w) * geometric_sum(d.shrink, missed);
    else
        w = steps_through_zero(d, w, missed);
    return (struct pair){s->w[e.j] = clamp(w, d.bounds.low, d.bounds.high), 0};
}

ALWAYS_INLINE void evaluate(struct local_state *s, struct sample sample)
{
    if (s->log_stride && has_geometric_clock(s))
        probe_scores(s, sample, caught_up_by_clock);
    else if (s->log_stride)
        probe_scores(s, sample, caught_up);
    else
        plain_scores(s, sample, s->w);
    find_gradient(s, sample);
    update_table(s, sample);
}

ALWAYS_INLINE void update(const struct local_state *s, struct entry e)
{
    s->mean[e.j] += s->sigma[e.c] * e.increment;
    const double correction = s->parameters.of[CORRECTION_PART] * s->step[e.c] * e.correction;
    s->w[e.j] = one_step(step_of(s, e), s->w[e.j] - correction);
    if (s->log_stride)
        s->aux[e.j] = s->clock;
}

/* Beside other workers, a round moves only the coordinates that its rows have touched. */
static void catch_up_all(const struct local_state *s)
{
    for (int64_t k = 0; s->log_stride && k < s->shape.outputs; k++) {
        const struct place at = {.state = s, .start = k * s->shape.width};
        for (int64_t column = 0; column < s->shape.width; column++) {
            const struct entry e = entry_at(&at, column);
            if (column != s->shape.intercept && (s->is_alone || s->aux[e.j] > 0))
                (has_geometric_clock(s) ? caught_up_by_clock : caught_up)(s, e);
        }
    }
}

static double step_size(const struct conditioning *c)
{
    return 1 / (c->batch_smoothness + c->n / c->batch * c->convexity / 2);
}

const struct method ISA_NAME(method_sag) = {
    .vectors = {[VECTOR_W] = ITERATE, [VECTOR_MEAN] = SUMMED, [VECTOR_AUX] = PRIVATE},
    .has_table = true,
    .needs_replacement = true,
    .searches_step = true,
    .is_lazy = true,
    .has_textbook = true,
    .textbook_step = 1.0 / 16,
    .step_size = step_size,
    .constants = lazy_constants,
    .configure = configure,
    .end_round = catch_up_all,
    METHOD_FUNCTIONS,
};
