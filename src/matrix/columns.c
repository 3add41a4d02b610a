/* A copy of some of the columns. */
#include "matrix/budget.h"
#include "matrix/rewrite.h"

static int64_t keep_listed(const struct rewriting *how, struct row row, struct sink sink)
{
    for (int64_t column = 0; column < how->columns; column++)
        sink.values[column] = row_value(row, how->list[column]);
    return how->columns;
}

static int64_t keep_mapped(const struct rewriting *how, struct row row, struct sink sink)
{
    if (!sink.values) {
        for (int64_t k = 0; k < row.count; k++)
            sink.count += how->list[row.indices[k]] >= 0;
        return sink.count;
    }
    for (int64_t k = 0; k < row.count; k++)
        if (how->list[row.indices[k]] >= 0)
            emit(&sink, how->list[row.indices[k]], row_value(row, k));
    return sink.count;
}

static void count_mapped(const void *context, struct range range, double *totals)
{
    const struct rewriting *how = context;
    for (int64_t i = range.first; i < range.end; i++)
        totals[0] += (double)keep_mapped(how, rows_get(how->from, i), (struct sink){0});
}

bool matrix_can_select(const struct matrix *matrix, struct workers *workers, const int32_t *map,
                       int64_t columns)
{
    const struct rows *rows = &matrix->rows;
    const double room = copy_room(matrix);
    double values = dmin((double)rows_values(rows), (double)rows->count * (double)columns);
    if (!is_dense(rows->layout) && copy_bytes(rows, values) > room)
        values = over_stored_rows(workers, rows, count_mapped,
                                  &(struct rewriting){.from = rows, .list = map})
                     .sum[0];
    return copy_bytes(rows, values) <= room;
}

bool matrix_select(struct matrix *matrix, struct workers *workers, const struct rows *from,
                   const int32_t *map, const int32_t *list, int64_t columns)
{
    const struct rewriting how = is_dense(from->layout)
                                     ? (struct rewriting){from, columns, keep_listed, list}
                                     : (struct rewriting){from, columns, keep_mapped, map};
    return matrix_rewrite(matrix, workers, &how) && matrix_find_norms(matrix, workers);
}
