/* A multiple of the table is a table too: the mixture with certainty in the true labels, which has
 * g = 0 and H = 0. That brings its sum into the L1 ball where there is no l2. */
#include "sequences/certify.h"

#include <float.h>

#include "penalties/penalty.h"

enum { PRODUCT = PENALTY_DUAL_NORM + 1, WEIGHT_CYCLES = 4 };

static void add_penalty_terms(const void *context, struct range weights, double *totals)
{
    const struct penalty_point *at = context;
    double product = 0;
    penalty_elastic_net.add_terms(at, weights, totals);
#pragma omp simd reduction(+ : product)
    for (int64_t j = weights.first; j < weights.end; j++)
        product += at->mean[j] * at->w[j];
    totals[PRODUCT] = at->scale * product;
}

struct penalty_side {
    double value, gap;
    double scale;   /* on the table, to make the conjugate finite; the gap is for that */
    double product; /* scale sum . w */
};

static struct penalty_side find_penalty_side(const struct dual *d, const double *w,
                                             const double *sum)
{
    const int64_t size = d->corpus->size;
    const struct penalty h = {
        &penalty_elastic_net, {1, size, -1}, d->l1, d->l2, .common = UNBOUNDED};
    struct penalty_point at = {&h, w, sum, .scale = 1};
    struct totals terms = parallel_for(d->workers, size, WEIGHT_CYCLES, add_penalty_terms, &at);
    at.scale = 1 / dmax(1, terms.max[PENALTY_DUAL_NORM]);
    if (at.scale < 1)
        terms = parallel_for(d->workers, size, WEIGHT_CYCLES, add_penalty_terms, &at);
    return (struct penalty_side){terms.sum[PENALTY_VALUE], terms.sum[PENALTY_GAP], at.scale,
                                 terms.sum[PRODUCT]};
}

enum { LOSS, ENTROPY };

struct pass {
    const struct dual *d;
    double *w, *sum;
};

static void pass_over_part(void *context, int worker)
{
    const struct dual *d = ((const struct pass *)context)->d;
    const struct lane *lane = d->lanes + worker;
    const struct range part = range_part(d->corpus->data->count, worker, d->workers->count);
    double totals[TOTALS] = {0};
    zero_doubles(lane->u, d->corpus->size);
    for (int64_t i = part.first; i < part.end; i++)
        if (sequence_length(d->corpus->data, i)) {
            totals[LOSS] += d->kernels->loss(d, d->u, lane->room, i);
            totals[ENTROPY] += d->bounds[i].entropy;
            d->kernels->add_gradient(d, i, lane->u);
        }
    copy_doubles(d->workers->each[worker].totals, totals, TOTALS);
}

static void add_parts(const void *context, struct range weights, double *totals)
{
    const struct pass *pass = context;
    const struct dual *d = pass->d;
    for (int64_t j = weights.first; j < weights.end; j++) {
        double sum = 0;
        for (int worker = 0; worker < d->workers->count; worker++)
            sum += d->lanes[worker].u[j];
        pass->sum[j] = d->corpus->norms[j] > 0 ? sum : 0;
        pass->w[j] =
            dual_weight(d, d->u[j], dual_inverse(d, d->corpus->norms[j])) + 0.0; /* never -0 */
    }
}

struct verdict crf_certify(const struct dual *d, double *w, double *sum)
{
    struct workers *workers = d->workers;
    struct pass pass = {d, w, sum};
    team_run(workers->team, pass_over_part, &pass);
    const struct totals totals = workers_totals(workers, workers->count);
    parallel_for(workers, d->corpus->size, workers->count, add_parts, &pass);
    const double loss = totals.sum[LOSS];
    if (d->l1 == 0 && d->l2 == 0)
        return (struct verdict){loss, HUGE_VAL, false};
    const struct penalty_side h = find_penalty_side(d, w, sum);
    const double entropy = h.scale * totals.sum[ENTROPY];
    const double rounding = 8 * DBL_EPSILON * (fabs(loss) + fabs(entropy) + fabs(h.product));
    return (struct verdict){loss + h.value, fabs(loss - entropy - h.product + h.gap) + rounding,
                            true, rounding};
}

sumopt_status crf_status(struct verdict verdict, double tol, sumopt_status otherwise)
{
    if (!(tol > 0 && verdict.gap <= tol * verdict.objective && isfinite(verdict.gap)))
        return otherwise;
    return verdict.is_proved ? SUMOPT_STATUS_CONVERGED : SUMOPT_STATUS_UNPROVED;
}
