/* The pass that turns a table's records into the dataset's rows. */
#include <inttypes.h>

#include "io/table_encoder.h"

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
    encoder_start(e);
    int64_t empty_line = -1, unlabelled_line = 0;
    while (table_next_row(t, piece, error)) {
        if (!s->filled && !keeps) {
            empty_line = must_keep && empty_line < 0 ? s->first_line : empty_line;
            piece->empty_rows += s->count > 1;
            continue;
        }
        if (empty_line >= 0)
            return refuse_empty_row(t, empty_line, error);
        const bool lacks_label = label >= 0 && !t->reader->consume && encoder_lacks_label(e, label);
        const int64_t gap = lacks_label ? label : table_find_gap(t, s);
        if (gap >= 0) {
            e->first_gap = e->unlabelled.size ? e->first_gap : gap;
            unlabelled_line = e->unlabelled.size ? unlabelled_line : s->first_line;
            BYTES_PUSH(&e->unlabelled, int64_t, e->batch.rows);
            continue;
        }
        TRY(encode_row(e, label, error));
    }
    e->empty_lines = empty_line < 0 ? 0 : s->line - empty_line;
    e->unlabelled_lines = s->line - unlabelled_line;
    if (batch_failed(&e->batch) || e->unseen_levels.failed || e->words.failed ||
        e->word_text.failed || e->unlabelled.failed)
        return out_of_memory(error);
    encoder_find_levels(e);
    return piece->code;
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
    for (int64_t f = 0; f < job->field_count; f++) {
        const struct sum *sum = &e->sums[f];
        const double count = (double)sum->count;
        job->findings[job->fields[f].column].filled += sum->count;
        if (!t->inferred || !sum->count || job->fields[f].is_text)
            continue;
        add_mean(&job->means[f], (struct mean){sum->first + sum->distances / count, count});
        t->inferred->columns[job->fields[f].column].mean = job->means[f].value;
    }
    if (e->unlabelled.size)
        reader_drop_rows(t->reader, &e->unlabelled, job->rows,
                         e->piece->scanner.line - e->unlabelled_lines,
                         table_title(t->layout, e->first_gap).text);
    TRY(table_merge_keys(t, &e->keys, error));
    if (t->collects_levels)
        TRY(encoder_merge_levels(e, error));
    job->rows += e->batch.rows;
    job->has_gaps |= e->has_gaps;
    if (!job->oddities.unknown_labels)
        memcpy(job->oddities.unknown_label, e->oddities.unknown_label,
               sizeof job->oddities.unknown_label);
    job->oddities.unknown_labels += e->oddities.unknown_labels;
    return note_unseen_levels(job->findings, &e->unseen_levels) ? SUMOPT_OK : out_of_memory(error);
}

static sumopt_code deliver(const struct encoding *job, sumopt_error *error)
{
    if (job->has_gaps)
        table_fill_gaps(job->table, job->missing);
    struct reader *reader = job->table->reader;
    TRY(table_settle_keys(job->table, error));
    TRY(reader_deliver(reader, job->table->schema->features, error));
    for (int64_t key = 0; reader->consume && key < reader->source.key_count; key++)
        key_column_free(&reader->dataset->key_columns[key]);
    return SUMOPT_OK;
}

static sumopt_code end_round(void *context, int pieces, sumopt_error *error)
{
    const struct encoding *job = context;
    TRY(reader_append(job->table->reader, job->batches, pieces, 0, error));
    return job->table->reader->consume ? deliver(job, error) : SUMOPT_OK;
}

static void list_fields(struct encoding *job)
{
    const struct table *t = job->table;
    const sumopt_schema *schema = t->schema;
    for (int64_t c = 0; c < schema->column_count; c++) {
        const struct column *column = &schema->columns[c];
        if (column->role < ROLE_NUMBER)
            continue;
        const bool is_text = column->role == ROLE_TEXT;
        if (is_text && schema->hash_bits && t->inferred)
            job->findings[c].sketch = POOL_NEW(&t->reader->pool, struct sketch, 1);
        const int64_t f = job->field_count++;
        job->fields[f] = (struct field){
            .column = (int32_t)c,
            .feature = (int32_t)(t->collects_levels ? f : column->first_feature),
            .is_text = is_text,
            .is_plain = !is_text && !column->style.is_formatted,
            .is_guessed_text = is_text && t->is_guess && !table_is_categorical(t, c),
            .sketch = job->findings[c].sketch,
        };
        job->numeric_fields += !is_text;
    }
}

/* Of all ranks, in training. */
static sumopt_code settle_means(const struct encoding *job, sumopt_error *error)
{
    const struct table *t = job->table;
    TRY(agree_on_means(t->reader, job->means, job->field_count, error));
    int64_t gaps = total_of_ranks(t->reader, t->reader->rows) * job->numeric_fields;
    for (int64_t f = 0; f < job->field_count; f++) {
        gaps -= (int64_t)job->means[f].weight;
        t->inferred->columns[job->fields[f].column].mean = job->means[f].value;
    }
    if (gaps > 0)
        reader_remark(t->reader, "%" PRId64 " gaps filled", gaps);
    return job->is_weighted ? table_weigh_means(t, error) : SUMOPT_OK;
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

    if (t->collects_levels)
        TRY(encoding_settle_levels(job, error));
    TRY(agree_on_decimal(t, error));
    TRY(reader_report_dropped(reader, error));
    TRY(reader_take_row_numbers(reader, reader->rows, error));
    t->empty_rows = total_of_ranks(reader, t->empty_rows);
    const struct oddities *odd = &job->oddities;
    if (t->inferred && (t->inferred->has_decimal_commas = t->decimal == ','))
        reader_remark(reader, "decimal commas");
    if (t->inferred)
        TRY(settle_means(job, error));
    if (t->empty_rows)
        reader_remark(reader, "%" PRId64 " row(s) of empty cells skipped", t->empty_rows);
    TRY(table_review(t, job->findings, job->rows, error));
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
        .is_weighted = !reader->consume && (reader->source.weights || reader->source.row_weights),
        .label = schema_label_column(t->schema),
        .findings = POOL_NEW(&reader->pool, struct findings, t->schema->column_count),
        .fields = POOL_NEW(&reader->pool, struct field, t->schema->column_count),
        .means = POOL_NEW(&reader->pool, struct mean, t->schema->column_count),
        .each = POOL_NEW(&reader->pool, struct encoder, t->workers),
        .batches = pool_array(&reader->pool, t->workers, sizeof(void *)),
    };
    if (reader->pool.failed)
        return out_of_memory(error);
    const sumopt_code code = encode_all(&job, error);
    for (int worker = 0; worker < t->workers; worker++) {
        batch_free(&job.each[worker].batch);
        bytes_free(&job.each[worker].unseen_levels);
        bytes_free(&job.each[worker].words);
        bytes_free(&job.each[worker].word_text);
        bytes_free(&job.each[worker].unlabelled);
        bytes_free(&job.each[worker].keys);
    }
    for (int64_t c = 0; c < t->schema->column_count; c++)
        words_free(&job.findings[c].unseen_levels);
    return code;
}
