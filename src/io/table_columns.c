/* Decides from a census what each column of a table is. */
#include <inttypes.h>
#include <stdio.h>

#include "io/table.h"

struct inference {
    struct table *table;
    const struct layout *layout; /* of the first file, whose cells are the columns */
    sumopt_schema *schema;
    bool *ignored, *categorical;
    int64_t label;
    bool is_for_model;     /* that has no levels, and so can only take numbers */
    struct words **levels; /* where each column's words are collected, or NULL */
};

static int64_t count_numbers(const struct census *census)
{
    int64_t numbers = 0;
    for (int kind = CELL_INTEGER; kind <= CELL_DECORATED; kind++)
        numbers += census->counts[kind];
    return numbers;
}

/* Some hashes look like numbers, but all of a column have one length. */
static bool holds_hashes(const struct census *census)
{
    return census->counts[CELL_TEXT] && !census->has_words &&
           count_numbers(census) == census->counts[CELL_INTEGER] && !census->formatted &&
           !(census->lengths & (census->lengths - 1));
}

/* A few odd cells among numbers, or one word that stands for gaps, are mistakes, which reading then
 * reports; they must not turn the column into thousands of levels. A column of labels is all one or
 * the other. */
static bool holds_text(const struct inference *job, int64_t c)
{
    const struct census *census = &job->table->censuses[c];
    const int64_t texts = census->counts[CELL_TEXT], numbers = count_numbers(census);
    if (job->categorical[c] || holds_hashes(census))
        return true;
    if (!numbers) /* any cell but a lone dot */
        return texts || census->lengths > 2;
    return c == job->label ? texts > numbers : census->texts_differ && 9 * texts > numbers;
}

/* A mark groups thousands only where the column itself, or the user, names the other one as the
 * decimal mark. A unit must be the whole column's. Reading refuses the cells that do not fit. */
static struct style find_style(const struct census *census, char given)
{
    const int64_t *counts = census->counts;
    const int64_t points = counts[CELL_POINT], commas = counts[CELL_COMMA];
    struct style style = {.decimal = given};
    if (!given && (points || commas))
        style.decimal = commas > points ? ',' : '.';
    style.is_formatted = census->formatted ||
                         (style.decimal == '.' && !commas && counts[CELL_COMMA_OR_THOUSANDS]) ||
                         (style.decimal == ',' && !points && counts[CELL_POINT_OR_THOUSANDS]);
    if (census->unit && 2 * census->with_unit >= count_numbers(census))
        snprintf(style.unit, sizeof style.unit, "%s", census->unit);
    return style.is_formatted ? style : (struct style){0};
}

/* What pandas calls its index: in a CSV file, once it has read that again, and in Arrow. */
static bool is_row_name(const struct inference *job, int64_t c)
{
    static const char in_arrow[] = "__index_level_";
    const char *name = job->layout->names[c];
    return c != job->label && job->layout->has_header && !job->categorical[c] &&
           !is_side_column(job->schema, c) &&
           ((c == 0 && (!*name || !strcmp(name, "Unnamed: 0"))) ||
            (job->table->reader->arrow && !strncmp(name, in_arrow, strlen(in_arrow))));
}

/* The roles that the header and the options give; numbers may yet turn out to be text. */
static sumopt_code name_columns(struct inference *job, sumopt_error *error)
{
    const struct table *t = job->table;
    TRY(table_find_label(t, &job->label, error));
    TRY(table_mark_listed(job->layout, t->reader->source.ignore, job->ignored, error));
    TRY(table_mark_listed(job->layout, t->reader->source.categorical, job->categorical, error));
    TRY(table_find_sides(t, error));
    job->schema->has_exposure = t->reader->source.exposure;
    for (int side = 0; side < SIDE_COLUMNS; side++) {
        const int64_t c = job->schema->side_columns[side] = job->layout->side_cells[side];
        if (c < 0)
            continue;
        if (c == job->label)
            return FAIL(error, SUMOPT_ERROR_OPTION, "%s: %s cannot be the label and the %s too",
                        job->layout->file_name, table_title(job->layout, c).text,
                        reader_side_title(t->reader, side));
        job->ignored[c] = true;
    }
    for (int64_t key = 0; key < t->reader->source.key_count; key++)
        job->ignored[job->layout->key_cells[key]] = true;
    for (int64_t c = 0; c < job->schema->column_count; c++) {
        if (is_row_name(job, c) && !job->ignored[c])
            reader_remark(t->reader, "the unnamed first column is taken as row names");
        const enum role role = c == job->label                          ? ROLE_LABEL
                               : job->ignored[c] || is_row_name(job, c) ? ROLE_IGNORED
                                                                        : ROLE_NUMBER;
        job->schema->columns[c].role = role;
        t->layout->cells[c] = role == ROLE_IGNORED && !is_side_column(job->schema, c) ? -1 : c;
        if (!schema_name_column(job->schema, c, job->layout->names[c]))
            return out_of_memory(error);
    }
    return SUMOPT_OK;
}

