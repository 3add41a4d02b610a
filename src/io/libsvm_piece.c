#include "io/libsvm_piece.h"

#include <stdio.h>
#include <stdlib.h>
#include <strings.h>

#include "base/number.h"

static const char SEPARATORS[] = " \t\r\n#";

ALWAYS_INLINE bool is_blank(char c)
{
    return c == ' ' || c == '\t' || c == '\r';
}

ALWAYS_INLINE bool ends_word(char c)
{
    return c == ' ' || c == '\n' || is_blank(c) || c == '#';
}

ALWAYS_INLINE const char *skip_blanks(const char *at)
{
    while (is_blank(*at))
        at++;
    return at;
}

/* Quotes the word at `at` and returns NULL. */
static const char *fault(struct piece *piece, const char *at, const char *cause)
{
    const int length = (int)min64(60, (int64_t)strcspn(at, SEPARATORS));
    if (!at[length])
        cause = "there is a zero byte here; the file is damaged or not text";
    snprintf(piece->fault, sizeof piece->fault, "'%.*s': %s", length, at, cause);
    return NULL;
}

static bool is_not_finite(const char *at, size_t length)
{
    const bool has_sign = *at == '-' || *at == '+';
    at += has_sign;
    length -= has_sign;
    return (length == 3 && !strncasecmp(at, "nan", 3)) ||
           ((length == 3 || length == 8) && !strncasecmp(at, "infinity", length));
}

static const char *parse_any_number(const char *at, double *value)
{
    const char *end = parse_hexadecimal(at, value);
    return end ? end : parse_number(at, '.', value);
}

/* Whether a label is a gap as a table writes it, or a NaN with a sign, as printf does. */
static bool is_missing(const char *at, size_t length)
{
    char word[8] = "";
    double value;
    if (!length || is_digit(at[length - 1]) || length >= sizeof word || !at[length])
        return false;
    memcpy(word, at, length);
    return classify_cell(word, &value) == CELL_MISSING || !strcasecmp(word, "-nan");
}

/* Takes the label of that length, and returns its end. */
static const char *take_label(struct piece *piece, const char *at, size_t length)
{
    double label = 0;
    const char *end = parse_number(at, '.', &label);
    /* Without an exponent, 0x1f is more likely a name. */
    if (end && (*end | 0x20) == 'x' && strcspn(at, "pP\n") < length)
        end = parse_any_number(at, &label);
    const bool is_number = end == at + length;
    if (!at[length] || (is_number ? !isfinite(label) : is_not_finite(at, length)))
        return fault(piece, at, "the label is NaN or infinite");
    if (!is_number && memchr(at, ':', length))
        return fault(piece, at,
                     piece->is_multilabel ? "expected a label after the comma"
                                          : "the line has no label");
    if (!is_number || piece->has_word_labels)
        BYTES_PUSH(&piece->words, struct word_label, at, length,
                   BYTES_COUNT(double, piece->batch.labels), piece->lines);
    else if (piece->first_number_line < 0)
        piece->first_number_line = piece->lines;
    BYTES_PUSH(&piece->batch.labels, double, label);
    return at + length;
}

static size_t word_length(const char *at, char stop)
{
    const char *end = at;
    while (*end && *end != stop && !ends_word(*end))
        end++;
    return (size_t)(end - at);
}

static const char *parse_label(struct piece *piece, const char *at, const char *line_end)
{
    const size_t length = word_length(at, 0), first = word_length(at, ',');
    double number;
    /* A word may have commas of its own in a file of nothing but labels. */
    if (!memchr(at, ':', length) &&
        (*skip_blanks(at + length) == ',' ||
         (first < length && (parse_number(at, '.', &number) == at + first ||
                             memchr(at, ':', (size_t)(line_end - at))))))
        return fault(piece, at,
                     "a comma in the label: rows with several labels need --multilabel, and "
                     "decimal commas are not supported");
    return take_label(piece, at, length);
}

/* "1,3", "1, 3", or nothing. */
static const char *parse_label_list(struct piece *piece, const char *at)
{
    const size_t first = word_length(at, ',');
    for (bool has_more = *at == ',' || (first && !memchr(at, ':', first)); has_more;) {
        const size_t length = word_length(at, ',');
        if (!length)
            return fault(piece, at - (*at != ','), "the list has an empty label");
        if (!(at = take_label(piece, at, length)))
            return NULL;
        at = skip_blanks(at);
        if ((has_more = *at == ','))
            at = skip_blanks(at + 1);
    }
    BYTES_PUSH(&piece->batch.label_ends, int64_t, BYTES_COUNT(double, piece->batch.labels));
    return at;
}

/* Says what is wrong with a word that the quick loop did not take, or passes over a query id. */
static const char *explain_entry(struct piece *piece, const char *at)
{
    const size_t length = strcspn(at, SEPARATORS), digits = strspn(at, "0123456789");
    const char *value = at + digits + 1;
    double number;
    if (!strncmp(at, "qid:", 4) && at[length])
        return at + length;
    if (*at == '-' && is_digit(at[1]) && memchr(at, ':', length))
        return fault(piece, at, "the index is negative");
    if (!digits || at[digits] != ':')
        return fault(piece, at, "expected index:value");
    if (strtod(at, NULL) > INT32_MAX)
        return fault(piece, at, "the index is above the limit of 2147483647");
    if (is_not_finite(value, length - digits - 1))
        return fault(piece, at, "the value is NaN or infinite");
    const char *end = parse_any_number(value, &number);
    if (end && *end == ',')
        return fault(piece, at, "the value is not a number; LIBSVM files use a decimal point");
    if (end != at + length)
        return fault(piece, at,
                     ends_word(*value) ? "the value is missing" : "the value is not a number");
    if (!(fabs(number) <= piece->largest_value))
        return fault(piece, at,
                     isinf(number) ? "the value is too large"
                                   : "the value is too large for float32");
    return fault(piece, at, "index 0, but indices here start at 1, as they did in training");
}

