#include "parallel/symmetric.h"

static int64_t band_start(int64_t order, int part, int parts)
{
    return GRAM_PADDING * llround((double)order * sqrt((double)part / parts) / GRAM_PADDING);
}

struct range triangle_band(int64_t order, int part, int parts)
{
    return (struct range){band_start(order, part, parts), band_start(order, part + 1, parts)};
}

struct job {
    const struct kernels *kernels;
    int64_t size, stride;
    const double *matrix, *x;
    double *out;
};

/* Some rows at a time, so that each cache line of their columns is read once. */
static void mirror_rows(const void *context, struct range rows, double *totals)
{
    const struct job *job = context;
    for (int64_t first = rows.first; first < rows.end; first += GRAM_PADDING)
        for (int64_t j = first + 1; j < job->size; j++)
            for (int64_t i = first; i < min64(j, min64(first + GRAM_PADDING, rows.end)); i++)
                job->out[i * job->stride + j] = job->out[j * job->stride + i];
}

void symmetric_mirror(struct workers *workers, double *matrix, int64_t size, int64_t stride)
{
    parallel_for(workers, size, (double)size / 2, mirror_rows,
                 &(struct job){.size = size, .stride = stride, .out = matrix});
}

static void multiply_columns(const void *context, struct range columns, double *totals)
{
    enum { BLOCK = 4 * MICRO_ROWS };
    const struct job *job = context;
    const struct shape shape = {1, columns.end - columns.first, -1};
    struct row rows[BLOCK];
    double factors[BLOCK];
    zero_doubles(job->out + columns.first, shape.width);
    for (int64_t i = 0, count = 0; i < job->size; i++) {
        rows[count] = (struct row){job->matrix + i * job->stride + columns.first, NULL,
                                   (int32_t)shape.width, DENSE_F64};
        factors[count] = job->x[i];
        count += job->x[i] != 0;
        if (count == BLOCK || (count && i + 1 == job->size)) {
            job->kernels->accumulate(rows, (int)count, shape, ENTRY_VALUE, factors,
                                     job->out + columns.first);
            count = 0;
        }
    }
}

void symmetric_times(struct workers *workers, const double *matrix, int64_t size, int64_t stride,
                     const double *x, double *out)
{
    enum { PRODUCTS_PER_OPERATION = 16 }; /* short stretches of rows are slow to read */
    int64_t used = 0;
    for (int64_t i = 0; i < size; i++)
        used += x[i] != 0;
    parallel_for(workers, size, (double)used / PRODUCTS_PER_OPERATION, multiply_columns,
                 &(struct job){&workers->kernels, size, stride, matrix, x, out});
}
