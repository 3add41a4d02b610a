/* sumopt: estimates with standard errors, for generalized linear models with fixed effects. */
#ifndef SUMOPT_REGRESS_H
#define SUMOPT_REGRESS_H

#include "sumopt.h"

#ifdef __cplusplus
extern "C" {
#endif

#define SUMOPT_MAX_ABSORBED 8
#define SUMOPT_MAX_REGRESSORS 4096

typedef struct sumopt_design {
    size_t size;
    /* Each has a fixed effect for every level. They take the place of the intercept. */
    const sumopt_key *absorbed;
    int absorbed_count;
    const sumopt_key *clusters; /* at most two */
    int cluster_count;
    sumopt_errors errors;
    double confidence; /* of the intervals; default 0.95 */
} sumopt_design;

static inline sumopt_design sumopt_default_design(void)
{
    sumopt_design design;
    memset(&design, 0, sizeof design);
    design.size = sizeof design;
    design.confidence = 0.95;
    return design;
}

/* The numbers are NaN unless it was used. */
typedef struct sumopt_estimate {
    double coef, se, statistic, p, low, high;
    double exp_coef, exp_low, exp_high; /* under a log or logit link */
    sumopt_fate fate;
} sumopt_estimate;

/* The library allocates it, and later releases may add fields at its end. */
typedef struct sumopt_regression {
    sumopt_status status;
    sumopt_errors errors;
    int has_intercept, iterations, threads;
    int64_t count; /* of the estimates: the intercept if any, and each feature */
    const sumopt_estimate *estimates;
    const double *covariance; /* count by count; NaN for an estimate that was not used */
    const double *weights;    /* for scoring: a finite number for each estimate */
    int64_t rows;             /* that were used */
    const uint8_t *row_fates; /* a sumopt_fate for each row of the data */
    /* By absorbed key and level. With several keys, only sums over a row's levels are determined.
     */
    const double *effects[SUMOPT_MAX_ABSORBED]; /* NaN for a level that was not used */
    const uint8_t *level_fates[SUMOPT_MAX_ABSORBED];
    int64_t clusters[2];
    double freedom;        /* of Student's t; infinite where the statistic is normal */
    double dispersion, r2; /* the latter under the squared loss */
    double objective, gap; /* the mean loss over the rows that were used; as in sumopt_report */
    double solve_seconds;
} sumopt_regression;

/* Fits the squared or the logistic loss, or one with a log link, without a penalty. `design` may be
 * NULL, and so may `options`, for least squares. With a schema, each text column has a base level.
 * After an interrupt or max_seconds, every estimate is NaN. */
SUMOPT_API sumopt_code sumopt_regress(const sumopt_data *data, const sumopt_options *options,
                                      const sumopt_design *design, sumopt_regression **regression,
                                      sumopt_error *error);
SUMOPT_API void sumopt_regression_free(sumopt_regression *regression);

#ifdef __cplusplus
}
#endif

#endif