struct entry {
    int32_t index;
    double value;
};

static int by_index(const void *left, const void *right)
{
    const struct entry *a = left, *b = right;
    return (a->index > b->index) - (a->index < b->index);
}

static bool sort_row(struct piece *piece, int32_t *indices, double *values, int64_t count)
{
    struct entry *entries = bytes_reserve(&piece->scratch, (size_t)count * sizeof *entries);
    if (!entries)
        return false;
    for (int64_t k = 0; k < count; k++)
        entries[k] = (struct entry){indices[k], values[k]};
    qsort(entries, (size_t)count, sizeof *entries, by_index);
    for (int64_t k = 0; k < count; k++) {
        indices[k] = entries[k].index;
        values[k] = entries[k].value;
        if (k && indices[k] == indices[k - 1]) {
            snprintf(piece->fault, sizeof piece->fault, "index %d occurs twice", indices[k]);
            return false;
        }
    }
    return true;
}

/* Returns the end of the last entry, or NULL. */
static const char *parse_entries(struct piece *piece, const char *at, const char *line_end)
{
    const size_t most = (size_t)(line_end - at) / 4 + 1; /* " 1:1" */
    int32_t *indices = bytes_reserve(&piece->batch.indices, most * sizeof *indices);
    double *values = bytes_reserve(&piece->batch.values, most * sizeof *values);
    if (!indices || !values)
        return NULL;
    const int64_t least = piece->least_index;
    const double largest = piece->largest_value;
    int64_t count = 0, last = -1;
    bool is_sorted = true;
    while (at = skip_blanks(at), *at != '\n' && *at != '#') {
        const char *word = at, *end;
        int64_t index = 0;
        for (; is_digit(*at) && index <= INT32_MAX; at++)
            index = 10 * index + (*at - '0');
        if (*at != ':' || at == word || index > INT32_MAX || index < least ||
            !(end = parse_number(at + 1, '.', &values[count])) ||
            (!ends_word(*end) &&
             (!(end = parse_hexadecimal(at + 1, &values[count])) || !ends_word(*end))) ||
            !(fabs(values[count]) <= largest)) {
            if (!(at = explain_entry(piece, word)))
                return NULL;
            continue;
        }
        is_sorted &= index > last;
        indices[count++] = (int32_t)(last = index);
        at = end;
    }
    if (!is_sorted && !sort_row(piece, indices, values, count))
        return NULL;
    if (count) {
        piece->lowest = (int32_t)min64(piece->lowest, indices[0]);
        piece->highest = (int32_t)max64(piece->highest, indices[count - 1]);
    }
    piece->batch.indices.size += (size_t)count * sizeof *indices;
    piece->batch.values.size += (size_t)count * sizeof *values;
    BYTES_PUSH(&piece->batch.ends, int64_t, BYTES_COUNT(double, piece->batch.values));
    piece->batch.rows++;
    return at;
}

/* False after a fault. */
static bool take_unlabelled(struct piece *piece, const char *entries, const char *line_end)
{
    if (piece->keeps_unlabelled) {
        BYTES_PUSH(&piece->batch.labels, double, (double)NAN);
        return parse_entries(piece, entries, line_end);
    }
    if (!piece->unlabelled.size)
        piece->first_unlabelled_line = piece->lines;
    BYTES_PUSH(&piece->unlabelled, int64_t, piece->batch.rows);
    return true;
}

bool piece_parse(struct piece *piece)
{
    batch_clear(&piece->batch);
    piece->words.size = piece->unlabelled.size = 0;
    piece->first_number_line = piece->highest = -1;
    piece->lowest = INT32_MAX;
    piece->lines = 0;
    for (const char *at = piece->start; at < piece->end; piece->lines++) {
        const char *line_end = memchr(at, '\n', (size_t)(piece->end - at));
        if (!strncmp(at, "\xef\xbb\xbf", 3)) /* files that were joined keep their marks */
            at += 3;
        /* A lone space is what remains of a multi-label row without labels or features. */
        const bool is_empty_row = piece->is_multilabel && *at == ' ' && *skip_blanks(at) == '\n';
        at = skip_blanks(at);
        const size_t length = word_length(at, 0);
        if (!piece->is_multilabel && is_missing(at, length)) {
            if (!take_unlabelled(piece, at + length, line_end))
                break;
        } else if (is_empty_row || (*at != '\n' && *at != '#')) {
            at = piece->is_multilabel ? parse_label_list(piece, at)
                                      : parse_label(piece, at, line_end);
            if (!at || !parse_entries(piece, at, line_end))
                break;
        }
        at = line_end + 1;
    }
    return !batch_failed(&piece->batch) && !piece->words.failed && !piece->scratch.failed &&
           !piece->unlabelled.failed;
}

void piece_free(struct piece *piece)
{
    batch_free(&piece->batch);
    bytes_free(&piece->words);
    bytes_free(&piece->scratch);
    bytes_free(&piece->unlabelled);
}
