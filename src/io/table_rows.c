/* A pass that turns a table's records into rows: dense if every column holds numbers, and sparse if
 * some hold text. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "io/part.h"
#include "io/spelling.h"
#include "io/table.h"

/* A column that gives features; small, for the inner loop. */
struct field {
    int32_t column, feature;
    bool is_text, is_plain;
};

/* Of a column's numbers. Summing distances from the first keeps a constant's mean exact. */
struct sum {
    double first, distances;
    int64_t count;
};

/* What a reader should hear about. */
struct oddities {
    int64_t unseen_levels, unknown_labels;
    char unknown_label[48]; /* the first */
};

struct encoder {
    alignas(CACHE_LINE) const struct encoding *job;
    struct table_piece *piece;
    struct batch batch;
    struct sum *sums; /* per field */
    int32_t
        *plain_cells;    /* per field and one more; the spare entry unless it holds plain numbers */
    int32_t *hashed;     /* the row's features */
    bool has_gaps;       /* NaN in the batch, until the means are known */
    int64_t empty_lines; /* from the first of the empty rows at the piece's end to there, or 0 */
    struct oddities oddities;
};

struct encoding {
    struct table *table;
    const struct words *labels;
    sumopt_missing missing;
    int64_t label; /* its column, or -1 */
    struct field *fields;
    int64_t field_count, numeric_fields;
    struct mean *means; /* per field */
    struct encoder *each;
    struct batch **batches;

    bool has_gaps;
    const struct layout *empty_file; /* where the empty rows that were skipped last begin */
    int64_t empty_line;
    struct oddities oddities;
};

/* Any cell of a column of numbers. A gap whose mean is not known yet gives NaN. */
static sumopt_code read_value(struct encoder *e, const struct field *field, int64_t cell,
                              double *value, sumopt_error *error)
{
    const struct table *t = e->job->table;
    const struct column *column = &t->schema->columns[field->column];
    if (is_gap(scanner_kind(&e->piece->scanner, cell))) {
        if (e->job->missing == SUMOPT_MISSING_REFUSE)
            return table_refuse_gap(t, e->piece, cell, error);
        *value = e->job->missing == SUMOPT_MISSING_ZERO ? 0
                 : t->inferred                          ? (double)NAN
                                                        : column->mean;
        e->has_gaps |= isnan(*value);
    } else {
        TRY(table_read_number(t, e->piece, column, cell, value, error));
    }
    if (fabs(*value) > reader_largest_value(t->reader))
        return FAIL_IN(t, e->piece, cell, "'%.40s' is too large for float32",
                       scanner_cell(&e->piece->scanner, cell));
    return SUMOPT_OK;
}

static sumopt_code encode_label(struct encoder *e, int64_t cell, sumopt_error *error)
{
    const struct encoding *job = e->job;
    const struct table *t = job->table;
    const struct scanner *s = &e->piece->scanner;
    const enum cell kind = scanner_kind(s, cell);
    double label = (double)NAN;
    bool is_unknown = false;
    if (job->labels->count ? kind == CELL_MISSING : is_gap(kind)) {
        if (!t->reader->consume)
            return FAIL_IN(t, e->piece, cell, "the label is missing ('%s'); remove the row",
                           scanner_cell(s, cell));
    } else if (job->labels->count) {
        is_unknown = (label = find_spelling(job->labels, scanner_cell(s, cell))) < 0;
    } else if (!(is_unknown = kind == CELL_TEXT && t->reader->consume)) {
        TRY(table_read_number(t, e->piece, &t->schema->columns[job->label], cell, &label, error));
    }
    if (is_unknown && t->is_guess)
        return SUMOPT_ERROR_DATA;
    if (is_unknown && !e->oddities.unknown_labels++)
        snprintf(e->oddities.unknown_label, sizeof e->oddities.unknown_label, "%s",
                 scanner_cell(s, cell));
    BYTES_PUSH(&e->batch.labels, double, label);
    return SUMOPT_OK;
}

/* No rule for gaps applies here: a mean or a zero would change the objective in silence. */
static sumopt_code encode_side(struct encoder *e, int side, sumopt_error *error)
{
    const struct table *t = e->job->table;
    const struct scanner *s = &e->piece->scanner;
    const int64_t cell = t->layout->side_cells[side], c = t->schema->side_columns[side];
    const enum cell kind = scanner_kind(s, cell);
    double value;
    if (is_gap(kind) || kind == CELL_TEXT)
        return FAIL_IN(t, e->piece, cell, "the %s must be a number, not '%.40s'", side_title(side),
                       scanner_cell(s, cell));
    TRY(table_read_number(t, e->piece, c < 0 ? &(struct column){0} : &t->schema->columns[c], cell,
                          &value, error));
    if (side == SIDE_WEIGHT && value < 0)
        return FAIL_IN(t, e->piece, cell, "the weight must be at least 0, not '%.40s'",
                       scanner_cell(s, cell));
    BYTES_PUSH(&e->batch.sides[side], double, value);
    return SUMOPT_OK;
}

