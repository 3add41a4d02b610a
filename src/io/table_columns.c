/* Decides what each column of a table is: from its cells, or from a model's schema. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>

#include "io/table.h"

enum { MAX_LEVELS = 1 << 22 };

/* ---- Columns that the user names ---- */

static sumopt_code refuse_with_columns(const struct table *t, const char *cause,
                                       sumopt_error *error)
{
    char list[200] = "";
    for (int64_t i = 0; t->has_header && i < t->width; i++) {
        const size_t used = strlen(list);
        if (used > sizeof list - 50) {
            snprintf(list + used, sizeof list - used, ", ...");
            break;
        }
        snprintf(list + used, sizeof list - used, "%s'%.36s'", i ? ", " : "", t->names[i]);
    }
    if (!t->has_header)
        snprintf(list, sizeof list, "1 to %" PRId64 ", with no header", t->width);
    return FAIL(error, SUMOPT_ERROR_DATA, "%s: %s; the columns are %s", t->reader->source.name,
                cause, list);
}

/* A name, exactly or else in any case; or a number from 1. Returns -1 if there is none. */
static int64_t find_cell(const struct table *t, const char *name, size_t length)
{
    for (int64_t i = 0; length && i < 2 * t->width; i++) {
        const char *candidate = t->names[i % t->width];
        if (strlen(candidate) == length &&
            !(i < t->width ? strncmp : strncasecmp)(candidate, name, length))
            return i % t->width;
    }
    const long number = length && strspn(name, "0123456789") >= length ? strtol(name, NULL, 10) : 0;
    return number <= t->width ? number - 1 : -1;
}

static sumopt_code refuse_name(const struct table *t, const char *name, size_t length,
                               sumopt_error *error)
{
    char cause[96];
    snprintf(cause, sizeof cause, "there is no column '%.*s'", (int)min64(60, (int64_t)length),
             name);
    return refuse_with_columns(t, cause, error);
}

static sumopt_code mark_listed(const struct table *t, const char *list, bool *marks,
                               sumopt_error *error)
{
    while (list && *list) {
        list += strspn(list, " ");
        /* A name may have commas of its own. */
        const size_t length =
            find_cell(t, list, strlen(list)) >= 0 ? strlen(list) : strcspn(list, ",");
        const int64_t cell = find_cell(t, list, length);
        if (cell < 0)
            return refuse_name(t, list, length, error);
        marks[cell] = true;
        list += length + (list[length] == ',');
    }
    return SUMOPT_OK;
}

/* The label's cell; -1 if only prediction needs the table and nothing marks one. */
static sumopt_code find_label(const struct table *t, int64_t *cell, sumopt_error *error)
{
    static const char *const usual[] = {"label", "target", "class", "y"};
    const char *name = t->reader->source.label;
    if (name) {
        *cell = find_cell(t, name, strlen(name));
        return *cell < 0 ? refuse_name(t, name, strlen(name), error) : SUMOPT_OK;
    }
    *cell = t->has_header ? -1 : 0;
    for (int i = 0; *cell < 0 && i < COUNT_OF(usual); i++)
        *cell = find_cell(t, usual[i], strlen(usual[i]));
    if (*cell < 0 && !t->reader->consume)
        return refuse_with_columns(t, "say which column is the label with --label", error);
    return SUMOPT_OK;
}

/* ---- Inference ---- */

struct census {
    int64_t counts[CELL_KINDS], first_lines[CELL_KINDS];
    double mean;
    int64_t numbers;
    char first_text[16]; /* its start */
    bool texts_differ;
};

struct inference {
    struct table *table;
    sumopt_schema *schema;
    struct census *censuses;
    bool *ignored, *categorical;
    int64_t label;
    bool label_is_text;
};

/* Calls `visit` for each record, and puts the scanner back. */
static sumopt_code each_record(struct inference *job,
                               sumopt_code (*visit)(struct inference *, sumopt_error *),
                               sumopt_error *error)
{
    struct scanner *s = &job->table->scanner;
    const size_t position = s->position;
    const int64_t line = s->line;
    enum scan result;
    while ((result = scan_record(s)) == SCAN_RECORD)
        TRY(visit(job, error));
    TRY(scan_error(s, result, error));
    s->position = position;
    s->line = line;
    return SUMOPT_OK;
}

