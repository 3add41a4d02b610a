/* Turns a table's records into rows: dense if every column holds numbers, and sparse if some are
 * one-hot encoded. */
#include <inttypes.h>

#include "io/table.h"

#define FAIL_IN(t, cell, cause, ...)                                                               \
    FAIL_AT((t)->scanner.input, (t)->scanner.first_line, "%s: " cause, table_title(t, cell).text,  \
            __VA_ARGS__)

struct encoder {
    struct table *table;
    const struct words *labels;
    sumopt_missing missing;
    bool is_sparse;
    int64_t rows;
    int64_t unseen; /* cells with a level that training never saw */
};

static void put_value(const struct encoder *e, int64_t feature, double value)
{
    const struct reader *reader = e->table->reader;
    if (e->is_sparse && value == 0)
        return;
    if (e->is_sparse)
        BYTES_PUSH(&reader->dataset->indices, int32_t, (int32_t)feature);
    if (reader->source.value_type == SUMOPT_FLOAT32)
        BYTES_PUSH(&reader->dataset->values, float, (float)value);
    else
        BYTES_PUSH(&reader->dataset->values, double, value);
}

/* Refuses a cell that is no number, or whose decimal mark is not the file's. */
static sumopt_code check_number(struct table *t, int64_t cell, enum cell kind, sumopt_error *error)
{
    const char *text = scanner_cell(&t->scanner, cell);
    if (kind == CELL_TEXT)
        return FAIL_IN(t, cell,
                       "'%.40s' is not a number, as the rest of the column is; correct it, or list "
                       "the column in --categorical",
                       text);
    if (kind == CELL_DECORATED)
        return FAIL_IN(t, cell,
                       "'%.40s' is not a plain, finite number; remove units and thousands marks, "
                       "or list the column in --categorical",
                       text);
    if (kind == CELL_INTEGER)
        return SUMOPT_OK;
    if (!t->decimal && kind == CELL_COMMA_OR_THOUSANDS && t->scanner.delimiter != ';')
        return FAIL_IN(t, cell,
                       "the comma in '%.40s' could mark decimals or thousands; give --decimal , or "
                       "remove the thousands marks",
                       text);
    const char mark = kind <= CELL_POINT_OR_THOUSANDS ? '.' : ',';
    if (t->decimal && mark != t->decimal)
        return FAIL_IN(t, cell,
                       "'%.40s' does not fit the decimal mark '%c'; remove any thousands marks, or "
                       "give --decimal",
                       text, t->decimal);
    t->decimal = mark;
    return SUMOPT_OK;
}

static sumopt_code encode_label(const struct encoder *e, int64_t cell, sumopt_error *error)
{
    struct table *t = e->table;
    const char *text = scanner_cell(&t->scanner, cell);
    double label = 0;
    const enum cell kind = classify_cell(text, &label);
    if (kind == CELL_MISSING && !t->reader->consume)
        return FAIL_IN(t, cell, "the label is missing ('%s'); remove the row", text);
    if (kind == CELL_MISSING)
        label = (double)NAN;
    else if (e->labels->count)
        label = words_find(e->labels, text);
    else
        TRY(check_number(t, cell, kind, error));
    BYTES_PUSH(&t->reader->dataset->labels, double, label);
    return SUMOPT_OK;
}

/* A gap in a column of text, and a level that training never saw, set none of its features. */
static sumopt_code encode_feature(struct encoder *e, const struct column *column, int64_t cell,
                                  sumopt_error *error)
{
    struct table *t = e->table;
    const char *text = scanner_cell(&t->scanner, cell);
    double value = 0;
    const enum cell kind = classify_cell(text, &value);
    if (kind == CELL_MISSING && e->missing == SUMOPT_MISSING_REFUSE)
        return FAIL_IN(t, cell,
                       "the value is missing ('%s'); fill gaps with --missing mean or --missing "
                       "zero, or --ignore the column",
                       text);
    if (column->role == ROLE_TEXT) {
        const int32_t level = words_find(&column->levels, text);
        if (level >= 0)
            put_value(e, column->first_feature + level, 1);
        e->unseen += level < 0 && kind != CELL_MISSING;
        return SUMOPT_OK;
    }
    if (kind == CELL_MISSING)
        value = e->missing == SUMOPT_MISSING_MEAN ? column->mean : 0;
    else
        TRY(check_number(t, cell, kind, error));
    if (fabs(value) > reader_largest_value(t->reader))
        return FAIL_IN(t, cell, "'%.40s' is too large for float32", text);
    put_value(e, column->first_feature, value);
    return SUMOPT_OK;
}

