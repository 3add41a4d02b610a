#include "matrix/budget.h"

/* A copy in a file is written a band of columns at a time, with a pass over the rows for each. */
struct job {
    const struct rows *from;
    struct range band;
    struct transposed into;
};

static struct rows view_of(const struct rows *from, struct transposed t)
{
    return (struct rows){.layout = t.layout,
                         .count = from->columns,
                         .columns = from->count,
                         .values = t.layout == SPARSE_CONSTANT ? from->values : t.values,
                         .indices = t.indices,
                         .offsets = t.offsets,
                         .stride = from->count};
}

/* In tiles, whose cache lines are used whole on both sides. */
static void transpose_tiles(const void *context, struct range columns, double *totals)
{
    enum { TILE_ROWS = CACHE_LINE / sizeof(float), TILE_COLUMNS = 256 };
    const struct job *job = context;
    const struct transposed into = job->into;
    const int64_t count = job->from->count;
    for (int64_t left = columns.first; left < columns.end; left += TILE_COLUMNS)
        for (int64_t top = 0; top < count; top += TILE_ROWS) {
            struct row rows[TILE_ROWS];
            const int64_t height = min64(TILE_ROWS, count - top);
            for (int64_t i = 0; i < height; i++)
                rows[i] = rows_get(job->from, top + i);
            for (int64_t column = left; column < min64(left + TILE_COLUMNS, columns.end); column++)
                for (int64_t i = 0, to = column * count + top; i < height; i++, to++)
                    store_value(into.layout, into.values, to, row_value(rows[i], column));
        }
}

/* Under sparse rows, this is the second half of a counting sort. */
static void transpose_band(const struct job job, struct range rows)
{
    const struct transposed into = job.into;
    struct pager pager = pager_begin(job.from, rows, NULL, NULL);
    for (int32_t i = (int32_t)rows.first; i < rows.end; i++) {
        pager_reach(&pager, i);
        const struct row row = rows_get(job.from, i);
        if (is_dense(row.layout)) {
            for (int64_t column = job.band.first; column < job.band.end; column++)
                store_value(into.layout, into.values, column * job.from->count + i,
                            row_value(row, column));
            continue;
        }
        for (int64_t k = job.band.first ? search_sorted(row.indices, row.count, job.band.first) : 0;
             k < row.count && row.indices[k] < job.band.end; k++) {
            const int64_t at = into.offsets[row.indices[k] + 1]++;
            into.indices[at] = i;
            store_value(into.layout, into.values, at, row_value(row, k));
        }
    }
    pager_end(&pager);
}

/* Leaves the start of each column in offsets[column + 1]. */
static void count_columns(const struct rows *from, struct range rows, int64_t *offsets)
{
    for (int64_t at = from->offsets[rows.first]; at < from->offsets[rows.end]; at++)
        offsets[from->indices[at] + 2]++;
    for (int64_t column = 0; column < from->columns; column++)
        offsets[column + 2] += offsets[column + 1];
}

struct rows transpose_rows(const struct rows *from, struct range rows, struct transposed into)
{
    const struct job job = {from, {0, from->columns}, into};
    into.offsets[0] = into.offsets[1] = from->offsets[rows.first] - from->offsets[0];
    count_columns(from, rows, into.offsets);
    transpose_band(job, rows);
    return view_of(from, into);
}

static double transposed_bytes(const struct rows *from)
{
    const double values = (double)rows_values(from);
    return from->layout == SPARSE_CONSTANT ? 4 * values : copy_bytes(from, values);
}

double matrix_transpose_passes(const struct matrix *matrix)
{
    const double bytes = transposed_bytes(&matrix->rows);
    return bytes <= matrix_room(matrix)   ? 1
           : bytes <= matrix->budget.disk ? ceil(bytes / matrix->budget.window)
                                          : HUGE_VAL;
}

bool matrix_transpose(struct workers *workers, const struct matrix *matrix, bool may_round,
                      struct rows *columns, struct pool *pool)
{
    const struct rows *from = &matrix->rows;
    const bool is_sparse = !is_dense(from->layout), is_constant = from->layout == SPARSE_CONSTANT;
    const double bytes = transposed_bytes(from);
    const bool in_file = goes_to_file(matrix, bytes);
    if (!in_file && breaks_budget(matrix, bytes)) {
        pool->failed = true;
        return false;
    }
    const int64_t values = rows_values(from);
    const bool is_tiled = !is_sparse && !in_file && !from->paging;
    const enum layout layout = is_constant             ? SPARSE_CONSTANT
                               : is_sparse             ? SPARSE_F64
                               : is_tiled && may_round ? DENSE_F32
                                                       : DENSE_F64;
    int64_t *offsets = is_sparse ? POOL_NEW(pool, int64_t, from->columns + 2) : NULL;
    struct job job = {
        .from = from,
        .into = {layout,
                 is_constant ? NULL : copy_array(pool, value_size(layout) * values, in_file),
                 is_sparse ? copy_array(pool, 4 * values, in_file) : NULL, offsets}};
    if (pool->failed)
        return false;
    *columns = view_of(from, job.into);
    if (is_tiled) {
        parallel_for(workers, from->columns, (double)from->count, transpose_tiles, &job);
        return true;
    }
    const struct range all = {0, from->count};
    if (offsets)
        count_columns(from, all, offsets);
    const int64_t bands = in_file ? (int64_t)matrix_transpose_passes(matrix) : 1;
    for (int64_t band = 0; band < bands; band++) {
        const int64_t goal = range_part(values, band, bands).end;
        job.band.first = job.band.end;
        while (job.band.end < from->columns &&
               (offsets ? offsets[job.band.end + 1] : job.band.end * from->count) <= goal)
            job.band.end++;
        transpose_band(job, all);
        if (in_file)
            copy_release(columns, job.band);
    }
    return true;
}
