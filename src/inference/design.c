#include "inference/design.h"

#include "parallel/cholesky.h"

bool design_init(struct design *d, const struct sample *s, struct pool *pool)
{
    const int64_t most = s->rows.columns + 1;
    *d = (struct design){s,
                         s->workers,
                         .features = POOL_NEW(pool, int32_t, most),
                         .places = POOL_NEW(pool, int32_t, most),
                         .combinations = pool_array(pool, most + QUAD, sizeof(void *)),
                         .combined = POOL_NEW(pool, int32_t, most),
                         .response = shared_doubles(s->workers, pool, s->n)};
    if (pool->failed)
        return false;
    if (s->has_intercept)
        d->features[d->columns++] = -1;
    for (int32_t j = 0; j < s->rows.columns; j++) {
        d->places[j] = s->feature_fates[j] ? -1 : (int32_t)d->columns;
        if (!s->feature_fates[j])
            d->features[d->columns++] = j;
    }
    d->order = cholesky_stride(d->columns + 1);
    d->parts = (int)clamp(MAX_SUM_DOUBLES / square((double)d->order), 1, d->workers->count);
    d->effects = (quad *)shared_zeros(d->workers, pool, QUAD * design_quads(d) * s->all_levels);
    return !pool->failed;
}

void design_clear_effects(const struct design *d, int64_t column)
{
    quad *effects = design_effects(d, column);
    for (int64_t level = 0; level < d->sample->all_levels; level++)
        effects[level][column % QUAD] = 0;
}

/* ---- Rows ---- */

static double combine(const struct design *d, struct row row, int64_t column)
{
    const double *weights = d->combinations[column];
    double sum = d->sample->has_intercept ? weights[0] : 0;
    for (int64_t k = 0; k < row.count; k++) {
        const int64_t place = d->places[row_column(row, k)];
        sum += place >= 0 && place <= column ? weights[place] * row_value(row, k) : 0;
    }
    return sum;
}

ALWAYS_INLINE double value_at(const struct design *d, struct row row, int64_t column)
{
    const int64_t feature = d->features[column];
    if (d->combinations[column])
        return combine(d, row, column);
    if (feature < 0 || is_dense(row.layout))
        return feature < 0 ? 1 : row_value(row, feature);
    const int64_t k = search_sorted(row.indices, row.count, feature);
    return k < row.count && row.indices[k] == feature ? row_value(row, k) : 0;
}

ALWAYS_INLINE struct row row_at(enum layout layout, const struct design *d, int64_t at)
{
    struct rows rows = d->sample->rows;
    rows.layout = layout;
    return rows_get(&rows, d->sample->order[at]);
}

/* Sorting has scattered the rows, and each would otherwise wait for memory alone. */
ALWAYS_INLINE struct row next_row(enum layout layout, const struct design *d, const int32_t *list,
                                  int64_t place)
{
    const int64_t later = listed_row(list, min64(place + PREFETCH_COLUMNS, d->sample->n - 1));
    __builtin_prefetch(row_at(layout, d, later).values);
    return row_at(layout, d, listed_row(list, place));
}

ALWAYS_INLINE void fill_quads(enum layout layout, const struct design *d, int64_t first,
                              struct range positions, quad *restrict values)
{
    const int64_t lanes = min64(QUAD, d->columns - first);
    for (int64_t at = positions.first; at < positions.end; at++, values++) {
        const struct row row = next_row(layout, d, NULL, at);
        *values = (quad){0};
        for (int64_t lane = 0; lane < lanes; lane++)
            (*values)[lane] = value_at(d, row, first + lane);
        if (lanes < QUAD)
            (*values)[lanes] = d->response[at];
    }
}

void design_quad(const struct design *d, int64_t column, struct range positions, quad *values)
{
    WITH_LAYOUT(d->sample->rows.layout, fill_quads, d, column, positions, values);
}

