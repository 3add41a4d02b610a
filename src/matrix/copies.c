/* Copies of the rows that are faster to read: in single precision, in 16 bits, and on each NUMA
 * node. */
#include "base/quantized.h"
#include "matrix/budget.h"

/* Shorter rows have too little work to wait for memory, and pay too much for their units. */
enum { MIN_QUANTIZED_COLUMNS = 64 };
/* From MIN_DENSITY on, a dense float costs less than the sparse entries that it replaces, each
 * with its index and a scattered access. */
static const double MIN_DENSITY = 0.4;

struct conversion {
    const struct rows *from, *to;
    const struct kernels *kernels;
    void *values;
};

static void convert_rows(const void *context, struct range range, double *totals)
{
    const struct conversion *job = context;
    if (job->to->layout == DENSE_I16)
        job->kernels->quantize(job->from, range, job->to->columns, job->values);
    else
        job->kernels->to_float32(job->from, range, job->to->stride, job->values);
}

static bool gains_from_float32(const struct rows *rows)
{
    if (is_dense(rows->layout))
        return rows->layout == DENSE_F64 && rows_bytes(rows) > SMALL_BYTES;
    return rows_mean_length(rows) > MIN_DENSITY * (double)rows->columns;
}

/* ---- On several nodes ---- */

enum { VALUES, INDICES, OFFSETS, ARRAYS };

/* The bytes of an array that the rows use: a slice of a larger matrix starts past 0. */
struct extent {
    const char *array;
    struct range bytes;
};

static void find_extents(const struct rows *rows, struct extent extents[ARRAYS])
{
    const int64_t first = rows_offset(rows, 0), end = rows_offset(rows, rows->count);
    const int64_t size = value_size(rows->layout), sparse = !is_dense(rows->layout);
    extents[VALUES] = (struct extent){rows->values, {first * size, size ? end * size : 8}};
    extents[INDICES] = (struct extent){(const char *)rows->indices, {4 * first, 4 * end * sparse}};
    extents[OFFSETS] =
        (struct extent){(const char *)rows->offsets, {0, 8 * (rows->count + 1) * sparse}};
}

struct node_copying {
    struct workers *workers;
    const struct rows *rows;
    char **arrays; /* ARRAYS for each node */
};

/* A node's own workers do the writing, so the pages land there even if binding was denied. */
static void fill_node_copy(void *context, int worker)
{
    const struct node_copying *job = context;
    const struct group group = team_group(job->workers->team, worker);
    char *const *to = job->arrays + (ptrdiff_t)group.node * ARRAYS;
    struct extent from[ARRAYS];
    find_extents(job->rows, from);
    for (int i = 0; i < OFFSETS; i++) {
        const struct range all = from[i].bytes;
        const struct range mine =
            range_part(all.end - all.first, worker - group.first, group.count);
        if (mine.end > mine.first)
            memcpy(to[i] + mine.first, from[i].array + all.first + mine.first,
                   (size_t)(mine.end - mine.first));
    }
    const struct range mine =
        range_part(from[OFFSETS].bytes.end / 8, worker - group.first, group.count);
    for (int64_t i = mine.first; i < mine.end; i++)
        ((int64_t *)(void *)to[OFFSETS])[i] = job->rows->offsets[i] - job->rows->offsets[0];
}

/* With a copy on every node, any row can go to any worker and still be local. */
static bool copy_to_nodes(struct matrix *matrix, struct workers *workers, struct rows *rows)
{
    const int nodes = team_nodes(workers->team);
    const double size = nodes * (double)rows_bytes(rows);
    if (!matrix_affords_copy(matrix, size))
        return false;
    matrix->budget.spent += size; /* even if a node is full, which must not change later choices */
    if (!team_can_replicate(workers->team, (size_t)rows_bytes(rows)))
        return false;
    struct pool pool = {0};
    struct rows *copies = POOL_NEW(&pool, struct rows, nodes);
    char **arrays = POOL_NEW(&pool, char *, nodes *ARRAYS);
    struct extent extents[ARRAYS];
    find_extents(rows, extents);
    for (int at = 0; !pool.failed && at < nodes * ARRAYS; at++) {
        const struct range bytes = extents[at % ARRAYS].bytes;
        arrays[at] = placed_array(workers, &pool, bytes.end - bytes.first, at / ARRAYS);
    }
    if (pool.failed) {
        pool_clear(&pool);
        return false;
    }
    team_run(workers->team, fill_node_copy, &(struct node_copying){workers, rows, arrays});
    for (int node = 0; node < nodes; node++, arrays += ARRAYS) {
        copies[node] = *rows;
        copies[node].values = arrays[VALUES];
        copies[node].indices = (const void *)arrays[INDICES];
        copies[node].offsets = (const void *)arrays[OFFSETS];
    }
    rows->node_copies = copies;
    pool_adopt(&matrix->pool, &pool);
    return true;
}

