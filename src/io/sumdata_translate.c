/* A file was converted by what its own rows held. Those that a model was trained on may have had
 * other levels, another order of the columns, or another first index. */
#include <stdio.h>
#include <stdlib.h>

#include "io/reader.h"
#include "io/sumdata.h"
#include "matrix/check.h"

#define MISMATCH(text, ...)                                                                        \
    FAIL(error, SUMOPT_ERROR_DATA, text "; convert it again with --like MODEL", __VA_ARGS__)

static bool gives_features(const struct column *column)
{
    return column->role == ROLE_NUMBER || column->role == ROLE_TEXT;
}

static bool has_names(const sumopt_schema *schema)
{
    for (int64_t c = 0; c < schema->column_count; c++)
        if (*schema->columns[c].name)
            return true;
    return false;
}

/* The search starts after the last column found, where the next one usually is. Without names, it
 * is the next that gives features. -1 if there is none. */
static int64_t find_column(const sumopt_schema *schema, const char *name, int64_t last)
{
    const int64_t count = schema->column_count;
    for (int64_t c = last + 1; c < (name ? last + 1 + count : count); c++) {
        const struct column *column = &schema->columns[c % count];
        if (gives_features(column) && (!name || !strcmp(column->name, name)))
            return c % count;
    }
    for (int64_t c = 0; name && c < count; c++)
        if (gives_features(&schema->columns[c]) &&
            is_same_name(schema->columns[c].name, name, strlen(name)))
            return c;
    return -1;
}

/* False if memory is short. */
static bool review_levels(const struct translation *t, const struct column *source,
                          const struct column *target, int64_t number)
{
    struct words unseen = {0};
    bool ok = true;
    for (int32_t level = 0; ok && level < source->levels.count; level++)
        ok = t->named[source->first_feature + level] >= 0 ||
             words_add(&unseen, words_get(&source->levels, level)) >= 0;
    char title[96];
    snprintf(title, sizeof title, "column %d ('%.60s')", (int)number + 1, source->name);
    ok = ok && (!unseen.count ||
                reader_review_unseen(t->reader, &unseen, &target->levels,
                                     (double)unseen.count / source->levels.count, title));
    words_free(&unseen);
    return ok;
}

static sumopt_code match_column(struct translation *t, const sumopt_schema *from, int64_t old,
                                int64_t c, sumopt_error *error)
{
    const struct column *source = &from->columns[old], *target = &t->to->columns[c];
    const char *fault = source->role != target->role ? "holds text in one, and numbers in the other"
                        : target->role == ROLE_TEXT
                            ? (from->hash_bits && old != c ? "is hashed in another place" : NULL)
                        : from->missing == SUMOPT_MISSING_MEAN && source->mean != target->mean
                            ? "has its gaps filled with another mean"
                            : NULL;
    if (fault)
        return MISMATCH("the file differs from the training data: column %d ('%.60s') %s",
                        (int)old + 1, source->name, fault);
    for (int64_t level = 0; level < column_width(source); level++) {
        const int64_t found =
            target->role == ROLE_TEXT
                ? find_value(&target->levels, &target->aliases, words_get(&source->levels, level))
                : 0;
        t->named[source->first_feature + level] =
            (int32_t)(found < 0 ? -1 : target->first_feature + found);
    }
    return review_levels(t, source, target, old) ? SUMOPT_OK : out_of_memory(error);
}

static int64_t count_role(const sumopt_schema *schema, enum role role)
{
    int64_t count = 0;
    for (int64_t c = 0; c < schema->column_count; c++)
        count += schema->columns[c].role == role;
    return count;
}

static sumopt_code match_columns(struct translation *t, const sumopt_schema *from,
                                 sumopt_error *error)
{
    const sumopt_schema *to = t->to;
    const bool by_name = has_names(from) && has_names(to);
    if (from->hash_bits != to->hash_bits ||
        (from->hash_bits && count_role(from, ROLE_TEXT) != count_role(to, ROLE_TEXT)))
        return MISMATCH("the file's text columns are not %s as the training data's are",
                        to->hash_bits ? "hashed" : "one-hot encoded");
    if (from->hashes_plain_forms != to->hashes_plain_forms)
        return MISMATCH("the file and the training data were hashed by releases that differ on %s",
                        "values such as 1.0 and TRUE");
    t->features = to->features;
    t->named_count = from->named_features;
    t->shift = to->named_features - from->named_features;
    if (!(t->named = POOL_NEW(&t->pool, int32_t, t->named_count)))
        return out_of_memory(error);
    memset(t->named, -1, (size_t)t->named_count * sizeof *t->named);
    int64_t old = -1;
    for (int64_t c = 0; c < to->column_count; c++) {
        if (!gives_features(&to->columns[c]))
            continue;
        if ((old = find_column(from, by_name ? to->columns[c].name : NULL, old)) < 0)
            return MISMATCH("the file has no features from the training data's column %d ('%.60s')",
                            (int)c + 1, to->columns[c].name);
        TRY(match_column(t, from, old, c, error));
    }
    if (!by_name && (old = find_column(from, NULL, old)) >= 0)
        return MISMATCH("the training data has nothing like the file's column %d", (int)old + 1);
    t->moves_features = t->shift;
    for (int64_t feature = 0; feature < t->named_count; feature++) {
        t->moves_features |= t->named[feature] != feature;
        t->loses_words |= t->named[feature] < 0;
    }
    return SUMOPT_OK;
}

