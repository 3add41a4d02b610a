#include "modes/coarse_space.h"

static struct shape slice_basis(const struct coarse_space *z, struct range slice, struct row *rows)
{
    const struct shape shape = {1, slice.end - slice.first, -1};
    for (int k = 0; k < z->directions; k++)
        rows[k] = (struct row){(const float *)z->basis[k].values + slice.first, NULL,
                               (int32_t)shape.width, DENSE_F32};
    return shape;
}

void coarse_space_restrict(const struct coarse_space *z, const struct kernels *kernels,
                           const double *x, struct range slice, double *scaled, double *products)
{
    struct row rows[MAX_DIRECTIONS];
    const struct shape shape = slice_basis(z, slice, rows);
    for (int64_t j = slice.first; j < slice.end; j++)
        scaled[j] = x[j] * z->units[j];
    if (z->directions)
        kernels->scores(rows, z->directions, shape, ENTRY_VALUE, scaled + slice.first, products);
}

void coarse_space_solve(const struct coarse_space *z, const struct kernels *kernels,
                        const double *scaled, const double *products, int64_t slices,
                        struct range rows, double *correction)
{
    double along[MAX_COARSE];
    for (int64_t k = 0; k < z->heavy; k++)
        along[k] = scaled[z->places[k]];
    zero_doubles(along + z->heavy, z->directions);
    for (int64_t slice = 0; slice < slices; slice++)
        for (int k = 0; k < z->directions; k++)
            along[z->heavy + k] += products[slice * MAX_DIRECTIONS + k];
    if (rows.end > rows.first)
        kernels->scores(z->rows + rows.first, (int)(rows.end - rows.first),
                        (struct shape){1, coarse_size(z), -1}, ENTRY_VALUE, along,
                        correction + rows.first);
}

void coarse_space_prolong(const struct coarse_space *z, const struct kernels *kernels,
                          const double *correction, struct range slice, double *scratch, double *x)
{
    struct row rows[MAX_DIRECTIONS];
    const struct shape shape = slice_basis(z, slice, rows);
    zero_doubles(scratch + slice.first, shape.width);
    for (int64_t k = search_sorted(z->places, z->heavy, slice.first);
         k < z->heavy && z->places[k] < slice.end; k++)
        scratch[z->places[k]] = correction[k];
    if (z->directions)
        kernels->accumulate(rows, z->directions, shape, ENTRY_VALUE, correction + z->heavy,
                            scratch + slice.first);
    for (int64_t j = slice.first; j < slice.end; j++)
        x[j] += scratch[j] / z->units[j];
}

void coarse_space_correct(const struct coarse_space *z, const struct kernels *kernels, double *x,
                          double *scratch)
{
    double products[MAX_DIRECTIONS], correction[MAX_COARSE];
    const struct range all = {0, z->width};
    coarse_space_restrict(z, kernels, x, all, scratch, products);
    coarse_space_solve(z, kernels, scratch, products, 1, (struct range){0, coarse_size(z)},
                       correction);
    coarse_space_prolong(z, kernels, correction, all, scratch, x);
}

void coarse_space_add_withheld(const struct coarse_space *z, double factor, struct shape shape,
                               double *mean)
{
    for (int64_t k = 0; z->withheld && k < shape.outputs; k++)
        for (int64_t j = 0; j < z->width; j++)
            mean[k * shape.width + z->columns[j]] += factor * z->withheld[k * z->width + j];
}

void coarse_space_mark(const struct coarse_space *z, struct shape shape, const double *mean)
{
    for (int64_t k = 0; z && z->withheld && k < shape.outputs; k++)
        for (int64_t j = 0; j < z->width; j++)
            z->marked[k * z->width + j] = mean[k * shape.width + z->columns[j]];
}

void coarse_space_withhold(const struct coarse_space *z, struct shape shape, double *mean)
{
    for (int64_t k = 0, at = 0; z && z->withheld && k < shape.outputs; k++)
        for (int64_t j = 0; j < z->width; j++, at++) {
            double *entry = mean + k * shape.width + z->columns[j];
            z->withheld[at] += *entry - z->marked[at];
            *entry = z->marked[at];
        }
}
