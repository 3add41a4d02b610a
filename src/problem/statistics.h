/* What step sizes and preconditioning need to know about the data. Each part costs a pass or two,
 * so it is measured on first demand and kept in problem->statistics.
 *
 * Functions that return bool return false if memory is short. */
#pragma once

#include "problem/pass.h"

struct statistics {
    struct pool pool;

    double *mean_squares; /* per column */
    double tail_norm;     /* their sum, without the MAX_ORDER largest, which a solver can factor */
    int64_t rare_columns; /* in at most one row */
    bool has_tail;        /* whether these two are known */
    /* Per column, the squared size of its nonzeros; NULL while the columns are, or are taken to be,
     * alike. Norms are measured in these units. */
    double *scales;
    bool are_scales_settled; /* statistics_find_scales then acts only on a ratio of 0 */
    double largest_scale;
    const double *norms;        /* squared, of each row */
    double mean_norm, max_norm; /* times the rows' weights */
    double plain_mean_norm;     /* without the scales */
    double *frequencies;        /* per column: the fraction of the visits that touch it */

    double smoothness;           /* the loss's bound on phi'', or a stand-in for it */
    float *row_curvatures;       /* where no bound is known: each term's, at the start */
    bool are_curvatures_sampled; /* a user's, until statistics_find_row_curvatures */
};

void statistics_init(struct workers *workers, const struct problem *p);
/* `loss` is the size of the mean loss at the start, w. */
bool statistics_find_smoothness(struct workers *workers, const struct problem *p, const double *w,
                                double loss);
void statistics_find_row_curvatures(struct workers *workers, const struct problem *p,
                                    const double *w);
bool statistics_find_mean_squares(struct workers *workers, const struct problem *p);
/* Until then tail_norm and rare_columns are 0. */
bool statistics_find_tail(struct workers *workers, const struct problem *p);

/* Of a column's nonzeros, from E a^2 and E|a|. Unlike E a^2, it is not small for a rare feature. */
static inline double squared_size(double mean_square, double mean_magnitude)
{
    return square(mean_square / positive(mean_magnitude));
}

/* Once a column's squared size is COLUMNS_DIFFER times a typical entry's, a step size of its own
 * gains more than the passes that find the scales cost. */
enum { COLUMNS_DIFFER = 30 };
/* Scales the columns only if they differ by `ratio`, and with a ratio of 0 in any case. */
bool statistics_find_scales(struct workers *workers, const struct problem *p, double ratio);
/* `rates` holds each row's expected visits in an epoch; NULL: 1. */
bool statistics_find_frequencies(struct workers *workers, const struct problem *p,
                                 const double *rates);

/* The largest eigenvalue of the mean outer product of the normalized rows: 1 if all are parallel.
 * The intercept's 1 counts as 1/sqrt(intercept_scale). Negative if memory is short. */
double row_correlation(struct workers *workers, const struct problem *p, double intercept_scale);

/* Where a coordinate has no l2, ASSUMED_CURVATURE of the loss's curvature turns its gradient into a
 * distance. It is an assumption: collinear columns have less. */
static const double ASSUMED_CURVATURE = 1e-6;

/* The largest phi''. At a kink it is as good as infinite. */
static inline double largest_curvature(const struct problem *p)
{
    return (has_smooth_loss(p) ? 1 : 1e6) * p->statistics->smoothness;
}

/* L / (mu n). Above 1, the penalty is too weak for the best rate of an incremental method. */
static inline double condition_ratio(const struct problem *p)
{
    const struct statistics *stats = p->statistics;
    return stats->smoothness * stats->plain_mean_norm / (p->penalty.l2 * (double)p->n + TINY);
}

/* The same for the columns of tail_norm, and 0 without l2. */
static inline double tail_condition_ratio(const struct problem *p)
{
    const struct statistics *stats = p->statistics;
    return p->penalty.l2 > 0
               ? condition_ratio(p) * stats->tail_norm / positive(stats->plain_mean_norm)
               : 0;
}

enum { SAMPLE_SPACING = 64 }; /* a pass over one row in SAMPLE_SPACING costs 2% of a whole one */

/* The problem on a stratified sample of its rows. Its `active` is NULL if memory is short. */
struct problem sample_problem(const struct problem *p, int64_t size, struct pool *pool);
/* A size that finds the moments of every column that is in one row of a few hundred. */
enum { MIN_MOMENT_ROWS = 2048 };
int64_t moments_sample_size(const struct problem *p);
/* The weighted mean of some form of each column. */
void column_means(struct workers *workers, const struct problem *p, enum entry_form form,
                  double *means);
/* The rows that store each column, each counted by its rate; NULL: once. */
void column_counts(struct workers *workers, const struct problem *p, const double *rates,
                   double *counts);
/* Per row,  sum_j a_j^2 / scales_j  without the intercept. NULL if memory is short. */
double *scaled_norms(struct workers *workers, const struct problem *p, const double *scales,
                     struct pool *pool);