static sumopt_code count_cells(struct inference *job, sumopt_error *error)
{
    const struct table *t = job->table;
    TRY(table_check_width(t, error));
    for (int64_t i = 0; i < t->width; i++) {
        struct census *census = &job->censuses[i];
        double value;
        const enum cell kind = classify_cell(scanner_cell(&t->scanner, i), &value);
        if (!census->counts[kind]++)
            census->first_lines[kind] = t->scanner.first_line;
        if (kind == CELL_TEXT && census->counts[kind] == 1)
            snprintf(census->first_text, sizeof census->first_text, "%s",
                     scanner_cell(&t->scanner, i));
        if (kind == CELL_TEXT)
            census->texts_differ |= strcmp(census->first_text, scanner_cell(&t->scanner, i)) != 0;
        if (is_numeric(kind))
            census->mean += (value - census->mean) / (double)++census->numbers;
    }
    return SUMOPT_OK;
}

/* A few odd cells among numbers, or one word that stands for gaps, are mistakes, which reading then
 * reports; they must not turn the column into thousands of levels. A column of labels is all one or
 * the other. */
static bool holds_text(const struct census *census, bool is_label)
{
    const int64_t texts = census->counts[CELL_TEXT];
    const int64_t numbers = census->numbers + census->counts[CELL_DECORATED];
    return is_label ? texts > numbers
                    : texts > 0 && (!numbers || (census->texts_differ && 9 * texts > numbers));
}

static void assign_roles(struct inference *job)
{
    const struct table *t = job->table;
    for (int64_t i = 0; i < t->width; i++) {
        const struct census *census = &job->censuses[i];
        struct column *column = &job->schema->columns[i];
        const bool is_text = job->categorical[i] || holds_text(census, i == job->label);
        const bool is_empty =
            !census->numbers && !census->counts[CELL_TEXT] && !census->counts[CELL_DECORATED];
        const bool is_row_name =
            i == 0 && t->has_header && (!*t->names[0] || !strcmp(t->names[0], "Unnamed: 0"));
        column->mean = isfinite(census->mean) ? census->mean : 0;
        column->role = is_text ? ROLE_TEXT : ROLE_NUMBER;
        if (i == job->label) {
            column->role = ROLE_LABEL;
            job->label_is_text = is_text;
        } else if (job->ignored[i] || (is_empty && !*t->names[i])) {
            column->role = ROLE_IGNORED;
        } else if (is_row_name && !job->categorical[i]) {
            column->role = ROLE_IGNORED;
            reader_remark(t->reader, "the unnamed first column is taken as row names");
        }
    }
}

/* 1,234 is in doubt unless semicolons point to decimal commas; 1.234 only if they do. */
static sumopt_code find_decimal_mark(const struct inference *job, sumopt_error *error)
{
    struct table *t = job->table;
    const bool expects_commas = t->scanner.delimiter == ';';
    const enum cell doubt = expects_commas ? CELL_POINT_OR_THOUSANDS : CELL_COMMA_OR_THOUSANDS;
    int64_t counts[CELL_KINDS] = {0}, doubtful = -1;
    for (int64_t i = t->width - 1; i >= 0; i--) {
        const enum role role = job->schema->columns[i].role;
        if (role != ROLE_NUMBER && (role != ROLE_LABEL || job->label_is_text))
            continue;
        for (int kind = 0; kind < CELL_KINDS; kind++)
            counts[kind] += job->censuses[i].counts[kind];
        if (job->censuses[i].counts[doubt])
            doubtful = i;
    }
    const int64_t points =
        counts[CELL_POINT] + (expects_commas ? 0 : counts[CELL_POINT_OR_THOUSANDS]);
    const int64_t commas =
        counts[CELL_COMMA] + (expects_commas ? counts[CELL_COMMA_OR_THOUSANDS] : 0);
    if (!t->decimal && doubtful >= 0 && !points && !commas)
        return FAIL_AT(t->scanner.input, job->censuses[doubtful].first_lines[doubt],
                       "%s: the '%c' could mark decimals or thousands; give --decimal, or remove "
                       "the thousands marks",
                       table_title(t, doubtful).text, expects_commas ? '.' : ',');
    if (!t->decimal && commas + points)
        t->decimal = commas > points ? ',' : '.';
    if ((job->schema->has_decimal_commas = t->decimal == ','))
        reader_remark(t->reader, "decimal commas");
    return SUMOPT_OK;
}

