/* Turns a table's record into a row: dense if every column holds numbers, and sparse if some hold
 * text. */
#include "io/table_encoder.h"

#include <stdio.h>
#include <stdlib.h>

#include "io/spelling.h"

/* Any cell of a column of numbers. A gap whose mean is not known yet gives NaN. */
static sumopt_code read_value(struct encoder *e, const struct field *field, int64_t cell,
                              double *value, sumopt_error *error)
{
    const struct table *t = e->job->table;
    const struct column *column = &t->schema->columns[field->column];
    if (is_gap(scanner_kind(&e->piece->scanner, cell))) {
        if (e->job->missing == SUMOPT_MISSING_REFUSE)
            return table_refuse_gap(t, e->piece, cell, error);
        const bool takes_mean = e->job->missing == SUMOPT_MISSING_MEAN;
        *value = t->inferred && (takes_mean || e->job->is_weighted) ? (double)NAN
                 : takes_mean                                       ? column->mean
                                                                    : 0;
        e->has_gaps |= isnan(*value);
    } else {
        TRY(table_read_number(t, e->piece, column, cell, value, error));
    }
    if (fabs(*value) > reader_largest_value(t->reader))
        return FAIL_IN(t, e->piece, cell, "'%.40s' is too large for float32",
                       scanner_cell(&e->piece->scanner, cell));
    return SUMOPT_OK;
}

bool encoder_lacks_label(const struct encoder *e, int64_t label_cell)
{
    const enum cell kind = scanner_kind(&e->piece->scanner, label_cell);
    return e->job->labels->count ? kind == CELL_MISSING : is_gap(kind);
}

/* Under a guess, even a new spelling is unknown: a census might have named the class by it. */
static int32_t find_label(const struct encoding *job, char *word)
{
    const struct table *t = job->table;
    if (!t->is_guess)
        return find_spelling(job->labels, &reader_schema(t->reader)->label_aliases, word);
    normalize(word);
    return words_find(job->labels, word);
}

static sumopt_code encode_label(struct encoder *e, int64_t cell, sumopt_error *error)
{
    const struct encoding *job = e->job;
    const struct table *t = job->table;
    const struct scanner *s = &e->piece->scanner;
    const enum cell kind = scanner_kind(s, cell);
    double label = (double)NAN;
    bool is_unknown = false;
    const bool has_label = !encoder_lacks_label(e, cell);
    if (has_label && job->labels->count) {
        label = find_label(job, scanner_cell(s, cell));
        is_unknown = label < 0;
    } else if (has_label && !(is_unknown = kind == CELL_TEXT && t->reader->consume)) {
        TRY(table_read_number(t, e->piece, &t->schema->columns[job->label], cell, &label, error));
    }
    if (is_unknown && t->is_guess)
        return GUESS_IS_WRONG;
    if (is_unknown && !e->oddities.unknown_labels++)
        snprintf(e->oddities.unknown_label, sizeof e->oddities.unknown_label, "%s",
                 scanner_cell(s, cell));
    BYTES_PUSH(&e->batch.labels, double, label);
    return SUMOPT_OK;
}

/* The feature that a word sets, or -1 for a level that training never saw. */
static int64_t find_feature(struct encoder *e, const struct field *field, char *word)
{
    const sumopt_schema *schema = e->job->table->schema;
    if (schema->hash_bits) {
        normalize(word);
        const uint64_t hash = schema_hash(schema, field->column, word);
        if (field->sketch)
            sketch_add(field->sketch, hash);
        return schema_hashed_feature(schema, hash);
    }
    const struct column *column = &schema->columns[field->column];
    const int32_t level = find_spelling(&column->levels, &column->aliases, word);
    if (level < 0) {
        put_u32(&e->unseen_levels, field->column);
        put_string(&e->unseen_levels, word);
    }
    return level < 0 ? -1 : field->feature + level;
}

static int by_feature(const void *left, const void *right)
{
    return *(const int32_t *)left - *(const int32_t *)right;
}

/* Adds the hashed features to a row of `count` values, in order; collisions add up. */
static int64_t add_hashed(int32_t *hashed, int64_t words, int32_t *indices, double *values,
                          int64_t count)
{
    enum { FEW = 64 }; /* that insertion sorts faster than qsort */
    if (words > FEW)
        qsort(hashed, (size_t)words, sizeof *hashed, by_feature);
    for (int64_t k = 1; k < words; k++) {
        const int32_t feature = hashed[k];
        int64_t at = k;
        for (; at && hashed[at - 1] > feature; at--)
            hashed[at] = hashed[at - 1];
        hashed[at] = feature;
    }
    for (int64_t k = 0; k < words; k++) {
        if (!k || hashed[k] != hashed[k - 1]) {
            indices[count] = hashed[k];
            values[count++] = 0;
        }
        values[count - 1]++;
    }
    return count;
}

static inline void add_to_sum(struct sum *sum, double value)
{
    if (!sum->count++)
        sum->first = value;
    sum->distances += value - sum->first;
}

