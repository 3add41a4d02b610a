/* ASAGA for L2 logistic regression, as plainly as it can be written (Leblond, Pedregosa,
 * Lacoste-Julien 2017). It is the yardstick of --textbook. */
#include <math.h>
#include <stdint.h>

struct problem {
    int64_t rows;
    const int32_t *offsets, *indices;
    const double *values, *labels;
    const double *inverse_frequencies; /* per column */
    double *w, *mean, *table;
};

static double load(const double *x)
{
    double value;
#pragma omp atomic read
    value = *x;
    return value;
}

void asaga(const struct problem *p, double step, double l2, int64_t steps, uint64_t seed);

/* One thread's steps. */
void asaga(const struct problem *p, double step, double l2, int64_t steps, uint64_t seed)
{
    for (; steps > 0; steps--) {
        seed = seed * 6364136223846793005U + 1442695040888963407U;
        const int64_t i = (int64_t)((seed >> 32) * (uint64_t)p->rows >> 32);
        double score = 0;
        for (int32_t k = p->offsets[i]; k < p->offsets[i + 1]; k++)
            score += p->values[k] * load(p->w + p->indices[k]);
        const double y = p->labels[i], change = -y / (1 + exp(y * score)) - load(p->table + i);
        for (int32_t k = p->offsets[i]; k < p->offsets[i + 1]; k++) {
            const int32_t j = p->indices[k];
            const double dense = load(p->mean + j) + l2 * load(p->w + j);
#pragma omp atomic
            p->w[j] -= step * (change * p->values[k] + p->inverse_frequencies[j] * dense);
#pragma omp atomic
            p->mean[j] += change * p->values[k] / (double)p->rows;
        }
#pragma omp atomic
        p->table[i] += change;
    }
}