static sumopt_code match_labels(struct translation *t, const struct words *from,
                                sumopt_error *error)
{
    const struct words *to = &t->to->labels;
    if (!from->count != !to->count)
        return MISMATCH("the file's labels are %s, unlike those of the training data",
                        from->count ? "words" : "numbers");
    t->word_count = from->count;
    if (!(t->words = POOL_NEW(&t->pool, double, from->count)))
        return out_of_memory(error);
    for (int32_t word = 0; word < from->count; word++) {
        t->words[word] = find_value(to, &t->to->label_aliases, words_get(from, word));
        t->moves_labels |= t->words[word] != word;
        t->loses_words |= t->words[word] < 0;
    }
    return SUMOPT_OK;
}

sumopt_code translation_init(struct translation *t, struct reader *reader, const sumopt_data *data,
                             const sumopt_schema *to, sumopt_error *error)
{
    const sumopt_schema *from = data->schema;
    *t = (struct translation){.reader = reader, .to = to ? to : from};
    if (!to || to == from)
        return SUMOPT_OK;
    if (data->labels)
        TRY(match_labels(t, from ? &from->labels : &(struct words){0}, error));
    if (from && from->column_count && to->column_count)
        return match_columns(t, from, error);
    if (from && data->offsets && !from->column_count && !to->column_count)
        t->shift = from->index_base - to->index_base;
    if (t->shift < 0)
        return FAIL(error, SUMOPT_ERROR_DATA,
                    "the file's indices start at 0, and those of the training data at 1");
    t->moves_features = t->shift;
    t->features = min64(SUMOPT_MAX_FEATURES, data->features + t->shift);
    return SUMOPT_OK;
}

struct entry {
    int64_t feature;
    double value;
};

static int by_feature(const void *left, const void *right)
{
    const int64_t a = ((const struct entry *)left)->feature;
    const int64_t b = ((const struct entry *)right)->feature;
    return (a > b) - (a < b);
}

static bool move_row(struct translation *t, struct row row)
{
    struct entry *entries = bytes_reserve(&t->entries, (size_t)row.count * sizeof *entries);
    int64_t count = 0;
    bool is_sorted = true;
    for (int64_t k = 0; entries && k < row.count; k++) {
        const int64_t old = row_column(row, k);
        const int64_t feature = old < t->named_count ? t->named[old] : old + t->shift;
        if (feature < 0 || feature >= t->features)
            continue;
        is_sorted &= !count || entries[count - 1].feature < feature;
        entries[count++] = (struct entry){feature, row_value(row, k)};
    }
    if (!is_sorted)
        qsort(entries, (size_t)count, sizeof *entries, by_feature);
    int32_t *indices = bytes_extend(&t->indices, (size_t)count * sizeof *indices);
    double *values = bytes_extend(&t->values, (size_t)count * sizeof *values);
    if (!entries || !indices || !values)
        return false;
    for (int64_t k = 0; k < count; k++) {
        indices[k] = (int32_t)entries[k].feature;
        values[k] = entries[k].value;
    }
    BYTES_PUSH(&t->offsets, int64_t, BYTES_COUNT(double, t->values));
    return !t->offsets.failed;
}

static bool move_features(struct translation *t, sumopt_data *block)
{
    const struct rows rows = data_view(block);
    t->values.size = t->indices.size = t->offsets.size = 0;
    BYTES_PUSH(&t->offsets, int64_t, 0);
    for (int64_t i = 0; i < rows.count; i++)
        if (!move_row(t, rows_get(&rows, i)))
            return false;
    block->features = t->features;
    block->value_type = SUMOPT_FLOAT64;
    block->values = t->values.data;
    block->indices = BYTES_AS(int32_t, t->indices);
    block->offsets = t->offsets.data;
    return true;
}

static bool move_labels(struct translation *t, sumopt_data *block)
{
    const struct range old = data_label_range(block);
    double *labels = bytes_reserve(&t->labels, (size_t)(old.end - old.first) * sizeof *labels);
    int64_t *offsets =
        bytes_reserve(&t->label_offsets, (size_t)(block->rows + 1) * sizeof *offsets);
    if (!labels || !offsets)
        return false;
    for (int64_t at = old.first; at < old.end; at++) {
        const double word = block->labels[at];
        labels[at - old.first] = word >= 0 && word < t->word_count ? t->words[(int)word] : word;
    }
    for (int64_t i = 0; block->label_offsets && i <= block->rows; i++)
        offsets[i] = block->label_offsets[i] - old.first;
    block->labels = labels;
    block->label_offsets = block->label_offsets ? offsets : NULL;
    return true;
}

sumopt_code translate(struct translation *t, sumopt_data *block, sumopt_error *error)
{
    block->schema = t->to;
    return (t->moves_features && !move_features(t, block)) ||
                   (t->moves_labels && !move_labels(t, block))
               ? out_of_memory(error)
               : SUMOPT_OK;
}

void translation_free(struct translation *t)
{
    bytes_free(&t->entries);
    bytes_free(&t->values);
    bytes_free(&t->indices);
    bytes_free(&t->offsets);
    bytes_free(&t->labels);
    bytes_free(&t->label_offsets);
    pool_clear(&t->pool);
}
