#include "kernels/cholesky.h"

#include "kernels/dense.h"

/* A pivot below this fraction of its diagonal entry is rounding error. Raising it only shortens
 * the solution along a direction that is nearly singular. */
static const double MIN_PIVOT = 1e-13;

void cholesky_factor(const struct kernels *kernels, const double *matrix, int64_t size,
                     const int32_t *indices, int64_t count, double *factor)
{
    for (int64_t i = 0; i < count; i++) {
        const double *a = matrix + listed_row(indices, i) * size;
        double *row = factor + i * count;
        for (int64_t j = 0; j < i; j++) {
            const double *other = factor + j * count;
            row[j] = (a[listed_row(indices, j)] - dense_dot(kernels, row, other, j)) * other[j];
        }
        const double diagonal = a[listed_row(indices, i)];
        row[i] = 1 / sqrt(dmax(MIN_PIVOT * diagonal, diagonal - dense_dot(kernels, row, row, i)));
    }
}

void cholesky_solve(const struct kernels *kernels, const double *factor, int64_t count, double *x)
{
    for (int64_t i = 0; i < count; i++)
        x[i] = (x[i] - dense_dot(kernels, factor + i * count, x, i)) * factor[i * count + i];
    for (int64_t i = count - 1; i >= 0; i--) {
        x[i] *= factor[i * count + i];
        dense_axpy(kernels, -x[i], factor + i * count, x, i);
    }
}
