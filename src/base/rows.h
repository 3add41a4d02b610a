/* A matrix, read one row at a time. */
#pragma once

#include "base/common.h"

enum layout {
    DENSE_F64,
    DENSE_F32,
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
    return layout <= DENSE_F32;
}

ALWAYS_INLINE int64_t value_size(enum layout layout)
{
    return layout == SPARSE_CONSTANT ? 0 : layout == DENSE_F32 || layout == SPARSE_F32 ? 4 : 8;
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

ALWAYS_INLINE int64_t row_column(struct row row, int64_t k)
{
    return is_dense(row.layout) ? k : row.indices[k];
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
