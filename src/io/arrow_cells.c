/* Arrow's values as cells. A number keeps its value, and all else becomes what a CSV file has. */
#include <inttypes.h>
#include <stdio.h>

#include "base/number.h"
#include "io/arrow.h"

enum { TEXT_BYTES = 64 }; /* of a decimal or a time */

static bool has_bit(const void *bits, int64_t at)
{
    return ((const uint8_t *)bits)[at / 8] >> at % 8 & 1;
}

static bool is_null(const struct ArrowArray *array, int64_t at)
{
    return array->null_count && array->buffers[0] && !has_bit(array->buffers[0], at);
}

/* Arrow only recommends that buffers be aligned. */
#define VALUE_AT(type, values, at)                                                                 \
    (*(type *)memcpy(&(type){0}, (const char *)(values) + (at) * (int64_t)sizeof(type),            \
                     sizeof(type)))

static __int128 integer_at(const void *values, struct arrow_type type, int64_t at)
{
    const __int128 value = type.bytes == 8   ? VALUE_AT(int64_t, values, at)
                           : type.bytes == 4 ? VALUE_AT(int32_t, values, at)
                           : type.bytes == 2 ? VALUE_AT(int16_t, values, at)
                           : type.bytes == 1 ? VALUE_AT(int8_t, values, at)
                                             : VALUE_AT(__int128, values, at);
    return type.kind == ARROW_UNSIGNED && value < 0 ? value + ((__int128)1 << 8 * type.bytes)
                                                    : value;
}

static enum scan take_string(struct scanner *s, const char *text, struct entry *entry)
{
    return scanner_take_text(s, text, strlen(text), entry);
}

static enum scan take_number(struct scanner *s, double value, int bytes, struct entry *entry)
{
    if (isinf(value))
        return take_string(s, value > 0 ? "inf" : "-inf", entry);
    if (!isnan(value))
        *entry =
            (struct entry){value, .length = (uint8_t)bytes, .kind = CELL_INTEGER, .is_typed = true};
    return SCAN_RECORD;
}

/* digits / 10^scale. A long whole number may be a name, and so keeps all its digits. */
static enum scan take_digits(struct scanner *s, __int128 digits, int64_t scale, struct entry *entry)
{
    const unsigned __int128 size =
        digits < 0 ? -(unsigned __int128)digits : (unsigned __int128)digits;
    if (!scale && size < UINT64_C(1000000000000000))
        return take_number(s, (double)(int64_t)digits, sizeof(double), entry);
    const uint64_t split = UINT64_C(10000000000000000000), high = (uint64_t)(size / split);
    char text[TEXT_BYTES];
    const int length =
        snprintf(text, sizeof text, "%s%.0" PRIu64 "%0*" PRIu64, digits < 0 ? "-" : "", high,
                 high ? 19 : 1, (uint64_t)(size % split));
    if (!scale)
        return take_string(s, text, entry);
    double value = (double)NAN;
    snprintf(text + length, sizeof text - (size_t)length, "e%" PRId64, -scale);
    is_number(text, '.', &value);
    return take_number(s, value, sizeof value, entry);
}

/* In ISO 8601 and UTC, without the parts at the end that are 0. */
static enum scan take_time(struct scanner *s, int64_t time, int64_t per_day, struct entry *entry)
{
    enum { DAY = 86400, NANOSECONDS = 1000000000 };
    const int64_t per_second = max64(1, per_day / DAY),
                  rest = (time % per_second + per_second) % per_second;
    const time_t seconds = per_day == 1 ? time * DAY : time / per_second - (time % per_second < 0);
    struct tm parts;
    char text[TEXT_BYTES];
    if (!gmtime_r(&seconds, &parts))
        return SCAN_RECORD;
    const size_t length =
        strftime(text, sizeof text, rest || seconds % DAY ? "%F %T" : "%F", &parts);
    if (rest)
        snprintf(text + length, sizeof text - length, ".%09" PRId64,
                 rest * (NANOSECONDS / per_second));
    return take_string(s, text, entry);
}

