#include "cli/npy.h"

#include <inttypes.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>

#include "base/number.h"

struct header {
    char order, kind; /* '<', '>' or '|'; and 'f', 'i', 'u' or 'b' */
    int64_t item_size, rows, columns;
    bool is_fortran;
    size_t data_start;
};

bool is_npy(struct stream *stream)
{
    return stream_starts_with(stream, "\x93NUMPY", 6);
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

    const char *type = value_of(text, "descr");
    const bool is_plain = *type && strchr("<>|", type[0]) && type[1] && strchr("fiub", type[1]) &&
                          type[2] && strchr(type[1] == 'f' ? "48" : "1248", type[2]) &&
                          !is_digit(type[3]);
    if (!is_plain)
        return "its type is not float32, float64, an integer or bool";
    h->order = type[0];
    h->kind = type[1];
    h->item_size = type[2] - '0';
    const char *fault = parse_shape(value_of(text, "shape"), h);
    if (!fault && h->rows * h->columns > (int64_t)(size - h->data_start) / h->item_size)
        return "it is cut off";
    return fault;
}

static double read_item(const struct header *h, const unsigned char *item)
{
    uint64_t bits = 0;
    for (int64_t i = 0; i < h->item_size; i++)
        bits = bits << 8 | item[h->order == '>' ? i : h->item_size - 1 - i];
    const union {
        uint32_t bits;
        float value;
    } single = {(uint32_t)bits};
    const union {
        uint64_t bits;
        double value;
    } full = {bits};
    if (h->kind == 'f')
        return h->item_size == 4 ? (double)single.value : full.value;
    const uint64_t sign = h->kind == 'i' ? UINT64_C(1) << (8 * h->item_size - 1) : 0;
    return sign ? (double)(int64_t)((bits ^ sign) - sign) : (double)bits;
}

sumopt_code npy_parse(struct npy *npy, const char *name, const char *bytes, size_t size,
                      sumopt_error *error)
{
    struct header h;
    const char *fault = parse_header((const unsigned char *)bytes, size, &h);
    if (fault)
        return FAIL(error, SUMOPT_ERROR_DATA, "%s: cannot use this NumPy array: %s", name, fault);
    npy->data = sumopt_default_data();
    npy->data.rows = h.rows;
    npy->data.features = h.columns;
    const char *items = bytes + h.data_start;
    const char native = __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__ ? '<' : '>';
    if (h.kind == 'f' && h.order == native && !h.is_fortran && h.data_start % 8 == 0) {
        npy->data.values = items;
        npy->data.value_type = h.item_size == 4 ? SUMOPT_FLOAT32 : SUMOPT_FLOAT64;
        return SUMOPT_OK;
    }
    double *values = bytes_extend(&npy->converted, (size_t)(h.rows * h.columns) * sizeof *values);
    if (!(npy->data.values = values))
        return out_of_memory(error);
    for (int64_t i = 0; i < h.rows; i++)
        for (int64_t j = 0; j < h.columns; j++) {
            const int64_t at = h.is_fortran ? j * h.rows + i : i * h.columns + j;
            *values++ = read_item(&h, (const unsigned char *)items + at * h.item_size);
        }
    return SUMOPT_OK;
}

static sumopt_code load_one(struct npy *npy, struct stream *stream, const sumopt_source *source,
                            sumopt_error *error)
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
        return npy_parse(npy, source->name, mapping, npy->mapped, error);
    }
    for (int64_t got = 1; got; npy->content.size += (size_t)got) {
        const char *why;
        char *room = bytes_reserve(&npy->content, CHUNK);
        if (!room)
            return out_of_memory(error);
        if ((got = source->read(source->context, room, CHUNK, &why)) < 0)
            return FAIL(error, SUMOPT_ERROR_IO, "%s: cannot read: %s", source->name, why);
    }
    return npy_parse(npy, source->name, npy->content.data, npy->content.size, error);
}

static sumopt_code append_rows(struct npy *all, const sumopt_data *part, const char *name,
                               sumopt_error *error)
{
    sumopt_data *data = &all->data;
    if (!data->rows)
        *data = (sumopt_data){sizeof *data, 0, part->features, .value_type = part->value_type};
    if (part->features != data->features)
        return FAIL(error, SUMOPT_ERROR_DATA,
                    "%s: %" PRId64 " columns, but the files before it have %" PRId64, name,
                    part->features, data->features);
    const int64_t before = data->rows * data->features, count = part->rows * part->features;
    if (part->value_type == data->value_type) {
        bytes_append(&all->converted, part->values,
                     (size_t)count * (data->value_type == SUMOPT_FLOAT32 ? 4 : 8));
    } else if (data->value_type == SUMOPT_FLOAT64) {
        for (int64_t k = 0; k < count; k++)
            BYTES_PUSH(&all->converted, double, (double)((const float *)part->values)[k]);
    } else {
        struct bytes doubles = {0};
        for (int64_t k = 0; k < before; k++)
            BYTES_PUSH(&doubles, double, (double)BYTES_AS(float, all->converted)[k]);
        bytes_append(&doubles, part->values, (size_t)count * sizeof(double));
        bytes_free(&all->converted);
        all->converted = doubles;
        data->value_type = SUMOPT_FLOAT64;
    }
    data->rows += part->rows;
    data->values = all->converted.data;
    return all->converted.failed ? out_of_memory(error) : SUMOPT_OK;
}

sumopt_code npy_load(struct npy *npy, struct files *files, sumopt_error *error)
{
    if (files->count == 1)
        return load_one(npy, files->streams[0], files->sources, error);
    for (int i = 0; i < files->count; i++) {
        const sumopt_source *source = &files->sources[i];
        if (!is_npy(files->streams[i]))
            return FAIL(error, SUMOPT_ERROR_DATA,
                        "%s: this is no NumPy array, unlike the files before it", source->name);
        struct npy part = {0};
        sumopt_code code = load_one(&part, files->streams[i], source, error);
        if (!code)
            code = append_rows(npy, &part.data, source->name, error);
        npy_free(&part);
        stream_close(files->streams[i]);
        files->streams[i] = NULL;
        TRY(code);
    }
    return SUMOPT_OK;
}

void npy_free(struct npy *npy)
{
    if (npy->mapping)
        munmap(npy->mapping, npy->mapped);
    bytes_free(&npy->content);
    bytes_free(&npy->converted);
}
