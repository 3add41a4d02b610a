/* Copies of the matrix with other columns: fewer, renumbered, or centred. */
#include <stdlib.h>

#include "base/random.h"
#include "core/design.h"

/* ---- Rewriting row by row ---- */

/* Receives one row's new entries. It only counts while `values` is NULL. */
struct sink {
    double *values;
    int32_t *indices; /* NULL: `values` is a dense row */
    int64_t count;
};

ALWAYS_INLINE void emit(struct sink *sink, int32_t column, double value)
{
    if (sink->indices)
        sink->indices[sink->count] = column;
    if (sink->values)
        sink->values[sink->indices ? sink->count : column] = value;
    sink->count++;
}

struct rewriting {
    const struct rows *from;
    int64_t (*rewrite)(const struct rewriting *job, struct row row, struct sink sink);
    const int32_t *list;
    int64_t listed;
    const double *centre;

    int64_t columns, *offsets;
    double *values;
    int32_t *indices;
};

static void rewrite_rows(const void *context, struct range range, double *totals)
{
    const struct rewriting *job = context;
    for (int64_t i = range.first; i < range.end; i++) {
        const struct row row = rows_get(job->from, i);
        if (!job->values)
            job->offsets[i + 1] = job->rewrite(job, row, (struct sink){0});
        else if (job->indices)
            job->rewrite(
                job, row,
                (struct sink){job->values + job->offsets[i], job->indices + job->offsets[i], 0});
        else
            job->rewrite(job, row, (struct sink){.values = job->values + i * job->columns});
    }
}

static bool rewrite_design(struct design *design, struct crew *crew, struct rewriting job)
{
    const int64_t count = job.from->count;
    const double effort = 1 + rows_mean_length(job.from);
    struct pool *pool = &design->pool;
    bool dense = is_dense(job.from->layout);
    if (!dense) {
        if (!(job.offsets = POOL_NEW(pool, int64_t, count + 1)))
            return false;
        crew_for_heavy(crew, count, effort, rewrite_rows, &job);
        for (int64_t i = 0; i < count; i++)
            job.offsets[i + 1] += job.offsets[i];
        dense = 2 * job.offsets[count] >= count * job.columns;
    }
    job.values = POOL_NEW(pool, double, dense ? count *job.columns : job.offsets[count]);
    job.indices = dense ? NULL : POOL_NEW(pool, int32_t, job.offsets[count]);
    if (pool->failed)
        return false;
    crew_for_heavy(crew, count, effort, rewrite_rows, &job);
    design->rows = (struct rows){dense ? DENSE_F64 : SPARSE_F64,
                                 count,
                                 job.columns,
                                 job.values,
                                 job.indices,
                                 job.offsets,
                                 job.columns,
                                 NULL};
    return true;
}

static int64_t keep_listed(const struct rewriting *job, struct row row, struct sink sink)
{
    for (int64_t column = 0; column < job->columns; column++)
        sink.values[column] = row_value(row, job->list[column]);
    return job->columns;
}

static int64_t keep_mapped(const struct rewriting *job, struct row row, struct sink sink)
{
    if (!sink.values) {
        for (int64_t k = 0; k < row.count; k++)
            sink.count += job->list[row.indices[k]] >= 0;
        return sink.count;
    }
    /* Marking the kept entries first takes an unpredictable branch out of the loop. */
    enum { BLOCK = 64 };
    for (int64_t first = 0; first < row.count; first += BLOCK) {
        uint64_t kept = 0;
        for (int64_t k = first; k < min64(first + BLOCK, row.count); k++)
            kept |= (uint64_t)(job->list[row.indices[k]] >= 0) << (k - first);
        for (; kept; kept &= kept - 1) {
            const int64_t k = first + __builtin_ctzll(kept);
            emit(&sink, job->list[row.indices[k]], row_value(row, k));
        }
    }
    return sink.count;
}

bool design_copy_columns(struct design *design, struct crew *crew, const struct rows *from,
                         const int32_t *map, int64_t columns)
{
    if (!is_dense(from->layout))
        return rewrite_design(design, crew,
                              (struct rewriting){from, keep_mapped, map, .columns = columns});
    int32_t *list = POOL_NEW(&design->pool, int32_t, columns);
    for (int32_t column = 0; list && column < from->columns; column++)
        if (map[column] >= 0)
            list[map[column]] = column;
    return list && rewrite_design(design, crew,
                                  (struct rewriting){from, keep_listed, list, .columns = columns});
}

/* ---- Centring ---- */

static int64_t subtract_centre(const struct rewriting *job, struct row row, struct sink sink)
{
    int64_t next = 0; /* in the list of centred columns */
    for (int64_t k = 0; k <= row.count; k++) {
        const int64_t column = k < row.count ? row_column(row, k) : job->columns;
        for (; next < job->listed && job->list[next] <= column; next++)
            if (job->list[next] < column)
                emit(&sink, job->list[next], -job->centre[job->list[next]]);
        if (k < row.count)
            emit(&sink, (int32_t)column, row_value(row, k) - job->centre[column]);
    }
    return sink.count;
}

/* Fills `means` and `squares` from a sample: any centre gives the same objective. */
static void sample_moments(const struct rows *rows, const double *weights, double *means,
                           double *squares)
{
    enum { SAMPLE = 128 };
    double taken = 0;
    for (int64_t draw = 0; draw < min64(SAMPLE, rows->count); draw++) {
        const struct range stretch = range_part(rows->count, draw, min64(SAMPLE, rows->count));
        uint64_t random = (uint64_t)draw;
        const int64_t i = stretch.first + random_below(&random, stretch.end - stretch.first);
        if (weights && weights[i] == 0)
            continue;
        const struct row row = rows_get(rows, i);
        for (int64_t k = 0; k < row.count; k++) {
            means[row_column(row, k)] += row_value(row, k);
            squares[row_column(row, k)] += square(row_value(row, k));
        }
        taken++;
    }
    for (int64_t column = 0; taken > 0 && column < rows->columns; column++) {
        means[column] /= taken;
        squares[column] /= taken;
    }
}

