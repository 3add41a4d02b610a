/* Finds a table's delimiter, its width, and where its titles, header and data are. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "io/spelling.h"
#include "io/table.h"

enum { PREVIEW = 100, MAX_TITLES = 20 };

struct glimpse {
    size_t position;
    int64_t line, count, filled, numbers;
};

struct preview {
    struct glimpse records[PREVIEW];
    int count;
    int64_t width; /* the commonest number of cells */
    int agreeing;
    int torn;    /* records in which the delimiter cuts a quoted text in two */
    int crowded; /* cells that look like several, with spaces between them */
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
        bool is_torn = false;
        for (int64_t i = 0; i < s->count; i++) {
            const char *cell = scanner_cell(s, i), *quote = strchr(cell, '"');
            record->numbers += is_numeric(scanner_kind(s, i));
            preview->crowded +=
                strstr(cell, "  ") || (scanner_kind(s, i) == CELL_DECORATED && strchr(cell, ' ') &&
                                       !is_numeric(read_formatted(cell).kind));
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

/* Whether the tabs only line columns up, as spaces do beside them. */
static bool do_tabs_align(struct scanner *s, const struct glimpse *start, struct preview *preview)
{
    s->delimiter = '\t';
    take_preview(s, start, preview);
    /* A title may by chance have a word for each column. */
    const struct glimpse *first = preview->records;
    while (first + 1 < preview->records + preview->count && first->count == 1 && !first[1].numbers)
        first++;
    const struct glimpse header = *first;
    const int to_beat = preview->agreeing - (preview->crowded > 0);
    s->delimiter = ' ';
    take_preview(s, &header, preview);
    return preview->width > 1 && preview->agreeing > to_beat;
}

/* Commas come late, because they also stand in numbers and in text. */
static void find_delimiter(const struct table *t, struct scanner *s, struct preview *preview)
{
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
    if (!s->delimiter && t->inferred) { /* a later file may have too few rows to tell */
        s->delimiter = t->layouts->delimiter;
        take_preview(s, &start, preview);
        if (preview->width == t->layouts->width)
            return;
        s->delimiter = 0;
    }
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
        s->delimiter = (char)(best == '\t' && do_tabs_align(s, &start, preview) ? ' ' : best);
    }
    take_preview(s, &start, preview);
}

static bool could_be_header(const struct glimpse *record, int64_t width)
{
    return record->count >= width - 1 && 2 * record->filled > width &&
           2 * record->numbers < record->filled;
}

/* The rows to skip if a header follows them, and if none does. */
struct titles {
    int above_header, above_data;
};

/* A title has few cells and starts with text. Rows of data with gaps can look the same, so a row of
 * full width counts only if a header follows, or if it holds just that one cell and may be lost. */
static struct titles count_titles(struct scanner *s, const struct preview *preview, bool may_lose)
{
    int titles = 0, certain = 0;
    for (; titles < MAX_TITLES && titles + 1 < preview->count; titles++) {
        const struct glimpse *record = &preview->records[titles];
        seek(s, record);
        if (scan_record(s) != SCAN_RECORD)
            break;
        const bool is_comment = *scanner_cell(s, 0) == '#' && record->count != preview->width;
        if (!is_comment &&
            (2 * record->filled > preview->width || record->numbers == record->filled))
            break;
        const bool is_narrow = record->count < preview->width && !record->numbers;
        if (certain == titles &&
            (is_comment || is_narrow || (may_lose && record->filled == 1 && preview->width > 2)))
            certain++;
    }
    return (struct titles){
        could_be_header(&preview->records[titles], preview->width) ? titles : certain, certain};
}

/* The first `skipped` columns have no cell in the record. */
static bool copy_names(const struct table *t, const struct scanner *s, int64_t skipped)
{
    struct layout *layout = t->layout;
    int64_t size = 0;
    for (int64_t i = 0; i < layout->width; i++)
        size += (int64_t)strlen(scanner_cell(s, i)) + 1;
    char *text = POOL_NEW(&t->reader->pool, char, size);
    layout->names = POOL_NEW(&t->reader->pool, const char *, layout->width);
    if (t->reader->pool.failed)
        return false;
    for (int64_t i = 0; i < layout->width; i++) {
        layout->names[i] = text;
        text = stpcpy(text, i < skipped ? "" : scanner_cell(s, i - skipped)) + 1;
    }
    return true;
}

