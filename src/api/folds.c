#include "api/folds.h"

#include <inttypes.h>
#include <stdlib.h>

#include "base/buckets.h"
#include "base/random.h"
#include "matrix/check.h"

/* Multi-label rows are grouped by their rarest label, which is the first that a fold would lack. */
static int stratum_of(const struct task *task, int64_t row)
{
    if (!task->positives)
        return (int)max64(0, task_class_of(task, row));
    const struct range own = labels_of_row(&task->data, row);
    int rarest = task->classes, least = INT32_MAX;
    for (int64_t at = own.first; at < own.end; at++) {
        const int k = find_label(task->labels, task->classes, task->data.labels[at]);
        const int count = rows_get(task->positives, k).count;
        if (count < least || (count == least && k < rarest)) {
            least = count;
            rarest = k;
        }
    }
    return rarest;
}

/* Shuffles the rows, groups them by class, and assigns them to the folds in turn. Rows of weight 0
 * get no fold. */
static sumopt_code assign_folds(struct task *task, int folds, int32_t *fold_of_row,
                                sumopt_error *error)
{
    const int64_t rows = task->data.rows;
    int32_t *order = POOL_NEW(&task->pool, int32_t, rows);
    int64_t *next = POOL_NEW(&task->pool, int64_t, task->classes + 2), count = 0;
    if (task->pool.failed)
        return out_of_memory(error);
    for (int64_t row = 0; row < rows; row++) {
        fold_of_row[row] = -1;
        if (task->data.weights && task->data.weights[row] == 0)
            continue;
        order[count++] = (int32_t)row;
        next[stratum_of(task, row) + 1]++;
    }
    if (folds > count)
        return FAIL(error, SUMOPT_ERROR_OPTION, "%d folds are too many for %" PRId64 " rows", folds,
                    count);
    for (int k = 0; k < task->classes; k++) {
        if (next[k + 1] < 2 && !task_is_sparse(task))
            return FAIL(error, SUMOPT_ERROR_DATA,
                        "one class has a single row, so some fold would train without that class");
        next[k + 1] += next[k];
    }
    uint64_t random = task->options.seed;
    shuffle(order, count, &random);
    for (int64_t i = 0; i < count; i++)
        fold_of_row[order[i]] = (int32_t)(next[stratum_of(task, order[i])]++ % folds);
    return SUMOPT_OK;
}

struct ranked {
    double value;
    int64_t place;
};

static int by_value(const void *left, const void *right)
{
    const struct ranked *a = left, *b = right;
    return a->value != b->value ? (a->value > b->value) - (a->value < b->value)
                                : (a->place > b->place) - (a->place < b->place);
}

/* The fold with the least of the classes that these rows have. `shares` is by class and fold. */
static int32_t emptiest_fold(const struct task *task, int folds, const int32_t *rows, int64_t count,
                             const double *shares, const double *totals, double *overlaps)
{
    zero_doubles(overlaps, folds);
    for (int64_t i = 0; i < count; i++) {
        const int64_t k = stratum_of(task, rows[i]);
        for (int fold = 0; fold < folds; fold++)
            overlaps[fold] -= shares[k * folds + fold] / totals[k];
    }
    return (int32_t)argmax(overlaps, folds);
}

/* Each group in turn goes where it evens out the classes most: the largest first, and equal ones in
 * random order. The first groups open a fold each. */
