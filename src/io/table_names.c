/* Finds a table's columns: those that the user names, a model's, and an earlier file's. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "io/spelling.h"
#include "io/table.h"

struct title table_title(const struct layout *layout, int64_t cell)
{
    const char *name = cell < layout->width ? layout->names[cell] : "";
    struct title title;
    snprintf(title.text, sizeof title.text, *name ? "column %d ('%.60s')" : "column %d",
             (int)cell + 1, name);
    return title;
}

struct title table_short_title(const struct layout *layout, int64_t cell)
{
    struct title title = table_title(layout, cell);
    if (*layout->names[cell])
        snprintf(title.text, sizeof title.text, "'%.40s'", layout->names[cell]);
    return title;
}

static sumopt_code refuse_with_columns(const struct layout *layout, const char *cause,
                                       sumopt_error *error)
{
    char list[200] = "";
    for (int64_t i = 0; layout->has_header && i < layout->width; i++) {
        const size_t used = strlen(list);
        if (used > sizeof list - 50) {
            snprintf(list + used, sizeof list - used, ", ...");
            break;
        }
        snprintf(list + used, sizeof list - used, "%s'%.36s'", i ? ", " : "", layout->names[i]);
    }
    if (!layout->has_header)
        snprintf(list, sizeof list, "1 to %" PRId64 ", with no header", layout->width);
    return FAIL(error, SUMOPT_ERROR_DATA, "%s: %s; the columns are %s", layout->file_name, cause,
                list);
}

int64_t table_find_cell(const struct layout *layout, const char *name, size_t length)
{
    for (int64_t i = 0; length && i < layout->width; i++)
        if (strlen(layout->names[i]) == length && !strncmp(layout->names[i], name, length))
            return i;
    for (int64_t i = 0; length && i < layout->width; i++)
        if (is_same_name(layout->names[i], name, length))
            return i;
    const long number = length && strspn(name, "0123456789") >= length ? strtol(name, NULL, 10) : 0;
    return number <= layout->width ? number - 1 : -1;
}

static sumopt_code refuse_name(const struct layout *layout, const char *name, size_t length,
                               sumopt_error *error)
{
    char cause[96];
    snprintf(cause, sizeof cause, "there is no column '%.*s'", (int)min64(60, (int64_t)length),
             name);
    return refuse_with_columns(layout, cause, error);
}

sumopt_code table_mark_listed(const struct layout *layout, const char *list, bool *marks,
                              sumopt_error *error)
{
    while (list && *list) {
        list += strspn(list, " ");
        /* A name may have commas of its own. */
        const size_t length =
            table_find_cell(layout, list, strlen(list)) >= 0 ? strlen(list) : strcspn(list, ",");
        const int64_t cell = table_find_cell(layout, list, length);
        if (cell < 0)
            return refuse_name(layout, list, length, error);
        marks[cell] = true;
        list += length + (list[length] == ',');
    }
    return SUMOPT_OK;
}

sumopt_code table_find_label(const struct table *t, int64_t *cell, sumopt_error *error)
{
    const struct layout *layout = t->layout;
    static const char *const usual[] = {"label", "target", "class", "y"};
    const char *name = t->reader->source.label;
    if (name) {
        *cell = table_find_cell(layout, name, strlen(name));
        return *cell < 0 && *name ? refuse_name(layout, name, strlen(name), error) : SUMOPT_OK;
    }
    *cell = layout->has_header ? -1 : 0;
    for (int i = 0; *cell < 0 && i < COUNT_OF(usual); i++)
        *cell = table_find_cell(layout, usual[i], strlen(usual[i]));
    if (*cell < 0 && !t->reader->consume)
        return refuse_with_columns(layout, "say which column is the label with --label", error);
    return SUMOPT_OK;
}

/* A later file without a header has them where the first one does. */
static sumopt_code find_keys(const struct table *t, sumopt_error *error)
{
    struct layout *layout = t->layout;
    const struct layout *named = t->inferred && !layout->has_header ? t->layouts : layout;
    for (int64_t key = 0; key < t->reader->source.key_count; key++) {
        const char *name = t->reader->source.keys[key];
        if ((layout->key_cells[key] = table_find_cell(named, name, strlen(name))) < 0)
            return refuse_name(layout, name, strlen(name), error);
    }
    return SUMOPT_OK;
}

sumopt_code table_find_sides(const struct table *t, sumopt_error *error)
{
    struct layout *layout = t->layout;
    for (int side = 0; side < SIDE_COLUMNS; side++) {
        const char *name = reader_side_name(t->reader, side);
        layout->side_cells[side] = name ? table_find_cell(layout, name, strlen(name)) : -1;
        if (name && layout->side_cells[side] < 0)
            return refuse_name(layout, name, strlen(name), error);
    }
    return find_keys(t, error);
}

/* ---- Matching ---- */

