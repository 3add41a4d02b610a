#include "modes/coarse_space.h"

void coarse_space_correct(const struct coarse_space *z, const struct kernels *kernels, double *x,
                          double *scratch)
{
    const struct shape fine = {1, z->width, -1}, coarse = {1, coarse_size(z), -1};
    double along[MAX_COARSE], correction[MAX_COARSE];
    for (int64_t j = 0; j < z->width; j++)
        scratch[j] = x[j] * z->units[j];
    for (int64_t k = 0; k < z->heavy; k++)
        along[k] = scratch[z->places[k]];
    if (z->directions)
        kernels->scores(z->basis, z->directions, fine, ENTRY_VALUE, scratch, along + z->heavy);
    kernels->scores(z->rows, (int)coarse.width, coarse, ENTRY_VALUE, along, correction);

    zero_doubles(scratch, z->width);
    for (int64_t k = 0; k < z->heavy; k++)
        scratch[z->places[k]] = correction[k];
    if (z->directions)
        kernels->accumulate(z->basis, z->directions, fine, ENTRY_VALUE, correction + z->heavy,
                            scratch);
    for (int64_t j = 0; j < z->width; j++)
        x[j] += scratch[j] / z->units[j];
}

void coarse_space_add_withheld(const struct coarse_space *z, double factor, struct shape shape,
                               double *mean)
{
    for (int64_t k = 0; z->withheld && k < shape.outputs; k++)
        for (int64_t j = 0; j < z->width; j++)
            mean[k * shape.width + z->columns[j]] += factor * z->withheld[k * z->width + j];
}
