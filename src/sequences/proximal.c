#include "sequences/proximal.h"

/* Steps converge faster under a large kappa, and moves under a small one. Their balance is near the
 * geometric mean of l2 and the loss's curvature, which is about TYPICAL_VARIANCE norm^2. A smaller
 * l2 than LEAST_L2 tells little: the loss then holds the weights back. */
static const double TYPICAL_VARIANCE = 0.01, LEAST_L2 = 0.1;

/* The stiffness is left alone while each epoch takes the error below BRISK times its lowest.
 * Otherwise it changes by ADJUSTMENT, until the loss gap is BALANCED times the pull. It stays in a
 * RANGE of its start, beyond which it would only follow rounding errors. */
static const double BRISK = 0.7, ADJUSTMENT = 1.2;
static const struct interval BALANCED = {2, 10}, RANGE = {1e-12, 1e4};

/* Momentum starts again when the error has grown by this factor, which noise seldom does. */
static const double SETBACK = 1.2;

/* Without a penalty, weight j is taken to have at least this curvature, times its norm^2. */
static const double ASSUMED_CURVATURE = 1e-6;

enum { WEIGHT_CYCLES = 4 };

static double first_stiffness(const struct dual *d)
{
    return sqrt(TYPICAL_VARIANCE * d->sigma * dmax(d->l2, LEAST_L2));
}

bool proximal_open(struct proximal *p, struct dual *d, struct pool *pool)
{
    *p = (struct proximal){d, .lowest_error = HUGE_VAL};
    p->centre = shared_zeros(d->workers, pool, d->corpus->size);
    p->last = shared_zeros(d->workers, pool, d->corpus->size);
    d->stiffness = first_stiffness(d);
    return !pool->failed;
}

enum { PENALTY, PULL, SQUARES, SCALED_SQUARES, LARGEST };

/* The proximal term's slope is all that keeps the table's sum from balancing the penalty's. */
static void measure_slopes(const void *context, struct range weights, double *totals)
{
    const struct proximal *p = context;
    const struct dual d = *p->d;
    const float *norms = d.corpus->norms;
    double penalty = 0, pull = 0, squares = 0, scaled = 0, largest = 0;
#pragma omp simd reduction(+ : penalty, pull, squares, scaled) reduction(max : largest)
    for (int64_t j = weights.first; j < weights.end; j++) {
        const double w = dual_weight(&d, d.u[j], dual_inverse(&d, norms[j])),
                     away = w - p->centre[j];
        const double slope = d.stiffness * (double)norms[j] * away;
        penalty += d.l1 * fabs(w) + d.l2 / 2 * w * w;
        pull += slope * away / 2;
        squares += square(slope);
        scaled += square(d.stiffness * away);
        largest = dmax(largest, fabs(slope));
    }
    copy_doubles(totals, (double[]){penalty, pull, squares, scaled, largest}, LARGEST + 1);
}

struct forecast proximal_forecast(const struct proximal *p)
{
    const struct dual *d = p->d;
    const struct totals t =
        parallel_for(d->workers, d->corpus->size, WEIGHT_CYCLES, measure_slopes, p);
    struct forecast f = {.objective = t.sum[PENALTY], .pull = t.sum[PULL]};
    for (int64_t i = 0; i < d->corpus->data->count; i++) {
        f.objective += d->bounds[i].loss;
        f.loss_gap += d->bounds[i].gap;
    }
    if (d->l2 > 0)
        f.penalty_gap = t.sum[SQUARES] / (2 * d->l2);
    else if (d->l1 > 0)
        f.penalty_gap = t.sum[PENALTY] * t.max[LARGEST] / (d->l1 + t.max[LARGEST]);
    else
        f.penalty_gap = t.sum[SCALED_SQUARES] / (2 * ASSUMED_CURVATURE);
    return f;
}

struct move {
    const struct proximal *p;
    double stiffness, most_momentum;
};

/* Each weight has the momentum for its own ratio of l2 to l2 + kappa_j. */
static void move_centre(const void *context, struct range weights, double *totals)
{
    const struct move m = *(const struct move *)context;
    const struct dual d = *m.p->d;
    const float *norms = d.corpus->norms;
    double *centre = m.p->centre, *last = m.p->last;
#pragma omp simd
    for (int64_t j = weights.first; j < weights.end; j++) {
        const double inverse = dual_inverse(&d, norms[j]), w = dual_weight(&d, d.u[j], inverse);
        const double root = sqrt(d.l2 * inverse);
        const double next = w + dmin(m.most_momentum, (1 - root) / (1 + root)) * (w - last[j]);
        d.u[j] += (double)norms[j] * (m.stiffness * next - d.stiffness * centre[j]);
        centre[j] = next;
        last[j] = w;
    }
}

static double next_stiffness(const struct dual *d, struct forecast f)
{
    const double factor = f.loss_gap > BALANCED.high * f.pull  ? ADJUSTMENT
                          : f.loss_gap < BALANCED.low * f.pull ? 1 / ADJUSTMENT
                                                               : 1;
    const double first = first_stiffness(d);
    return clamp(factor * d->stiffness, RANGE.low * first, RANGE.high * first);
}

void proximal_move(struct proximal *p, struct forecast f)
{
    const bool is_brisk = forecast_error(f) < BRISK * p->lowest_error;
    const bool restarts = forecast_error(f) > SETBACK * p->lowest_error;
    p->moves = restarts ? 0 : p->moves;
    p->lowest_error = restarts ? forecast_error(f) : dmin(p->lowest_error, forecast_error(f));
    const struct move m = {p, is_brisk ? p->d->stiffness : next_stiffness(p->d, f),
                           p->moves / (p->moves + 3)};
    parallel_for(p->d->workers, p->d->corpus->size, WEIGHT_CYCLES, move_centre, &m);
    p->d->stiffness = m.stiffness;
    p->moves++;
}
