#include "io/cell.h"

#include <strings.h>

#include "base/number.h"
#include "base/utf8.h"

#define SPACES " ", "\u00a0", "\u202f", "\u2009"

static const char *const spaces[] = {SPACES, NULL};
static const char *const group_marks[] = {SPACES, ",", ".", "'", "’", NULL};
static const char *const units[] = {"$", "%", "€", "£", "¥", "₹", "₩", "₽", NULL};
static const char *const signs[] = {"+", "-", "−", NULL};

/* Moves past the one of the marks that stands at *at, and returns it; or NULL. */
static const char *take(const char **at, const char *const *marks)
{
    for (; *marks; marks++)
        if (**at == **marks && !strncmp(*at, *marks, strlen(*marks))) {
            *at += strlen(*marks);
            return *marks;
        }
    return NULL;
}

static bool is_one_of(const char *cell, const char *const *words)
{
    for (; *words; words++)
        if ((*cell | 0x20) == (**words | 0x20) && !strcasecmp(cell, *words))
            return true;
    return false;
}

static bool is_letter(char c)
{
    return (unsigned)((c | 0x20) - 'a') < 26;
}

enum { MAX_FORMATTED = 64 }; /* bytes */

/* The cell with ASCII for any full-width digits and marks, which may be in `buffer`. */
static const char *narrow(const char *cell, char buffer[MAX_FORMATTED + 1])
{
    if (!strstr(cell, "\xef\xbc") || strlen(cell) > MAX_FORMATTED)
        return cell;
    const char *whole = cell;
    char *to = buffer;
    for (int length; *cell; cell += length) {
        int32_t code;
        if (!(length = utf8_decode(cell, &code)))
            return whole;
        to = utf8_encode(to, narrow_form(code));
    }
    *to = 0;
    return buffer;
}

/* Digits, among nothing but signs, grouping marks, brackets and units. Dates are text. */
static bool is_decorated(const char *cell)
{
    int digits = 0, dashes = 0, group = 0;
    bool is_grouped = false;
    char buffer[MAX_FORMATTED + 1];
    for (const char *at = narrow(cell, buffer); *at;) {
        const char c = *at;
        if (is_digit(c) || strchr("_()=\"", c))
            at++;
        else if (!take(&at, group_marks) && !take(&at, units) && !take(&at, signs))
            return false;
        if (c == '.' && is_grouped && group != 3)
            return false;
        is_grouped |= c == '.';
        group = is_digit(c) ? group + 1 : 0;
        digits += is_digit(c);
        dashes += c == '-' && digits && *at;
    }
    return digits && !dashes;
}

bool could_be_hash(const char *cell)
{
    enum { SHORTEST = 6 }; /* less is more likely a number with a slip in it */
    const char *at = cell;
    while (is_digit(*at) | ((unsigned)((*at | 0x20) - 'a') < 6)) /* one branch, not two */
        at++;
    return !*at && at - cell >= SHORTEST;
}

static enum cell classify_number(const char *number, double *value)
{
    const bool has_point = is_number(number, '.', value);
    if (!has_point && !is_number(number, ',', value))
        return CELL_TEXT;
    const char *mark = strchr(number, has_point ? '.' : ',');
    if (!isfinite(*value))
        return CELL_DECORATED;
    if (!mark)
        return CELL_INTEGER;
    if (could_group_thousands(number + (*number == '+' || *number == '-'), mark,
                              mark + strlen(mark)))
        return has_point ? CELL_POINT_OR_THOUSANDS : CELL_COMMA_OR_THOUSANDS;
    return has_point ? CELL_POINT : CELL_COMMA;
}

/* Whether the letters in a cell make it no number. Nobody means one by 00001e10 or 12e45678. */
static bool is_word(const char *cell)
{
    enum { EXPONENT_DIGITS = 3 };
    int letters = 0;
    for (const char *at = cell; *at && letters < 2; at++)
        letters += is_letter(*at);
    if (letters != 1)
        return letters;
    const char *e = strpbrk(cell, "eE");
    return !e || (could_be_hash(cell) && (*cell == '0' || strlen(e + 1) > EXPONENT_DIGITS));
}