static sumopt_code collect_levels(struct inference *job, sumopt_error *error)
{
    const struct table *t = job->table;
    for (int64_t i = 0; i < t->width; i++) {
        struct column *column = &job->schema->columns[i];
        const bool is_label = i == job->label && job->label_is_text;
        const char *cell = scanner_cell(&t->scanner, i);
        double value;
        if (column->role != ROLE_TEXT && !is_label)
            continue;
        const enum cell kind = classify_cell(cell, &value);
        if (kind == CELL_MISSING)
            continue;
        const int32_t level = words_add(is_label ? &job->schema->labels : &column->levels, cell);
        const int limit = is_label ? SUMOPT_MAX_CLASSES : MAX_LEVELS;
        if (level < 0)
            return out_of_memory(error);
        if (level >= limit)
            return FAIL_AT(t->scanner.input, t->scanner.first_line,
                           "%s has more than %d different values, which is the limit",
                           table_title(t, i).text, limit);
    }
    return SUMOPT_OK;
}

static sumopt_code name_columns(const struct inference *job, sumopt_error *error)
{
    const struct table *t = job->table;
    struct words seen = {0};
    sumopt_code code = SUMOPT_OK;
    for (int64_t i = 0; !code && i < t->width; i++) {
        const bool is_used = job->schema->columns[i].role != ROLE_IGNORED && *t->names[i];
        if (is_used && words_find(&seen, t->names[i]) >= 0)
            code = FAIL(error, SUMOPT_ERROR_DATA,
                        "%s: %s has the same name as an earlier column; rename it, or --ignore it "
                        "by number",
                        t->reader->source.name, table_title(t, i).text);
        else if ((is_used && words_add(&seen, t->names[i]) < 0) ||
                 !schema_name_column(job->schema, i, t->names[i]) ||
                 !words_sort(&job->schema->columns[i].levels, NULL))
            code = out_of_memory(error);
    }
    words_free(&seen);
    return code;
}

static void remark_on_columns(const struct inference *job)
{
    const struct table *t = job->table;
    char texts[200] = "";
    int64_t gaps = 0;
    for (int64_t i = 0; i < t->width; i++) {
        const struct column *column = &job->schema->columns[i];
        const size_t used = strlen(texts);
        gaps += column->role >= ROLE_NUMBER ? job->censuses[i].counts[CELL_MISSING] : 0;
        if (column->role == ROLE_TEXT)
            snprintf(texts + used, sizeof texts - used, "%s%.40s (%d)", used ? ", " : "",
                     *t->names[i] ? t->names[i] : table_title(t, i).text, column->levels.count);
    }
    if (job->label >= 0)
        reader_remark(t->reader, "the label is %s", table_title(t, job->label).text);
    if (gaps)
        reader_remark(t->reader, "%" PRId64 " gaps filled", gaps);
    if (*texts)
        reader_remark(t->reader, "one-hot: %s", texts);
}

sumopt_code table_infer_columns(struct table *t, sumopt_error *error)
{
    const sumopt_source *source = &t->reader->source;
    struct inference job = {t,
                            schema_new(t->width),
                            POOL_NEW(&t->pool, struct census, t->width),
                            POOL_NEW(&t->pool, bool, t->width),
                            POOL_NEW(&t->pool, bool, t->width),
                            -1,
                            false};
    t->schema = t->reader->dataset->schema = job.schema;
    t->cells = POOL_NEW(&t->pool, int64_t, t->width);
    if (!job.schema || t->pool.failed)
        return out_of_memory(error);
    TRY(find_label(t, &job.label, error));
    TRY(mark_listed(t, source->ignore, job.ignored, error));
    TRY(mark_listed(t, source->categorical, job.categorical, error));
    TRY(each_record(&job, count_cells, error));
    assign_roles(&job);
    TRY(find_decimal_mark(&job, error));

    bool has_text = job.label_is_text;
    for (int64_t i = 0; i < t->width; i++) {
        t->cells[i] = i;
        /* A model that has no levels can only take numbers. */
        if (job.schema->columns[i].role == ROLE_TEXT && (t->reader->consume || source->schema))
            job.schema->columns[i].role = ROLE_NUMBER;
        has_text |= job.schema->columns[i].role == ROLE_TEXT;
    }
    if (has_text)
        TRY(each_record(&job, collect_levels, error));
    TRY(name_columns(&job, error));
    remark_on_columns(&job);
    job.schema->missing = source->missing;
    if (!words_sort(&job.schema->labels, NULL) || !schema_finish(job.schema))
        return out_of_memory(error);
    if (job.schema->features > INT32_MAX)
        return FAIL(error, SUMOPT_ERROR_DATA, "%s: more than 2^31 features", source->name);
    return SUMOPT_OK;
}