/* What pandas writes for columns without names: 0,1,2,... */
static bool counts_columns(const struct layout *layout)
{
    const int64_t skip = !*layout->names[0],
                  last = layout->width - !strcmp(layout->names[layout->width - 1], "label");
    for (int64_t i = skip; i < last; i++) {
        char number[24];
        snprintf(number, sizeof number, "%" PRId64, i - skip);
        if (strcmp(layout->names[i], number) != 0)
            return false;
    }
    return layout->width > 3;
}

/* The first record, in layout->names, is a header if it has text above numbers. Failing that, it is
 * one if its texts never come again, and its whole numbers stand above fractions. A hash above
 * others of its length is data, whatever they look like. */
static bool looks_like_header(const struct table *t, struct scanner *s)
{
    const struct layout *layout = t->layout;
    struct votes {
        int64_t numbers, fractions, hashes, others;
    } *votes = POOL_NEW(&t->reader->pool, struct votes, layout->width);
    int64_t repeats = 0;
    for (int rows = 0; votes && rows < PREVIEW && scan_record(s) == SCAN_RECORD; rows++)
        for (int64_t i = 0; i < layout->width; i++) {
            const char *cell = scanner_cell(s, i);
            const enum cell kind = scanner_kind(s, i);
            const double value = is_numeric(kind) ? scanner_entries(s)[i].value : 0;
            const bool is_hash = could_be_hash(cell) && strlen(cell) == strlen(layout->names[i]);
            votes[i].numbers += kind == CELL_TEXT ? -1 : !is_gap(kind);
            votes[i].fractions += value != floor(value) ? 1 : -4;
            votes[i].hashes += is_hash;
            votes[i].others += !is_hash && !is_gap(kind);
            repeats += kind == CELL_TEXT && !strcmp(cell, layout->names[i]);
        }
    int64_t named = 0, unnamed = 0, texts = 0, plausible = 0;
    for (int64_t i = 0; votes && i < layout->width; i++) {
        const char *name = layout->names[i];
        double value;
        const enum cell kind = classify_cell(name, &value);
        if (votes[i].hashes && !votes[i].others && could_be_hash(name) &&
            strpbrk(name, "0123456789"))
            continue;
        named += votes[i].numbers > 0 && kind == CELL_TEXT;
        unnamed += votes[i].numbers > 0 && kind > CELL_INTEGER && kind < CELL_TEXT;
        texts += kind == CELL_TEXT;
        plausible += kind == CELL_TEXT || kind == CELL_MISSING ||
                     (kind == CELL_INTEGER && votes[i].fractions > 0);
    }
    return named ? named > unnamed
                 : (texts && plausible == layout->width && !repeats) || counts_columns(layout);
}

/* Whether the label is given as a cell of the first record that cannot be a column's number. */
static bool names_label(const struct table *t)
{
    const struct layout *layout = t->layout;
    const char *label = t->reader->source.label;
    if (!label || !*label)
        return false;
    const bool is_digits = !label[strspn(label, "0123456789")];
    const long number = is_digits ? strtol(label, NULL, 10) : 0;
    for (int64_t i = 0; (number < 1 || number > layout->width) && i < layout->width; i++)
        if (!strcmp(layout->names[i], label))
            return true;
    return false;
}

/* What a model's schema says about the first record: 1 header, -1 data, 0 nothing. */
static int ask_schema(const struct table *t)
{
    enum { ENOUGH = 64 };
    const struct layout *layout = t->layout;
    const sumopt_schema *schema = t->reader->source.schema;
    int64_t asked = 0, found = 0;
    bool has_level = false;
    for (int64_t c = 0; schema && c < min64(schema->column_count, ENOUGH); c++) {
        const struct column *column = &schema->columns[c];
        bool is_found = false;
        for (int64_t i = 0; i < layout->width; i++) {
            is_found |= *column->name && !strcmp(layout->names[i], column->name);
            has_level |=
                (column->role == ROLE_LABEL
                     ? find_value(&schema->labels, &schema->label_aliases, layout->names[i])
                     : find_value(&column->levels, &column->aliases, layout->names[i])) >= 0;
        }
        asked += column->role >= ROLE_NUMBER;
        found += column->role >= ROLE_NUMBER && is_found;
    }
    return asked && found == asked ? 1 : -has_level;
}

/* The same from the first file of a training set, whose header the others may repeat. */
static int ask_first_file(const struct table *t)
{
    enum { ENOUGH = 64 };
    const struct layout *first = t->layouts, *layout = t->layout;
    int64_t asked = 0, found = 0;
    for (int64_t c = 0; first->has_header && c < first->width && asked < ENOUGH; c++) {
        const char *name = first->names[c];
        bool is_found = false;
        for (int64_t i = 0; *name && !is_found && i < layout->width; i++)
            is_found = is_same_name(layout->names[i], name, strlen(name));
        asked += *name != 0;
        found += is_found;
    }
    return !first->has_header ? -1 : 2 * found > asked;
}

