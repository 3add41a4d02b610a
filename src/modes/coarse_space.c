#include "modes/coarse_space.h"

static double *withheld_by(const struct coarse_space *z, int worker)
{
    return z->withheld + worker * padded(z->width);
}

/* x = P x */
static void apply(const struct coarse_space *z, const struct kernels *kernels, double *x)
{
    const int64_t size = coarse_size(z);
    const struct shape fine = {1, z->width, -1}, coarse = {1, size, -1};
    double along[MAX_COARSE], correction[MAX_COARSE];
    for (int64_t k = 0; k < z->heavy; k++)
        along[k] = x[z->locals[k]];
    kernels->scores(z->basis, z->directions, fine, ENTRY_VALUE, x, along + z->heavy);
    kernels->scores(z->rows, (int)size, coarse, ENTRY_VALUE, along, correction);
    for (int64_t j = 0; j < z->width; j++)
        x[j] *= (double)z->diagonal[j];
    for (int64_t k = 0; k < z->heavy; k++)
        x[z->locals[k]] += correction[k];
    kernels->accumulate(z->basis, z->directions, fine, ENTRY_VALUE, correction + z->heavy, x);
}

void coarse_space_precondition(const struct coarse_space *z, const struct workers *workers,
                               int worker, const double *start, double *local)
{
    start += z->first;
    local += z->first;
    double *withheld = withheld_by(z, worker);
    for (int64_t j = 0; j < z->width; j++) {
        const double change = local[j] - start[j];
        local[j] = change + z->release * withheld[j];
        withheld[j] += change;
    }
    apply(z, &workers->kernels, local);
    for (int64_t j = 0; j < z->width; j++) {
        withheld[j] -= local[j];
        local[j] += start[j];
    }
}

void coarse_space_balance(const struct coarse_space *z, int worker, int workers)
{
    const struct range mine = range_part(z->width, worker, workers);
    for (int other = 1; other < workers; other++)
        for (int64_t j = mine.first; j < mine.end; j++)
            z->withheld[j] += withheld_by(z, other)[j];
    for (int other = workers - 1; other >= 0; other--)
        for (int64_t j = mine.first; j < mine.end; j++)
            withheld_by(z, other)[j] = z->withheld[j] * (1.0 / workers);
}

void coarse_space_clear(const struct coarse_space *z, int workers)
{
    zero_doubles(z->withheld, withheld_by(z, workers) - z->withheld);
}

void coarse_space_share(const struct coarse_space *z, int workers)
{
    for (int other = 1; other < workers; other++)
        copy_doubles(withheld_by(z, other), z->withheld, z->width);
}

void coarse_space_add_withheld(const struct coarse_space *z, double factor, const int32_t *columns,
                               double *mean)
{
    for (int64_t j = 0; j < z->width; j++)
        mean[listed_row(columns, z->first + j)] += factor * z->withheld[j];
}
