/* Finds a table's delimiter, its width, and where its titles, header and data are. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "io/table.h"

enum { PREVIEW = 100, MAX_TITLES = 20 };

struct title table_title(const struct table *t, int64_t cell)
{
    struct title title;
    snprintf(title.text, sizeof title.text, *t->names[cell] ? "column %d ('%.60s')" : "column %d",
             (int)cell + 1, t->names[cell]);
    return title;
}

struct glimpse {
    size_t position;
    int64_t line, count, filled, numbers;
};

struct preview {
    struct glimpse records[PREVIEW];
    int count;
    int64_t width; /* the commonest number of cells */
    int agreeing;
    int torn; /* records in which the delimiter cuts a quoted text in two */
};

static void seek(struct scanner *s, const struct glimpse *record)
{
    s->position = record->position;
    s->line = record->line;
}

static void take_preview(struct scanner *s, const struct glimpse *start, struct preview *preview)
{
    *preview = (struct preview){0};
    seek(s, start);
    for (; preview->count < PREVIEW; preview->count++) {
        struct glimpse *record = &preview->records[preview->count];
        *record = (struct glimpse){.position = s->position, .line = s->line};
        if (scan_record(s) != SCAN_RECORD)
            break;
        record->count = s->count;
        record->filled = s->filled;
        double value;
        bool is_torn = false;
        for (int64_t i = 0; i < s->count; i++) {
            const char *cell = scanner_cell(s, i), *quote = strchr(cell, '"');
            record->numbers += is_numeric(classify_cell(cell, &value));
            is_torn |= quote && quote > cell && strchr(",;\t|", quote[-1]);
        }
        preview->torn += is_torn;
    }
    for (int i = 0; i < preview->count; i++) {
        int agreeing = 0;
        for (int other = 0; other < preview->count; other++)
            agreeing += preview->records[other].count == preview->records[i].count;
        if (agreeing > preview->agreeing ||
            (agreeing == preview->agreeing && preview->records[i].count > preview->width)) {
            preview->agreeing = agreeing;
            preview->width = preview->records[i].count;
        }
    }
}

/* Whether the first line is just the name of one of a model's columns. */
static bool is_lone_column(const sumopt_schema *schema, const char *text)
{
    const size_t length = strcspn(text, "\r\n");
    for (int64_t c = 0; length && schema && c < schema->column_count; c++)
        if (schema->columns[c].role == ROLE_NUMBER && strlen(schema->columns[c].name) == length &&
            !strncmp(schema->columns[c].name, text, length))
            return schema->features == 1;
    return false;
}

/* Commas come late, because they also stand in numbers and in text. */
static void find_delimiter(struct table *t, struct preview *preview)
{
    struct scanner *s = &t->scanner;
    const char *text = s->input->text.data;
    struct glimpse start = {.line = 1};
    s->delimiter = t->reader->source.delimiter;
    const char *hint = text + (*text == '"'); /* Excel's "sep=;" */
    if (!strncmp(hint, "sep=", 4) && hint[4] && !strchr("\"\r\n", hint[4])) {
        if (!s->delimiter)
            s->delimiter = hint[4];
        start = (struct glimpse){.position = strcspn(text, "\n") + (strchr(text, '\n') != NULL),
                                 .line = 2};
    }
    if (!s->delimiter && is_lone_column(t->reader->source.schema, text))
        s->delimiter = '\t';
    if (!s->delimiter) {
        char best = ',';
        int most = 0;
        for (const char *candidate = "\t;,| "; *candidate && !(most && *candidate == ' ');
             candidate++) {
            s->delimiter = *candidate;
            take_preview(s, &start, preview);
            if (preview->width > 1 && preview->agreeing - preview->torn > most + most / 8) {
                most = preview->agreeing - preview->torn;
                best = *candidate;
            }
        }
        s->delimiter = best;
    }
    take_preview(s, &start, preview);
}

static bool could_be_header(const struct glimpse *record, int64_t width)
{
    return record->count >= width - 1 && 2 * record->filled > width &&
           2 * record->numbers < record->filled;
}

/* A title has few cells and starts with text. Rows of data with gaps can look the same, so a row of
 * full width counts only if a header follows, or if it holds just that one cell. */
