/* What step sizes and preconditioning need to know about the data. Each part costs a pass or two,
 * so it is measured on first demand. */
#pragma once

#include "modes/pass.h"

struct geometry {
    const struct problem *problem;
    struct crew *crew;
    struct pool *pool;

    double *mean_squares; /* per column */
    /* Per column, the squared size of its nonzeros; NULL while the columns are, or are taken to be,
     * alike. Norms are measured in these units. */
    double *scales;
    bool has_tried_scales;
    double largest_scale;
    const double *norms;
    double mean_norm, max_norm; /* times the rows' weights */
    double plain_mean_norm;     /* without the scales */
    double *frequencies;
};

void geometry_init(struct geometry *g, const struct problem *problem, struct crew *crew,
                   struct pool *pool);
/* These return false if memory is short. */
bool geometry_find_mean_squares(struct geometry *g);
/* Only if some column's squared size is over `ratio` times that of a typical entry. */
enum { COLUMNS_DIFFER = 30 };
bool geometry_find_scales(struct geometry *g, double ratio);
/* `chances` as in struct deal. */
bool geometry_find_frequencies(struct geometry *g, const double *chances);

/* The largest eigenvalue of the mean outer product of the normalized rows: 1 if all are parallel.
 * The intercept's 1 counts as 1/sqrt(bias_scale). Negative if memory is short. */
double geometry_correlation(const struct geometry *g, double bias_scale);

/* The weighted mean of some form of each column. */
void column_means(struct crew *crew, const struct problem *problem, enum entry_form form,
                  double *means);
/* Per row,  offset + sum_j a_j^2 / scales_j  without the intercept. NULL if memory is short. */
double *scaled_norms(struct crew *crew, const struct problem *problem, const double *scales,
                     double offset, struct pool *pool);