/* ---- Matching ---- */

static sumopt_code match_by_name(struct table *t, struct words *names, sumopt_error *error)
{
    int64_t *cell_of_name = POOL_NEW(&t->pool, int64_t, t->width);
    for (int64_t i = t->width - 1; i >= 0; i--) {
        const int32_t number = words_add(names, t->names[i]);
        if (number < 0 || !cell_of_name)
            return out_of_memory(error);
        cell_of_name[number] = i;
    }
    for (int64_t c = 0; c < t->schema->column_count; c++) {
        const struct column *column = &t->schema->columns[c];
        const size_t length = strlen(column->name);
        const int32_t number = length ? words_find(names, column->name) : -1;
        if (column->role == ROLE_IGNORED)
            t->cells[c] = -1;
        else if (!length)
            t->cells[c] = c < t->width && !*t->names[c] ? c : -1;
        else if (number >= 0)
            t->cells[c] = cell_of_name[number];
        else /* by another case, but never by number */
            t->cells[c] = strspn(column->name, "0123456789") < length
                              ? find_cell(t, column->name, length)
                              : -1;
        if (t->cells[c] < 0 && column->role >= ROLE_NUMBER)
            return refuse_name(t, column->name, length, error);
    }
    return SUMOPT_OK;
}

/* Without names, the cells that --label and --ignore leave are the training file's columns in
 * order: all of them, or without the label, or without the ignored ones, or without both. */
static sumopt_code match_by_position(struct table *t, int64_t label, sumopt_error *error)
{
    const sumopt_schema *schema = t->schema;
    bool *taken = POOL_NEW(&t->pool, bool, t->width);
    if (!taken)
        return out_of_memory(error);
    TRY(mark_listed(t, t->reader->source.ignore, taken, error));
    if (label >= 0)
        taken[label] = true;
    int64_t spare = 0, ignored = 0;
    for (int64_t i = 0; i < t->width; i++)
        spare += !taken[i];
    for (int64_t c = 0; c < schema->column_count; c++) {
        spare -= schema->columns[c].role >= ROLE_NUMBER;
        ignored += schema->columns[c].role == ROLE_IGNORED;
    }
    const bool may_have_ignored = ignored && !t->reader->source.ignore;
    const bool has_ignored = may_have_ignored && spare >= ignored;
    const int64_t labels = spare - (has_ignored ? ignored : 0);
    if (labels < 0 || labels > (label < 0) || (has_ignored && spare == 1 && label < 0))
        return FAIL(
            error, SUMOPT_ERROR_DATA,
            "%s: %" PRId64 " columns, but the model was trained on %" PRId64
            ", the label included, and there are "
            "no names to match them by; say which are not features with --label and --ignore",
            t->reader->source.name, t->width, schema->column_count);
    for (int64_t c = 0, next = 0; c < schema->column_count; c++) {
        const enum role role = schema->columns[c].role;
        while (next < t->width && taken[next])
            next++;
        const bool is_present = role == ROLE_LABEL ? labels : role != ROLE_IGNORED || has_ignored;
        t->cells[c] = is_present && next < t->width ? next++ : -1;
    }
    return SUMOPT_OK;
}

sumopt_code table_match_columns(struct table *t, sumopt_error *error)
{
    const sumopt_schema *schema = t->schema = t->reader->source.schema;
    if (!(t->cells = POOL_NEW(&t->pool, int64_t, schema->column_count)))
        return out_of_memory(error);
    if (!t->decimal && schema->has_decimal_commas && t->scanner.delimiter == ';')
        t->decimal = ',';
    int64_t label = -1;
    if (t->reader->source.label)
        TRY(find_label(t, &label, error));
    bool by_name = false;
    for (int64_t c = 0; c < schema->column_count; c++)
        by_name |= t->has_header && *schema->columns[c].name;
    struct words names = {0};
    const sumopt_code code =
        by_name ? match_by_name(t, &names, error) : match_by_position(t, label, error);
    words_free(&names);
    for (int64_t c = 0; label >= 0 && c < schema->column_count; c++)
        if (schema->columns[c].role == ROLE_LABEL)
            t->cells[c] = label;
    reader_remark(t->reader, "columns matched by %s", by_name ? "name" : "position");
    return code;
}
