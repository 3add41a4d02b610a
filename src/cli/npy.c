#include "cli/npy.h"

#include <endian.h>
#include <inttypes.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>

#include "base/number.h"
#include "base/paging.h"
#include "base/utf8.h"

enum { NATIVE_ORDER = BYTE_ORDER == LITTLE_ENDIAN ? '<' : '>' };

struct header {
    char order, kind; /* '<', '>' or '|'; and 'f', 'i', 'u' or 'b', or for words 'U' or 'S' */
    int64_t item_size, rows, columns;
    bool is_fortran;
    size_t data_start;
};

bool is_npy(struct stream *stream)
{
    return stream_starts_with(stream, "\x93NUMPY", 6);
}

static bool holds_words(const struct header *h)
{
    return h->kind == 'U' || h->kind == 'S';
}

static const char *value_of(const char *text, const char *key)
{
    const char *at = strstr(text, key);
    return at ? at + strlen(key) + strspn(at + strlen(key), "'\": ") : "";
}

static const char *parse_shape(const char *at, struct header *h)
{
    int64_t sizes[2] = {1, 1};
    int dimensions = 0;
    if (*at != '(')
        return "its header is malformed";
    for (at++; is_digit(*at); at += strspn(at, "L, ")) {
        char *end;
        if (dimensions == 2)
            return "it has more than two dimensions; reshape it to rows by features";
        if ((sizes[dimensions++] = strtoll(at, &end, 10)) > INT32_MAX)
            return "it has more than 2147483647 rows or columns";
        at = end;
    }
    h->rows = sizes[0];
    h->columns = sizes[1];
    return *at != ')' || !dimensions ? "its shape is not that of a matrix or a vector"
           : !h->rows || !h->columns ? "it is empty"
                                     : NULL;
}

static const char *parse_type(const char *type, struct header *h)
{
    enum { LONGEST_WORD = 1 << 20 };
    if (*type && type[1] == 'O')
        return "it holds pickled objects; save it with astype(str) or astype(float)";
    if (!*type || !strchr("<>|", *type) || !type[1] || !strchr("fiubUS", type[1]))
        return "its type is not a float, an integer, bool or a string";
    const long size = strtol(type + 2, NULL, 10);
    h->order = type[0];
    h->kind = type[1];
    if (holds_words(h) ? size < 1 || size > LONGEST_WORD
                       : size != 8 && size != 4 && size != 2 && (size != 1 || h->kind == 'f'))
        return "its items have an unusual size; save it with astype(float)";
    h->item_size = h->kind == 'U' ? 4 * size : size;
    return NULL;
}

static const char *parse_header(const unsigned char *bytes, size_t size, struct header *h)
{
    char text[1024] = "";
    if (size < 12)
        return "it is cut off";
    const size_t start = bytes[6] == 1 ? 10 : 12;
    size_t length = 0;
    for (size_t at = start; at > 8; at--)
        length = length << 8 | bytes[at - 1];
    if (length > size - start)
        return "it is cut off";
    memcpy(text, bytes + start, length < sizeof text ? length : sizeof text - 1);
    h->data_start = start + length;
    h->is_fortran = *value_of(text, "fortran_order") == 'T';

    const char *fault = parse_type(value_of(text, "descr"), h);
    fault = fault ? fault : parse_shape(value_of(text, "shape"), h);
    if (!fault && h->rows * h->columns > (int64_t)(size - h->data_start) / h->item_size)
        return "it is cut off";
    return fault;
}

/* ---- Converting ---- */

static uint64_t read_bits(const char *item, int64_t size, char order)
{
    uint64_t bits = 0;
    for (int64_t i = 0; i < size; i++)
        bits = bits << 8 | (unsigned char)item[order == '>' ? i : size - 1 - i];
    return bits;
}

