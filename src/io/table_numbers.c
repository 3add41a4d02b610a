/* Reads the cells of a column of numbers, and says why it refuses one. */
#include <inttypes.h>
#include <stdio.h>
#include <strings.h>

#include "io/table.h"

static sumopt_code refuse_doubt(const struct table *t, const struct table_piece *piece,
                                int64_t cell, const char *text, sumopt_error *error)
{
    return FAIL_IN(t, piece, cell,
                   "the '%c' in '%.40s' could mark decimals or thousands; give --decimal, or "
                   "remove the thousands marks",
                   strchr(text, '.') ? '.' : ',', text);
}

static sumopt_code refuse_mark(const struct table *t, const struct table_piece *piece, int64_t cell,
                               const char *text, char mark, sumopt_error *error)
{
    return FAIL_IN(t, piece, cell,
                   "'%.40s' does not fit the decimal mark '%c'; remove any thousands marks, or "
                   "give --decimal",
                   text, mark);
}

static sumopt_code refuse_decoration(const struct table *t, const struct table_piece *piece,
                                     int64_t cell, const char *text, sumopt_error *error)
{
    bool is_side = false;
    for (int side = 0; side < SIDE_COLUMNS; side++)
        is_side |= t->layout->side_cells[side] == cell;
    return FAIL_IN(t, piece, cell,
                   "'%.40s' is not a plain, finite number; remove units and thousands marks%s",
                   text, is_side ? "" : ", or list the column in --categorical");
}

static sumopt_code read_styled(const struct table *t, const struct table_piece *piece,
                               const struct style *style, int64_t cell, double *value,
                               sumopt_error *error)
{
    const char *text = scanner_cell(&piece->scanner, cell);
    const struct formatted number = read_formatted(text);
    if (!is_numeric(number.kind) || (*number.unit && !*style->unit))
        return refuse_decoration(t, piece, cell, text, error);
    const char mark =
        (char)(t->reader->source.decimal ? t->reader->source.decimal : style->decimal);
    if (!mark && (number.kind == CELL_POINT_OR_THOUSANDS || number.kind == CELL_COMMA_OR_THOUSANDS))
        return refuse_doubt(t, piece, cell, text, error);
    *value =
        (mark ? mark == ',' : number.kind == CELL_COMMA) ? number.under_comma : number.under_point;
    if (isnan(*value))
        return refuse_mark(t, piece, cell, text, mark, error);
    /* A model takes amounts without their currency, but 7.5 might be 7.5% or 750%. */
    const bool may_lack_unit = *value == 0 || (!t->inferred && *style->unit != '%');
    if (strcmp(number.unit, style->unit) != 0 && (*number.unit || !may_lack_unit))
        return FAIL_IN(t, piece, cell, "'%.40s' is not in %s, as the column is; give all one unit",
                       text, style->unit);
    return SUMOPT_OK;
}