static sumopt_code assign_groups(struct task *task, const sumopt_key *groups, int folds,
                                 int32_t *fold_of_row, sumopt_error *error)
{
    const int64_t rows = task->data.rows, strata = max64(1, task->classes);
    TRY(key_check(groups, rows, error));
    struct pool *pool = &task->pool;
    int32_t *weighty = POOL_NEW(pool, int32_t, rows),
            *order = POOL_NEW(pool, int32_t, groups->count);
    struct ranked *sizes = POOL_NEW(pool, struct ranked, groups->count);
    double *totals = POOL_NEW(pool, double, strata + folds),
           *shares = POOL_NEW(pool, double, strata *folds);
    int64_t count = 0, filled = 0;
    for (int32_t row = 0; !pool->failed && row < rows; row++) {
        fold_of_row[row] = -1;
        if (given_weight(task, row) == 0)
            continue;
        weighty[count++] = row;
        totals[stratum_of(task, row)]++;
    }
    const struct buckets by_group = buckets_of(pool, weighty, count, groups->levels, groups->count);
    if (pool->failed)
        return out_of_memory(error);
    for (int32_t group = 0; group < groups->count; group++)
        if (bucket_size(by_group, group))
            order[filled++] = group;
    if (folds > filled)
        return FAIL(error, SUMOPT_ERROR_OPTION, "%d folds are too many for %" PRId64 " groups",
                    folds, filled);
    uint64_t random = task->options.seed;
    shuffle(order, filled, &random);
    for (int64_t at = 0; at < filled; at++)
        sizes[at] = (struct ranked){-(double)bucket_size(by_group, order[at]), at};
    qsort(sizes, (size_t)filled, sizeof *sizes, by_value);
    for (int32_t at = 0; at < filled; at++) {
        const int32_t group = order[sizes[at].place],
                      *own = by_group.items + by_group.starts[group];
        const int64_t size = bucket_size(by_group, group);
        const int32_t fold =
            at < folds ? at
                       : emptiest_fold(task, folds, own, size, shares, totals, totals + strata);
        for (int64_t i = 0; i < size; i++) {
            const int64_t k = stratum_of(task, own[i]);
            shares[k * folds + fold] += 1 / totals[k];
            fold_of_row[own[i]] = fold;
        }
    }
    return SUMOPT_OK;
}

/* Periods of about equally many rows, which never split a time. The first is no fold's test. */
static sumopt_code assign_periods(struct task *task, const double *times, int folds,
                                  int32_t *fold_of_row, sumopt_error *error)
{
    struct ranked *order = POOL_NEW(&task->pool, struct ranked, task->data.rows);
    if (!order)
        return out_of_memory(error);
    int64_t count = 0, left = 0;
    for (int64_t row = 0; row < task->data.rows; row++) {
        if (isnan(times[row]))
            return FAIL(error, SUMOPT_ERROR_DATA, "row %" PRId64 " (from 0): the time is NaN", row);
        fold_of_row[row] = folds;
        if (given_weight(task, row) > 0)
            order[count++] = (struct ranked){times[row], row};
    }
    qsort(order, (size_t)count, sizeof *order, by_value);
    for (int64_t i = 0; i < count; i++)
        left += !i || order[i].value != order[i - 1].value;
    if (folds >= left)
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "%d folds need %d different times, and there are %" PRId64, folds, folds + 1,
                    left);
    for (int64_t i = 0, period = 0; i < count; i++) {
        if (i && order[i].value != order[i - 1].value)
            period += --left == folds - period || i * (folds + 1) >= (period + 1) * count;
        fold_of_row[order[i].place] = (int32_t)period - 1;
    }
    pool_release(&task->pool, order);
    return SUMOPT_OK;
}

static sumopt_use use_of(const struct folds *folds, int fold, int64_t row)
{
    if (folds->uses)
        return (sumopt_use)folds->uses[fold * folds->rows.count + row];
    if (folds->looks_forward && folds->fold_of_row[row] > fold)
        return SUMOPT_USE_NONE;
    return folds->fold_of_row[row] == fold ? SUMOPT_USE_TEST : SUMOPT_USE_TRAIN;
}

struct listing {
    const int64_t *rows;
    int64_t count;
};

static struct listing listing_of(const sumopt_split *split, sumopt_use use)
{
    return use == SUMOPT_USE_TRAIN ? (struct listing){split->train, split->train_count}
                                   : (struct listing){split->test, split->test_count};
}

void folds_count(const struct folds *folds, int fold, sumopt_use use, int32_t *counts)
{
    if (!folds->splits) {
        for (int64_t row = 0; row < folds->rows.count; row++)
            counts[row] = use_of(folds, fold, row) == use;
        return;
    }
    const struct listing list = listing_of(&folds->splits[fold], use);
    memset(counts, 0, (size_t)folds->rows.count * sizeof *counts);
    for (int64_t at = 0; at < list.count; at++)
        counts[list.rows[at]]++;
}

