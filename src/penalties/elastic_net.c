/* h(w) = sum_j l1_j |w_j| + (l2_j/2) w_j^2,  within bounds.
 *
 * h*(u) = sum_j u_j x_j - h_j(x_j)  at the x_j that maximizes it. Where l2_j = 0, that is a kink,
 * and on a side without a bound h* is finite only up to |u_j| = l1_j. */
#include "penalties/penalty.h"

static double value_at(const struct penalty *h, int64_t column, double w)
{
    return penalty_l1(h, column) * fabs(w) + penalty_l2(h, column) / 2 * w * w;
}

static double value(const struct penalty *h, const double *w, struct range columns)
{
    double sum = 0;
    EACH_COORDINATE (&h->shape, columns, j, column)
        sum += w[j] != 0 ? value_at(h, column, w[j]) : 0;
    return sum;
}

/* Under plain L2 the gap is |mean + l2 w|^2 / (2 l2). */
static void add_ridge_terms(const struct penalty_point *at, struct range range, double *terms)
{
    const double l2 = at->penalty->l2;
    const double scale = 1 / sqrt(l2); /* applied before squaring, which could underflow */
    double squares = 0, residuals = 0;
#pragma omp simd reduction(+ : squares, residuals)
    for (int64_t j = range.first; j < range.end; j++) {
        squares += square(at->w[j]);
        residuals += square(scale * (at->scale * at->mean[j] + l2 * at->w[j]));
    }
    terms[PENALTY_VALUE] += l2 / 2 * squares;
    terms[PENALTY_GAP] += residuals / 2;
}

static void add_lasso_terms(const struct penalty_point *at, struct range range, double *terms)
{
    const double l1 = at->penalty->l1;
    double sizes = 0, gaps = 0, largest = 0;
    for (int64_t j = range.first; j < range.end; j++) {
        if (at->w[j] == 0 && fabs(at->mean[j]) <= largest) /* as nearly all are */
            continue;
        sizes += fabs(at->w[j]);
        gaps += l1 * fabs(at->w[j]) + at->scale * at->mean[j] * at->w[j];
        largest = dmax(largest, fabs(at->mean[j]));
    }
    terms[PENALTY_VALUE] += l1 * sizes;
    terms[PENALTY_GAP] += gaps;
    terms[PENALTY_DUAL_NORM] = dmax(terms[PENALTY_DUAL_NORM], largest / l1);
}

/* The x of h* without curvature. Where that is infinite, it notes how much too large the mean is.
 */
static double furthest_kink(const struct penalty_point *at, int64_t j, int64_t column,
                            double *terms)
{
    const struct interval bounds = penalty_bounds(at->penalty, column);
    const double l1 = penalty_l1(at->penalty, column), size = fabs(at->mean[j]);
    const double bound = at->mean[j] > 0 ? bounds.low : bounds.high;
    if (isinf(bound) && size > l1 * terms[PENALTY_DUAL_NORM])
        terms[PENALTY_DUAL_NORM] = size / l1;
    return isfinite(bound) && at->scale * size > l1 ? bound : clamp(0, bounds.low, bounds.high);
}

static void add_coordinate(const struct penalty_point *at, int64_t j, int64_t column, double *terms)
{
    const struct penalty *h = at->penalty;
    const double w = at->w[j], mean = at->scale * at->mean[j];
    const double l2 = penalty_l2(h, column), assumed = assumed_l2(at, column);
    terms[PENALTY_VALUE] += value_at(h, column, w);
    terms[PENALTY_OUTSIDE] += penalty_clamp(h, column, w) != w && !isnan(w);
    if (column == h->shape.intercept && assumed == 0) {
        terms[PENALTY_INTERCEPT] += square(at->mean[j]);
        return;
    }
    const double x = l2 + assumed > 0 ? penalty_argmin(h, column, assumed * w - mean, l2 + assumed)
                                      : furthest_kink(at, j, column, terms);
    terms[PENALTY_GAP] +=
        quadratic_decrease(w, x, mean, l2, assumed) + penalty_l1(h, column) * (fabs(w) - fabs(x));
}

/* The two usual cases have quicker loops. */
static void add_terms(const void *point, struct range columns, double *terms)
{
    const struct penalty_point *at = point;
    const struct penalty *h = at->penalty;
    const struct shape shape = h->shape;
    const bool is_plain = (h->l1 > 0) != (h->l2 > 0) && !h->l2_factors && !penalty_has_bounds(h) &&
                          (h->l2 > 0 || !at->mean_squares);
    const int64_t plain_end = is_plain ? shape.width - (shape.intercept >= 0) : 0;
    const int64_t split = max64(columns.first, min64(columns.end, plain_end));
    for (int64_t start = 0; start < shape_size(shape); start += shape.width) {
        if (is_plain)
            (h->l2 > 0 ? add_ridge_terms : add_lasso_terms)(
                at, (struct range){start + columns.first, start + split}, terms);
        for (int64_t column = split; column < columns.end; column++)
            add_coordinate(at, start + column, column, terms);
    }
}

static double l1_change(const struct penalty *h, const double *from, const double *to,
                        struct range columns)
{
    double sum = 0;
    if (h->l1 > 0)
        EACH_COORDINATE (&h->shape, columns, j, column)
            sum += penalty_l1(h, column) * (fabs(to[j]) - fabs(from[j]));
    return sum;
}

static void minimize(const struct penalty *h, const double *c, const double *u, double *x,
                     struct range columns)
{
    EACH_COORDINATE (&h->shape, columns, j, column)
        x[j] = penalty_argmin(h, column, u[j], c[column] + penalty_l2(h, column));
}

static void violations(const struct penalty *h, const double *w, const double *gradient,
                       struct range columns, double *out)
{
    zero_doubles(out + columns.first, columns.end - columns.first);
    EACH_COORDINATE (&h->shape, columns, j, column) {
        const double l1 = penalty_l1(h, column);
        out[column] = w[j] != 0 || l1 == 0
                          ? HUGE_VAL
                          : dmax(out[column], penalty_descent(h, column, gradient[j]) / l1);
    }
}

const struct penalty_ops penalty_elastic_net = {
    .value = value,
    .add_terms = add_terms,
    .l1_change = l1_change,
    .minimize = minimize,
    .violations = violations,
};