enum cell classify_cell(const char *cell, double *value)
{
    static const char *const blanks[] = {GAP_WORDS, NULL};
    static const char *const infinities[] = {"inf",     "-inf",    "+inf",  "infinity", "-infinity",
                                             "#div/0!", "#value!", "#num!", "#ref!",    NULL};
    if (!*cell || (!is_digit(*cell) && is_one_of(cell, blanks)))
        return CELL_MISSING;
    if (*cell == '.' && (!cell[1] || ((is_letter(cell[1]) || cell[1] == '_') && !cell[2])))
        return CELL_DOT;
    if (is_word(cell))
        return !is_digit(*cell) && is_one_of(cell, infinities) ? CELL_DECORATED : CELL_TEXT;
    const char *number = cell;
    const bool has_minus = (*cell & 0x80) && take(&number, signs) && !strchr("+-", *number);
    const enum cell kind = classify_number(has_minus ? number : cell, value);
    if (kind == CELL_TEXT)
        return is_decorated(cell) ? CELL_DECORATED : CELL_TEXT;
    *value = has_minus ? -*value : *value;
    return kind;
}

/* ---- Formatted numbers ---- */

/* Copies the digits of a whole number. Its groups have three digits; in India, two before the last.
 * Returns its end, or NULL if the groups are wrong. */
static const char *copy_grouped(const char *at, char decimal, char **to)
{
    const char *start = at, *mark = NULL;
    for (int64_t inner = 0;;) {
        int64_t digits = 0;
        for (; is_digit(*at); digits++)
            *(*to)++ = *at++;
        const char *next = at, *next_mark = *at == decimal ? NULL : take(&next, group_marks);
        if (!next_mark || !is_digit(*next))
            return !mark || digits == 3 ? at : NULL;
        if (mark ? next_mark != mark || digits < 2 || digits > 3 || (inner && digits != inner)
                 : !digits || digits > 3 || *start == '0')
            return NULL;
        inner = mark ? digits : 0;
        mark = next_mark;
        at = next;
    }
}

/* The value under one decimal mark, or NaN. */
static double read_under(const char *at, char decimal, struct formatted *number)
{
    const char *unit = NULL, *sign = NULL;
    bool is_open = false, is_closed = false;
    for (const char *before = NULL; before != at;) {
        before = at;
        take(&at, spaces);
        unit = unit ? unit : take(&at, units);
        sign = sign ? sign : take(&at, signs);
        if (*at == '(' && !is_open)
            is_open = *at++;
    }
    char plain[MAX_FORMATTED + 8], *to = plain;
    if (!(at = copy_grouped(at, decimal, &to)))
        return (double)NAN;
    if (*at == decimal)
        for (*to++ = '.', at++; is_digit(*at);)
            *to++ = *at++;
    for (const char *before = NULL; before != at;) {
        before = at;
        take(&at, spaces);
        unit = unit ? unit : take(&at, units);
        if (*at == ')' && !is_closed)
            is_closed = *at++;
    }
    memcpy(to, unit && *unit == '%' ? "e-2" : "e+0", 4);
    double value;
    if (*at || is_open != is_closed || (is_open && sign) || !is_number(plain, '.', &value))
        return (double)NAN;
    number->unit = unit ? unit : "";
    number->has_brackets = is_open;
    return is_open || (sign && *sign != '+') ? -value : value;
}

struct formatted read_formatted(const char *cell)
{
    struct formatted number = {CELL_DECORATED, (double)NAN, (double)NAN, ""};
    char buffer[MAX_FORMATTED + 1];
    cell = narrow(cell, buffer);
    if (strlen(cell) <= MAX_FORMATTED) {
        number.under_point = read_under(cell, '.', &number);
        number.under_comma = read_under(cell, ',', &number);
    }
    double value; /* with an exponent, or with many digits */
    const enum cell plain = classify_cell(cell, &value);
    if (is_numeric(plain) && plain <= CELL_POINT_OR_THOUSANDS)
        number.under_point = value;
    if (is_numeric(plain) && (plain == CELL_INTEGER || plain >= CELL_COMMA))
        number.under_comma = value;

    const bool fits_point = !isnan(number.under_point), fits_comma = !isnan(number.under_comma);
    if (fits_point && fits_comma)
        number.kind = number.under_point == number.under_comma ? CELL_INTEGER
                      : strchr(cell, '.')                      ? CELL_POINT_OR_THOUSANDS
                                                               : CELL_COMMA_OR_THOUSANDS;
    else if (fits_point || fits_comma)
        number.kind = fits_point ? CELL_POINT : CELL_COMMA;
    return number;
}