/* Takes the fields from `f` on that need no second look, and returns the first that does. */
static int64_t take_plain_numbers(const struct encoder *e, int64_t f, double *values)
{
    const struct entry *entries = scanner_entries(&e->piece->scanner);
    const unsigned kinds = e->piece->decimal == '.' ? CELL_POINT_OR_THOUSANDS - CELL_INTEGER : 0;
    const double largest = reader_largest_value(e->job->table->reader);
    const int32_t *cells = e->plain_cells;
    struct sum *sums = e->sums;
    for (;; f++) {
        const struct entry *entry = &entries[cells[f]];
        const double value = entry->value;
        if ((unsigned)(entry->kind - CELL_INTEGER) > kinds || fabs(value) > largest)
            return f;
        add_to_sum(&sums[f], value);
        *values++ = value;
    }
}

static int64_t cell_of(const struct layout *layout, const struct field *field)
{
    return layout->cells[field->column] < 0 ? layout->width : layout->cells[field->column];
}

static sumopt_code encode_features(struct encoder *e, sumopt_error *error)
{
    const struct encoding *job = e->job;
    const struct table *t = job->table;
    const struct scanner *s = &e->piece->scanner;
    struct batch *batch = &e->batch;
    const int64_t fields = job->field_count;
    const bool is_sparse = job->numeric_fields < fields;
    double *values = bytes_reserve(&batch->values, (size_t)fields * sizeof *values);
    int32_t *indices =
        is_sparse ? bytes_reserve(&batch->indices, (size_t)fields * sizeof *indices) : NULL;
    if (!values || (is_sparse && !indices))
        return out_of_memory(error);
    int64_t count = 0, words = 0;
    for (int64_t f = 0;; f++) {
        const double *taken = values + count;
        const int64_t end = take_plain_numbers(e, f, values + count);
        for (; is_sparse && f < end; f++) {
            indices[count] = job->fields[f].feature;
            values[count] = *taken++;
            count += values[count] != 0;
        }
        count += end - f;
        if ((f = end) == fields)
            break;
        const struct field *field = &job->fields[f];
        const int64_t cell = cell_of(t->layout, field);
        int64_t feature = field->feature;
        const enum cell kind = scanner_kind(s, cell);
        double value = 1;
        e->sums[f].count += field->is_text && kind != CELL_MISSING;
        if (!field->is_text) {
            TRY(read_value(e, field, cell, &value, error));
            if (!is_gap(kind))
                add_to_sum(&e->sums[f], value);
        } else if (field->is_guessed_text && !is_gap(kind) && kind != CELL_TEXT) {
            return GUESS_IS_WRONG;
        } else if (t->collects_levels && kind != CELL_MISSING) {
            encoder_note_word(e, field, scanner_cell(s, cell),
                              BYTES_COUNT(double, batch->values) + count);
        } else if (kind == CELL_MISSING ||
                   (feature = find_feature(e, field, scanner_cell(s, cell))) < 0) {
            continue;
        } else if (t->schema->hash_bits) {
            e->hashed[words++] = (int32_t)feature;
            continue;
        }
        values[count] = value;
        if (is_sparse)
            indices[count] = (int32_t)feature;
        count += !is_sparse || value != 0;
    }
    if (is_sparse) {
        count = add_hashed(e->hashed, words, indices, values, count);
        batch->indices.size += (size_t)count * sizeof *indices;
        BYTES_PUSH(&batch->ends, int64_t, BYTES_COUNT(int32_t, batch->indices));
    }
    batch->values.size += (size_t)count * sizeof *values;
    batch->rows++;
    return SUMOPT_OK;
}

sumopt_code encode_row(struct encoder *e, int64_t label_cell, sumopt_error *error)
{
    const struct table *t = e->job->table;
    if (label_cell >= 0)
        TRY(encode_label(e, label_cell, error));
    for (int side = 0; side < SIDE_COLUMNS; side++) {
        double value;
        if (t->layout->side_cells[side] < 0)
            continue;
        TRY(table_read_side(t, e->piece, side, &value, error));
        BYTES_PUSH(&e->batch.sides[side], double, value);
    }
    if (t->reader->source.key_count)
        TRY(table_note_keys(t, e->piece, &e->keys, error));
    return encode_features(e, error);
}

void encoder_start(struct encoder *e)
{
    const struct encoding *job = e->job;
    const struct table *t = job->table;
    batch_clear(&e->batch);
    memset(e->sums, 0, (size_t)job->field_count * sizeof *e->sums);
    e->oddities = (struct oddities){0};
    e->unseen_levels.size = e->words.size = e->word_text.size = e->unlabelled.size = e->keys.size =
        0;
    for (int64_t f = 0; f <= job->field_count; f++)
        e->plain_cells[f] = (int32_t)(f < job->field_count && job->fields[f].is_plain
                                          ? cell_of(t->layout, &job->fields[f])
                                          : t->layout->width);
}
