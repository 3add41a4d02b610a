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
    b->sums[ROW_LOSS_GAP] += block_weighted_sum(b, gaps);
    b->sums[ROW_PRODUCTS] += products;
}

struct totals penalty_terms(struct workers *workers, const struct problem *p, const double *w,
                            const double *mean, double assumed_curvature)
{
    const struct penalty_point point = {
        .penalty = &p->penalty,
        .w = w,
        .mean = mean,
        .assumed_curvature = assumed_curvature,
        .mean_squares = assumed_curvature > 0 ? p->statistics->mean_squares : NULL,
    };
    return over_columns(workers, p, p->penalty.ops->add_terms, &point);
}
