#include "core/design.h"

#include <inttypes.h>

#include "base/problem.h"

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
    return SUMOPT_OK;
}

sumopt_code data_rows(const sumopt_data *data, struct pool *pool, struct rows *rows,
                      sumopt_error *error)
{
    static const int64_t nothing; /* stands in for arrays that an empty matrix may leave NULL */
    const bool is_single = data->value_type == SUMOPT_FLOAT32;
    *rows = (struct rows){
        .layout = data->offsets ? (is_single ? SPARSE_F32 : SPARSE_F64)
                                : (is_single ? DENSE_F32 : DENSE_F64),
        .count = data->rows,
        .columns = data->features,
        .values = data->values ? data->values : &nothing,
        .indices = data->indices ? data->indices : (const void *)&nothing,
        .offsets = data->offsets,
        .stride = data->features,
    };
    if (data->offsets && data->offset_type == SUMOPT_INT32) {
        int64_t *wide = POOL_NEW(pool, int64_t, data->rows + 1);
        if (!wide)
            return out_of_memory(error);
        for (int64_t i = 0; i <= data->rows; i++)
            wide[i] = ((const int32_t *)data->offsets)[i];
        rows->offsets = wide;
    }
    for (int64_t i = 0; rows->offsets && i < data->rows; i++) {
        const int64_t first = rows->offsets[i], end = rows->offsets[i + 1];
        if (first < 0 || end < first || end - first > INT32_MAX)
            return FAIL(error, SUMOPT_ERROR_DATA,
                        "row %" PRId64 ": offsets must not be negative or decrease", i);
    }
    if (rows_values(rows) && (!data->values || (data->offsets && !data->indices)))
        return FAIL(error, SUMOPT_ERROR_DATA, "the data's values or indices are NULL");
    return SUMOPT_OK;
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

/* Sums of n squared norms, times a weight, must stay finite. */
static const double MAX_NORM = 1e280;

enum { VARIED, SUSPECT };

struct inspection {
    struct design *design;
    const struct kernels *kernels;
    double first;
};

static void inspect_rows(const void *context, struct range range, double *totals)
{
    const struct inspection *job = context;
    double *norms = job->design->norms;
    totals[VARIED] = !job->kernels->inspect(&job->design->rows, range, job->first, norms);
    for (int64_t i = range.first; i < range.end; i++)
        totals[SUSPECT] += !(norms[i] < MAX_NORM);
}

/* Finds the norms, and whether one value can stand for all. Returns whether all rows are sound. */
static bool inspect(struct design *design, struct crew *crew)
{
    struct rows *rows = &design->rows;
    struct inspection job = {design, &crew->kernels, 0};
    if (rows_values(rows))
        job.first = row_value(rows_get(rows, 0), 0);
    crew_for_heavy(crew, rows->count, 1 + rows_mean_length(rows), inspect_rows, &job);
    if (crew_total(crew, VARIED) == 0 && isfinite(job.first)) {
        double *constant = POOL_NEW(&design->pool, double, 1);
        if (constant) {
            *constant = job.first;
            rows->values = constant;
            rows->layout = SPARSE_CONSTANT;
        }
    }
    return crew_total(crew, SUSPECT) == 0;
}

static sumopt_code name_fault(const struct design *design, const double *weights,
                              sumopt_error *error)
{
    for (int64_t i = 0; i < design->rows.count; i++) {
        if (design->norms[i] < MAX_NORM)
            continue;
        TRY(data_check_row(&design->rows, i, error));
        if (!weights || weights[i] > 0)
            return FAIL(error, SUMOPT_ERROR_DATA,
                        "row %" PRId64 " (from 0): values above 1e140 are too large to square; "
                        "rescale the data",
                        i);
    }
    return SUMOPT_OK;
}

sumopt_code design_init(struct design *design, struct crew *crew, const sumopt_data *data,
                        bool may_centre, sumopt_error *error)
{
    TRY(data_rows(data, &design->pool, &design->rows, error));
    design->norms = crew_doubles(crew, &design->pool, data->rows);
    if (!design->norms)
        return out_of_memory(error);
    if (!inspect(design, crew))
        TRY(name_fault(design, data->weights, error));
    if (!design_drop_unused(design, crew) ||
        (may_centre && !design_centre(design, crew, data->weights)))
        return out_of_memory(error);
    if (design->centre)
        inspect(design, crew);
    return design->pool.failed ? out_of_memory(error) : SUMOPT_OK;
}

bool design_select(struct design *design, struct crew *crew, const struct rows *from,
                   const int32_t *map, int64_t columns)
{
    design->norms = crew_doubles(crew, &design->pool, from->count);
    if (!design->norms || !design_copy_columns(design, crew, from, map, columns))
        return false;
    inspect(design, crew);
    return !design->pool.failed;
}

struct narrowing {
    const struct design *design;
    const struct kernels *kernels;
    float *values;
};

static void narrow_rows(const void *context, struct range range, double *totals)
{
    const struct narrowing *job = context;
    job->kernels->narrow(&job->design->rows, range, job->design->narrow.stride, job->values);
}

/* Dense floats are read and added at vector speed, in fewer bytes than a third as many sparse
 * doubles. */
static bool gains_from_narrowing(const struct rows *rows)
{
    if (is_dense(rows->layout))
        return rows->layout == DENSE_F64 && rows_bytes(rows) > 1 << 22;
    const double density = rows_mean_length(rows) / (double)max64(1, rows->columns);
    return density > (rows->layout == SPARSE_CONSTANT ? 0.5 : 0.3);
}

struct replication {
    struct crew *crew;
    const struct rows *rows;
    const struct rows *replicas;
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
static void fill_replica(void *context, int worker)
{
    const struct replication *job = context;
    const struct group group = team_group(job->crew->team, worker);
    const struct rows *from = job->rows, *to = &job->replicas[group.node];
    int64_t bytes[3];
    measure_arrays(from, bytes);
    copy_slice(to->values, from->values, bytes[0], worker - group.first, group.count);
    if (is_dense(from->layout))
        return;
    copy_slice(to->indices, from->indices, bytes[1], worker - group.first, group.count);
    copy_slice(to->offsets, from->offsets, bytes[2], worker - group.first, group.count);
}

/* With a copy on every node, any row can be dealt to any worker and still be local. */
static bool replicate(struct design *design, struct crew *crew, struct rows *rows)
{
    /* The rows of a user's sum are all one number, and have no stride. */
    if (rows->replicas || !rows_offset(rows, rows->count) ||
        !team_can_replicate(crew->team, (size_t)rows_bytes(rows)))
        return true;
    const int nodes = team_nodes(crew->team);
    struct rows *replicas = POOL_NEW(&design->pool, struct rows, nodes);
    int64_t bytes[3];
    measure_arrays(rows, bytes);
    for (int node = 0; replicas && node < nodes; node++) {
        void *arrays[3];
        for (int i = 0; i < 3; i++) {
            arrays[i] = pool_array(&design->pool, bytes[i], 1);
            team_place(crew->team, arrays[i], (size_t)bytes[i], node);
        }
        replicas[node] = *rows;
        replicas[node].values = arrays[0];
        replicas[node].indices = arrays[1];
        replicas[node].offsets = arrays[2];
    }
    if (design->pool.failed)
        return false;
    team_run(crew->team, fill_replica, &(struct replication){crew, rows, replicas});
    rows->replicas = replicas;
    return true;
}

const struct rows *design_rows_to_sweep(struct design *design, struct crew *crew, bool may_round)
{
    struct rows *rows = &design->rows;
    if ((may_round || rows->layout == SPARSE_F32) && gains_from_narrowing(rows)) {
        if (!design->narrow.values) {
            const int64_t columns = padded(rows->columns);
            float *values = POOL_NEW(&design->pool, float, rows->count *columns);
            if (!values)
                return NULL;
            design->narrow =
                (struct rows){DENSE_F32, rows->count, columns, values, .stride = columns};
            crew_for_heavy(crew, rows->count, (double)columns, narrow_rows,
                           &(struct narrowing){design, &crew->kernels, values});
        }
        rows = &design->narrow;
    }
    return replicate(design, crew, rows) ? rows : NULL;
}
