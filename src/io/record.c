#include "io/record.h"

#include <strings.h>

#include "base/number.h"

static const char NO_BREAK_SPACE[] = "\xc2\xa0", MINUS[] = "\xe2\x88\x92";

static bool is_padding(const struct scanner *s, char c)
{
    return c == ' ' || c == '\r' || (c == '\t' && s->delimiter != '\t');
}

static bool ends_cell(const struct scanner *s, char c)
{
    return c == s->delimiter || c == '\n' || !c || (c == '\t' && s->delimiter == ' ');
}

/* Returns what follows the closing quote, or NULL if the text ends first. */
static const char *copy_quoted(struct scanner *s, const char *at, int64_t *lines)
{
    for (;; at += 2) {
        const size_t length = strcspn(at, "\"");
        for (size_t i = 0; i < length; i++)
            *lines += at[i] == '\n';
        bytes_append(&s->text, at, length);
        at += length;
        if (!*at || at[1] != '"')
            return *at ? at + 1 : NULL;
        bytes_append(&s->text, "\"", 1);
    }
}

static size_t space_at(const char *at, size_t left)
{
    if (left && strchr(" \t\r\n", *at))
        return 1;
    return left >= 2 && !memcmp(at, NO_BREAK_SPACE, 2) ? 2 : 0;
}

/* Trims the cell that starts at `start`, and ends it with a 0. */
static void finish_cell(struct scanner *s, size_t start)
{
    struct bytes *text = &s->text;
    if (!bytes_reserve(text, 1))
        return;
    unsigned char high = 0;
    for (size_t at = start; at < text->size; at++)
        high |= (unsigned char)text->data[at];
    if (high & 0x80)
        input_mend_word(s->input, text, start);
    for (size_t size; (size = space_at(text->data + start, text->size - start));)
        start += size;
    while (text->size > start && space_at(text->data + text->size - 1, 1))
        text->size--;
    while (text->size > start + 1 && space_at(text->data + text->size - 2, 2) == 2)
        text->size -= 2;
    s->filled += text->size > start;
    s->count++;
    BYTES_PUSH(&s->starts, size_t, start);
    bytes_append(text, "", 1);
}

static enum scan scan_line(struct scanner *s)
{
    const struct input *in = s->input;
    const char *at = in->text.data + s->position, *end = in->text.data + in->text.size;
    int64_t lines = 1;
    s->text.size = s->starts.size = 0;
    s->count = s->filled = 0;
    s->first_line = s->line;
    for (;; at++) {
        const size_t start = s->text.size;
        while (is_padding(s, *at))
            at++;
        if (s->delimiter == ' ' && *at == '\n')
            break;
        if (*at == '"' && !(at = copy_quoted(s, at + 1, &lines)))
            return in->is_exhausted || in->text.size - s->position > MAX_LINE_BYTES
                       ? SCAN_OPEN_QUOTE
                       : SCAN_END;
        const char *plain = at;
        while (!ends_cell(s, *at))
            at++;
        if (!*at)
            return at == end ? SCAN_END : SCAN_ZERO_BYTE;
        bytes_append(&s->text, plain, (size_t)(at - plain));
        finish_cell(s, start);
        if (s->text.failed || s->starts.failed)
            return SCAN_NO_MEMORY;
        if (s->count > MAX_COLUMNS)
            return SCAN_TOO_WIDE;
        if (*at == '\n')
            break;
    }
    s->position = (size_t)(at + 1 - in->text.data);
    s->line += lines;
    return SCAN_RECORD;
}

enum scan scan_record(struct scanner *s)
{
    for (;;) {
        const enum scan result = scan_line(s);
        if (result != SCAN_RECORD || s->filled)
            return result;
        s->empty_rows += s->count > 1;
    }
}

sumopt_code scan_error(const struct scanner *s, enum scan result, sumopt_error *error)
{
    switch (result) {
    case SCAN_OPEN_QUOTE:
        return FAIL_AT(s->input, s->first_line, "a quote opens here and never closes");
    case SCAN_ZERO_BYTE:
        return FAIL_AT(s->input, s->first_line,
                       "there is a zero byte here; the file is damaged or not text");
    case SCAN_TOO_WIDE:
        return FAIL_AT(s->input, s->first_line, "more than %d columns, which is the limit",
                       MAX_COLUMNS);
    case SCAN_NO_MEMORY:
        return out_of_memory(error);
    default:
        return SUMOPT_OK;
    }
}

void scanner_free(struct scanner *s)
{
    bytes_free(&s->text);
    bytes_free(&s->starts);
}

static bool is_one_of(const char *cell, const char *const *words, int count)
{
    for (int i = 0; i < count; i++)
        if (!strcasecmp(cell, words[i]))
            return true;
    return false;
}

/* Digits, among nothing but signs, grouping marks, brackets, percent and currency. Dates are text.
 */
static bool is_decorated(const char *cell)
{
    static const char *const infinities[] = {"inf",     "-inf",    "+inf",  "infinity", "-infinity",
                                             "#div/0!", "#value!", "#num!", "#ref!"};
    static const char *const marks[] = {NO_BREAK_SPACE, "\xe2\x80\xaf", "\xe2\x80\x89",
                                        "\xe2\x80\x99", "\xe2\x82\xac", "\xc2\xa3",
                                        "\xc2\xa5",     MINUS};
    int digits = 0, signs = 0, group = 0;
    bool is_grouped = false;
    for (const char *at = cell; *at; at++) {
        int mark = 0;
        while (mark < COUNT_OF(marks) && strncmp(at, marks[mark], strlen(marks[mark])) != 0)
            mark++;
        if (mark < COUNT_OF(marks))
            at += strlen(marks[mark]) - 1;
        else if (!is_digit(*at) && !strchr("+-., '_$%()=\"", *at))
            return is_one_of(cell, infinities, COUNT_OF(infinities));
        if (*at == '.' && is_grouped && group != 3)
            return false;
        is_grouped |= *at == '.';
        group = is_digit(*at) ? group + 1 : 0;
        digits += is_digit(*at);
        signs += *at == '-' && digits && at[1];
    }
    return digits && !signs;
}

static bool could_group_thousands(const char *number, char mark)
{
    const char *digits = number + !!strchr("+-", *number), *at = strchr(number, mark);
    return *digits != '0' && at > digits && at - digits <= 3 && strlen(at) == 4;
}

enum cell classify_cell(const char *cell, double *value)
{
    static const char *const blanks[] = {"",     "NA", "N/A", "NaN", "#N/A",
                                         "NULL", "?",  "\\N", "<NA>"};
    const bool has_minus = *cell == MINUS[0] && !strncmp(cell, MINUS, 3) && !strchr("+-", cell[3]);
    const char *number = has_minus ? cell + 3 : cell;
    enum cell kind;
    if (is_number(number, '.', value)) {
        kind = !strchr(number, '.')                 ? CELL_INTEGER
               : could_group_thousands(number, '.') ? CELL_POINT_OR_THOUSANDS
                                                    : CELL_POINT;
    } else if (is_number(number, ',', value)) {
        kind = could_group_thousands(number, ',') ? CELL_COMMA_OR_THOUSANDS : CELL_COMMA;
    } else {
        return is_one_of(cell, blanks, COUNT_OF(blanks)) ? CELL_MISSING
               : is_decorated(cell)                      ? CELL_DECORATED
                                                         : CELL_TEXT;
    }
    *value = has_minus ? -*value : *value;
    return isfinite(*value) ? kind : CELL_DECORATED;
}
