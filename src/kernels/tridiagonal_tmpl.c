/* The inner loops of the reduction to tridiagonal form, and of quadratic forms in its inverse. */
#include "kernels/kernels.h"
#include "kernels/microkernel.h"

void ISA_NAME(reflect)(double *matrix, int64_t order, int64_t stride, const double *v,
                       const double *w, const double *x, double *product)
{
    for (int64_t i = 0; i < order; i++) {
        double *row = matrix + i * stride, sum = 0;
        const double vi = v[i], wi = w[i], xi = x[i];
#pragma omp simd reduction(+ : sum)
        for (int64_t j = 0; j < i; j++) {
            const double entry = row[j] = row[j] - vi * w[j] - wi * v[j];
            sum += entry * x[j];
            product[j] += entry * xi;
        }
        row[i] -= 2 * vi * wi;
        product[i] = sum + row[i] * xi;
    }
}

/* Each lane solves with one L. The rows' recurrences hide each other's latency. */
void ISA_NAME(inverse_forms)(const struct bidiagonals *f, const double *u, int count,
                             int64_t stride, double *forms)
{
    for (int64_t k = 0; k < f->pitch; k += LANES) {
        vector solved[MICRO_ROWS] = {0}, sums[MICRO_ROWS] = {0};
        for (int64_t j = 0, at = k; j < f->order; j++, at += f->pitch)
            EACH_MICRO_ROW (r) {
                solved[r] =
                    u[min64(r, count - 1) * stride + j] - load(f->multipliers + at) * solved[r];
                sums[r] += load(f->inverses + at) * solved[r] * solved[r];
            }
        EACH_MICRO_ROW (r)
            store(forms + min64(r, count - 1) * f->pitch + k, sums[r]);
    }
}
