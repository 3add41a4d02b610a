/* h(w) = sum_j l1_j |w_j| + (l2_j/2) w_j^2  for w_j >= lower.
 *
 * h*(u) = sum_j max(0, |u_j| - l1_j)^2 / (2 l2_j),  or where l2_j = 0 the constraint |u_j| <= l1_j.
 * Under the bound, |u_j| becomes u_j. */
#include "penalties/penalty.h"

static double value_at(const struct penalty *h, int64_t column, double w)
{
    return penalty_l1(h, column) * fabs(w) + penalty_l2(h, column) / 2 * w * w;
}

static double value(const struct penalty *h, const double *w, struct range columns)
{
    double sum = 0;
    EACH_COORDINATE (&h->shape, columns, j, column)
        sum += value_at(h, column, w[j]);
    return sum;
}

static double gap_at(const struct penalty *h, int64_t column, double w, double mean, double assumed)
{
    const double l2 = penalty_l2(h, column);
    const double x = penalty_threshold(h, column, assumed * w - mean) / (l2 + assumed);
    return quadratic_decrease(w, x, mean, l2, assumed) +
           penalty_l1(h, column) * (fabs(w) - fabs(x));
}

/* Under plain L2 the gap is |mean + l2 w|^2 / (2 l2), and the loop vectorizes. */
static void add_ridge_terms(const struct penalty_point *at, struct range range, double *terms)
{
    const double l2 = at->penalty->l2;
    const double scale = 1 / sqrt(l2); /* applied before squaring, which could underflow */
    double squares = 0, residuals = 0;
#pragma omp simd reduction(+ : squares, residuals)
    for (int64_t j = range.first; j < range.end; j++) {
        squares += square(at->w[j]);
        residuals += square(scale * (at->mean[j] + l2 * at->w[j]));
    }
    terms[PENALTY_VALUE] += l2 / 2 * squares;
    terms[PENALTY_GAP] += residuals / 2;
}

static void add_coordinate(const struct penalty_point *at, int64_t j, int64_t column, double *terms)
{
    const struct penalty *h = at->penalty;
    const double w = at->w[j], mean = at->mean[j];
    terms[PENALTY_VALUE] += value_at(h, column, w);
    terms[PENALTY_OUTSIDE] += w < penalty_lower(h, column);
    if (penalty_l2(h, column) > 0) {
        terms[PENALTY_GAP] += gap_at(h, column, w, mean, 0);
    } else if (at->mean_squares) {
        const double assumed = at->assumed_curvature * at->mean_squares[column] + TINY;
        terms[PENALTY_GAP] += gap_at(h, column, w, mean, assumed);
    } else if (column == h->shape.intercept) {
        terms[PENALTY_INTERCEPT] += square(mean);
    } else {
        const double l1 = penalty_l1(h, column), descent = penalty_descent(h, mean);
        terms[PENALTY_PRODUCT] += mean * w;
        if (descent > l1 * terms[PENALTY_DUAL_NORM])
            terms[PENALTY_DUAL_NORM] = descent / l1;
    }
}

static void add_terms(const void *point, struct range columns, double *terms)
{
    const struct penalty_point *at = point;
    const struct penalty *h = at->penalty;
    const struct shape shape = h->shape;
    const bool is_ridge = h->l2 > 0 && !penalty_is_nonsmooth(h) && !h->l2_factors;
    const int64_t ridge_end = is_ridge ? shape.width - (shape.intercept >= 0) : 0;
    const int64_t split = max64(columns.first, min64(columns.end, ridge_end));
    for (int64_t start = 0; start < shape_size(shape); start += shape.width) {
        if (is_ridge)
            add_ridge_terms(at, (struct range){start + columns.first, start + split}, terms);
        for (int64_t column = split; column < columns.end; column++)
            add_coordinate(at, start + column, column, terms);
    }
}

const struct penalty_ops penalty_elastic_net = {.value = value, .add_terms = add_terms};