/* IEEE's binary16, which C11 lacks: a sign, 5 bits of exponent and 10 of fraction. */
static double read_half(uint64_t bits)
{
    const int exponent = bits >> 10 & 31, fraction = bits & 1023;
    const double size = exponent == 31 ? (fraction ? (double)NAN : HUGE_VAL)
                        : exponent     ? ldexp(1024 + fraction, exponent - 25)
                                       : ldexp(fraction, -24);
    return bits >> 15 ? -size : size;
}

static double read_item(const struct header *h, const char *item)
{
    const uint64_t bits = read_bits(item, h->item_size, h->order);
    const union {
        uint32_t bits;
        float value;
    } single = {(uint32_t)bits};
    const union {
        uint64_t bits;
        double value;
    } full = {bits};
    if (h->kind == 'f')
        return h->item_size == 2   ? read_half(bits)
               : h->item_size == 4 ? (double)single.value
                                   : full.value;
    const uint64_t sign = h->kind == 'i' ? UINT64_C(1) << (8 * h->item_size - 1) : 0;
    return sign ? (double)(int64_t)((bits ^ sign) - sign) : (double)bits;
}

/* The items of a file, or of the files before it. */
struct array {
    struct header h;
    const char *name, *items;
    bool is_mapped; /* so its pages can be let go */
};

/* Items that are converted at a time: the pages of both sides are let go after so many. */
enum { BLOCK_ITEMS = 1 << 18 };
/* The width of a block of a Fortran-ordered array, each of whose columns has pages of its own. */
enum { FORTRAN_COLUMNS = 64 };

static int64_t size_of(sumopt_value_type type)
{
    return type == SUMOPT_FLOAT32 ? sizeof(float) : sizeof(double);
}

/* Returns the first finite value that is too large for the type, or 0. */
static double convert_block(const struct array *a, struct range rows, struct range columns,
                            sumopt_value_type type, void *to)
{
    const struct header *h = &a->h;
    for (int64_t i = rows.first; i < rows.end; i++)
        for (int64_t j = columns.first; j < columns.end; j++) {
            const int64_t from = h->is_fortran ? j * h->rows + i : i * h->columns + j;
            const int64_t at = (i - rows.first) * h->columns + j;
            const double value = read_item(h, a->items + from * h->item_size);
            if (type == SUMOPT_FLOAT64)
                ((double *)to)[at] = value;
            else if (isinf(((float *)to)[at] = (float)value) && isfinite(value))
                return value;
        }
    return 0;
}

static sumopt_code convert(const struct array *a, struct range rows, sumopt_value_type type,
                           struct bytes *to, sumopt_error *error)
{
    const struct header *h = &a->h;
    const int64_t width = min64(h->columns, h->is_fortran ? FORTRAN_COLUMNS : BLOCK_ITEMS);
    const int64_t height = BLOCK_ITEMS / width;
    for (int64_t i = rows.first; i < rows.end; i += height) {
        const struct range some = {i, min64(i + height, rows.end)};
        void *values = bytes_extend(to, (size_t)((some.end - i) * h->columns * size_of(type)));
        if (!values)
            return out_of_memory(error);
        for (int64_t j = 0; j < h->columns; j += width) {
            const double excess = convert_block(
                a, some, (struct range){j, min64(j + width, h->columns)}, type, values);
            if (excess != 0)
                return FAIL(error, SUMOPT_ERROR_DATA, "%s: %g is too large for float32", a->name,
                            excess);
            bytes_pace(to, 0);
            if (a->is_mapped)
                area_release((struct area){a->items, h->rows * h->columns * h->item_size});
        }
    }
    return SUMOPT_OK;
}

/* Hands the rows to npy->consume, and keeps none. */
static sumopt_code deliver(struct npy *npy, const struct array *a, bool is_ready,
                           sumopt_error *error)
{
    const int64_t rows = a->h.rows;
    const int64_t step = is_ready ? rows : divide_up(BLOCK_ITEMS, a->h.columns);
    sumopt_data block = npy->data;
    for (int64_t first = 0; first < rows; first += step) {
        block.rows = min64(step, rows - first);
        npy->converted.size = 0;
        if (!is_ready)
            TRY(convert(a, (struct range){first, first + block.rows}, block.value_type,
                        &npy->converted, error));
        block.values = is_ready ? a->items : npy->converted.data;
        TRY(npy->consume(npy->context, &block, error));
    }
    return SUMOPT_OK;
}