static sumopt_code match_by_name(struct table *t, struct words *names, sumopt_error *error)
{
    const struct layout *layout = t->layout;
    int64_t *cell_of_name = POOL_NEW(&t->reader->pool, int64_t, layout->width);
    for (int64_t i = layout->width - 1; i >= 0; i--) {
        const int32_t number = words_add(names, layout->names[i]);
        if (number < 0 || !cell_of_name)
            return out_of_memory(error);
        cell_of_name[number] = i;
    }
    for (int64_t c = 0; c < t->schema->column_count; c++) {
        const struct column *column = &t->schema->columns[c];
        const size_t length = strlen(column->name);
        const int32_t number = length ? words_find(names, column->name) : -1;
        const bool is_side = is_side_column(t->schema, c);
        if (column->role == ROLE_IGNORED && !is_side)
            layout->cells[c] = -1;
        else if (!length)
            layout->cells[c] = c < layout->width && !*layout->names[c] ? c : -1;
        else if (number >= 0)
            layout->cells[c] = cell_of_name[number];
        else /* by another case, but never by number */
            layout->cells[c] = strspn(column->name, "0123456789") < length
                                   ? table_find_cell(layout, column->name, length)
                                   : -1;
        /* Spreadsheets add and drop unnamed columns at the end; the spare entry stands in. */
        if (layout->cells[c] < 0 && t->inferred && !length && c >= layout->width)
            layout->cells[c] = layout->width;
        if (layout->cells[c] < 0 &&
            (t->inferred ? is_side || column->role >= ROLE_LABEL : column->role >= ROLE_NUMBER))
            return refuse_name(layout, column->name, length, error);
    }
    return SUMOPT_OK;
}

/* Without names, the cells that --label, --offset and --ignore leave are the training file's
 * columns in order: all of them, or without the label, or without the ignored ones, or without
 * both. */
static sumopt_code match_by_position(struct table *t, int64_t label, sumopt_error *error)
{
    const struct layout *layout = t->layout;
    const sumopt_schema *schema = t->schema;
    bool *taken = POOL_NEW(&t->reader->pool, bool, layout->width);
    if (!taken)
        return out_of_memory(error);
    TRY(table_mark_listed(layout, t->reader->source.ignore, taken, error));
    if (label >= 0)
        taken[label] = true;
    const int64_t offset = layout->side_cells[SIDE_OFFSET];
    const int64_t placed = offset < 0 ? -1 : schema->side_columns[SIDE_OFFSET];
    if (offset >= 0)
        taken[offset] = true;
    int64_t spare = 0, ignored = 0;
    for (int64_t i = 0; i < layout->width; i++)
        spare += !taken[i];
    for (int64_t c = 0; c < schema->column_count; c++) {
        spare -= schema->columns[c].role >= ROLE_NUMBER;
        ignored += schema->columns[c].role == ROLE_IGNORED && c != placed;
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
            layout->file_name, layout->width, schema->column_count);
    for (int64_t c = 0, next = 0; c < schema->column_count; c++) {
        const enum role role = schema->columns[c].role;
        while (next < layout->width && taken[next])
            next++;
        const bool is_present =
            role == ROLE_LABEL ? labels : role != ROLE_IGNORED || (has_ignored && c != placed);
        layout->cells[c] = is_present && next < layout->width ? next++ : -1;
    }
    return SUMOPT_OK;
}

static sumopt_code match_names(struct table *t, sumopt_error *error)
{
    struct words names = {0};
    const sumopt_code code = match_by_name(t, &names, error);
    words_free(&names);
    return code;
}

/* A later file of a training set has the first one's columns: by name, or else in order. */
static sumopt_code match_first_file(struct table *t, sumopt_error *error)
{
    const struct layout *first = t->layouts, *layout = t->layout;
    if (!first->has_header || !layout->has_header) {
        for (int64_t c = 0; c < first->width; c++)
            layout->cells[c] = min64(c, layout->width);
        if (layout->width >= first->named && layout->width <= first->width)
            return SUMOPT_OK;
        return FAIL(error, SUMOPT_ERROR_DATA, "%s: %" PRId64 " columns, but %s has %" PRId64,
                    layout->file_name, layout->width, first->file_name, first->named);
    }
    TRY(match_names(t, error));
    for (int64_t i = 0; i < layout->width; i++) {
        const char *name = layout->names[i];
        if (*name && (i >= first->width || strcmp(name, first->names[i]) != 0) &&
            table_find_cell(first, name, strlen(name)) < 0)
            return FAIL(error, SUMOPT_ERROR_DATA, "%s: %s is not in %s", layout->file_name,
                        table_title(layout, i).text, first->file_name);
    }
    return SUMOPT_OK;
}

sumopt_code table_match_columns(struct table *t, sumopt_error *error)
{
    const sumopt_schema *schema = t->schema;
    struct layout *layout = t->layout;
    if (!(layout->cells = POOL_NEW(&t->reader->pool, int64_t, schema->column_count)))
        return out_of_memory(error);
    if (t->inferred) {
        TRY(match_first_file(t, error));
        for (int side = 0; side < SIDE_COLUMNS; side++)
            layout->side_cells[side] =
                schema->side_columns[side] < 0 ? -1 : layout->cells[schema->side_columns[side]];
        return find_keys(t, error);
    }
    TRY(table_find_sides(t, error));
    /* Each file may have its own decimal mark. */
    t->decimal = t->reader->source.decimal;
    if (!t->decimal && schema->has_decimal_commas && layout->delimiter == ';')
        t->decimal = ',';
    int64_t label = -1;
    if (t->reader->source.label)
        TRY(table_find_label(t, &label, error));
    bool by_name = false;
    for (int64_t c = 0; c < schema->column_count; c++)
        by_name |= layout->has_header && *schema->columns[c].name;
    TRY(by_name ? match_names(t, error) : match_by_position(t, label, error));
    for (int64_t c = 0; t->reader->source.label && c < schema->column_count; c++)
        if (schema->columns[c].role == ROLE_LABEL)
            layout->cells[c] = label;
    if (layout->side_cells[SIDE_OFFSET] < 0 && schema->side_columns[SIDE_OFFSET] >= 0)
        layout->side_cells[SIDE_OFFSET] = layout->cells[schema->side_columns[SIDE_OFFSET]];
    if (layout == t->layouts)
        reader_remark(t->reader, "columns matched by %s", by_name ? "name" : "position");
    return SUMOPT_OK;
}