static int count_titles(struct scanner *s, const struct preview *preview)
{
    int titles = 0, certain = 0;
    for (; titles < MAX_TITLES && titles + 1 < preview->count; titles++) {
        const struct glimpse *record = &preview->records[titles];
        seek(s, record);
        scan_record(s);
        const bool is_comment = *scanner_cell(s, 0) == '#' && record->count != preview->width;
        if (!is_comment &&
            (2 * record->filled > preview->width || record->numbers == record->filled))
            break;
        const bool is_narrow = record->count < preview->width && !record->numbers;
        if (certain == titles &&
            (is_comment || is_narrow || (record->filled == 1 && preview->width > 2)))
            certain++;
    }
    return could_be_header(&preview->records[titles], preview->width) ? titles : certain;
}

static bool copy_names(struct table *t)
{
    const struct scanner *s = &t->scanner;
    char *text = POOL_NEW(&t->pool, char, (int64_t)s->text.size + 1);
    t->names = POOL_NEW(&t->pool, const char *, t->width);
    if (t->pool.failed)
        return false;
    memcpy(text, s->text.data, s->text.size);
    for (int64_t i = 0; i < t->width; i++)
        t->names[i] =
            text + (i < s->count ? (size_t)(scanner_cell(s, i) - s->text.data) : s->text.size);
    return true;
}

/* What pandas writes for columns without names: 0,1,2,... */
static bool counts_columns(const struct table *t)
{
    const int64_t skip = !*t->names[0], last = t->width - !strcmp(t->names[t->width - 1], "label");
    for (int64_t i = skip; i < last; i++) {
        char number[24];
        snprintf(number, sizeof number, "%" PRId64, i - skip);
        if (strcmp(t->names[i], number) != 0)
            return false;
    }
    return t->width > 3;
}

/* The first record, in t->names, is a header if it has text above numbers. Failing that, it is one
 * if its texts never come again, and its whole numbers stand above fractions. */
static bool looks_like_header(struct table *t)
{
    struct scanner *s = &t->scanner;
    struct votes {
        int64_t numbers, fractions;
    } *votes = POOL_NEW(&t->pool, struct votes, t->width);
    int64_t repeats = 0;
    double value;
    for (int rows = 0; votes && rows < PREVIEW && scan_record(s) == SCAN_RECORD; rows++)
        for (int64_t i = 0; i < t->width; i++) {
            const enum cell kind = classify_cell(scanner_cell(s, i), &value);
            votes[i].numbers += kind == CELL_TEXT ? -1 : kind != CELL_MISSING;
            votes[i].fractions += is_numeric(kind) && value != floor(value) ? 1 : -4;
            repeats += kind == CELL_TEXT && !strcmp(scanner_cell(s, i), t->names[i]);
        }
    int64_t named = 0, unnamed = 0, texts = 0, plausible = 0;
    for (int64_t i = 0; votes && i < t->width; i++) {
        const enum cell kind = classify_cell(t->names[i], &value);
        named += votes[i].numbers > 0 && kind == CELL_TEXT;
        unnamed += votes[i].numbers > 0 && kind > CELL_INTEGER && kind < CELL_TEXT;
        texts += kind == CELL_TEXT;
        plausible += kind == CELL_TEXT || kind == CELL_MISSING ||
                     (kind == CELL_INTEGER && votes[i].fractions > 0);
    }
    return named ? named > unnamed
                 : (texts && plausible == t->width && !repeats) || counts_columns(t);
}

/* Whether the label is given as a cell of the first record that cannot be a column's number. */
static bool names_label(const struct table *t)
{
    const char *label = t->reader->source.label;
    if (!label || !*label)
        return false;
    const bool is_digits = !label[strspn(label, "0123456789")];
    const long number = is_digits ? strtol(label, NULL, 10) : 0;
    for (int64_t i = 0; (number < 1 || number > t->width) && i < t->width; i++)
        if (!strcmp(t->names[i], label))
            return true;
    return false;
}