/* On wide data the search is worth its time only if some row is long. */
static bool may_have_offsets(const struct design *design)
{
    const struct rows *rows = &design->rows;
    if (rows->layout == SPARSE_CONSTANT)
        return false;
    if (128 * rows->columns <= rows_values(rows))
        return true;
    for (int64_t i = 0; i < rows->count; i++)
        if (design->norms[i] > 16)
            return true;
    return false;
}

/* Only a column that is nonzero in most rows can have a mean above its spread. So centring just
 * those keeps sparse data sparse, and the others would gain less than a factor of two. */
bool design_centre(struct design *design, struct crew *crew, const double *weights)
{
    if (!may_have_offsets(design))
        return true;
    const struct rows rows = design->rows;
    struct pool scratch = {0};
    double *means = POOL_NEW(&design->pool, double, rows.columns);
    double *squares = POOL_NEW(&scratch, double, rows.columns);
    int32_t *list = POOL_NEW(&scratch, int32_t, rows.columns);
    bool ok = means && !scratch.failed;
    if (ok) {
        sample_moments(&rows, weights, means, squares);
        int64_t listed = 0;
        double offset = 0, spread = 0, worst = 0;
        for (int64_t column = 0; column < rows.columns; column++) {
            const double energy = square(means[column]), variance = squares[column] - energy;
            spread += variance;
            if (energy <= variance) {
                means[column] = 0;
                continue;
            }
            list[listed++] = (int32_t)column;
            offset += energy;
            if (variance > 1e-14 * energy)
                worst = greater(worst, energy / variance);
        }
        if (worst > 1000 || offset > 20 * spread) {
            design->centre = means;
            ok = rewrite_design(design, crew,
                                (struct rewriting){&rows, subtract_centre, list, listed, means,
                                                   .columns = rows.columns});
        }
    }
    if (!design->centre)
        pool_release(&design->pool, means);
    pool_clear(&scratch);
    return ok;
}

/* ---- Dropping the columns that never occur ---- */

/* Open addressing; keys are stored plus one, so that zero is empty. */
struct column_set {
    struct slot {
        uint32_t key;
        int32_t rank;
    } * slots;
    int64_t capacity, count;
};

static struct slot *find_slot(const struct column_set *set, int32_t column)
{
    const uint64_t mask = (uint64_t)set->capacity - 1;
    uint64_t at = scramble((uint64_t)column) & mask;
    while (set->slots[at].key && set->slots[at].key != (uint32_t)column + 1)
        at = (at + 1) & mask;
    return &set->slots[at];
}

static bool grow_set(struct column_set *set, struct pool *pool)
{
    const struct column_set old = *set;
    set->capacity = max64(1024, 4 * old.capacity);
    if (!(set->slots = POOL_NEW(pool, struct slot, set->capacity)))
        return false;
    for (int64_t at = 0; at < old.capacity; at++)
        if (old.slots[at].key)
            *find_slot(set, (int32_t)(old.slots[at].key - 1)) = old.slots[at];
    pool_release(pool, old.slots);
    return true;
}

static int by_value(const void *left, const void *right)
{
    const int32_t a = *(const int32_t *)left, b = *(const int32_t *)right;
    return (a > b) - (a < b);
}

struct renumbering {
    const struct column_set *set;
    const int32_t *from;
    int32_t *to;
};

static void renumber_indices(const void *context, struct range range, double *totals)
{
    const struct renumbering *job = context;
    for (int64_t at = range.first; at < range.end; at++)
        job->to[at] = find_slot(job->set, job->from[at])->rank;
}

static bool renumber_design(struct design *design, struct crew *crew, struct pool *scratch)
{
    struct rows *rows = &design->rows;
    const int64_t first = rows->offsets[0], end = rows->offsets[rows->count];
    struct column_set set = {0};
    for (int64_t at = first; at < end; at++) {
        if (2 * set.count >= set.capacity && !grow_set(&set, scratch))
            return false;
        struct slot *slot = find_slot(&set, rows->indices[at]);
        set.count += !slot->key;
        slot->key = (uint32_t)rows->indices[at] + 1;
    }

    int32_t *features = design->features = POOL_NEW(&design->pool, int32_t, set.count);
    int32_t *indices = POOL_NEW(&design->pool, int32_t, end);
    if (design->pool.failed)
        return false;
    for (int64_t at = 0, listed = 0; at < set.capacity; at++)
        if (set.slots[at].key)
            features[listed++] = (int32_t)(set.slots[at].key - 1);
    qsort(features, (size_t)set.count, sizeof *features, by_value);
    for (int32_t rank = 0; rank < set.count; rank++)
        find_slot(&set, features[rank])->rank = rank;
    crew_for(crew, end - first, renumber_indices,
             &(struct renumbering){&set, rows->indices + first, indices + first});
    rows->indices = indices;
    rows->columns = set.count;
    return true;
}

bool design_drop_unused(struct design *design, struct crew *crew)
{
    const struct rows *rows = &design->rows;
    if (is_dense(rows->layout) ||
        rows->columns <= min64(1 << 30, max64(1 << 16, rows_values(rows) / 2)))
        return true;
    struct pool scratch = {0};
    const bool ok = renumber_design(design, crew, &scratch);
    pool_clear(&scratch);
    return ok;
}