/* Points job->levels at the words that the census calls for, and drops any others. Returns whether
 * some are yet to be collected. */
static bool choose_levels(const struct inference *job)
{
    const bool keeps_levels = !job->is_for_model && !job->table->reader->source.hash_bits;
    bool has_new = false;
    for (int64_t c = 0; c < job->schema->column_count; c++) {
        struct column *column = &job->schema->columns[c];
        struct words *words = c == job->label ? &job->schema->labels : &column->levels;
        const bool is_wanted =
            column->role != ROLE_IGNORED && (c == job->label || keeps_levels) && holds_text(job, c);
        has_new |= is_wanted && !job->levels[c];
        job->levels[c] = is_wanted ? words : NULL;
        if (!is_wanted)
            words_free(words);
    }
    return has_new;
}

/* Whether each column holds only plain numbers, or only words, or is listed as categorical. If
 * reading then meets no other cells, a full census would have decided the same. */
static bool is_plain_so_far(const struct inference *job)
{
    for (int64_t c = 0; c < job->schema->column_count; c++) {
        const struct census *census = &job->table->censuses[c];
        const int64_t numbers = count_numbers(census), texts = census->counts[CELL_TEXT];
        const bool is_plain = numbers && !texts && !job->categorical[c] &&
                              !find_style(census, job->table->decimal).is_formatted;
        const bool is_text =
            (texts && !numbers) || (c != job->label && job->categorical[c] && census->lengths);
        if (job->schema->columns[c].role != ROLE_IGNORED && !is_plain && !is_text)
            return false;
    }
    return true;
}

/* The first piece nearly always shows which columns hold text, so one pass counts and collects. A
 * consumer cannot wait for more than that piece. */
static sumopt_code take_census(const struct inference *job, sumopt_error *error)
{
    struct table *t = job->table;
    TRY(table_take_census(t, NULL, true, error));
    t->is_guess = t->may_guess && !job->is_for_model && is_plain_so_far(job);
    if (t->reader->consume || t->is_guess) {
        const bool has_word_labels =
            choose_levels(job) && job->label >= 0 && job->levels[job->label];
        return has_word_labels ? table_take_census(t, job->levels, true, error) : SUMOPT_OK;
    }
    TRY(table_take_census(t, choose_levels(job) ? job->levels : NULL, false, error));
    return choose_levels(job) ? table_take_census(t, job->levels, false, error) : SUMOPT_OK;
}

/* False if memory is short. */
static bool sort_levels(const struct inference *job, int64_t c, int32_t *ranks)
{
    const int32_t spellings = job->levels[c] ? job->levels[c]->count : 0;
    if (spellings && !sort_and_merge(job->levels[c], ranks))
        return false;
    if (spellings && job->levels[c]->count < spellings)
        reader_remark(job->table->reader, "%s has %d spellings of %d values",
                      table_short_title(job->layout, c).text, spellings, job->levels[c]->count);
    return true;
}

static sumopt_code assign_roles(const struct inference *job, sumopt_error *error)
{
    struct table *t = job->table;
    const struct reader *reader = t->reader;
    for (int64_t c = 0; c < job->schema->column_count; c++) {
        struct column *column = &job->schema->columns[c];
        const struct census *census = &t->censuses[c];
        if (job->levels[c] && job->levels[c]->count > MAX_LEVELS)
            return FAIL(error, SUMOPT_ERROR_DATA,
                        "%s: %s has more than %d different values, which is the limit%s",
                        job->layout->file_name, table_title(job->layout, c).text, MAX_LEVELS,
                        c == job->label ? "" : "; give --hash-bits, or --ignore the column");
        if (column->role != ROLE_NUMBER)
            continue;
        const bool is_text = holds_text(job, c) && census->lengths;
        if (is_text && !job->is_for_model) {
            column->role = ROLE_TEXT;
            t->collects_levels = t->is_guess && job->levels[c];
            job->schema->hash_bits = (int)reader->source.hash_bits;
            job->schema->hashes_plain_forms = job->schema->hash_bits;
        } else if (!is_text && !count_numbers(census) && !(job->is_for_model && *column->name)) {
            column->role = ROLE_IGNORED;
        }
    }
    return SUMOPT_OK;
}

