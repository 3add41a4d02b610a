#include "modes/window.h"

bool window_should_compact(const struct rows *rows, double count)
{
    /* A model that fits the cache is copied so quickly that few rows pay for it. */
    const double values_per_column = rows->columns <= 32768 ? 0.25 : 4;
    return !is_dense(rows->layout) &&
           count * rows_mean_length(rows) < values_per_column * (double)rows->columns;
}

void window_cover_all(struct window *window, struct shape shape)
{
    window->is_compact = false;
    window->shape = shape;
}

/* A bit per column, and a bit per word of those, so that listing the marked ones in order costs
 * nothing for the empty stretches. A column's rank among them is its local number. */
struct census {
    uint64_t *marks, *summary;
    uint64_t *ranks; /* of each word's first mark */
    int64_t summary_words;
};

static void mark_columns(struct census census, struct row row)
{
    for (int64_t k = 0; k < row.count; k++) {
        const uint32_t column = (uint32_t)row.indices[k];
        census.marks[column >> 6] |= UINT64_C(1) << (column & 63);
        census.summary[column >> 12] |= UINT64_C(1) << (column >> 6 & 63);
    }
}

static int64_t list_columns(struct census census, int32_t *columns)
{
    int64_t count = 0;
    for (int64_t group = 0; group < census.summary_words; group++) {
        for (uint64_t words = census.summary[group]; words; words &= words - 1) {
            const int64_t word = group * 64 + __builtin_ctzll(words);
            census.ranks[word] = (uint64_t)count;
            for (uint64_t marks = census.marks[word]; marks; marks &= marks - 1)
                columns[count++] = (int32_t)(word * 64 + __builtin_ctzll(marks));
        }
        census.summary[group] = 0;
    }
    return count;
}

static void renumber(struct census census, struct row row, int32_t *local)
{
    for (int64_t k = 0; k < row.count; k++) {
        const uint32_t column = (uint32_t)row.indices[k];
        const uint64_t below = census.marks[column >> 6] & ((UINT64_C(1) << (column & 63)) - 1);
        local[k] = (int32_t)census.ranks[column >> 6] + __builtin_popcountll(below);
    }
}

bool window_cover_rows(struct crew *crew, int worker, struct shape shape, const struct rows *rows,
                       const int32_t *list, struct range positions)
{
    struct window *window = &crew->workers[worker].window;
    int64_t values = 0;
    for (int64_t at = positions.first; at < positions.end; at++)
        values += rows_get(rows, listed_row(list, at)).count;

    const int64_t groups = divide_up(rows->columns, 4096), words = 64 * groups;
    uint64_t *bits = WORKER_RESERVE(crew, worker, &window->census, uint64_t, 2 * words + groups);
    int32_t *indices = WORKER_RESERVE(crew, worker, &window->indices, int32_t, values);
    int32_t *columns =
        WORKER_RESERVE(crew, worker, &window->columns, int32_t, min64(values, rows->columns) + 1);
    window->is_compact = true;
    window->shape = (struct shape){shape.outputs, 0, -1};
    if (!bits || !indices || !columns)
        return false;

    const struct census census = {bits, bits + 2 * words, bits + words, groups};
    for (int64_t at = positions.first; at < positions.end; at++)
        mark_columns(census, rows_get(rows, listed_row(list, at)));
    int64_t count = list_columns(census, columns);
    for (int64_t at = positions.first; at < positions.end; at++) {
        const struct row row = rows_get(rows, listed_row(list, at));
        renumber(census, row, indices);
        indices += row.count;
    }
    for (int64_t local = 0; local < count; local++)
        census.marks[columns[local] >> 6] = census.ranks[columns[local] >> 6] = 0;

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