/* Rows that are not copied are at least read from all the nodes' memory, and not from one's. */
static void distribute(struct matrix *matrix, struct workers *workers, struct rows *rows,
                       bool is_read_often)
{
    bool *is_done =
        &matrix->is_distributed[(rows == &matrix->float32) + 2 * (rows == &matrix->quantized)];
    /* The rows of a user's sum are all one number, and have no stride. */
    if (*is_done || rows->paging || team_nodes(workers->team) == 1 ||
        !rows_offset(rows, rows->count))
        return;
    *is_done = true;
    if (is_read_often && copy_to_nodes(matrix, workers, rows))
        return;
    struct extent extents[ARRAYS];
    find_extents(rows, extents);
    for (int i = 0; i < ARRAYS; i++)
        if (extents[i].bytes.end > extents[i].bytes.first)
            team_spread(workers->team, extents[i].array + extents[i].bytes.first,
                        (size_t)(extents[i].bytes.end - extents[i].bytes.first));
}

/* ---- Choosing ---- */

/* A dense copy, still without its values. */
static struct rows plan_copy(const struct rows *rows, enum layout layout)
{
    const int64_t columns = padded(rows->columns);
    return (struct rows){.layout = layout,
                         .count = rows->count,
                         .columns = columns,
                         .stride = layout == DENSE_I16 ? quantized_stride(columns) : columns};
}

static int64_t planned_bytes(struct rows copy)
{
    return copy.count * copy.stride * value_size(copy.layout);
}

/* Whether `kept` is there, or can be made. Solves side by side are reading the matrix. */
static bool is_at_hand(const struct matrix *matrix, const struct workers *workers,
                       const struct rows *kept, enum layout layout)
{
    return kept->values ||
           (!workers->outer &&
            matrix_affords_copy(matrix, (double)planned_bytes(plan_copy(&matrix->rows, layout))));
}

/* Makes `kept` if it is not there. NULL if memory is short. */
static const struct rows *provide(struct matrix *matrix, struct workers *workers, struct rows *kept,
                                  enum layout layout)
{
    if (workers->outer)
        return kept;
    if (!kept->values) {
        struct rows copy = plan_copy(&matrix->rows, layout);
        void *values = placed_array(workers, &matrix->pool, planned_bytes(copy), ALL_NODES);
        if (!(copy.values = values))
            return NULL;
        over_stored_rows(workers, &matrix->rows, convert_rows,
                         &(struct conversion){&matrix->rows, &copy, &workers->kernels, values});
        matrix->budget.spent += (double)planned_bytes(copy);
        *kept = copy;
    }
    distribute(matrix, workers, kept, true);
    distribute(matrix, workers, &matrix->rows, false);
    return kept;
}

const struct rows *matrix_fast_rows(struct matrix *matrix, struct workers *workers, bool may_round)
{
    const bool rounds = (may_round || matrix->rows.layout == SPARSE_F32) &&
                        gains_from_float32(&matrix->rows) &&
                        is_at_hand(matrix, workers, &matrix->float32, DENSE_F32);
    return provide(matrix, workers, rounds ? &matrix->float32 : &matrix->rows, DENSE_F32);
}

const struct rows *matrix_quantized_rows(struct matrix *matrix, struct workers *workers)
{
    const struct rows *rows = &matrix->rows;
    const bool gains = gains_from_float32(rows) && rows->columns >= MIN_QUANTIZED_COLUMNS &&
                       planned_bytes(plan_copy(rows, DENSE_F32)) > SMALL_BYTES;
    return gains && is_at_hand(matrix, workers, &matrix->quantized, DENSE_I16)
               ? provide(matrix, workers, &matrix->quantized, DENSE_I16)
               : NULL;
}

double matrix_quantization_error(const struct matrix *matrix)
{
    double errors = 0, norms = TINY;
    for (int part = 0; part < SAMPLE; part++) {
        const int64_t i = range_part(matrix->rows.count, part, SAMPLE).first;
        const struct row row = rows_get(&matrix->rows, i);
        errors += row.count * square((double)quantization_unit(row_largest(row))) / 12;
        norms += matrix->norms[i];
    }
    return errors / norms;
}
