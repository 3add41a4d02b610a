#include "solvers/newton/hessian.h"

#include "base/random.h"

/* This part of the sample ignores phi'', so that a rare feature whose rows are all fitted well is
 * still in it. */
static const double FLAT_PART = 0.2;

/* With several outputs, the size of the gradient stands for that of phi''. */
static double curvature_size(const struct newton *n, int64_t row)
{
    if (n->curvatures)
        return n->curvatures[row];
    double size = 0;
    for (int64_t k = 0; k < n->problem.outputs; k++)
        size += fabs(n->table[row * n->problem.outputs + k]);
    return size;
}

static void sum_leverages(const void *context, struct range positions, double *totals)
{
    const struct hessian *h = context;
    const struct problem *p = &h->newton->problem;
    double plain = 0, curved = 0;
    for (int64_t at = positions.first; at < positions.end; at++) {
        const int64_t row = listed_row(p->active, at);
        const double leverage = problem_weight(p, row) * h->leverages[row];
        plain += leverage;
        curved += leverage * curvature_size(h->newton, row);
    }
    totals[0] = plain;
    totals[1] = curved;
}

/* A row's leverage is its norm once all columns have the same mean square, so that even a rare
 * feature gets its share of the sample. */
static bool plan_sample(struct hessian *h)
{
    const struct problem *p = &h->newton->problem;
    if (!h->leverages)
        h->leverages =
            scaled_norms(h->newton->workers, p, p->statistics->mean_squares, 1, h->newton->pool);
    if (!h->leverages)
        return false;
    const struct totals totals = over_rows(h->newton->workers, p, sum_leverages, h);
    h->base = FLAT_PART * h->newton->sample_size / (totals.sum[0] + TINY);
    h->per_curvature = (1 - FLAT_PART) * h->newton->sample_size / (totals.sum[1] + TINY);
    return true;
}

/* A row's weight in the sample. */
static double draw_row(const struct hessian *h, int64_t row)
{
    const struct problem *p = &h->newton->problem;
    const double weight = problem_weight(p, row);
    const double chance =
        weight * h->leverages[row] * (h->per_curvature * curvature_size(h->newton, row) + h->base);
    uint64_t random = (uint64_t)row;
    return random_weight(&random, weight, chance);
}

static void put_row_hessian(const struct newton *n, int64_t row, double weight, double *scratch,
                            double *curvatures, int64_t stride)
{
    const int64_t outputs = n->problem.outputs;
    double *unit = scratch, *column = scratch + outputs;
    for (int64_t k = 0; k < outputs; k++) {
        unit[k] = 1;
        if (weight != 0)
            row_hessian_times(n, row, unit, column);
        unit[k] = 0;
        for (int64_t l = 0; l <= k; l++, curvatures += stride)
            *curvatures = weight * column[l];
    }
}

static void find_curvatures(const void *context, const int32_t *rows, int count, double *scratch,
                            double *curvatures, int64_t stride)
{
    const struct hessian *h = context;
    const struct newton *n = h->newton;
    const bool is_sampled = newton_is_sampled(n);
    const double per_row = 1 / (double)n->problem.n;
    for (int i = 0; i < count; i++) {
        const double weight =
            per_row * (is_sampled ? draw_row(h, rows[i]) : problem_weight(&n->problem, rows[i]));
        if (n->curvatures)
            curvatures[i] = weight == 0 ? 0 : weight * n->curvatures[rows[i]];
        else
            put_row_hessian(n, rows[i], weight, scratch, curvatures + i, stride);
    }
}

bool hessian_sum(struct hessian *h)
{
    if (newton_is_sampled(h->newton) && !plan_sample(h))
        return false;
    h->gram.is_single = h->newton->is_single;
    gram_sum(&h->gram, find_curvatures, h);
    return true;
}

bool hessian_init(struct hessian *h, const struct newton *newton)
{
    *h = (struct hessian){.newton = newton};
    return gram_init(&h->gram, newton->workers, &newton->problem, false, newton->pool);
}