static sumopt_code encode_record(struct encoder *e, sumopt_error *error)
{
    const struct table *t = e->table;
    sumopt_dataset *set = t->reader->dataset;
    TRY(table_check_width(t, error));
    bool has_label = false;
    for (int64_t c = 0; c < t->schema->column_count; c++) {
        const struct column *column = &t->schema->columns[c];
        if (column->role == ROLE_LABEL && t->cells[c] >= 0 && !has_label) {
            TRY(encode_label(e, t->cells[c], error));
            has_label = true;
        } else if (column->role >= ROLE_NUMBER && t->cells[c] >= 0) {
            TRY(encode_feature(e, column, t->cells[c], error));
        } else if (column->role == ROLE_NUMBER) {
            put_value(e, column->first_feature, 0);
        }
    }
    if (e->is_sparse)
        BYTES_PUSH(&set->offsets, int64_t, BYTES_COUNT(int32_t, set->indices));
    if (++e->rows > SUMOPT_MAX_ROWS)
        return FAIL_AT(t->scanner.input, t->scanner.first_line, "more than %d rows",
                       SUMOPT_MAX_ROWS);
    return SUMOPT_OK;
}

static sumopt_code encode_all(struct table *t, sumopt_error *error)
{
    struct reader *reader = t->reader;
    struct scanner *s = &t->scanner;
    struct input *in = s->input;
    struct encoder e = {t, &reader_schema(reader)->labels,
                        reader->source.missing ? reader->source.missing : t->schema->missing,
                        .is_sparse = false};
    s->empty_rows = 0;
    for (int64_t c = 0; c < t->schema->column_count; c++)
        e.is_sparse |= t->schema->columns[c].role == ROLE_TEXT;
    if (e.is_sparse)
        BYTES_PUSH(&reader->dataset->offsets, int64_t, 0);
    for (;;) {
        enum scan result;
        while ((result = scan_record(s)) == SCAN_RECORD)
            TRY(encode_record(&e, error));
        TRY(scan_error(s, result, error));
        TRY(reader_deliver(reader, e.rows, t->schema->features, error));
        if (in->is_exhausted)
            break;
        if (reader->consume)
            e.rows = 0;
        input_drop(in, s->position, s->line - in->line);
        s->position = 0;
        TRY(input_fill(in, 2 * in->text.size + reader->block_bytes, error));
    }
    if (s->empty_rows)
        reader_remark(reader, "%" PRId64 " row(s) of empty cells skipped", s->empty_rows);
    if (e.unseen)
        reader_remark(reader, "%" PRId64 " cell(s) with a level that training never saw", e.unseen);
    return SUMOPT_OK;
}

static sumopt_code read_all(struct table *t, sumopt_error *error)
{
    struct reader *reader = t->reader;
    struct input *in = &reader->input;
    const bool has_columns = reader->source.schema && reader->source.schema->column_count;
    /* The layout needs some rows, however long they are, and training needs them all. */
    TRY(input_fill(in, 8 * strcspn(in->text.data, "\n"), error));
    TRY(table_find_layout(t, error));
    while (!has_columns && !reader->consume && !in->is_exhausted)
        TRY(input_fill(in, in->text.size + in->text.size / 2 + BLOCK_BYTES, error));
    TRY(has_columns ? table_match_columns(t, error) : table_infer_columns(t, error));
    return encode_all(t, error);
}

sumopt_code read_table(struct reader *reader, sumopt_error *error)
{
    struct table t = {
        .reader = reader, .scanner.input = &reader->input, .decimal = reader->source.decimal};
    const sumopt_code code = read_all(&t, error);
    scanner_free(&t.scanner);
    pool_clear(&t.pool);
    return code;
}
