#include "parallel/replica.h"

#include "base/paging.h"

/* The replicas of all workers may take BUDGET_FRACTION of the matrix's memory, or MIN_BUDGET bytes.
 * If it is paged, they may take as much as its window. */
static const double BUDGET_FRACTION = 0.25, MIN_BUDGET = 128 << 20;
/* A sparse replica covers at least MIN_SPARSE_VALUES, to repay its merge, and at most
 * MAX_SPARSE_VALUES, which fill the shared cache. */
static const double MIN_SPARSE_VALUES = 1 << 12, MAX_SPARSE_VALUES = 1 << 20;
/* A model of up to CACHED_COLUMNS fits a core's L2 cache, and is copied CACHE_GAIN times as fast.
 */
enum { CACHED_COLUMNS = 32768, CACHE_GAIN = 4 };
/* An interleaved replica is eight times the memory, and takes four times as long to fill. But its
 * sweep takes twice as long too. */
enum { INTERLEAVED_COST = 2 };

/* Renumbering costs about as much per value as a plain copy does per column. */
double replica_cost(const struct rows *rows, double count, bool is_interleaved)
{
    const double copy = (double)rows->columns / (rows->columns <= CACHED_COLUMNS ? CACHE_GAIN : 1);
    return (isfinite(count) ? count * rows_mean_length(rows) : copy) *
           (is_interleaved ? INTERLEAVED_COST : 1);
}

bool replica_should_be_sparse(const struct rows *rows, double count)
{
    return !is_dense(rows->layout) &&
           replica_cost(rows, count, false) < replica_cost(rows, HUGE_VAL, false);
}

static double bytes_per_worker(const struct workers *workers, const struct rows *rows)
{
    const double bytes = (double)rows_bytes(rows);
    const double budget = rows->paging ? bytes * (double)rows->paging->window / (double)rows->count
                                       : dmax(MIN_BUDGET, BUDGET_FRACTION * bytes);
    return budget / workers->count;
}

int replica_dense_count(const struct workers *workers, const struct rows *rows, int64_t numbers)
{
    const double budget = bytes_per_worker(workers, rows) * workers->count;
    return (int)dmin(workers->count, dmax(2, budget / (8 * (double)(numbers * rows->columns + 1))));
}

double replica_rows(const struct workers *workers, const struct rows *rows, double count,
                    int64_t numbers)
{
    const double per_worker = bytes_per_worker(workers, rows), per_column = 8 * (double)numbers;
    const bool dense_fits =
        (workers->count <= 2 && !rows->paging) || per_column * (double)rows->columns <= per_worker;
    if (is_dense(rows->layout) || (dense_fits && !replica_should_be_sparse(rows, count)))
        return count;
    /* A value takes an index, and at worst a column of its own. Longer rounds save these little, so
     * they take only half. */
    const double values =
        clamp(per_worker / 2 / (8 + per_column), MIN_SPARSE_VALUES, MAX_SPARSE_VALUES);
    const double most = dmin(values, (double)rows->columns / CACHE_GAIN);
    return dmin(count, dmax(1, floor((dense_fits ? values : most) / rows_mean_length(rows)) - 1));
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
    for (int64_t at = positions.first; at < positions.end; at++) {
        __builtin_prefetch(rows->offsets +
                           listed_row(list, min64(at + PREFETCH_COLUMNS, positions.end - 1)));
        values += rows_get(rows, listed_row(list, at)).count;
    }

    uint64_t *bitmap =
        WORKER_RESERVE(workers, worker, &replica->bitmap, uint64_t, bitmap_words(rows->columns));
    int32_t *indices = WORKER_RESERVE(workers, worker, &replica->indices, int32_t, values);
    int32_t *columns = WORKER_RESERVE(workers, worker, &replica->columns, int32_t,
                                      min64(values, rows->columns) + RENUMBER_SLACK);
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
    const bool has_slices = workers->sliced_width == shape.width;
    for (int owner = 0; owner < workers->count; owner++) /* while they are in this cache */
        replica->slice_starts[owner] = (int32_t)search_sorted(
            columns, count,
            has_slices ? workers->slices[owner]
                       : range_part(shape.width, owner, workers->count).first);
    replica->slice_starts[workers->count] = (int32_t)count;
    return true;
}

double *replica_accumulator(struct workers *workers, int worker, bool is_transposed)
{
    struct replica *replica = &workers->each[worker].replica;
    const int64_t size = replica->shape.width * (is_transposed ? transposed_pitch(replica->shape)
                                                               : replica->shape.outputs);
    double *sum = WORKER_RESERVE(workers, worker, &replica->plain, double, size);
    if (sum)
        zero_doubles(sum, size);
    else
        replica->shape.width = 0;
    replica->changes[0] = sum;
    replica->is_transposed = is_transposed;
    return sum;
}
