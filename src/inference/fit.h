/* A regression without a penalty, by iteratively reweighted least squares. */
#pragma once

#include "inference/absorb.h"

struct fit {
    struct pool pool;
    struct sample *sample;
    struct design design;
    struct absorber absorber;

    double *scores, *step; /* by position */
    double *weights;       /* the rows' weights times the loss's curvatures */
    double *duals;         /* the weighted gradients that the last step predicts; in d.response */
    double *gram;          /* of the design's columns, at those weights */
    struct cholesky factor;
    double *scratch;  /* a matrix */
    uint8_t *fates;   /* of the columns */
    bool *is_dropped; /* a separated column can stay, to span the scores */

    double *coef, *effects; /* of the plain columns, and of all levels */
    int iterations;
    double loss, gap; /* summed over the rows */
};

/* ---- basis.c ---- */

/* Absorbs the fixed effects, and factors the Gram matrix. Nearly dependent columns are replaced by
 * their residuals, which keeps the accuracy of a QR factorization. Dependent ones get that fate,
 * unless it is SUMOPT_FATE_USED. False if memory is short. */
bool fit_factor(struct fit *f, sumopt_fate dependent, double tolerance, double response_tolerance);
/* Turns weights of the design's columns into weights of the plain ones. */
void fit_to_plain(const struct fit *f, const double *weights, double *plain);

/* ---- newton.c ---- */

/* Start from zeros and the sample. False if memory is short. */
bool fit_open(struct fit *f);
void fit_close(struct fit *f);

enum ending { ENDED, ENDED_SEPARATED, ENDED_SHORT_OF_MEMORY };

/* Under ENDED_SEPARATED it has given more rows that fate, and the sample must be selected again. */
enum ending fit_run(struct fit *f, sumopt_fate dependent, sumopt_status *status);
/* Factors the expected information in place of the observed. False if memory is short. */
bool fit_expect(struct fit *f);

/* ---- proof.c ---- */

/* Sets the loss and the gap at the scores, from the duals. `products` has those times each column,
 * and `norm` their squares over the weights. SUMOPT_STATUS_UNPROVED unless the gap is small. */
sumopt_status fit_prove(struct fit *f, const double *products, double norm);

/* ---- covariance.c ---- */

/* Fills the result's covariance by columns, with the design's order as its stride, and what
 * describes it. `has_dispersion` says whether the variance has a free factor. */
sumopt_code fit_covariance(struct fit *f, const sumopt_design *design, bool has_dispersion,
                           sumopt_regression *result, double *covariance, sumopt_error *error);