/* What a model's schema says about the first record: 1 header, -1 data, 0 nothing. */
static int ask_schema(const struct table *t)
{
    enum { ENOUGH = 64 };
    const sumopt_schema *schema = t->reader->source.schema;
    int64_t asked = 0, found = 0;
    bool has_level = false;
    for (int64_t c = 0; schema && c < min64(schema->column_count, ENOUGH); c++) {
        const struct column *column = &schema->columns[c];
        bool is_found = false;
        for (int64_t i = 0; i < t->width; i++) {
            is_found |= *column->name && !strcmp(t->names[i], column->name);
            has_level |= words_find(column->role == ROLE_LABEL ? &schema->labels : &column->levels,
                                    t->names[i]) >= 0;
        }
        asked += column->role >= ROLE_NUMBER;
        found += column->role >= ROLE_NUMBER && is_found;
    }
    return asked && found == asked ? 1 : -has_level;
}

static const char *delimiter_name(char delimiter)
{
    return delimiter == ','    ? "commas"
           : delimiter == ';'  ? "semicolons"
           : delimiter == '\t' ? "tabs"
           : delimiter == ' '  ? "blanks"
                               : "a given mark";
}

sumopt_code table_find_layout(struct table *t, sumopt_error *error)
{
    struct scanner *s = &t->scanner;
    struct preview preview;
    find_delimiter(t, &preview);
    if (s->text.failed || s->starts.failed)
        return out_of_memory(error);
    if (!preview.count) {
        TRY(scan_error(s, scan_record(s), error));
        return FAIL(error, SUMOPT_ERROR_DATA, "%s: the file has no rows", s->input->source->name);
    }
    const int titles = count_titles(s, &preview);
    const struct glimpse *first = &preview.records[titles];
    t->width = preview.width;
    seek(s, first);
    TRY(scan_error(s, scan_record(s), error));
    /* R leaves the column of row names out of its header. */
    const bool lacks_first_name = s->count == t->width - 1 && s->filled == s->count &&
                                  !first->numbers &&
                                  (*s->input->text.data == '"' || strchr("\t ", s->delimiter)) &&
                                  titles + 1 < preview.count && first[1].filled == t->width;
    const int64_t named = s->count + lacks_first_name;
    if (!lacks_first_name && !first->numbers && s->filled > t->width)
        t->width = s->count;
    if (!copy_names(t))
        return out_of_memory(error);
    if (lacks_first_name) {
        memmove(t->names + 1, t->names, (size_t)(t->width - 1) * sizeof *t->names);
        t->names[0] = "";
    } else if (!strncmp(t->names[0], "# ", 2)) { /* NumPy's savetxt */
        t->names[0] += 2;
    }

    const struct glimpse second = {.position = s->position, .line = s->line};
    const int header = t->reader->source.header ? t->reader->source.header : ask_schema(t);
    t->has_header = header ? header > 0 : names_label(t) || looks_like_header(t);
    t->named = t->has_header ? min64(named, t->width) : t->width;
    seek(s, t->has_header ? &second : first);
    for (int64_t i = 0; !t->has_header && i < t->width; i++)
        t->names[i] = "";
    reader_remark(t->reader, "%" PRId64 " columns separated by %s, %s", t->width,
                  delimiter_name(s->delimiter), t->has_header ? "with a header" : "no header");
    if (titles)
        reader_remark(t->reader, "%d title row%s skipped", titles, titles > 1 ? "s" : "");
    return t->pool.failed ? out_of_memory(error) : SUMOPT_OK;
}

sumopt_code table_check_width(const struct table *t, sumopt_error *error)
{
    /* Spreadsheets add and drop empty cells at the end of a row, where no name is. */
    const struct scanner *s = &t->scanner;
    bool fits = true;
    for (int64_t i = t->named; i < s->count; i++)
        fits &= !*scanner_cell(s, i);
    for (int64_t i = s->count; i < t->width; i++)
        fits &= t->has_header && !*t->names[i];
    if (fits)
        return SUMOPT_OK;
    return FAIL_AT(s->input, s->first_line,
                   "%" PRId64 " cell%s, but the table has %" PRId64 " columns separated by %s",
                   s->count, s->count > 1 ? "s" : "", t->named, delimiter_name(s->delimiter));
}