/* The feature that a word sets, or -1 for a gap and for a level that training never saw. */
static int64_t find_feature(struct encoder *e, const struct field *field, int64_t cell)
{
    const sumopt_schema *schema = e->job->table->schema;
    if (scanner_kind(&e->piece->scanner, cell) == CELL_MISSING)
        return -1;
    char *word = scanner_cell(&e->piece->scanner, cell);
    if (schema->hash_bits) {
        normalize(word);
        return schema_hashed_feature(schema, field->column, word);
    }
    const int32_t level = find_spelling(&schema->columns[field->column].levels, word);
    e->oddities.unseen_levels += level < 0;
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
        double value = 1;
        if (!field->is_text) {
            TRY(read_value(e, field, cell, &value, error));
            if (!is_gap(scanner_kind(&e->piece->scanner, cell)))
                add_to_sum(&e->sums[f], value);
        } else if ((feature = find_feature(e, field, cell)) < 0) {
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

/* Training skips a row of empty cells. Prediction must not, or its results would shift against the
 * rows; but where gaps are refused it forgives those at the end of a file. */
static bool must_keep_empty_rows(const struct encoding *job)
{
    const struct table *t = job->table;
    return t->reader->consume ||
           (t->reader->source.schema && (job->label < 0 || t->layout->cells[job->label] < 0));
}

static sumopt_code refuse_empty_row(const struct table *t, int64_t line, sumopt_error *error)
{
    return FAIL_AT(t->reader->input, line,
                   "the row is empty, and skipping it would shift the results; remove it, or fill "
                   "gaps with --missing mean or --missing zero");
}

static sumopt_code encode_piece(void *context, int worker, sumopt_error *error)
{
    const struct encoding *job = context;
    const struct table *t = job->table;
    struct encoder *e = &job->each[worker];
    struct table_piece *piece = e->piece;
    const struct scanner *s = &piece->scanner;
    const int64_t label = job->label < 0 ? -1 : t->layout->cells[job->label];
    const bool must_keep = must_keep_empty_rows(job);
    const bool keeps = must_keep && (job->missing || !job->numeric_fields);
    batch_clear(&e->batch);
    memset(e->sums, 0, (size_t)job->field_count * sizeof *e->sums);
    e->oddities = (struct oddities){0};
    for (int64_t f = 0; f <= job->field_count; f++)
        e->plain_cells[f] = (int32_t)(f < job->field_count && job->fields[f].is_plain
                                          ? cell_of(t->layout, &job->fields[f])
                                          : t->layout->width);
    int64_t empty_line = -1;
    while (table_next_row(t, piece, error)) {
        if (!s->filled && !keeps) {
            empty_line = must_keep && empty_line < 0 ? s->first_line : empty_line;
            piece->empty_rows += s->count > 1;
            continue;
        }
        if (empty_line >= 0)
            return refuse_empty_row(t, empty_line, error);
        if (label >= 0)
            TRY(encode_label(e, label, error));
        for (int side = 0; side < SIDE_COLUMNS; side++)
            if (t->layout->side_cells[side] >= 0)
                TRY(encode_side(e, side, error));
        TRY(encode_features(e, error));
    }
    e->empty_lines = empty_line < 0 ? 0 : s->line - empty_line;
    return batch_failed(&e->batch) ? out_of_memory(error) : piece->code;
}

static sumopt_code merge_piece(void *context, int worker, sumopt_error *error)
{
    struct encoding *job = context;
    const struct table *t = job->table;
    const struct encoder *e = &job->each[worker];
    if (job->empty_file == t->layout && e->batch.rows)
        return refuse_empty_row(t, job->empty_line, error);
    if (job->empty_file != t->layout && e->empty_lines) {
        job->empty_file = t->layout;
        job->empty_line = e->piece->scanner.line - e->empty_lines;
    }
    if (!t->reader->consume && job->label >= 0 &&
        (t->layout->cells[job->label] < 0) != (t->layouts->cells[job->label] < 0))
        return FAIL(error, SUMOPT_ERROR_DATA, "%s: either all files have labels, or none",
                    t->layout->file_name);
    if ((t->layout->side_cells[SIDE_OFFSET] < 0) != (t->layouts->side_cells[SIDE_OFFSET] < 0))
        return FAIL(error, SUMOPT_ERROR_DATA, "%s: either all files have offsets, or none",
                    t->layout->file_name);
    for (int64_t f = 0; t->inferred && f < job->field_count; f++) {
        const struct sum *sum = &e->sums[f];
        if (sum->count)
            add_mean(&job->means[f],
                     (struct mean){sum->first + sum->distances / (double)sum->count, sum->count});
        t->inferred->columns[job->fields[f].column].mean = job->means[f].value;
    }
    job->has_gaps |= e->has_gaps;
    if (!job->oddities.unknown_labels)
        memcpy(job->oddities.unknown_label, e->oddities.unknown_label,
               sizeof job->oddities.unknown_label);
    job->oddities.unknown_labels += e->oddities.unknown_labels;
    job->oddities.unseen_levels += e->oddities.unseen_levels;
    return SUMOPT_OK;
}

static sumopt_code deliver(const struct encoding *job, sumopt_error *error)
{
    struct reader *reader = job->table->reader;
    const sumopt_dataset *set = reader->dataset;
    const sumopt_schema *schema = job->table->schema;
    const int64_t features = schema->features;
    const int64_t count = (int64_t)(set->values.size / reader_value_size(reader));
    const bool is_single = reader->source.value_type == SUMOPT_FLOAT32;
    float *singles = BYTES_AS(float, set->values);
    double *doubles = BYTES_AS(double, set->values);
    for (int64_t k = 0; job->has_gaps && k < count; k++) {
        bytes_pace(&set->values, k);
        bytes_pace(&set->indices, k);
        if (is_single ? !isnan(singles[k]) : !isnan(doubles[k]))
            continue;
        const int64_t feature =
            set->offsets.size ? BYTES_AS(int32_t, set->indices)[k] : k % features;
        const double mean = schema->columns[sumopt_schema_column(schema, feature)].mean;
        if (is_single)
            singles[k] = (float)mean;
        else
            doubles[k] = mean;
    }
    return reader_deliver(reader, features, error);
}

static sumopt_code end_round(void *context, int pieces, sumopt_error *error)
{
    const struct encoding *job = context;
    TRY(reader_append(job->table->reader, job->batches, pieces, 0, error));
    return job->table->reader->consume ? deliver(job, error) : SUMOPT_OK;
}

static void list_fields(struct encoding *job)
{
    const sumopt_schema *schema = job->table->schema;
    for (int64_t c = 0; c < schema->column_count; c++) {
        const struct column *column = &schema->columns[c];
        if (column->role == ROLE_LABEL && job->label < 0)
            job->label = c;
        if (column->role < ROLE_NUMBER)
            continue;
        const bool is_text = column->role == ROLE_TEXT;
        job->fields[job->field_count++] =
            (struct field){(int32_t)c, (int32_t)column->first_feature, is_text,
                           !is_text && !column->style.is_formatted};
        job->numeric_fields += !is_text;
    }
}

static sumopt_code encode_all(struct encoding *job, sumopt_error *error)
{
    struct table *t = job->table;
    struct reader *reader = t->reader;
    list_fields(job);
    for (int worker = 0; worker < t->workers; worker++) {
        job->each[worker] = (struct encoder){
            job, &t->pieces[worker], .sums = POOL_NEW(&reader->pool, struct sum, job->field_count),
            .plain_cells = POOL_NEW(&reader->pool, int32_t, job->field_count + 1),
            .hashed = POOL_NEW(&reader->pool, int32_t, job->field_count)};
        job->batches[worker] = &job->each[worker].batch;
    }
    if (job->numeric_fields < job->field_count)
        BYTES_PUSH(&reader->dataset->offsets, int64_t, 0);
    if (reader->pool.failed)
        return out_of_memory(error);
    TRY(table_run(t, &(struct pass){encode_piece, merge_piece, end_round, job}, error));

    TRY(agree_on_decimal(t, error));
    TRY(agree_on_means(reader, job->means, job->field_count, error));
    t->empty_rows = total_of_ranks(reader, t->empty_rows);
    const struct oddities *odd = &job->oddities;
    int64_t gaps = t->inferred ? total_of_ranks(reader, reader->rows) * job->numeric_fields : 0;
    for (int64_t f = 0; t->inferred && f < job->field_count; f++) {
        gaps -= job->means[f].count;
        t->inferred->columns[job->fields[f].column].mean = job->means[f].value;
    }
    if (t->inferred && (t->inferred->has_decimal_commas = t->decimal == ','))
        reader_remark(reader, "decimal commas");
    if (gaps > 0)
        reader_remark(reader, "%" PRId64 " gaps filled", gaps);
    if (t->empty_rows)
        reader_remark(reader, "%" PRId64 " row(s) of empty cells skipped", t->empty_rows);
    if (odd->unseen_levels)
        reader_remark(reader, "%" PRId64 " cell(s) with a level that training never saw",
                      odd->unseen_levels);
    if (odd->unknown_labels)
        reader_remark(reader, "%" PRId64 " unknown label(s), such as '%s'", odd->unknown_labels,
                      odd->unknown_label);
    return deliver(job, error);
}

sumopt_code table_read_rows(struct table *t, sumopt_error *error)
{
    struct reader *reader = t->reader;
    struct encoding job = {
        .table = t,
        .labels = &reader_schema(reader)->labels,
        .missing = reader->source.missing ? reader->source.missing : t->schema->missing,
        .label = -1,
        .fields = POOL_NEW(&reader->pool, struct field, t->schema->column_count),
        .means = POOL_NEW(&reader->pool, struct mean, t->schema->column_count),
        .each = POOL_NEW(&reader->pool, struct encoder, t->workers),
        .batches = pool_array(&reader->pool, t->workers, sizeof(void *)),
    };
    if (reader->pool.failed)
        return out_of_memory(error);
    const sumopt_code code = encode_all(&job, error);
    for (int worker = 0; worker < t->workers; worker++)
        batch_free(&job.each[worker].batch);
    return code;
}
