/* The sparse terms of own_sums.py, and the plain loop over them that the peer gets. */
#include <math.h>
#include <stdint.h>

struct data {
    const int64_t *offsets;
    const int32_t *support;
    const double *values;
};

typedef double term(void *data, int64_t i, const double *x, double *gradient);
term ranking, completion;
double add_terms(term *f, struct data *data, int64_t count, const double *w, double *gradient,
                 double *scratch);

double ranking(void *data, int64_t i, const double *x, double *gradient)
{
    const struct data *d = data;
    const double *a = d->values + d->offsets[i];
    const int64_t length = d->offsets[i + 1] - d->offsets[i];
    double margin = 0;
    for (int64_t k = 0; k < length; k++)
        margin += a[k] * x[k];
    const double slope = -1 / (1 + exp(margin));
    for (int64_t k = 0; k < length; k++)
        gradient[k] = slope * a[k];
    return fmax(0, -margin) + log1p(exp(-fabs(margin)));
}

double completion(void *data, int64_t i, const double *x, double *gradient)
{
    const struct data *d = data;
    const int64_t rank = (d->offsets[i + 1] - d->offsets[i]) / 2;
    double error = -d->values[i];
    for (int64_t k = 0; k < rank; k++)
        error += x[k] * x[rank + k];
    for (int64_t k = 0; k < rank; k++) {
        gradient[k] = error * x[rank + k];
        gradient[rank + k] = error * x[k];
    }
    return error * error / 2;
}

double add_terms(term *f, struct data *data, int64_t count, const double *w, double *gradient,
                 double *scratch)
{
    double total = 0;
    for (int64_t i = 0; i < count; i++) {
        const int32_t *support = data->support + data->offsets[i];
        const int64_t length = data->offsets[i + 1] - data->offsets[i];
        for (int64_t k = 0; k < length; k++)
            scratch[k] = w[support[k]];
        total += f(data, i, scratch, scratch + length);
        for (int64_t k = 0; k < length; k++)
            gradient[support[k]] += scratch[length + k];
    }
    return total;
}
