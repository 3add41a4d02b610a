#include "problem/precision.h"

/* The estimated effect of rounding must be SAFETY times below the tolerance. Floats get another
 * factor of ten through FLOAT_ERROR, since a run that stalls on them does not give them up. */
static const double SAFETY = 10, FLOAT_ERROR = 1e-13;
/* Squared norms within a factor of FLOAT_RANGE of 1 keep the values far from a float's limits. */
static const double FLOAT_RANGE = 1e30;

/* `error` is the mean squared error of the rows over their mean squared norm. Magnified by the
 * conditioning, it moves the optimum of a smooth loss by about itself, and that of a kinked one by
 * its root. */
static bool is_harmless(const struct problem *p, double error, double tol)
{
    const double effect = error * (1 + condition_ratio(p));
    return p->penalty.l2 > 0 && !p->penalty.l2_factors && fits_float32(p) &&
           SAFETY * (has_smooth_loss(p) ? effect : sqrt(effect)) < tol;
}

bool is_float32_harmless(const struct problem *p, double tol)
{
    return is_harmless(p, FLOAT_ERROR, tol);
}

bool is_quantization_harmless(const struct problem *p, double tol)
{
    return is_float32_harmless(p, tol) && is_harmless(p, matrix_quantization_error(p->matrix), tol);
}

bool norm_fits_float32(double norm)
{
    return norm > 1 / FLOAT_RANGE && norm < FLOAT_RANGE;
}

bool fits_float32(const struct problem *p)
{
    return norm_fits_float32(p->statistics->plain_mean_norm);
}

const struct rows *problem_fast_rows(struct workers *workers, const struct problem *p,
                                     bool may_round)
{
    return matrix_fast_rows(p->matrix, workers, may_round && fits_float32(p) && !is_user_sum(p));
}
