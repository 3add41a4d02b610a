/* A matrix, read one row at a time. */
#pragma once

#include "base/common.h"

enum layout {
    DENSE_F64,
    DENSE_F32,
    DENSE_I16, /* quantized: only the loops that ask for it can read it; see quantized.h */
    SPARSE_F64,
    SPARSE_F32,
    SPARSE_CONSTANT, /* one-hot data: a single double stands for every stored value */
};

struct rows {
    enum layout layout;
    int64_t count, columns;
    const void *values;
    const int32_t *indices;         /* sparse */
    const int64_t *offsets;         /* sparse */
    int64_t stride;                 /* dense: values from one row to the next */
    const struct rows *node_copies; /* one for each NUMA node, or NULL */
    const struct paging *paging;    /* NULL if they fit in memory */
};

struct row {
    const void *values;
    const int32_t *indices;
    int32_t count;
    enum layout layout;
};

ALWAYS_INLINE bool is_dense(enum layout layout)
{
    return layout < SPARSE_F64;
}

ALWAYS_INLINE int64_t value_size(enum layout layout)
{
    static const uint8_t SIZES[] = {[DENSE_F64] = 8,  [DENSE_F32] = 4,  [DENSE_I16] = 2,
                                    [SPARSE_F64] = 8, [SPARSE_F32] = 4, [SPARSE_CONSTANT] = 0};
    return SIZES[layout];
}

/* Calls `function(layout, ...)` with the layout as a constant, so that each gets its own loop. */
#define WITH_LAYOUT(layout, function, ...)                                                         \
    ((layout) == DENSE_F64   ? function(DENSE_F64, __VA_ARGS__)                                    \
     : (layout) == DENSE_F32 ? function(DENSE_F32, __VA_ARGS__)                                    \
                             : WITH_SPARSE_LAYOUT(layout, function, __VA_ARGS__))

#define WITH_SPARSE_LAYOUT(layout, function, ...)                                                  \
    ((layout) == SPARSE_F64   ? function(SPARSE_F64, __VA_ARGS__)                                  \
     : (layout) == SPARSE_F32 ? function(SPARSE_F32, __VA_ARGS__)                                  \
                              : function(SPARSE_CONSTANT, __VA_ARGS__))

ALWAYS_INLINE struct row with_layout(struct row row, enum layout layout)
{
    row.layout = layout;
    return row;
}

static inline int64_t listed_row(const int32_t *list, int64_t position)
{
    return list ? list[position] : position;
}

static inline const struct rows *rows_on_node(const struct rows *rows, int node)
{
    return rows->node_copies ? &rows->node_copies[node] : rows;
}

/* The values stored before row i. */
ALWAYS_INLINE int64_t rows_offset(const struct rows *rows, int64_t i)
{
    return is_dense(rows->layout) ? i * rows->stride : rows->offsets[i];
}

ALWAYS_INLINE struct row rows_get(const struct rows *rows, int64_t i)
{
    const int64_t first = rows_offset(rows, i);
    const char *values = (const char *)rows->values + first * value_size(rows->layout);
    if (is_dense(rows->layout))
        return (struct row){values, NULL, (int32_t)rows->columns, rows->layout};
    return (struct row){values, rows->indices + first, (int32_t)(rows->offsets[i + 1] - first),
                        rows->layout};
}

ALWAYS_INLINE double row_value(struct row row, int64_t k)
{
    if (value_size(row.layout) == 4)
        return (double)((const float *)row.values)[k];
    return ((const double *)row.values)[row.layout == SPARSE_CONSTANT ? 0 : k];
}

/* Under SPARSE_CONSTANT there is nothing to store. */
ALWAYS_INLINE void store_value(enum layout layout, void *values, int64_t at, double value)
{
    if (value_size(layout) == 8)
        ((double *)values)[at] = value;
    else if (value_size(layout) == 4)
        ((float *)values)[at] = (float)value;
}

ALWAYS_INLINE int64_t row_column(struct row row, int64_t k)
{
    return is_dense(row.layout) ? k : row.indices[k];
}

ALWAYS_INLINE double row_largest(struct row row)
{
    double largest = 0;
#pragma omp simd reduction(max : largest)
    for (int64_t k = 0; k < row.count; k++)
        largest = dmax(largest, fabs(row_value(row, k)));
    return largest;
}

static inline int64_t rows_values(const struct rows *rows)
{
    return is_dense(rows->layout) ? rows->count * rows->columns
                                  : rows->offsets[rows->count] - rows->offsets[0];
}

static inline double rows_mean_length(const struct rows *rows)
{
    return (double)rows_values(rows) / (double)rows->count;
}

static inline int64_t rows_bytes(const struct rows *rows)
{
    return rows_values(rows) * (value_size(rows->layout) + (is_dense(rows->layout) ? 0 : 4));
}

static inline double rows_mean_bytes(const struct rows *rows)
{
    return (double)rows_bytes(rows) / (double)max64(1, rows->count);
}

/* In bits. */
static inline int rows_precision(const struct rows *rows)
{
    return rows->layout == SPARSE_CONSTANT ? 64 : 8 * (int)value_size(rows->layout);
}

struct area {
    const char *start;
    int64_t size;
};

enum { ROW_AREAS = 2 };

/* Where the values and the indices of some rows lie. */
static inline void rows_areas(const struct rows *rows, struct range range,
                              struct area areas[ROW_AREAS])
{
    const int64_t first = rows_offset(rows, range.first), size = value_size(rows->layout);
    const int64_t count = rows_offset(rows, range.end) - first;
    areas[0] = (struct area){(const char *)rows->values + first * size, count * size};
    areas[1] = is_dense(rows->layout)
                   ? (struct area){0}
                   : (struct area){(const char *)(rows->indices + first), 4 * count};
}