static const char *delimiter_name(char delimiter)
{
    return delimiter == ','    ? "commas"
           : delimiter == ';'  ? "semicolons"
           : delimiter == '\t' ? "tabs"
           : delimiter == ' '  ? "blanks"
                               : "a given mark";
}

/* Takes the preview's record of that number for the header, if it is one, or else for the first
 * row.
 */
static sumopt_code start_at(const struct table *t, struct scanner *s, const struct preview *preview,
                            int titles, sumopt_error *error)
{
    struct layout *layout = t->layout;
    const struct glimpse *first = &preview->records[titles];
    layout->width = preview->width;
    seek(s, first);
    TRY(scan_error(s, scan_record(s), error));
    /* R leaves the column of row names out of its header. */
    const bool lacks_first_name = s->count == layout->width - 1 && s->filled == s->count &&
                                  !first->numbers &&
                                  (*s->input->text.data == '"' || strchr("\t ", s->delimiter)) &&
                                  titles + 1 < preview->count && first[1].filled == layout->width;
    const int64_t named = s->count + lacks_first_name;
    if (!lacks_first_name && !first->numbers && s->filled > layout->width)
        layout->width = s->count;
    if (!copy_names(t, s, lacks_first_name))
        return out_of_memory(error);
    if (!strncmp(layout->names[0], "# ", 2)) /* NumPy's savetxt */
        layout->names[0] += 2;

    const struct glimpse second = {.position = s->position, .line = s->line};
    const int header = t->reader->source.header ? t->reader->source.header
                       : t->inferred            ? ask_first_file(t)
                                                : ask_schema(t);
    layout->has_header = header ? header > 0 : names_label(t) || looks_like_header(t, s);
    layout->named = layout->has_header ? min64(named, layout->width) : layout->width;
    layout->position = (layout->has_header ? &second : first)->position;
    layout->line = (layout->has_header ? &second : first)->line;
    for (int64_t i = 0; !layout->has_header && i < layout->width; i++)
        layout->names[i] = "";
    return SUMOPT_OK;
}

static sumopt_code find_layout(const struct table *t, struct scanner *s, sumopt_error *error)
{
    struct layout *layout = t->layout;
    struct preview preview;
    find_delimiter(t, s, &preview);
    layout->file_name = s->input->source.name;
    layout->delimiter = s->delimiter;
    if (!preview.count)
        return scan_error(s, scan_record(s), error);
    /* Predictions must match their rows, and a later file may be cut from anywhere in a table. */
    const struct titles titles = count_titles(s, &preview, !t->schema && !t->reader->consume);
    int skipped = titles.above_header;
    TRY(start_at(t, s, &preview, skipped, error));
    if (!layout->has_header && skipped > titles.above_data)
        TRY(start_at(t, s, &preview, skipped = titles.above_data, error));
    if (layout == t->layouts)
        reader_remark(t->reader, "%" PRId64 " columns separated by %s, %s", layout->width,
                      delimiter_name(s->delimiter),
                      layout->has_header ? "with a header" : "no header");
    if (skipped)
        reader_remark(t->reader, "%d title row%s skipped", skipped, skipped > 1 ? "s" : "");
    return SUMOPT_OK;
}

sumopt_code table_find_layout(struct table *t, sumopt_error *error)
{
    struct scanner s = {.input = t->reader->input};
    const sumopt_code code = find_layout(t, &s, error);
    const bool is_short = s.text.failed || s.entries.failed || t->reader->pool.failed;
    scanner_free(&s);
    return is_short ? out_of_memory(error) : code;
}

sumopt_code table_check_width(const struct layout *layout, const struct scanner *s,
                              sumopt_error *error)
{
    /* Spreadsheets add and drop empty cells at the end of a row, where no name is. */
    bool fits = true;
    for (int64_t i = layout->named; i < s->count; i++)
        fits &= !*scanner_cell(s, i);
    for (int64_t i = s->count; i < layout->width; i++)
        fits &= layout->has_header && !*layout->names[i];
    if (fits)
        return SUMOPT_OK;
    return FAIL_AT(s->input, s->first_line,
                   "%" PRId64 " cell%s, but the table has %" PRId64 " columns separated by %s",
                   s->count, s->count > 1 ? "s" : "", layout->named, delimiter_name(s->delimiter));
}
