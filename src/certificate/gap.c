#include "certificate/gap.h"

void add_row_terms(const struct pass_block *b, const double *z)
{
    const struct problem *p = b->problem;
    double losses[MAX_BLOCK], gaps[MAX_BLOCK], products = 0;
    p->loss->values(&b->terms, z, losses);
    b->sums[ROW_LOSS] += block_weighted_sum(b, losses);
    if (!p->loss->conjugates)
        return;
    p->loss->conjugates(&b->terms, b->g, gaps);
    for (int64_t k = 0; k < p->outputs; k++) {
#pragma omp simd reduction(+ : products)
        for (int64_t i = 0; i < b->terms.count; i++) {
            const double product = b->g[i * p->outputs + k] * z[i * p->outputs + k];
            gaps[i] += (k ? 0 : losses[i]) - product;
            products += b->weights[i] * fabs(product);
        }
    }
    const double *offsets = p->parameters.offsets.values;
    for (int64_t i = 0; offsets && i < b->terms.count; i++)
        products += b->weights[i] * fabs(b->g[i] * offsets[b->rows[i]]);
    b->sums[ROW_LOSS_GAP] += block_weighted_sum(b, gaps);
    b->sums[ROW_PRODUCTS] += products;
}

struct penalty_gap find_penalty_gap(struct workers *workers, const struct problem *p,
                                    const double *w, const double *mean, double assumed_curvature)
{
    struct penalty_point point = {
        .penalty = &p->penalty,
        .w = w,
        .mean = mean,
        .scale = 1,
        .assumed_curvature = assumed_curvature,
        .mean_squares = assumed_curvature > 0 ? p->statistics->mean_squares : NULL,
    };
    struct totals terms = over_columns(workers, p, p->penalty.ops->add_terms, &point);
    point.scale = 1 / dmax(1, terms.max[PENALTY_DUAL_NORM]);
    if (point.scale < 1)
        terms = over_columns(workers, p, p->penalty.ops->add_terms, &point);
    return (struct penalty_gap){.value = terms.sum[PENALTY_VALUE],
                                .gap = terms.sum[PENALTY_GAP],
                                .scale = point.scale,
                                .intercept = terms.sum[PENALTY_INTERCEPT],
                                .is_outside = terms.sum[PENALTY_OUTSIDE] > 0};
}
