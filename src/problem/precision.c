#include "problem/precision.h"

/* A float's relative error. It moves the optimum of a smooth loss by about its square, and that of
 * a nonsmooth one by about itself. */
static const double FLOAT_ERROR = 1e-7, SQUARED_FLOAT_ERROR = 1e-14;
static const double SAFETY = 100;
/* Quantization needs less: its error is measured, and a run that stalls goes on without it. */
static const double QUANTIZATION_SAFETY = 10;
/* Squared norms within this factor of 1 keep the values far from a float's limits. */
static const double FLOAT_RANGE = 1e30;

bool is_float32_harmless(const struct problem *p, double tol)
{
    if (p->penalty.l2 == 0 || p->penalty.l2_factors)
        return false;
    const double ratio = condition_ratio(p);
    const double error =
        has_smooth_loss(p) ? SQUARED_FLOAT_ERROR * (1 + ratio) : FLOAT_ERROR * (1 + sqrt(ratio));
    return SAFETY * error < tol;
}

bool is_quantization_harmless(const struct problem *p, double tol)
{
    return has_smooth_loss(p) && is_float32_harmless(p, tol) && fits_float32(p) &&
           QUANTIZATION_SAFETY * matrix_quantization_error(p->matrix) * (1 + condition_ratio(p)) <
               tol;
}

bool fits_float32(const struct problem *p)
{
    const double norm = p->statistics->plain_mean_norm;
    return norm > 1 / FLOAT_RANGE && norm < FLOAT_RANGE;
}

const struct rows *problem_fast_rows(struct workers *workers, const struct problem *p,
                                     bool may_round)
{
    return matrix_fast_rows(p->matrix, workers, may_round && fits_float32(p));
}
