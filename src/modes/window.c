#include "modes/window.h"

bool window_should_compact(const struct rows *rows, double count, bool in_records)
{
    /* Renumbering costs about as much per value as a copy does per column. Records are eight times
     * the memory, and a model that fits the cache is copied faster. */
    const double values_per_column = rows->columns <= 32768 ? 0.25 : in_records ? 4 : 1;
    return !is_dense(rows->layout) &&
           count * rows_mean_length(rows) < values_per_column * (double)rows->columns;
}

void window_cover_all(struct window *window, struct shape shape)
{
    window->is_compact = false;
    window->shape = shape;
}

bool window_cover_rows(struct crew *crew, int worker, struct shape shape, const struct rows *rows,
                       const int32_t *list, struct range positions)
{
    struct window *window = &crew->workers[worker].window;
    int64_t values = 0;
    for (int64_t at = positions.first; at < positions.end; at++)
        values += rows_get(rows, listed_row(list, at)).count;

    uint64_t *census =
        WORKER_RESERVE(crew, worker, &window->census, uint64_t, census_words(rows->columns));
    int32_t *indices = WORKER_RESERVE(crew, worker, &window->indices, int32_t, values);
    int32_t *columns =
        WORKER_RESERVE(crew, worker, &window->columns, int32_t, min64(values, rows->columns) + 1);
    window->is_compact = true;
    window->shape = (struct shape){shape.outputs, 0, -1};
    if (!census || !indices || !columns)
        return false;

    int64_t count = crew->kernels.renumber(rows, list, positions, census, columns, indices);
    if (shape.bias >= 0 && positions.end > positions.first) {
        window->shape.bias = count;
        columns[count++] = (int32_t)shape.bias;
    }
    window->shape.width = count;
    return true;
}

double *window_accumulator(struct crew *crew, int worker)
{
    struct window *window = &crew->workers[worker].window;
    const int64_t size = window->shape.outputs * window->shape.width;
    double *sum = WORKER_RESERVE(crew, worker, &window->plain, double, size);
    if (sum)
        zero_doubles(sum, size);
    else
        window->shape.width = 0;
    window->change[FIELD_W] = sum;
    window->shift = 0;
    return sum;
}