ALWAYS_INLINE void load_dense(enum layout layout, const struct design *shared, const int32_t *list,
                              int64_t first, struct design_block *block)
{
    const struct design copy = *shared, *d = &copy; /* which stores cannot change */
    double *restrict values = block->values;
    if (!is_dense(layout) || d->sample->key_count)
        zero_doubles(values, block->count * d->order);
    for (int64_t r = 0; r < block->count; r++, values += d->order) {
        const struct row row = next_row(layout, d, list, first + r);
        values[0] = d->sample->has_intercept;
        for (int64_t k = 0; k < row.count; k++)
            if (d->places[row_column(row, k)] >= 0)
                values[d->places[row_column(row, k)]] = row_value(row, k);
        for (int64_t k = 0; k < d->combined_count; k++)
            values[d->combined[k]] = combine(d, row, d->combined[k]);
        values[d->columns] = d->response[listed_row(list, first + r)];
        block->rows[r] = (struct row){values, NULL, (int32_t)d->columns + 1, DENSE_F64};
    }
}

static struct row load_sparse(const struct design *d, int64_t at, double *values, int32_t *indices)
{
    const struct row row = rows_get(&d->sample->rows, d->sample->order[at]);
    int32_t count = 0;
    for (int64_t k = -(int)d->sample->has_intercept, next = 0; k <= row.count; k++) {
        const int64_t column = k < 0 ? 0 : k < row.count ? d->places[row.indices[k]] : d->columns;
        for (; next < d->combined_count && d->combined[next] <= column; next++) {
            indices[count] = d->combined[next];
            values[count++] = combine(d, row, d->combined[next]);
        }
        if (column < 0 || d->combinations[column])
            continue;
        indices[count] = (int32_t)column;
        values[count++] = k < 0 ? 1 : k < row.count ? row_value(row, k) : d->response[at];
    }
    return (struct row){values, indices, count, SPARSE_F64};
}

static void subtract_effects(const struct design *d, const int32_t *list, int64_t first,
                             struct design_block *block)
{
    const struct sample *s = d->sample;
    const int64_t others = s->others, count = block->count, step = d->order / QUAD;
    int64_t groups[GRAM_DEPTH];
    for (int64_t r = 0; r < count; r++)
        groups[r] = s->other_levels + sample_group(s, listed_row(list, first + r));
    for (int64_t q = 0; q < design_quads(d); q++) {
        const quad *effects = design_effects(d, q * QUAD);
        quad *restrict values = (quad *)block->values + q;
        for (int64_t r = 0; r < count; r++) {
            const int32_t *levels = s->levels + listed_row(list, first + r) * others;
            quad rest = values[r * step] - effects[groups[r]];
            for (int64_t k = 0; k < others; k++)
                rest -= effects[levels[k]];
            values[r * step] = rest;
        }
    }
}

static bool has_sparse_rows(const struct design *d)
{
    const struct rows *rows = &d->sample->rows;
    return !d->sample->key_count && !is_dense(rows->layout) &&
           is_short_for_gram(rows_mean_length(rows) + (double)d->combined_count + 1, d->columns);
}

bool design_block_init(struct design_block *block, const struct design *d, int worker,
                       int64_t spare)
{
    const int64_t room = GRAM_DEPTH * d->order;
    block->values = WORKER_RESERVE(d->workers, worker, &d->workers->each[worker].scratch, double,
                                   2 * room + spare);
    if (!block->values)
        return false;
    block->indices = (int32_t *)(block->values + room);
    block->spare = block->values + 2 * room;
    return true;
}

void design_load(const struct design *d, const int32_t *list, struct range range,
                 struct design_block *block)
{
    const bool is_sparse = has_sparse_rows(d);
    block->count = (int)min64(GRAM_DEPTH, range.end - range.first);
    for (int64_t r = 0, used = 0; is_sparse && r < block->count; used += block->rows[r++].count)
        block->rows[r] = load_sparse(d, listed_row(list, range.first + r), block->values + used,
                                     block->indices + used);
    if (!is_sparse)
        WITH_LAYOUT(d->sample->rows.layout, load_dense, d, list, range.first, block);
    if (d->sample->key_count)
        subtract_effects(d, list, range.first, block);
}

