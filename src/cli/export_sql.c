/* A table's reading rules and a model's weights, in SQLite's dialect. A column may hold numbers, or
 * the text of the file as `.import` leaves it. */
#include "cli/export_sql.h"

#include <stdlib.h>
#include <strings.h>
#include <utf8proc.h>

#include "base/number.h"
#include "cli/text.h"
#include "io/spelling.h"

/* SQLite refuses an expression over 1,000 deep, so longer sums than this are cut in halves. */
enum { LONGEST_SUM = 100 };

struct query {
    const sumopt_model *model;
    const sumopt_schema *schema;
    int vector;
    FILE *to;
};

static void print_quoted(FILE *to, const char *text, char quote)
{
    fputc(quote, to);
    for (; *text; text++) {
        if (*text == quote)
            fputc(quote, to);
        fputc(*text, to);
    }
    fputc(quote, to);
}

/* Prints a pattern, with the column for each @. In double quotes, SQLite would take the name of a
 * column that is absent for a string. */
static void print_with(FILE *to, const char *pattern, const sumopt_column *column)
{
    for (; *pattern; pattern++)
        if (*pattern == '@')
            print_quoted(to, column->name, '`');
        else
            fputc(*pattern, to);
}

#define TRIMMED "trim(replace(replace(@, char(160), ' '), char(8239), ' '), char(9, 10, 13, 32))"

/* No word for a gap has a digit. */
static void print_value(FILE *to, const sumopt_column *column)
{
    const char *marks[] = {column->unit, column->decimal == '.' ? "," : ".",
                           " ",          "\u00a0",
                           "\u202f",     "\u2009",
                           "'",          "’",
                           ")"};
    print_with(to,
               "CASE WHEN typeof(@) IN ('integer', 'real') THEN @ WHEN @ GLOB '*[0-9]*' THEN CAST(",
               column);
    for (int k = !**marks; k < COUNT_OF(marks) + 2 + (column->decimal == ','); k++)
        fputs("replace(", to);
    print_with(to, "@", column);
    for (int k = !**marks; k < COUNT_OF(marks); k++) {
        fputs(", ", to);
        print_quoted(to, marks[k], '\'');
        fputs(", '')", to);
    }
    fprintf(to, ", '(', '-'), '−', '-')%s AS REAL)%s", column->decimal == ',' ? ", ',', '.')" : "",
            *column->unit == '%' ? " / 100" : "");
    if (!isnan(column->fill)) {
        fputs(" ELSE ", to);
        print_number(to, column->fill);
    }
    fputs(" END", to);
}

/* The forms that a level is looked for in, one after the other. */
enum form { AS_WRITTEN, AS_NUMBER, AS_TRUTH };

static bool has_form(const char *level, enum form form)
{
    char buffer[PLAIN_FORM_BYTES];
    const char *plain = plain_form(level, buffer), *digits = plain + (*plain == '-');
    const bool is_whole = is_digit(*digits) && !digits[strspn(digits, "0123456789")] &&
                          (*digits != '0' || !digits[1]) && strlen(digits) <= DBL_DIG;
    return form == AS_NUMBER  ? is_whole || plain == buffer
           : form == AS_TRUTH ? !strcmp(plain, "true") || !strcmp(plain, "false")
                              : true;
}

static void print_case(FILE *to, const char *level, enum form form, double weight)
{
    double value = 0;
    fputs("\n    WHEN ", to);
    if (form == AS_NUMBER && (is_number(level, '.', &value) || is_number(level, ',', &value)))
        print_number(to, value);
    else
        print_quoted(to,
                     form == AS_WRITTEN           ? level
                     : !strcasecmp(level, "true") ? "true"
                                                  : "false",
                     '\'');
    fputs(" THEN ", to);
    print_number(to, weight);
}