sumopt_code table_read_number(const struct table *t, struct table_piece *piece,
                              const struct column *column, int64_t cell, double *value,
                              sumopt_error *error)
{
    const struct scanner *s = &piece->scanner;
    enum cell kind = scanner_kind(s, cell);
    *value = scanner_entries(s)[cell].value;
    if (scanner_entries(s)[cell].is_typed && *column->style.unit != '%')
        return SUMOPT_OK;
    if (kind == CELL_TEXT && !t->inferred) { /* the model may be of a frame's booleans */
        *value = !strcasecmp(scanner_cell(s, cell), "true");
        if (*value > 0 || !strcasecmp(scanner_cell(s, cell), "false"))
            return SUMOPT_OK;
    }
    if (kind == CELL_TEXT)
        return FAIL_IN(t, piece, cell,
                       "'%.40s' is not a number, as the rest of the column is; correct it, or list "
                       "the column in --categorical",
                       scanner_cell(s, cell));
    if (column->style.is_formatted)
        return read_styled(t, piece, &column->style, cell, value, error);
    if (kind == CELL_DECORATED) {
        /* Training may just not have met a number that needed thousands marks or brackets. */
        const struct formatted number = read_formatted(scanner_cell(s, cell));
        kind = number.kind;
        if (t->inferred || *number.unit ||
            (kind != CELL_INTEGER && kind != CELL_POINT && kind != CELL_COMMA))
            return refuse_decoration(t, piece, cell, scanner_cell(s, cell), error);
        *value = kind == CELL_COMMA ? number.under_comma : number.under_point;
    }
    if (kind == CELL_INTEGER)
        return SUMOPT_OK;
    const bool is_in_doubt = s->delimiter == ';' ? kind == CELL_POINT_OR_THOUSANDS && t->inferred
                                                 : kind == CELL_COMMA_OR_THOUSANDS;
    if (!piece->decimal && is_in_doubt)
        return refuse_doubt(t, piece, cell, scanner_cell(s, cell), error);
    const char mark = kind <= CELL_POINT_OR_THOUSANDS ? '.' : ',';
    if (piece->decimal && mark != piece->decimal)
        return refuse_mark(t, piece, cell, scanner_cell(s, cell), piece->decimal, error);
    piece->decimal = mark;
    return SUMOPT_OK;
}

/* After a census the message names all the columns, so that one more run is enough. */
sumopt_code table_refuse_gap(const struct table *t, const struct table_piece *piece, int64_t cell,
                             sumopt_error *error)
{
    char list[260] = "";
    int64_t unlisted = 0;
    for (int64_t c = 0; t->inferred && !t->reader->consume && c < t->schema->column_count; c++) {
        const char *name = t->schema->columns[c].name;
        const size_t used = strlen(list);
        if (t->schema->columns[c].role != ROLE_NUMBER || !census_gaps(&t->censuses[c]))
            continue;
        if (used > sizeof list - 80)
            unlisted++;
        else if (*name)
            snprintf(list + used, sizeof list - used, "%s'%.36s'",
                     used ? ", " : "; the columns of numbers with gaps are ", name);
        else
            snprintf(list + used, sizeof list - used, "%s%" PRId64,
                     used ? ", " : "; the columns of numbers with gaps are ", c + 1);
    }
    if (unlisted)
        snprintf(list + strlen(list), sizeof list - strlen(list), " and %" PRId64 " more",
                 unlisted);
    return FAIL_IN(t, piece, cell,
                   "the value is missing ('%s'); fill gaps with --missing mean or --missing zero, "
                   "or --ignore the column%s",
                   scanner_cell(&piece->scanner, cell), list);
}

/* No rule for gaps applies here: a mean or a zero would change the objective in silence. */
sumopt_code table_read_side(const struct table *t, struct table_piece *piece, int side,
                            double *value, sumopt_error *error)
{
    const int64_t cell = t->layout->side_cells[side], c = t->schema->side_columns[side];
    const enum cell kind = scanner_kind(&piece->scanner, cell);
    const bool is_exposure = side == SIDE_OFFSET && reader_takes_exposure(t->reader);
    const char *need = NULL;
    if (is_gap(kind) || kind == CELL_TEXT) {
        need = "a number";
    } else if (kind == CELL_DECORATED &&
               !is_numeric(read_formatted(scanner_cell(&piece->scanner, cell)).kind)) {
        need = "a finite number";
    } else {
        TRY(table_read_number(t, piece, c < 0 ? &(struct column){0} : &t->schema->columns[c], cell,
                              value, error));
        need = is_exposure && *value <= 0          ? "above 0"
               : side == SIDE_WEIGHT && *value < 0 ? "at least 0"
                                                   : NULL;
    }
    if (need)
        return FAIL_IN(t, piece, cell, "the %s must be %s, not '%.40s'",
                       reader_side_title(t->reader, side), need,
                       scanner_cell(&piece->scanner, cell));
    *value = is_exposure ? log(*value) : *value;
    return SUMOPT_OK;
}