/* A view has the size, and then a short text itself, or a prefix and where the text lies. */
static enum scan take_view(struct scanner *s, const struct ArrowArray *array, int64_t at,
                           struct entry *entry)
{
    enum { VIEW_BYTES = 16, INLINE_BYTES = 12 };
    const char *view = (const char *)array->buffers[1] + VIEW_BYTES * at;
    const int32_t size = VALUE_AT(int32_t, view, 0);
    const char *text = size <= INLINE_BYTES
                           ? view + sizeof size
                           : (const char *)array->buffers[2 + VALUE_AT(int32_t, view, 2)] +
                                 VALUE_AT(int32_t, view, 3);
    return scanner_take_text(s, text, (size_t)size, entry);
}

/* A null leaves the entry as it is. */
static enum scan take_value(struct scanner *s, const struct ArrowArray *array,
                            struct arrow_type type, int64_t at, struct entry *entry)
{
    if (type.kind <= ARROW_NULL || is_null(array, at))
        return SCAN_RECORD;
    const void *values = array->buffers[1];
    switch (type.kind) {
    case ARROW_FLOAT:
        return take_number(
            s, type.bytes == 8 ? VALUE_AT(double, values, at) : (double)VALUE_AT(float, values, at),
            type.bytes, entry);
    case ARROW_BOOLEAN:
        return take_string(s, has_bit(values, at) ? "True" : "False", entry);
    case ARROW_TEXT: {
        const int64_t first = (int64_t)integer_at(values, type, at);
        const size_t size = (size_t)(integer_at(values, type, at + 1) - first);
        return size ? scanner_take_text(s, (const char *)array->buffers[2] + first, size, entry)
                    : SCAN_RECORD;
    }
    case ARROW_TEXT_VIEW:
        return take_view(s, array, at, entry);
    case ARROW_TIME:
        return take_time(s, (int64_t)integer_at(values, type, at), type.scale, entry);
    default:
        return take_digits(s, integer_at(values, type, at), type.scale, entry);
    }
}

static enum scan take_cell(struct scanner *s, const struct ArrowArray *array,
                           const struct arrow_column *column, int64_t row, struct entry *entry)
{
    int64_t at = array->offset + row;
    if (column->index.kind) {
        if (is_null(array, at))
            return SCAN_RECORD;
        at = array->dictionary->offset + (int64_t)integer_at(array->buffers[1], column->index, at);
        array = array->dictionary;
    }
    return take_value(s, array, column->type, at, entry);
}

enum scan arrow_scan(const struct arrow *arrow, int64_t number, struct scanner *s)
{
    const struct ArrowArray *batch = arrow_batch(arrow, number);
    const int64_t row = batch->offset + (int64_t)s->position++;
    s->first_line = s->line++;
    s->count = s->filled = arrow->width + 1; /* a row of gaps is still a row */
    s->text.size = s->entries.size = 0;
    bytes_append(&s->text, "", 1); /* of the empty cells */
    struct entry *entries = bytes_extend(&s->entries, (size_t)s->count * sizeof *entries);
    if (!entries || s->text.failed)
        return SCAN_NO_MEMORY;
    const int64_t width = is_null(batch, row) ? 0 : arrow->width;
    for (int64_t c = 0; c < s->count; c++) {
        entries[c] = (struct entry){.kind = CELL_MISSING, .is_copied = true};
        const enum scan result =
            c < width && arrow->columns[c].is_used
                ? take_cell(s, batch->children[c], &arrow->columns[c], row, &entries[c])
                : SCAN_RECORD;
        if (result != SCAN_RECORD)
            return result;
        if (!entries[c].is_copied)
            entries[c].start = (uint32_t)(c * NUMBER_BYTES);
    }
    return bytes_reserve(&s->text, (size_t)s->count * NUMBER_BYTES) ? SCAN_RECORD : SCAN_NO_MEMORY;
}
