#include "matrix/check.h"

#include <inttypes.h>

#include "base/mapping.h"
#include "parallel/workers.h"

sumopt_code data_import(sumopt_data *data, const sumopt_data *given, sumopt_error *error)
{
    *data = sumopt_default_data();
    TRY(import_struct(data, given, SIZE_THROUGH(sumopt_data, schema), "data", error));
    if (data->rows < 0 || data->rows > SUMOPT_MAX_ROWS)
        return FAIL(error, SUMOPT_ERROR_DATA, "%" PRId64 " rows: the limit is %d", data->rows,
                    SUMOPT_MAX_ROWS);
    if (data->features < 0 || data->features > SUMOPT_MAX_FEATURES - !data->offsets)
        return FAIL(error, SUMOPT_ERROR_DATA, "%" PRId64 " features: the limit is 2^31",
                    data->features);
    if ((unsigned)data->value_type > SUMOPT_FLOAT32 || (unsigned)data->offset_type > SUMOPT_INT32)
        return FAIL(error, SUMOPT_ERROR_DATA, "unknown value_type or offset_type");
    if (data->indices && !data->offsets)
        return FAIL(error, SUMOPT_ERROR_DATA, "the data has indices but no offsets");
    return mapping_check_unchanged(data->mapping, error);
}

struct rows data_view(const sumopt_data *data)
{
    static const int64_t nothing; /* stands in for arrays that an empty matrix may leave NULL */
    const bool is_single = data->value_type == SUMOPT_FLOAT32;
    return (struct rows){
        .layout = data->offsets ? (is_single ? SPARSE_F32 : SPARSE_F64)
                                : (is_single ? DENSE_F32 : DENSE_F64),
        .count = data->rows,
        .columns = data->features,
        .values = data->values ? data->values : &nothing,
        .indices = data->indices ? data->indices : (const void *)&nothing,
        .offsets = data->offsets,
        .stride = data->features,
    };
}

sumopt_data data_slice(const sumopt_data *data, struct range rows)
{
    const struct rows view = data_view(data);
    sumopt_data slice = *data;
    slice.rows = rows.end - rows.first;
    if (data->offsets)
        slice.offsets = view.offsets + rows.first;
    else
        slice.values = rows_get(&view, rows.first).values;
    if (data->label_offsets)
        slice.label_offsets += rows.first;
    else if (data->labels)
        slice.labels += rows.first;
    if (data->weights)
        slice.weights += rows.first;
    if (data->score_offsets)
        slice.score_offsets += rows.first;
    return slice;
}

struct offsets_job {
    const sumopt_data *data;
    int64_t *wide; /* NULL if they are */
};

/* Leaves the rows from its first faulty one to the end of the data. */
static void read_offsets(const void *context, struct range rows, double *totals)
{
    const struct offsets_job job = *(const struct offsets_job *)context;
    for (int64_t i = rows.first; i < rows.end; i++) {
        const int64_t first = data_offset(job.data, i), end = data_offset(job.data, i + 1);
        if (first < 0 || end < first || end - first > INT32_MAX) {
            totals[0] = (double)(job.data->rows - i);
            return;
        }
        if (job.wide)
            job.wide[i + 1] = end;
    }
}

static sumopt_code check_offsets(const sumopt_data *data, struct workers *workers,
                                 struct pool *pool, struct rows *rows, sumopt_error *error)
{
    struct offsets_job job = {data};
    if (data->offset_type == SUMOPT_INT32) {
        if (!(rows->offsets = job.wide = POOL_NEW(pool, int64_t, data->rows + 1)))
            return out_of_memory(error);
        job.wide[0] = data_offset(data, 0);
    }
    struct totals left = {0};
    if (workers)
        left = parallel_for(workers, data->rows, 1, read_offsets, &job);
    else
        read_offsets(&job, (struct range){0, data->rows}, left.max);
    if (left.max[0] > 0)
        return FAIL(error, SUMOPT_ERROR_DATA,
                    "row %" PRId64 ": offsets must not be negative or decrease",
                    data->rows - (int64_t)left.max[0]);
    return SUMOPT_OK;
}

sumopt_code data_rows_unverified(const sumopt_data *data, struct workers *workers,
                                 struct pool *pool, struct rows *rows, sumopt_error *error)
{
    *rows = data_view(data);
    if (data->offsets)
        TRY(check_offsets(data, workers, pool, rows, error));
    if (rows_values(rows) && (!data->values || (data->offsets && !data->indices)))
        return FAIL(error, SUMOPT_ERROR_DATA, "the data's values or indices are NULL");
    return SUMOPT_OK;
}

sumopt_code data_rows(const sumopt_data *data, struct pool *pool, struct rows *rows,
                      sumopt_error *error)
{
    TRY(data_rows_unverified(data, NULL, pool, rows, error));
    return mapping_verify_rows(data->mapping, rows, (struct range){0, rows->count}, error);
}

sumopt_code data_check_row(const struct rows *rows, int64_t i, sumopt_error *error)
{
    const struct row row = rows_get(rows, i);
    for (int64_t k = 0; k < row.count; k++) {
        const int64_t column = row_column(row, k);
        const char *fault = column < 0 || column >= rows->columns   ? "the index is out of range"
                            : k && column <= row_column(row, k - 1) ? "indices must increase"
                            : isnan(row_value(row, k))              ? "the value is NaN"
                            : isinf(row_value(row, k))              ? "the value is infinite"
                                                                    : NULL;
        if (fault)
            return FAIL(error, SUMOPT_ERROR_DATA,
                        "row %" PRId64 ", feature %" PRId64 " (both from 0): %s", i, column, fault);
    }
    return SUMOPT_OK;
}

sumopt_code key_check(const sumopt_key *key, int64_t rows, sumopt_error *error)
{
    const char *name = key->name ? key->name : "";
    if (!key->levels || key->count < 1 || key->count > INT32_MAX)
        return FAIL(error, SUMOPT_ERROR_OPTION, "the key '%.60s' needs levels, and their count",
                    name);
    for (int64_t i = 0; i < rows; i++)
        if (key->levels[i] < 0 || key->levels[i] >= key->count)
            return FAIL(error, SUMOPT_ERROR_DATA,
                        "row %" PRId64 " (from 0): the level of '%.60s' is out of range", i, name);
    return SUMOPT_OK;
}

/* Checksums do not show that a file was sound when it was written. */
static sumopt_code verify(const sumopt_mapping *mapping, const struct rows *rows,
                          sumopt_error *error)
{
    enum { STEP = 256 }; /* rows, whose indices are still in the cache when they are read again */
    for (int64_t first = 0; first < rows->count; first += STEP) {
        const struct range some = {first, min64(first + STEP, rows->count)};
        TRY(mapping_verify_rows(mapping, rows, some, error));
        if (is_dense(rows->layout))
            continue;
        uint32_t is_outside = 0;
        for (int64_t at = rows->offsets[first]; at < rows->offsets[some.end]; at++)
            is_outside |= (uint32_t)rows->indices[at] >= (uint32_t)rows->columns;
        if (is_outside)
            return FAIL(error, SUMOPT_ERROR_DATA, "the file is damaged: an index is out of range");
    }
    return SUMOPT_OK;
}

sumopt_code sumopt_data_verify(const sumopt_data *given, sumopt_error *error)
{
    sumopt_data data;
    TRY(data_import(&data, given, error));
    struct pool pool = {0};
    struct rows rows;
    sumopt_code code = data_rows_unverified(&data, NULL, &pool, &rows, error);
    if (!code && data.mapping)
        code = verify(data.mapping, &rows, error);
    pool_clear(&pool);
    return code;
}