/* Gives the rows so far double precision. */
static sumopt_code widen(struct npy *npy, sumopt_error *error)
{
    struct bytes singles = npy->converted;
    const struct array rows = {
        {NATIVE_ORDER, 'f', sizeof(float), npy->data.rows, npy->data.features},
        "",
        singles.data,
        singles.mapped};
    npy->converted = (struct bytes){.spill = singles.spill};
    npy->data.value_type = SUMOPT_FLOAT64;
    const sumopt_code code =
        convert(&rows, (struct range){0, npy->data.rows}, SUMOPT_FLOAT64, &npy->converted, error);
    bytes_free(&singles);
    return code;
}

/* A word ends at its first zero. An empty one is written as a gap, since an empty row is none. */
static sumopt_code quote_words(const struct array *a, struct bytes *text, sumopt_error *error)
{
    const int64_t unit = a->h.kind == 'U' ? 4 : 1;
    for (int64_t i = 0; i < a->h.rows; i++) {
        bytes_append(text, "\"", 1);
        if (!read_bits(a->items + i * a->h.item_size, unit, a->h.order))
            bytes_append(text, "NA", 2);
        for (int64_t at = i * a->h.item_size; at < (i + 1) * a->h.item_size; at += unit) {
            const int32_t code = (int32_t)read_bits(a->items + at, unit, a->h.order);
            char bytes[4] = {(char)code};
            if (!code)
                break;
            if (!utf8proc_codepoint_valid(code))
                return FAIL(error, SUMOPT_ERROR_DATA, "%s: word number %" PRId64 " is not Unicode",
                            a->name, i + 1);
            bytes_append(text, "\"", code == '"');
            bytes_append(text, bytes, unit == 1 ? 1 : (size_t)(utf8_encode(bytes, code) - bytes));
        }
        bytes_append(text, "\"\n", 2);
    }
    return text->failed ? out_of_memory(error) : SUMOPT_OK;
}

/* Only an array that `is_alone` can be used where it lies. */
static sumopt_code append_array(struct npy *npy, struct array a, size_t size, bool is_alone,
                                sumopt_error *error)
{
    const struct header *h = &a.h;
    sumopt_data *data = &npy->data;
    const char *fault = parse_header((const unsigned char *)a.items, size, &a.h);
    if (!fault && holds_words(h) && (h->columns > 1 || !is_alone || !npy->may_have_words))
        fault = "it holds words, which only a vector of labels may";
    if (fault)
        return FAIL(error, SUMOPT_ERROR_DATA, "%s: cannot use this NumPy array: %s", a.name, fault);
    a.items += h->data_start;
    if ((npy->has_words = holds_words(h))) {
        data->rows = h->rows;
        return quote_words(&a, &npy->converted, error);
    }

    const bool is_single = npy->wants_single || (h->kind == 'f' && h->item_size <= 4);
    if (!data->rows)
        *data = (sumopt_data){sizeof *data, 0, h->columns,
                              .value_type = is_single ? SUMOPT_FLOAT32 : SUMOPT_FLOAT64};
    if (h->columns != data->features)
        return FAIL(error, SUMOPT_ERROR_DATA,
                    "%s: %" PRId64 " columns, but the files before it have %" PRId64, a.name,
                    h->columns, data->features);
    if (data->value_type == SUMOPT_FLOAT32 && !is_single)
        TRY(widen(npy, error));
    const bool is_ready = is_alone && h->kind == 'f' && h->item_size == size_of(data->value_type) &&
                          h->order == NATIVE_ORDER && !h->is_fortran && h->data_start % 8 == 0;
    if (npy->consume)
        return deliver(npy, &a, is_ready, error);
    if (!is_ready)
        TRY(convert(&a, (struct range){0, h->rows}, data->value_type, &npy->converted, error));
    data->values = is_ready ? a.items : npy->converted.data;
    data->rows += h->rows;
    return SUMOPT_OK;
}

