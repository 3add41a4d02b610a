#include "io/record.h"

#include "base/number.h"
#include "io/short_numbers.h"
#include "io/spelling.h"

static const char NO_BREAK_SPACE[] = "\xc2\xa0";

static bool is_padding(char delimiter, char c)
{
    return c == ' ' || c == '\r' || (c == '\t' && delimiter != '\t');
}

static bool ends_cell(char delimiter, char c)
{
    return c == delimiter || c == '\n' || !c || (c == '\t' && delimiter == ' ');
}

/* From within quotes to the closing one, or to a zero byte. */
static const char *find_closing_quote(const char *at)
{
    while (*(at = strchrnul(at, '"')) && at[1] == '"')
        at += 2;
    return at;
}

/* A quote counts only at the start of a cell. */
static bool opens_cell(char delimiter, const char *record, const char *quote)
{
    for (; quote > record && !ends_cell(delimiter, quote[-1]); quote--)
        if (!is_padding(delimiter, quote[-1]))
            return false;
    return true;
}

/* From the start of a record to that of a later one, at most `limit`. As long as quotes open only
 * right at the start of a cell, or double a closing one, their count says what lies within them. */
static const char *skip_regular_records(char delimiter, const char *record, const char *limit)
{
    unsigned inside = 0, may_open = 1;
    for (const char *at = record; limit - at >= WINDOW; at += WINDOW) {
        const window bytes = window_at(at);
        const unsigned quotes = window_bits((window)(bytes == '"'));
        const unsigned lines = window_bits((window)(bytes == '\n'));
        const unsigned delimiters = window_bits((window)(bytes == (unsigned char)delimiter));
        unsigned odd = quotes; /* for each byte, the parity of the quotes up to it */
        for (int shift = 1; shift < WINDOW; shift *= 2)
            odd ^= odd << shift;
        odd ^= inside;
        may_open |= (quotes | lines | delimiters) << 1;
        if (quotes & odd & ~may_open)
            break;
        const unsigned ends = lines & ~odd;
        record = ends ? at + __builtin_ctz(ends) + 1 : record;
        inside = -(odd >> (WINDOW - 1) & 1);
        may_open >>= WINDOW;
    }
    return record;
}

size_t find_record_end(const struct input *in, char delimiter, size_t start, size_t goal)
{
    const char *text = in->text.data, *end = text + in->text.size;
    if (goal > in->text.size)
        return 0;
    const char *at = text + start;
    if (memchr(at, '"', goal - start))
        at = skip_regular_records(delimiter, at, text + goal - 1);
    for (const char *line_end = NULL;;) {
        if (!line_end || line_end < at) {
            const char *from = line_end ? at : text + goal - 1;
            if (!(line_end = memchr(from, '\n', (size_t)(end - from))))
                return 0;
        }
        const char *quote = memchr(at, '"', (size_t)(line_end - at));
        if (!quote)
            return (size_t)(line_end + 1 - text);
        if (opens_cell(delimiter, text + start, quote) &&
            (quote = find_closing_quote(quote + 1)) == end)
            return 0;
        at = quote + 1;
    }
}

bool line_ends_in_quotes(const char *line, const char *end, char delimiter, bool is_in_quotes)
{
    for (const char *at = line; (at = memchr(at, '"', (size_t)(end - at))); at++)
        if (is_in_quotes && at[1] == '"')
            at++;
        else
            is_in_quotes = !is_in_quotes && opens_cell(delimiter, line, at);
    return is_in_quotes;
}

static size_t space_at(const char *at, size_t left)
{
    if (left && (*at == ' ' || *at == '\t' || *at == '\r' || *at == '\n'))
        return 1;
    return left >= 2 && !memcmp(at, NO_BREAK_SPACE, 2) ? 2 : 0;
}

/* Trims the cell at the end of the scanner's text, ends it with a 0, and classifies it. `bits` is
 * the union of its bytes. */
static enum scan finish_cell(struct scanner *s, size_t start, int bits, struct entry *entry)
{
    struct bytes *text = &s->text;
    if (bits & 0x80)
        s->has_mended |= mend_encoding(text, start);
    if (text->failed)
        return SCAN_NO_MEMORY;
    for (size_t size; (size = space_at(text->data + start, text->size - start));)
        start += size;
    while (text->size > start && space_at(text->data + text->size - 1, 1))
        text->size--;
    while (text->size > start + 1 && space_at(text->data + text->size - 2, 2) == 2)
        text->size -= 2;
    *entry = (struct entry){.start = (uint32_t)start,
                            .length = (uint8_t)min64(UINT8_MAX, (int64_t)(text->size - start)),
                            .is_copied = true};
    text->data[text->size++] = 0;
    entry->kind = (uint8_t)classify_cell(text->data + start, &entry->value);
    return SCAN_RECORD;
}

/* Takes any cell, and moves *cell to its end. */
static enum scan copy_cell(struct scanner *s, const char **cell, int64_t *lines,
                           struct entry *entry)
{
    const struct input *in = s->input;
    const char *start = *cell, *text_end = in->text.data + in->text.size;
    const char *closing = *start == '"' ? find_closing_quote(start + 1) : NULL;
    if (closing && !*closing)
        return closing < text_end ? SCAN_ZERO_BYTE : in->is_exhausted ? SCAN_OPEN_QUOTE : SCAN_END;
    const char *plain = closing ? closing + 1 : start, *end = plain;
    const char delimiter = s->delimiter;
    int high = 0;
    while (!ends_cell(delimiter, *end))
        high |= *end++;
    if (!*end)
        return end < text_end ? SCAN_ZERO_BYTE : SCAN_END;

