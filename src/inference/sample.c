#include "inference/sample.h"

/* What the rows of a level or a column have shown. The first three are 1 << (escape + 1). */
enum { FALLS = 1, STAYS = 2, RISES = 4, SEVERAL = 8 };

static double target_of(const struct sample *s, int64_t row)
{
    const double label = s->data->labels[row];
    return !s->loss->classifies ? label : label == s->positive ? 1 : -1;
}

static bool is_separated(int signs)
{
    return (signs & ~SEVERAL) == FALLS || (signs & ~SEVERAL) == RISES;
}

static bool may_separate(const struct sample *s)
{
    return falls_for_ever(s->loss, 0) && !s->loss->needs_positive_targets;
}

/* These return whether they left out any row. `signs` is scratch. */

static bool prune_levels(const struct sample *s, int key, uint8_t *signs)
{
    const int32_t *levels = s->keys[key].levels;
    const bool has_signs = may_separate(s);
    uint8_t *fates = s->level_fates[key], *row_fates = s->row_fates;
    memset(signs, 0, (size_t)s->keys[key].count);
    for (int64_t row = 0, rows = s->rows.count; row < rows; row++) {
        const int seen = signs[levels[row]];
        const int sign = has_signs ? 1 << (escape_of(s, target_of(s, row)) + 1) : STAYS;
        const int now = seen | sign | (seen ? SEVERAL : 0);
        if (!row_fates[row] && now != seen)
            signs[levels[row]] = (uint8_t)now;
    }
    bool prunes = false;
    for (int64_t level = 0; level < s->keys[key].count; level++) {
        if (!fates[level])
            fates[level] = !signs[level]                ? SUMOPT_FATE_EMPTY
                           : !(signs[level] & SEVERAL)  ? SUMOPT_FATE_SINGLETON
                           : is_separated(signs[level]) ? SUMOPT_FATE_SEPARATED
                                                        : SUMOPT_FATE_USED;
        prunes |= fates[level] && signs[level];
    }
    for (int64_t row = 0; prunes && row < s->rows.count; row++)
        row_fates[row] = row_fates[row] ? row_fates[row] : fates[levels[row]];
    return prunes;
}

static bool prune_columns(const struct sample *s, uint8_t *signs, int32_t *counts)
{
    memset(signs, 0, (size_t)s->rows.columns);
    memset(counts, 0, (size_t)s->rows.columns * sizeof *counts);
    for (int64_t i = 0; i < s->rows.count; i++) {
        const struct row row = rows_get(&s->rows, i);
        const int escape = escape_of(s, target_of(s, i));
        for (int64_t k = 0; !s->row_fates[i] && k < row.count; k++) {
            const double value = row_value(row, k);
            signs[row_column(row, k)] |=
                (uint8_t)((value != 0) << ((value > 0 ? escape : -escape) + 1));
            counts[row_column(row, k)] += value != 0;
        }
    }
    bool prunes = false;
    for (int64_t j = 0; j < s->rows.columns; j++)
        if (is_separated(signs[j])) {
            s->feature_fates[j] = SUMOPT_FATE_SEPARATED;
            prunes = true;
        }
    for (int64_t i = 0; prunes && i < s->rows.count; i++) {
        const struct row row = rows_get(&s->rows, i);
        for (int64_t k = 0; !s->row_fates[i] && k < row.count; k++)
            if (row_value(row, k) != 0 && is_separated(signs[row_column(row, k)]))
                s->row_fates[i] = SUMOPT_FATE_SEPARATED;
    }
    return prunes;
}

/* A text column's levels add up to a constant, unless it has gaps: those are then its base. */
static void choose_bases(const struct sample *s, const int32_t *counts)
{
    bool has_constant = s->has_intercept || s->key_count;
    sumopt_column column = {.size = sizeof column};
    for (int64_t c = 0; sumopt_schema_describe(s->data->schema, c, &column); c++) {
        const int64_t end = column.first_feature + column.features;
        if (column.role != SUMOPT_ROLE_TEXT || end > s->rows.columns)
            continue;
        int64_t rows = 0, first = -1;
        for (int64_t j = end - 1; j >= column.first_feature; j--) {
            rows += counts[j];
            first = counts[j] ? j : first;
            if (s->feature_fates[j] <= SUMOPT_FATE_BASE)
                s->feature_fates[j] = counts[j] ? SUMOPT_FATE_USED : SUMOPT_FATE_EMPTY;
        }
        if (rows == s->n && has_constant && first >= 0)
            s->feature_fates[first] = SUMOPT_FATE_BASE;
        has_constant |= rows == s->n;
    }
}