static sumopt_code refuse_repeated_names(const struct inference *job, sumopt_error *error)
{
    struct words seen = {0};
    sumopt_code code = SUMOPT_OK;
    for (int64_t c = 0; !code && c < job->schema->column_count; c++) {
        const struct column *column = &job->schema->columns[c];
        if (column->role == ROLE_IGNORED || !*column->name)
            continue;
        if (words_find(&seen, column->name) >= 0)
            code = FAIL(error, SUMOPT_ERROR_DATA,
                        "%s: %s has the same name as an earlier column; rename it, or --ignore it "
                        "by number",
                        job->layout->file_name, table_title(job->layout, c).text);
        else if (words_add(&seen, column->name) < 0)
            code = out_of_memory(error);
    }
    words_free(&seen);
    return code;
}

/* ---- How numbers are written ---- */

static bool holds_numbers(const struct inference *job, int64_t c)
{
    return job->schema->columns[c].role == ROLE_NUMBER || is_side_column(job->schema, c) ||
           (c == job->label && !job->levels[c]);
}

/* Plain numbers share one decimal mark. 1,234 is in doubt unless semicolons point to decimal
 * commas; 1.234 only if they do. */
static void find_styles(const struct inference *job)
{
    struct table *t = job->table;
    const bool expects_commas = job->layout->delimiter == ';';
    int64_t points = 0, commas = 0;
    for (int64_t c = 0; c < job->schema->column_count; c++) {
        struct style *style = &job->schema->columns[c].style;
        const int64_t *counts = t->censuses[c].counts;
        if (!holds_numbers(job, c) ||
            (*style = find_style(&t->censuses[c], t->decimal)).is_formatted)
            continue;
        points += counts[CELL_POINT] + (expects_commas ? 0 : counts[CELL_POINT_OR_THOUSANDS]);
        commas += counts[CELL_COMMA] + (expects_commas ? counts[CELL_COMMA_OR_THOUSANDS] : 0);
    }
    if (!t->decimal && commas + points)
        t->decimal = commas > points ? ',' : '.';
    /* That mark also settles $1.250, but does not make thousands of $1,250. */
    for (int64_t c = 0; c < job->schema->column_count; c++) {
        struct style *style = &job->schema->columns[c].style;
        const enum cell other =
            t->decimal == ',' ? CELL_POINT_OR_THOUSANDS : CELL_COMMA_OR_THOUSANDS;
        if (style->is_formatted && !style->decimal && !t->censuses[c].counts[other])
            style->decimal = t->decimal;
    }
}

/* ---- Remarks and warnings ---- */

struct list {
    char text[240];
};

static void list_add(struct list *list, const char *item, const char *detail)
{
    const size_t used = strlen(list->text);
    if (used + strlen(item) + strlen(detail) + sizeof ", , ..." < sizeof list->text)
        snprintf(list->text + used, sizeof list->text - used, "%s%s%s", used ? ", " : "", item,
                 detail);
    else if (!strstr(list->text, ", ..."))
        snprintf(list->text + used, sizeof list->text - used, ", ...");
}

static void list_style(struct list *list, const char *title, const struct style *style,
                       const struct census *census)
{
    char how[120];
    snprintf(how, sizeof how, " (%s%s%s%s)", style->unit,
             *style->unit == '%' ? " as hundredths, "
             : *style->unit      ? " dropped, "
                                 : "",
             census->has_brackets ? "brackets as minus, " : "",
             style->decimal == '.'   ? "decimal point"
             : style->decimal == ',' ? "decimal comma"
                                     : "whole numbers");
    list_add(list, title, how);
}

