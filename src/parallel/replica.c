#include "parallel/replica.h"

/* A model of so many columns fits a core's L2 cache, and is copied four times as fast. */
enum { CACHED_COLUMNS = 32768 };

/* Renumbering costs about as much per value as a plain copy does per column. An interleaved
 * replica is eight times the memory, and takes about four times as long to fill. */
bool replica_should_be_sparse(const struct rows *rows, double count, bool is_interleaved)
{
    const double values_per_column = rows->columns <= CACHED_COLUMNS ? 0.25
                                     : is_interleaved                ? 4
                                                                     : 1;
    return !is_dense(rows->layout) &&
           count * rows_mean_length(rows) < values_per_column * (double)rows->columns;
}

void replica_cover_all(struct replica *replica, struct shape shape)
{
    replica->is_sparse = false;
    replica->shape = shape;
}

bool replica_cover_rows(struct workers *workers, int worker, struct shape shape,
                        const struct rows *rows, const int32_t *list, struct range positions)
{
    struct replica *replica = &workers->each[worker].replica;
    int64_t values = 0;
    for (int64_t at = positions.first; at < positions.end; at++)
        values += rows_get(rows, listed_row(list, at)).count;

    uint64_t *bitmap =
        WORKER_RESERVE(workers, worker, &replica->bitmap, uint64_t, bitmap_words(rows->columns));
    int32_t *indices = WORKER_RESERVE(workers, worker, &replica->indices, int32_t, values);
    int32_t *columns = WORKER_RESERVE(workers, worker, &replica->columns, int32_t,
                                      min64(values, rows->columns) + 1);
    replica->is_sparse = true;
    replica->shape = (struct shape){shape.outputs, 0, -1};
    if (!bitmap || !indices || !columns)
        return false;

    int64_t count = workers->kernels.renumber(rows, list, positions, bitmap, columns, indices);
    if (shape.intercept >= 0 && positions.end > positions.first) {
        replica->shape.intercept = count;
        columns[count++] = (int32_t)shape.intercept;
    }
    replica->shape.width = count;
    return true;
}

double *replica_accumulator(struct workers *workers, int worker)
{
    struct replica *replica = &workers->each[worker].replica;
    const int64_t size = replica->shape.outputs * replica->shape.width;
    double *sum = WORKER_RESERVE(workers, worker, &replica->plain, double, size);
    if (sum)
        zero_doubles(sum, size);
    else
        replica->shape.width = 0;
    replica->changes[0] = sum;
    replica->log_stride = 0;
    return sum;
}
