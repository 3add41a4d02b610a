/* Fills the gaps among a table's numbers, once all its rows are read. */
#include "io/part.h"
#include "io/table.h"

/* Of a feature's stored values. Summing distances from the first keeps a constant's mean exact. */
struct weighted_sum {
    double first, distances;
    double weight, stored_weight; /* without the gaps, and with them */
};

/* Returns the weight of all rows. */
static double sum_features(const struct table *t, struct weighted_sum *sums)
{
    const sumopt_dataset *set = t->reader->dataset;
    const int64_t *offsets = BYTES_AS(int64_t, set->offsets), features = t->schema->named_features;
    double total = 0;
    for (int64_t i = 0, k = 0; i < t->reader->rows; i++) {
        const double weight = BYTES_AS(double, set->sides[SIDE_WEIGHT])[i];
        total += weight;
        for (const int64_t end = offsets ? offsets[i + 1] : (i + 1) * features; k < end; k++) {
            bytes_pace(&set->values, k);
            bytes_pace(&set->indices, k);
            const int64_t feature = offsets ? BYTES_AS(int32_t, set->indices)[k] : k - i * features;
            if (feature >= features || weight == 0)
                continue;
            const double value = reader_value(t->reader, k);
            struct weighted_sum *sum = &sums[feature];
            sum->stored_weight += weight;
            if (isnan(value))
                continue;
            sum->first = sum->weight > 0 ? sum->first : value;
            sum->distances += weight * (value - sum->first);
            sum->weight += weight;
        }
    }
    return total;
}

sumopt_code table_weigh_means(const struct table *t, sumopt_error *error)
{
    struct reader *reader = t->reader;
    struct column *columns = t->inferred->columns;
    const int64_t count = t->schema->column_count;
    struct weighted_sum *sums =
        POOL_NEW(&reader->pool, struct weighted_sum, t->schema->named_features);
    struct mean *means = POOL_NEW(&reader->pool, struct mean, count);
    if (reader->pool.failed)
        return out_of_memory(error);
    const double total = sum_features(t, sums);
    for (int64_t c = 0; c < count; c++) {
        if (columns[c].role != ROLE_NUMBER)
            continue;
        const struct weighted_sum *sum = &sums[columns[c].first_feature];
        if (sum->weight > 0)
            add_mean(&means[c],
                     (struct mean){sum->first + sum->distances / sum->weight, sum->weight});
        /* Sparse rows leave their zeros out. */
        add_mean(&means[c], (struct mean){0, total - sum->stored_weight});
    }
    TRY(agree_on_means(reader, means, count, error));
    for (int64_t c = 0; c < count; c++)
        columns[c].mean = means[c].value;
    return SUMOPT_OK;
}

struct filling {
    const struct table *table;
    sumopt_missing missing;
};

static void fill_range(const void *context, int64_t start, int64_t end)
{
    const struct filling *job = context;
    const struct reader *reader = job->table->reader;
    const sumopt_dataset *set = reader->dataset;
    const sumopt_schema *schema = job->table->schema;
    for (int64_t k = start; k < end; k++) {
        if (!isnan(reader_value(reader, k)))
            continue;
        const int64_t feature =
            set->offsets.size ? BYTES_AS(int32_t, set->indices)[k] : k % schema->features;
        reader_set_value(reader, k,
                         job->missing == SUMOPT_MISSING_MEAN
                             ? schema->columns[sumopt_schema_column(schema, feature)].mean
                             : 0);
    }
}

void table_fill_gaps(const struct table *t, sumopt_missing missing)
{
    reader_visit_values(t->reader, fill_range, &(struct filling){t, missing});
}