    const size_t first = s->text.size;
    char *to = bytes_reserve(&s->text, (size_t)(end - start) + 1);
    if (!to)
        return SCAN_NO_MEMORY;
    for (const char *at = start + 1; closing && at < closing; at += 1 + (*at == '"')) {
        high |= *to++ = *at;
        *lines += *at == '\n';
    }
    to = mempcpy(to, plain, (size_t)(end - plain));
    s->text.size = (size_t)(to - s->text.data);
    *cell = end;
    return finish_cell(s, first, high, entry);
}

enum scan scanner_take_text(struct scanner *s, const char *text, size_t size, struct entry *entry)
{
    const size_t first = s->text.size;
    char *to = bytes_reserve(&s->text, size + 1);
    if (!to)
        return SCAN_NO_MEMORY;
    int high = 0;
    for (size_t at = 0; at < size; at++) {
        if (!text[at])
            return SCAN_ZERO_BYTE;
        high |= to[at] = text[at];
    }
    s->text.size += size;
    return finish_cell(s, first, high, entry);
}

/* Takes a cell that is empty or a plain number with a decimal point, without copying it. Returns
 * its end, or NULL for any other. */
static const char *take_plain(const struct scanner *s, const char *at, struct entry *entry)
{
    *entry = (struct entry){.start = (uint32_t)(at - s->record), .kind = CELL_MISSING};
    if (*at == s->delimiter || *at == '\n')
        return at;
    const char *digits = at + (*at == '-'), *mark = digits;
    while (is_digit(*mark))
        mark++;
    if (mark == digits || (*mark | 0x20) == 'e')
        return NULL;
    const char *end = parse_number(at, '.', &entry->value), *next = end + (*end == '\r');
    if ((*next != s->delimiter && *next != '\n') || end - at > UINT8_MAX || !isfinite(entry->value))
        return NULL;
    entry->length = (uint8_t)(end - at);
    entry->kind = mark == end                                ? CELL_INTEGER
                  : could_group_thousands(digits, mark, end) ? CELL_POINT_OR_THOUSANDS
                                                             : CELL_POINT;
    return next;
}

enum scan scan_line(struct scanner *s)
{
    const char *at = s->record = s->input->text.data + s->position;
    const bool is_in_numbers = is_digit(s->delimiter) || strchr("+-.eE", s->delimiter);
    int64_t lines = 1, count = 0, empty = 0;
    s->text.size = s->entries.size = 0;
    s->count = 0;
    s->first_line = s->line;
    for (;; at++) {
        s->entries.size = (size_t)count * sizeof(struct entry);
        if (s->entries.size + sizeof(struct entry) > s->entries.capacity &&
            !bytes_reserve(&s->entries, sizeof(struct entry)))
            return SCAN_NO_MEMORY;
        struct entry *entries = BYTES_AS(struct entry, s->entries), *entry = entries + count;
        if (!is_in_numbers)
            entry = take_short_numbers(s, &at, entry,
                                       entries + s->entries.capacity / sizeof *entry - 1);
        count = entry - entries;
        while (is_padding(s->delimiter, *at))
            at++;
        if (s->delimiter == ' ' && *at == '\n')
            break;
        const char *end = is_in_numbers ? NULL : take_plain(s, at, entry);
        const enum scan result = end ? SCAN_RECORD : copy_cell(s, &at, &lines, entry);
        if (result != SCAN_RECORD)
            return result;
        at = end ? end : at;
        empty += !entry->length;
        if (++count > MAX_CELLS)
            return SCAN_TOO_WIDE;
        if (*at == '\n')
            break;
    }
    /* Room for scanner_cell, which cannot fail. */
    if (!bytes_reserve(&s->text, (size_t)(at + 1 - s->record)))
        return SCAN_NO_MEMORY;
    s->entries.size = (size_t)count * sizeof(struct entry);
    s->count = count;
    s->filled = count - empty;
    s->position = (size_t)(at + 1 - s->input->text.data);
    s->line += lines;
    return SCAN_RECORD;
}

enum scan scan_record(struct scanner *s)
{
    for (;;) {
        const enum scan result = scan_line(s);
        if (result != SCAN_RECORD || s->filled)
            return result;
    }
}

char *scanner_cell(const struct scanner *s, int64_t i)
{
    /* After the copied cells, each of the others has the place that it has in the record. */
    char *room = s->text.data + s->text.size;
    if (i >= s->count) {
        room += s->input->text.data + s->position - 1 - s->record;
        *room = 0;
        return room;
    }
    const struct entry *entry = &scanner_entries(s)[i];
    if (entry->is_copied)
        return s->text.data + entry->start;
    room += entry->start;
    if (entry->is_typed)
        return format_number(room, entry->value, entry->length == sizeof(float));
    room[entry->length] = 0;
    return memcpy(room, s->record + entry->start, entry->length);
}

bool scanner_pad(struct scanner *s, int64_t width)
{
    for (int64_t i = s->count; i < width; i++)
        BYTES_PUSH(&s->entries, struct entry, .kind = CELL_MISSING);
    return !s->entries.failed;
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
                       MAX_CELLS);
    case SCAN_NO_MEMORY:
        return out_of_memory(error);
    default:
        return SUMOPT_OK;
    }
}

void scanner_free(struct scanner *s)
{
    bytes_free(&s->entries);
    bytes_free(&s->text);
}