sumopt_code npy_parse(struct npy *npy, const char *name, const char *bytes, size_t size,
                      sumopt_error *error)
{
    return append_array(npy, (struct array){.name = name, .items = bytes}, size, true, error);
}

/* ---- Files ---- */

static void release_file(struct npy *npy)
{
    if (npy->mapping)
        munmap(npy->mapping, npy->mapped);
    npy->mapping = NULL;
    bytes_free(&npy->content);
}

static sumopt_code append_file(struct npy *npy, struct stream *stream, const sumopt_source *source,
                               bool is_alone, sumopt_error *error)
{
    enum { CHUNK = 1 << 20 };
    const int file = stream_plain_file(stream);
    struct stat status;
    if (file >= 0 && !fstat(file, &status)) {
        void *mapping = mmap(NULL, (size_t)status.st_size, PROT_READ, MAP_SHARED, file, 0);
        if (mapping == MAP_FAILED)
            return fail_errno(error, source->name, "cannot map");
        npy->mapping = mapping;
        npy->mapped = (size_t)status.st_size;
        const struct array a = {.name = source->name, .items = mapping, .is_mapped = true};
        return append_array(npy, a, npy->mapped, is_alone, error);
    }
    npy->content.spill = &npy->spill;
    for (int64_t got = 1; got; npy->content.size += (size_t)got) {
        const char *why;
        char *room = bytes_reserve(&npy->content, CHUNK);
        if (!room)
            return out_of_memory(error);
        if ((got = source->read(source->context, room, CHUNK, &why)) < 0)
            return FAIL(error, SUMOPT_ERROR_IO, "%s: cannot read: %s", source->name, why);
    }
    const struct array a = {
        .name = source->name, .items = npy->content.data, .is_mapped = npy->content.mapped};
    return append_array(npy, a, npy->content.size, is_alone, error);
}

sumopt_code npy_load(struct npy *npy, struct files *files, sumopt_error *error)
{
    npy->spill = spill_of(files->sources->memory, files->sources->spill_folder);
    npy->converted.spill = &npy->spill;
    npy->wants_single = files->sources->value_type == SUMOPT_FLOAT32;
    for (int i = 0; i < files->count; i++) {
        const sumopt_source *source = &files->sources[i];
        if (!is_npy(files->streams[i]))
            return FAIL(error, SUMOPT_ERROR_DATA,
                        "%s: this is no NumPy array, unlike the files before it", source->name);
        TRY(spill_explain(&npy->spill,
                          append_file(npy, files->streams[i], source, files->count == 1, error),
                          error));
        if (npy->converted.size || npy->consume)
            release_file(npy);
        stream_close(files->streams[i]);
        files->streams[i] = NULL;
    }
    return SUMOPT_OK;
}

sumopt_code npy_drop_unlabelled(struct npy *npy, const double *labels, sumopt_error *error)
{
    sumopt_data *data = &npy->data;
    const size_t size = (size_t)(data->features * size_of(data->value_type));
    struct bytes kept = {.spill = &npy->spill};
    for (int64_t i = 0; i < data->rows; i++)
        if (!isnan(labels[i]))
            bytes_append(&kept, (const char *)data->values + (size_t)i * size, size);
    npy_free(npy);
    npy->converted = kept;
    data->values = kept.data;
    data->rows = (int64_t)(kept.size / size);
    return kept.failed ? spill_explain(&npy->spill, out_of_memory(error), error) : SUMOPT_OK;
}

void npy_free(struct npy *npy)
{
    release_file(npy);
    bytes_free(&npy->converted);
}
