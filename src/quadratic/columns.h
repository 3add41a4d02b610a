/* H as it is known by the problem's columns. A slope is then a column's product with the images,
 * and a step adds to those. */
#pragma once

#include "quadratic/quadratic.h"

struct place {
    int64_t j, column;
    int64_t start; /* of its output, in the rows' arrays */
};

static inline struct place place_of(const struct quadratic *q, int64_t j)
{
    const struct problem *p = q->problem;
    if (p->outputs == 1)
        return (struct place){j, j, 0};
    return (struct place){j, j % p->width,
                          q->probabilities ? j / p->width * q->columns->columns : 0};
}

static inline struct row column_at(const struct quadratic *q, struct place at)
{
    static const double one = 1;
    if (at.column < q->columns->count)
        return rows_get(q->columns, q->is_low_rank ? at.j : at.column);
    const int64_t count = is_intercept(q->problem, at.column) ? q->columns->columns : 0;
    return (struct row){&one, NULL, (int32_t)count, SPARSE_CONSTANT};
}

static inline struct shape column_shape(const struct quadratic *q)
{
    return (struct shape){1, q->columns->columns, -1};
}

/* Any column, the intercept's too. The usual ones have quicker loops. */
#define EACH_ENTRY(column, i, a)                                                                   \
    for (int64_t k_ = 0, i; k_ < (column).count && (i = listed_row((column).indices, k_), true);   \
         k_++)                                                                                     \
        for (double a = row_value(column, k_), *once_ = &a; once_; once_ = NULL)

/* `values` NULL stands for ones. */
ALWAYS_INLINE double sparse_dot(struct row column, const double *values, const double *x)
{
    double even = 0, odd = 0;
    int64_t k = 0;
    for (; k + 2 <= column.count; k += 2) {
        even += x[column.indices[k]] * (values ? values[k] : 1);
        odd += x[column.indices[k + 1]] * (values ? values[k + 1] : 1);
    }
    const int64_t last = column.count - 1; /* without a branch, which would be mispredicted */
    return last < 0 ? 0
                    : even + odd +
                          (double)(column.count - k) * x[column.indices[last]] *
                              (values ? values[last] : 1);
}

ALWAYS_INLINE double sparse_slope(struct row column, const double *images)
{
    return column.layout == SPARSE_F64 ? sparse_dot(column, column.values, images)
                                       : row_value(column, 0) * sparse_dot(column, NULL, images);
}

static inline double column_slope(struct quadratic *q, struct place at)
{
    const struct row column = column_at(q, at);
    const double *images = q->images + at.start;
    double sum = 0;
    q->values_read += column.count;
    if (q->probabilities) {
        const double *curvatures = q->curvatures + at.start;
        EACH_ENTRY (column, i, a)
            sum += a * (images[i] - curvatures[i] * q->means[i]);
    } else if (is_dense(column.layout)) {
        q->workers->kernels.scores(&column, 1, column_shape(q), ENTRY_VALUE, images, &sum);
    } else if (column.indices) {
        sum = sparse_slope(column, images);
    }
    return sum;
}

static inline void column_move(struct quadratic *q, struct place at, double step)
{
    const struct row column = column_at(q, at);
    const int64_t start = at.start;
    const double *restrict curvatures = q->curvatures + start;
    double *restrict images = q->images + start;
    q->values_read += column.count;
    if (q->probabilities) {
        EACH_ENTRY (column, i, a) {
            images[i] += step * a * curvatures[i];
            q->means[i] += step * a * q->probabilities[start + i];
        }
    } else if (is_dense(column.layout)) {
        q->workers->kernels.add_product(step, curvatures, column, images);
    } else {
        const int64_t stride = column.layout == SPARSE_F64;
        for (int64_t k = 0; column.indices && k < column.count; k++)
            images[column.indices[k]] +=
                step * ((const double *)column.values)[k * stride] * curvatures[column.indices[k]];
    }
}

/* H's diagonal entry, and with one output its entry in the intercept's row. */
static inline void column_measure(const struct quadratic *q, struct place at, double *own,
                                  double *coupling)
{
    const struct row column = column_at(q, at);
    const int64_t start = at.start;
    if (is_dense(column.layout) && !q->probabilities) {
        q->workers->kernels.scores(&column, 1, column_shape(q), ENTRY_SQUARE, q->curvatures, own);
        q->workers->kernels.scores(&column, 1, column_shape(q), ENTRY_VALUE, q->curvatures,
                                   coupling);
        return;
    }
    const double *curvatures = q->curvatures + start;
    const double *probabilities = q->probabilities ? q->probabilities + start : NULL;
    double squares = 0, sum = 0;
    EACH_ENTRY (column, i, a) {
        squares += a * a * curvatures[i] * (probabilities ? 1 - probabilities[i] : 1);
        sum += a * curvatures[i];
    }
    *own = squares;
    *coupling = sum;
}