static void number_levels(struct sample *s)
{
    for (int key = 0; key < s->key_count; key++) {
        int at = key;
        for (; at && s->keys[s->by_size[at - 1]].count > s->keys[key].count; at--)
            s->by_size[at] = s->by_size[at - 1];
        s->by_size[at] = key;
    }
    s->all_levels = 0;
    for (int at = 0; at < s->key_count; at++) {
        s->other_levels = s->first_levels[s->by_size[at]] = s->all_levels;
        s->all_levels += s->keys[s->by_size[at]].count;
    }
    s->others = (int)max64(0, s->key_count - 1);
}

static void gather_rows(const void *context, struct range positions, double *totals)
{
    const struct sample *s = context;
    for (int64_t at = positions.first; at < positions.end; at++) {
        const int64_t row = s->order[at];
        s->targets[at] = target_of(s, row);
        if (s->weights)
            s->weights[at] = s->data->weights[row];
        for (int k = 0; k < s->others; k++)
            s->levels[at * s->others + k] =
                (int32_t)s->first_levels[s->by_size[k]] + s->keys[s->by_size[k]].levels[row];
    }
}

bool sample_select(struct sample *s, struct pool *pool)
{
    number_levels(s);
    uint8_t *signs = POOL_NEW(pool, uint8_t, max64(s->all_levels, s->rows.columns));
    int32_t *counts = POOL_NEW(pool, int32_t, s->rows.columns);
    int32_t *used = POOL_NEW(pool, int32_t, s->rows.count);
    if (pool->failed)
        return false;
    /* The keys and the columns take turns, until all in a row have found nothing. */
    const int turns = s->key_count + (may_separate(s) || s->data->schema);
    for (int turn = 0, quiet = 0; quiet < turns && !workers_should_stop(s->workers);
         turn = (turn + 1) % turns)
        quiet =
            (turn < s->key_count ? prune_levels(s, turn, signs) : prune_columns(s, signs, counts))
                ? 0
                : quiet + 1;
    int64_t n = 0;
    for (int32_t row = 0; row < s->rows.count; row++)
        if (!s->row_fates[row])
            used[n++] = row;
    s->n = n;
    s->order = used;
    choose_bases(s, counts);
    if (s->key_count) {
        const sumopt_key *largest = &s->keys[s->by_size[s->others]];
        s->groups = buckets_of(pool, used, n, largest->levels, largest->count);
        s->order = s->groups.items;
        pool_release(pool, used);
    }
    s->targets = shared_doubles(s->workers, pool, n);
    s->weights = s->data->weights ? shared_doubles(s->workers, pool, n) : NULL;
    s->levels = POOL_NEW(pool, int32_t, n * s->others);
    if (!pool->failed)
        parallel_for(s->workers, n, 4, gather_rows, s);
    return !pool->failed;
}

struct summing {
    const struct sample *sample;
    const double *values;
    double *sums;
};

static void sum_keys(const void *context, struct range places, double *totals)
{
    const struct summing job = *(const struct summing *)context;
    const struct sample *s = job.sample;
    for (int64_t k = places.first; k < places.end; k++) {
        zero_doubles(job.sums + s->first_levels[s->by_size[k]], s->keys[s->by_size[k]].count);
        for (int64_t at = 0; k < s->others && at < s->n; at++)
            job.sums[s->levels[at * s->others + k]] += job.values[at];
        for (int64_t group = 0; k == s->others && group < s->groups.count; group++) {
            double sum = 0;
            for (int64_t at = s->groups.starts[group]; at < s->groups.starts[group + 1]; at++)
                sum += job.values[at];
            job.sums[s->other_levels + group] = sum;
        }
    }
}

void sample_sum_levels(const struct sample *s, const double *values, double *sums)
{
    parallel_for(s->workers, s->key_count, (double)s->n, sum_keys,
                 &(struct summing){s, values, sums});
}
