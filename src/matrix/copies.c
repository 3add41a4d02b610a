/* Copies of the rows that are faster to read: in single precision, and on each NUMA node. */
#include "matrix/matrix.h"

/* A smaller matrix stays in the cache as it is. */
enum { MIN_FLOAT32_BYTES = 1 << 22 };
/* From these densities on, a dense float (4 bytes) costs less than the sparse entries that it
 * replaces: 12 bytes each, or 4 and a scattered access if all values are equal. */
static const double MIN_DENSITY = 0.3, MIN_DENSITY_IF_CONSTANT = 0.5;

struct conversion {
    const struct matrix *matrix;
    const struct kernels *kernels;
    float *values;
};

static void convert_rows(const void *context, struct range range, double *totals)
{
    const struct conversion *job = context;
    job->kernels->to_float32(&job->matrix->rows, range, job->matrix->float32.stride, job->values);
}

static bool gains_from_float32(const struct rows *rows)
{
    if (is_dense(rows->layout))
        return rows->layout == DENSE_F64 && rows_bytes(rows) > MIN_FLOAT32_BYTES;
    const double density = rows_mean_length(rows) / (double)max64(1, rows->columns);
    return density > (rows->layout == SPARSE_CONSTANT ? MIN_DENSITY_IF_CONSTANT : MIN_DENSITY);
}

struct node_copying {
    struct workers *workers;
    const struct rows *rows;
    const struct rows *node_copies;
};

static void copy_slice(const void *to, const void *from, int64_t bytes, int rank, int ranks)
{
    const struct range part = range_part(bytes, rank, ranks);
    memcpy((char *)(uintptr_t)to + part.first, (const char *)from + part.first,
           (size_t)(part.end - part.first));
}

/* The sizes of a matrix's values, indices and offsets. */
static void measure_arrays(const struct rows *rows, int64_t bytes[3])
{
    const int64_t stored = rows_offset(rows, rows->count);
    bytes[0] = rows->layout == SPARSE_CONSTANT ? 8 : stored * value_size(rows->layout);
    bytes[1] = is_dense(rows->layout) ? 0 : stored * 4;
    bytes[2] = is_dense(rows->layout) ? 0 : (rows->count + 1) * 8;
}

/* A node's own workers do the writing, so the pages land there even if binding was denied. */
static void fill_node_copy(void *context, int worker)
{
    const struct node_copying *job = context;
    const struct group group = team_group(job->workers->team, worker);
    const struct rows *from = job->rows, *to = &job->node_copies[group.node];
    int64_t bytes[3];
    measure_arrays(from, bytes);
    copy_slice(to->values, from->values, bytes[0], worker - group.first, group.count);
    if (is_dense(from->layout))
        return;
    copy_slice(to->indices, from->indices, bytes[1], worker - group.first, group.count);
    copy_slice(to->offsets, from->offsets, bytes[2], worker - group.first, group.count);
}

/* With a copy on every node, any row can go to any worker and still be local. */
static bool copy_to_nodes(struct matrix *matrix, struct workers *workers, struct rows *rows)
{
    /* The rows of a user's sum are all one number, and have no stride. */
    if (rows->node_copies || !rows_offset(rows, rows->count) ||
        !team_can_replicate(workers->team, (size_t)rows_bytes(rows)))
        return true;
    const int nodes = team_nodes(workers->team);
    struct rows *node_copies = POOL_NEW(&matrix->pool, struct rows, nodes);
    int64_t bytes[3];
    measure_arrays(rows, bytes);
    for (int node = 0; node_copies && node < nodes; node++) {
        void *arrays[3];
        for (int i = 0; i < 3; i++) {
            arrays[i] = pool_array(&matrix->pool, bytes[i], 1);
            team_place(workers->team, arrays[i], (size_t)bytes[i], node);
        }
        node_copies[node] = *rows;
        node_copies[node].values = arrays[0];
        node_copies[node].indices = arrays[1];
        node_copies[node].offsets = arrays[2];
    }
    if (matrix->pool.failed)
        return false;
    team_run(workers->team, fill_node_copy, &(struct node_copying){workers, rows, node_copies});
    rows->node_copies = node_copies;
    return true;
}

const struct rows *matrix_fast_rows(struct matrix *matrix, struct workers *workers, bool may_round)
{
    struct rows *rows = &matrix->rows;
    if ((may_round || rows->layout == SPARSE_F32) && gains_from_float32(rows)) {
        if (!matrix->float32.values) {
            const int64_t columns = padded(rows->columns);
            float *values = POOL_NEW(&matrix->pool, float, rows->count *columns);
            if (!values)
                return NULL;
            matrix->float32 = (struct rows){.layout = DENSE_F32,
                                            .count = rows->count,
                                            .columns = columns,
                                            .values = values,
                                            .stride = columns};
            parallel_for(workers, rows->count, (double)columns, convert_rows,
                         &(struct conversion){matrix, &workers->kernels, values});
        }
        rows = &matrix->float32;
    }
    return copy_to_nodes(matrix, workers, rows) ? rows : NULL;
}