static bool is_sound(struct listing list, int64_t rows)
{
    bool ok = list.count <= SUMOPT_MAX_ROWS && (list.rows || list.count <= 0);
    for (int64_t at = 0; ok && at < list.count; at++)
        ok = list.rows[at] >= 0 && list.rows[at] < rows;
    return ok;
}

static sumopt_code check_given(const struct folds *folds, sumopt_error *error)
{
    const int64_t rows = folds->rows.count;
    for (int64_t at = 0; folds->uses && at < folds->count * rows; at++)
        if (folds->uses[at] > SUMOPT_USE_NONE)
            return FAIL(error, SUMOPT_ERROR_OPTION, "there is no use number %d", folds->uses[at]);
    for (int fold = 0; folds->splits && fold < folds->count; fold++)
        if (!is_sound(listing_of(&folds->splits[fold], SUMOPT_USE_TRAIN), rows) ||
            !is_sound(listing_of(&folds->splits[fold], SUMOPT_USE_TEST), rows))
            return FAIL(error, SUMOPT_ERROR_OPTION,
                        "fold %d (from 0) must list rows from 0 to %" PRId64, fold, rows - 1);
    return SUMOPT_OK;
}

/* `scratch` is zero, and has three numbers for each row. */
static sumopt_code weigh_folds(struct folds *folds, const struct task *task, int32_t *scratch,
                               sumopt_error *error)
{
    const int64_t rows = task->data.rows;
    int32_t *train = scratch, *test = train + rows, *was_tested = test + rows;
    double total = 0;
    bool is_partition = true;
    for (int fold = 0; fold < folds->count; fold++) {
        double trained = 0, tested = 0;
        folds_count(folds, fold, SUMOPT_USE_TRAIN, train);
        folds_count(folds, fold, SUMOPT_USE_TEST, test);
        for (int64_t row = 0; row < rows; row++) {
            const double weight = given_weight(task, row);
            trained += train[row] * weight;
            tested += test[row] * weight;
            is_partition &=
                weight == 0 || (train[row] == !test[row] && test[row] <= !was_tested[row]);
            was_tested[row] |= test[row];
        }
        if (trained == 0 || tested == 0)
            return FAIL(error, SUMOPT_ERROR_OPTION,
                        "fold %d (from 0) needs rows of positive weight to train on and to test",
                        fold);
        total += folds->weights[fold] = task->data.weights ? tested : 1;
    }
    for (int64_t row = 0; row < rows; row++)
        is_partition &= was_tested[row] || given_weight(task, row) == 0;
    folds->is_partition = is_partition;
    for (int fold = 0; fold < folds->count; fold++)
        folds->weights[fold] /= total;
    return SUMOPT_OK;
}

sumopt_code folds_open(struct folds *folds, struct task *task, const sumopt_search *search,
                       sumopt_error *error)
{
    const int64_t rows = task->data.rows;
    const bool is_given = search->uses || search->splits;
    *folds = (struct folds){.count = search->folds,
                            .uses = search->uses,
                            .splits = search->splits,
                            .fold_of_row = is_given ? NULL : POOL_NEW(&task->pool, int32_t, rows),
                            .looks_forward = search->times,
                            .weights = POOL_NEW(&task->pool, double, search->folds)};
    int32_t *scratch = POOL_NEW(&task->pool, int32_t, 3 * rows);
    if (task->pool.failed)
        return out_of_memory(error);
    TRY(data_rows(&task->data, &task->pool, &folds->rows, error));
    TRY(is_given ? check_given(folds, error)
        : search->groups
            ? assign_groups(task, search->groups, folds->count, folds->fold_of_row, error)
        : search->times
            ? assign_periods(task, search->times, folds->count, folds->fold_of_row, error)
            : assign_folds(task, folds->count, folds->fold_of_row, error));
    TRY(weigh_folds(folds, task, scratch, error));
    pool_release(&task->pool, scratch);
    return SUMOPT_OK;
}
