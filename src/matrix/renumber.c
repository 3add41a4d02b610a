/* Dropping the columns that never occur, as in hashed data. */
#include "matrix/rewrite.h"
#include "parallel/order.h"
#include "parallel/ranks.h"

enum { FEW_COLUMNS = 1 << 14 }; /* a model with no more is too small to matter */
/* With over VALUES_PER_COLUMN values for each column, the passes over the model are a small part of
 * any solve. */
enum { VALUES_PER_COLUMN = 4 };

/* With over COLUMNS_PER_SORTED_VALUE columns for each value, sorting the values beats a bit for
 * each column. */
enum { COLUMNS_PER_SORTED_VALUE = 1024 };

struct renumbering {
    const int32_t *from;
    int32_t *to, *features;
    struct word {
        _Atomic uint64_t marks;
        int64_t rank; /* of its first mark */
    } * words;
};

/* Both return the number of features, or -1 if memory is short. */
static int64_t renumber_by_sorting(struct renumbering *job, int64_t values, struct pool *pool)
{
    if (!(job->features = POOL_NEW(pool, int32_t, values)))
        return -1;
    for (int64_t at = 0; at < values; at++)
        job->features[at] = job->from[at];
    qsort(job->features, (size_t)values, sizeof *job->features, by_index);
    int64_t count = 0;
    for (int64_t at = 0; at < values; at++)
        if (!count || job->features[at] != job->features[count - 1])
            job->features[count++] = job->features[at];
    for (int64_t at = 0; at < values; at++)
        job->to[at] = (int32_t)search_sorted(job->features, count, job->from[at]);
    return count;
}

static uint64_t marks_of(struct word *word)
{
    return atomic_load_explicit(&word->marks, memory_order_relaxed);
}

static struct word *word_at(const struct renumbering *job, int64_t at, int64_t end)
{
    __builtin_prefetch(job->words + (job->from[min64(at + PREFETCH_COLUMNS, end - 1)] >> 6));
    return job->words + (job->from[at] >> 6);
}

/* Reading first keeps the words of frequent columns shared between the caches. */
static void mark(const void *context, struct range values, double *totals)
{
    const struct renumbering *job = context;
    for (int64_t at = values.first; at < values.end; at++) {
        struct word *word = word_at(job, at, values.end);
        const uint64_t bit = UINT64_C(1) << (job->from[at] & 63);
        if (!(marks_of(word) & bit))
            atomic_fetch_or_explicit(&word->marks, bit, memory_order_relaxed);
    }
}

static void rank_values(const void *context, struct range values, double *totals)
{
    const struct renumbering *job = context;
    for (int64_t at = values.first; at < values.end; at++) {
        struct word *word = word_at(job, at, values.end);
        const uint64_t below = marks_of(word) & ((UINT64_C(1) << (job->from[at] & 63)) - 1);
        job->to[at] = (int32_t)(word->rank + __builtin_popcountll(below));
    }
}

static int64_t renumber_by_bitmap(struct renumbering *job, struct workers *workers, int64_t values,
                                  int64_t columns, struct pool *pool)
{
    const int64_t words = divide_up(columns, 64);
    if (!(job->words = (struct word *)(void *)shared_zeros(workers, pool, 2 * words)))
        return -1;
    parallel_for(workers, values, 1, mark, job);
    if (!(job->features = POOL_NEW(pool, int32_t, min64(values, columns))))
        return -1;
    int64_t count = 0;
    for (int64_t at = 0; at < words; at++) {
        job->words[at].rank = count;
        for (uint64_t marks = marks_of(job->words + at); marks; marks &= marks - 1)
            job->features[count++] = (int32_t)(64 * at + __builtin_ctzll(marks));
    }
    parallel_for(workers, values, 1, rank_values, job);
    pool_release(pool, job->words);
    return count;
}

/* ---- In a cluster, every rank has the features of all ---- */

struct feature_list {
    struct pool *pool;
    int32_t *features; /* increasing */
    int64_t count;
};

static bool add_features(void *context, const char *data, size_t size)
{
    struct feature_list *list = context;
    const int32_t *theirs = (const void *)data, *ours = list->features;
    const int64_t their_count = (int64_t)(size / sizeof *theirs), our_count = list->count;
    list->features = POOL_NEW(list->pool, int32_t, our_count + their_count);
    list->count = 0;
    for (int64_t a = 0, b = 0; list->features && (a < our_count || b < their_count);) {
        const int64_t next =
            min64(a < our_count ? ours[a] : INT64_MAX, b < their_count ? theirs[b] : INT64_MAX);
        a += a < our_count && ours[a] == next;
        b += b < their_count && theirs[b] == next;
        list->features[list->count++] = (int32_t)next;
    }
    pool_release(list->pool, ours);
    return list->features;
}

static int64_t unite_features(struct renumbering *job, sumopt_cluster *cluster, int64_t values,
                              int64_t count, struct pool *pool)
{
    int32_t *own = job->features;
    struct feature_list all = {pool, POOL_NEW(pool, int32_t, 0)};
    if (pool->failed ||
        cluster_gather(cluster, &(struct bytes){(char *)own, (size_t)count * sizeof *own},
                       add_features, &all, NULL))
        return -1;
    for (int64_t at = 0; at < count; at++)
        own[at] = (int32_t)search_sorted(all.features, all.count, own[at]);
    for (int64_t at = 0; at < values; at++)
        job->to[at] = own[job->to[at]];
    pool_release(pool, own);
    job->features = all.features;
    return all.count;
}

bool matrix_renumber(struct matrix *matrix, struct workers *workers)
{
    struct rows *rows = &matrix->rows;
    const int64_t values = rows_values(rows);
    const int64_t all_values = (int64_t)cluster_total(workers->cluster, (double)values);
    if (rows->columns <= min64(MAX_COLUMNS, max64(FEW_COLUMNS, all_values / VALUES_PER_COLUMN)) ||
        ranks_any(workers, is_dense(rows->layout)))
        return true;
    const int64_t first = rows->offsets[0];
    int32_t *indices = placed_array(workers, &matrix->pool, 4 * values, ALL_NODES);
    int64_t *offsets = first ? POOL_NEW(&matrix->pool, int64_t, rows->count + 1) : NULL;
    if (matrix->pool.failed)
        return false;
    struct renumbering job = {.from = rows->indices + first, .to = indices};
    int64_t count = values * COLUMNS_PER_SORTED_VALUE < rows->columns
                        ? renumber_by_sorting(&job, values, &matrix->pool)
                        : renumber_by_bitmap(&job, workers, values, rows->columns, &matrix->pool);
    if (count >= 0 && workers->cluster)
        count = unite_features(&job, workers->cluster, values, count, &matrix->pool);
    if (count < 0)
        return false;
    if (first) { /* a slice of a larger matrix, which now starts at its own first value */
        for (int64_t i = 0; i <= rows->count; i++)
            offsets[i] = rows->offsets[i] - first;
        rows->values = (const char *)rows->values + first * value_size(rows->layout);
        rows->offsets = offsets;
    }
    if (rows->paging)
        area_release(rows->paging->mapped[1]);
    /* It is no larger than two vectors over the old columns, which a solve takes several of. */
    matrix->budget.spent += 4 * (double)values;
    rows->indices = indices;
    rows->columns = count;
    matrix->features = job.features;
    return true;
}