/* ---- Sums of outer products ---- */

struct summing {
    const struct design *design;
    const double *weights;
    const struct buckets *clusters;
    double *grams;
};

static void add_products(const struct design *d, const struct row *rows, int count,
                         const double *weights, double *packed, double *gram)
{
    const struct kernels *kernels = &d->workers->kernels;
    if (!is_dense(rows->layout)) {
        kernels->outer_products(rows, count, -1, weights, NULL, 0, gram, d->order);
        return;
    }
    double roots[GRAM_DEPTH];
    for (int r = 0; r < count; r++)
        roots[r] = weights ? sqrt(weights[r]) : 1;
    const struct packing packing = packing_of(GRAM_DEPTH, false);
    kernels->pack(rows, count, -1, roots, d->order, packing, packed);
    kernels->gram(packed, packed, count, packing, (struct range){0, d->order}, 0, gram, d->order);
}

/* Adds each row to the sum of its cluster, for up to GRAM_DEPTH clusters. */
static void sum_clusters(const struct summing *job, struct range clusters,
                         struct design_block *block, double *sums)
{
    const struct design *d = job->design;
    const struct buckets b = *job->clusters;
    struct range left = {b.starts[clusters.first], b.starts[clusters.end]};
    zero_doubles(sums, (clusters.end - clusters.first) * d->order);
    for (int64_t cluster = clusters.first; left.first < left.end; left.first += block->count) {
        design_load(d, b.items, left, block);
        double weights[GRAM_DEPTH];
        for (int r = 0; r < block->count; r++)
            weights[r] = job->weights[b.items[left.first + r]];
        for (int r = 0, count; r < block->count; r += count) {
            while (b.starts[cluster + 1] <= left.first + r)
                cluster++;
            count = (int)min64(block->count, b.starts[cluster + 1] - left.first) - r;
            d->workers->kernels.accumulate(
                block->rows + r, count, (struct shape){1, d->columns + 1, -1}, ENTRY_VALUE,
                weights + r, sums + (cluster - clusters.first) * d->order);
        }
    }
}

static void sum_part(void *context, int worker)
{
    const struct summing *job = context;
    const struct design *d = job->design;
    const int64_t packed = packed_doubles(packing_of(GRAM_DEPTH, false), d->order);
    struct design_block block;
    if (!design_block_init(&block, d, worker, packed + GRAM_DEPTH * d->order))
        return;
    double *gram = job->grams + worker * d->order * d->order, *sums = block.spare + packed;
    zero_doubles(gram, d->order * d->order);
    struct range left = job->clusters ? buckets_part(*job->clusters, worker, d->parts)
                                      : range_part(d->sample->n, worker, d->parts);
    for (; left.first < left.end && !workers_should_stop(d->workers); left.first += GRAM_DEPTH) {
        const int count = (int)min64(GRAM_DEPTH, left.end - left.first);
        if (job->clusters) {
            sum_clusters(job, (struct range){left.first, left.first + count}, &block, sums);
            for (int r = 0; r < count; r++)
                block.rows[r] =
                    (struct row){sums + r * d->order, NULL, (int32_t)d->columns, DENSE_F64};
        } else {
            design_load(d, NULL, left, &block);
        }
        add_products(d, block.rows, count, job->clusters ? NULL : job->weights + left.first,
                     block.spare, gram);
    }
}

static void add_parts(const void *context, struct range cells, double *totals)
{
    const struct summing *job = context;
    const int64_t size = job->design->order * job->design->order;
    for (int64_t part = 1; part < job->design->parts; part++)
        for (int64_t at = cells.first; at < cells.end; at++)
            job->grams[at] += job->grams[part * size + at];
}

void design_gram(const struct design *d, const double *weights, const struct buckets *clusters,
                 double *gram)
{
    struct summing job = {d, weights, clusters, gram};
    team_run_some(d->workers->team, d->parts, 1, sum_part, &job);
    parallel_for(d->workers, d->order * d->order, d->parts - 1, add_parts, &job);
}
