/* Dropping the columns that never occur, as in hashed data. */
#include <stdlib.h>

#include "base/random.h"
#include "matrix/rewrite.h"

/* Up to the first of these a model is too small to matter. Beyond the second, its padding and its
 * intercept would overflow an index. */
enum { FEW_COLUMNS = 1 << 16, MAX_COLUMNS = 1 << 30 };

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

static bool renumber_matrix(struct matrix *matrix, struct workers *workers, struct pool *scratch)
{
    struct rows *rows = &matrix->rows;
    const int64_t first = rows->offsets[0], end = rows->offsets[rows->count];
    struct column_set set = {0};
    for (int64_t at = first; at < end; at++) {
        if (2 * set.count >= set.capacity && !grow_set(&set, scratch))
            return false;
        struct slot *slot = find_slot(&set, rows->indices[at]);
        set.count += !slot->key;
        slot->key = (uint32_t)rows->indices[at] + 1;
    }

    int32_t *features = matrix->features = POOL_NEW(&matrix->pool, int32_t, set.count);
    int32_t *indices = POOL_NEW(&matrix->pool, int32_t, end);
    if (matrix->pool.failed)
        return false;
    for (int64_t at = 0, listed = 0; at < set.capacity; at++)
        if (set.slots[at].key)
            features[listed++] = (int32_t)(set.slots[at].key - 1);
    qsort(features, (size_t)set.count, sizeof *features, by_value);
    for (int32_t rank = 0; rank < set.count; rank++)
        find_slot(&set, features[rank])->rank = rank;
    parallel_for(workers, end - first, 1, renumber_indices,
                 &(struct renumbering){&set, rows->indices + first, indices + first});
    rows->indices = indices;
    rows->columns = set.count;
    return true;
}

bool matrix_renumber(struct matrix *matrix, struct workers *workers)
{
    const struct rows *rows = &matrix->rows;
    if (is_dense(rows->layout) ||
        rows->columns <= min64(MAX_COLUMNS, max64(FEW_COLUMNS, rows_values(rows) / 2)))
        return true;
    struct pool scratch = {0};
    const bool ok = renumber_matrix(matrix, workers, &scratch);
    pool_clear(&scratch);
    return ok;
}