static void remark_on_columns(const struct inference *job)
{
    const struct table *t = job->table;
    struct list texts = {""}, styles = {""}, empty = {""};
    int64_t hashed = 0;
    for (int64_t c = 0; c < job->schema->column_count; c++) {
        const struct column *column = &job->schema->columns[c];
        const struct title title = table_short_title(job->layout, c);
        hashed += column->role == ROLE_TEXT && job->schema->hash_bits;
        if (column->levels.count) {
            char item[sizeof title.text + 16];
            snprintf(item, sizeof item, "%.40s (%d)", *column->name ? column->name : title.text,
                     column->levels.count);
            list_add(&texts, item, "");
        }
        if (column->style.is_formatted)
            list_style(&styles, title.text, &column->style, &t->censuses[c]);
        if (column->role == ROLE_IGNORED && job->layout->cells[c] >= 0 &&
            !is_side_column(job->schema, c) && (*column->name || !job->layout->has_header))
            list_add(&empty, title.text, "");
    }
    if (job->label >= 0)
        reader_remark(t->reader, "the label is %s", table_title(job->layout, job->label).text);
    for (int side = 0; side < SIDE_COLUMNS; side++)
        if (job->schema->side_columns[side] >= 0)
            reader_remark(t->reader, "the %s is %s", reader_side_title(t->reader, side),
                          table_title(job->layout, job->schema->side_columns[side]).text);
    if (*empty.text)
        reader_remark(t->reader, "left out as empty: %s", empty.text);
    if (*styles.text)
        reader_remark(t->reader, "formatted numbers, without any thousands marks: %s", styles.text);
    if (*texts.text)
        reader_remark(t->reader, "one-hot: %s", texts.text);
    if (hashed)
        reader_remark(t->reader, "%" PRId64 " text column%s hashed into 2^%d features", hashed,
                      hashed > 1 ? "s" : "", job->schema->hash_bits);
}

/* False if memory is short. */
static bool review_levels(const struct inference *job, int64_t c)
{
    const struct census *census = &job->table->censuses[c];
    const struct words *levels = &job->schema->columns[c].levels;
    const int64_t cells =
        count_numbers(census) + census->counts[CELL_TEXT] + census->counts[CELL_DOT];
    const struct title title = table_title(job->layout, c);
    if (!are_nearly_all_different(levels->count, cells))
        return reader_compare_words(job->table->reader, levels, title.text);
    reader_warn(job->table->reader,
                "%s has %d different values in %" PRId64
                " rows, and each becomes a feature; if it only names the rows, leave it out with "
                "--ignore",
                title.text, levels->count, cells);
    return true;
}

bool table_is_categorical(const struct table *t, int64_t c)
{
    return t->inference->categorical[c];
}

sumopt_code table_settle_columns(struct table *t, int32_t *const *ranks, sumopt_error *error)
{
    const struct inference *job = t->inference;
    sumopt_schema *schema = job->schema;
    for (int64_t c = 0; c < schema->column_count; c++)
        if (!sort_levels(job, c, ranks ? ranks[c] : NULL))
            return out_of_memory(error);
    remark_on_columns(job);
    for (int64_t c = 0; c < schema->column_count; c++)
        if (schema->columns[c].levels.count && !review_levels(job, c))
            return out_of_memory(error);
    if (!schema_finish(schema))
        return out_of_memory(error);
    if (schema->features > INT32_MAX)
        return FAIL(error, SUMOPT_ERROR_DATA, "%s: more than 2^31 features",
                    t->reader->source.name);
    return SUMOPT_OK;
}

sumopt_code table_infer_columns(struct table *t, sumopt_error *error)
{
    struct reader *reader = t->reader;
    const int64_t width = t->layout->width;
    struct inference *job = t->inference = POOL_NEW(&reader->pool, struct inference, 1);
    if (!job)
        return out_of_memory(error);
    *job = (struct inference){
        .table = t,
        .layout = t->layout,
        .schema = schema_new(width),
        .ignored = POOL_NEW(&reader->pool, bool, width),
        .categorical = POOL_NEW(&reader->pool, bool, width),
        .is_for_model = reader->consume || reader->source.schema,
        .levels = pool_array(&reader->pool, width, sizeof(void *)),
    };
    t->schema = t->inferred = reader->dataset->schema = job->schema;
    t->censuses = POOL_NEW(&reader->pool, struct census, width);
    t->layout->cells = POOL_NEW(&reader->pool, int64_t, width);
    if (!job->schema || reader->pool.failed)
        return out_of_memory(error);
    job->schema->missing = reader->source.missing;
    TRY(name_columns(job, error));
    TRY(take_census(job, error));
    TRY(assign_roles(job, error));
    TRY(refuse_repeated_names(job, error));
    find_styles(job);
    if (!t->collects_levels)
        return table_settle_columns(t, NULL, error);
    /* The rows take their labels as they are numbered now. */
    return job->label < 0 || sort_levels(job, job->label, NULL) ? SUMOPT_OK : out_of_memory(error);
}