/* A database keeps truth values as 1 and 0. A level that training never saw adds nothing. */
static void print_levels(const struct query *q, const sumopt_column *column)
{
    static const char *const tests[] = {
        [AS_WRITTEN] = "CASE " TRIMMED,
        [AS_NUMBER] = "CASE CASE WHEN " TRIMMED " = CAST(@ AS NUMERIC) AND " TRIMMED
                      " NOT GLOB '0[0-9]*' THEN CAST(@ AS REAL) END",
        [AS_TRUTH] =
            "CASE CASE @ WHEN 1 THEN 'true' WHEN 0 THEN 'false' ELSE lower(" TRIMMED ") END"};
    int open = 0;
    for (enum form form = AS_WRITTEN; form <= AS_TRUTH; form++) {
        bool is_open = false;
        for (int64_t j = column->first_feature; j < column->first_feature + column->features; j++) {
            const char *level = sumopt_schema_level(q->schema, j);
            const double weight = weight_of(q->model, q->vector, j);
            if (weight == 0 || !has_form(level, form))
                continue;
            if (!is_open)
                print_with(q->to, tests[form], column);
            is_open = true;
            print_case(q->to, level, form, weight);
            char *apart =
                (char *)utf8proc_NFD((const utf8proc_uint8_t *)level); /* from its accents */
            if (apart && strcmp(apart, level) != 0)
                print_case(q->to, apart, form, weight);
            free(apart);
        }
        fputs(is_open ? "\n    ELSE " : "", q->to);
        open += is_open;
    }
    fputc('0', q->to);
    while (open--)
        fputs(" END", q->to);
}

static void print_term(const struct query *q, int64_t number)
{
    sumopt_column column = {.size = sizeof column};
    sumopt_schema_describe(q->schema, number, &column);
    char numbered[32];
    snprintf(numbered, sizeof numbered, "column %d", (int)number + 1);
    column.name = *column.name ? column.name : numbered;
    const double weight = column.role == SUMOPT_ROLE_NUMBER
                              ? weight_of(q->model, q->vector, column.first_feature)
                              : 0;
    if (column.role == SUMOPT_ROLE_TEXT) {
        fputs("\n  + ", q->to);
        print_levels(q, &column);
    } else if (column.is_offset) {
        fputs(sumopt_schema_offset(q->schema) ? "\n  + (" : "\n  + ln(", q->to);
        print_value(q->to, &column);
        fputc(')', q->to);
    } else if (weight != 0) {
        fputs("\n  + ", q->to);
        print_number(q->to, weight);
        fputs(" * ", q->to);
        print_value(q->to, &column);
    }
}

static void print_terms(const struct query *q, struct range columns)
{
    const int64_t count = columns.end - columns.first;
    for (int64_t c = columns.first; count <= LONGEST_SUM && c < columns.end; c++)
        print_term(q, c);
    for (int half = 0; count > LONGEST_SUM && half < 2; half++) {
        const struct range part = range_part(count, half, 2);
        fputs("\n  + (0", q->to);
        print_terms(q, (struct range){columns.first + part.first, columns.first + part.end});
        fputc(')', q->to);
    }
}

sumopt_code export_sql(const sumopt_model *model, FILE *to, sumopt_error *error)
{
    struct query q = {model, sumopt_model_schema(model), .to = to};
    sumopt_column column = {.size = sizeof column};
    int64_t columns = 0;
    bool has_offset = false, has_hashes = false;
    for (; sumopt_schema_describe(q.schema, columns, &column); columns++) {
        has_offset |= column.is_offset;
        has_hashes |= column.hash_bits > 0;
    }
    const char *obstacle = !columns
                               ? "it was not trained on a table, so its features have no columns"
                           : has_hashes ? "its text is hashed; train without --hash-bits"
                           : sumopt_model_needs_offsets(model) && !has_offset
                               ? "its offsets came from a file; train with a column of them"
                               : NULL;
    if (obstacle)
        return FAIL(error, SUMOPT_ERROR_DATA, "the model has no SQL form: %s", obstacle);
    for (const int vectors = sumopt_model_vectors(model); q.vector < vectors; q.vector++) {
        fputc('(', to);
        print_number(to, sumopt_model_intercepts(model)[q.vector]);
        print_terms(&q, (struct range){0, columns});
        fputs(vectors > 1 ? ") AS " : ")", to);
        if (vectors > 1)
            print_quoted(to, name_label(model, q.vector).text, '`');
        fputs(q.vector + 1 < vectors ? ",\n" : "\n", to);
    }
    return SUMOPT_OK;
}
