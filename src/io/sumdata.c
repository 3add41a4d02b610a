#include "io/sumdata.h"

#include <fcntl.h>
#include <inttypes.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "matrix/check.h"

const struct sumdata_entry sumdata_sections[SECTIONS] = {
    [SECTION_SCHEMA] = {{'S', 'C', 'H', 'M'}, 1},
    [SECTION_OFFSETS] = {{'O', 'F', 'F', 'S'}, 8},
    [SECTION_LABEL_OFFSETS] = {{'L', 'O', 'F', 'F'}, 8},
    [SECTION_LABELS] = {{'L', 'A', 'B', 'L'}, 8},
    [SECTION_WEIGHTS] = {{'W', 'G', 'H', 'T'}, 8},
    [SECTION_SCORE_OFFSETS] = {{'S', 'O', 'F', 'F'}, 8},
    [SECTION_INDICES] = {{'I', 'N', 'D', 'X'}, 4},
    [SECTION_VALUES] = {{'V', 'A', 'L', 'S'}, 8},
    [SECTION_COLUMN_MEANS] = {{'m', 'e', 'a', 'n'}, 8},
};

sumopt_code sumdata_check_machine(sumopt_error *error)
{
    return __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
               ? SUMOPT_OK
               : FAIL(error, SUMOPT_ERROR_DATA, ".sumdata files need a little-endian machine");
}

static sumopt_code malformed(sumopt_error *error, const char *part)
{
    return FAIL(error, SUMOPT_ERROR_DATA, "the file is damaged: its %s make no sense", part);
}

static sumopt_code too_new(sumopt_error *error)
{
    return FAIL(error, SUMOPT_ERROR_DATA, "the file needs a later release of sumopt");
}

/* ---- Opening ---- */

static sumopt_code map_file(struct sumdata *f, const char *path, sumopt_error *error)
{
    struct stat status;
    const int file = open(path, O_RDONLY | O_CLOEXEC);
    void *address = file < 0 || fstat(file, &status)
                        ? MAP_FAILED
                        : mmap(NULL, (size_t)status.st_size, PROT_READ, MAP_SHARED, file, 0);
    if (address == MAP_FAILED) {
        describe_errno(error, path, "cannot map");
        if (file >= 0)
            close(file);
        return SUMOPT_ERROR_IO;
    }
    f->address = address;
    f->length = (size_t)status.st_size;
    f->mapping.file = file;
    return SUMOPT_OK;
}

static sumopt_code find_checksums(struct sumdata *f, sumopt_error *error)
{
    const struct sumdata_header *header = f->address;
    const int64_t length = (int64_t)f->length;
    TRY(sumdata_check_machine(error));
    if (f->length < sizeof *header)
        return FAIL(error, SUMOPT_ERROR_DATA, "the file is cut off in its header");
    if (header->version > SUMDATA_VERSION)
        return FAIL(
            error, SUMOPT_ERROR_DATA,
            "the file is damaged, or needs a later release of sumopt: its format is %" PRIu32,
            header->version);
    if (header->size <= 0 || header->size > INT64_MAX / 2 || header->size % SECTION_ALIGNMENT)
        return malformed(error, "first bytes");
    const int64_t blocks = divide_up(header->size, CHECKED_BLOCK),
                  whole = header->size + 8 * blocks;
    if (length != whole)
        return FAIL(error, SUMOPT_ERROR_DATA,
                    "the file is %sdamaged: it has %" PRId64 " bytes, and should have %" PRId64,
                    length < whole ? "cut off or " : "", length, whole);
    f->mapping = (sumopt_mapping){
        .bytes = f->address,
        .size = header->size,
        .checksums = (const uint64_t *)f->address + header->size / 8,
        .is_verified = POOL_NEW(&f->pool, atomic_bool, blocks),
        .file = f->mapping.file,
        .good_time = POOL_NEW(&f->pool, _Atomic int64_t, 1),
    };
    if (f->pool.failed)
        return out_of_memory(error);
    mapping_remember(&f->mapping);
    return SUMOPT_OK;
}

struct array {
    const void *start; /* NULL: the file has no such section */
    int64_t items, item_size;
};

static sumopt_code read_directory(const struct sumdata *f, struct array *arrays,
                                  sumopt_error *error)
{
    const struct sumdata_header *header = f->address;
    const struct sumdata_entry *entries = (const void *)(header + 1);
    const int64_t end = (int64_t)(sizeof *header + header->sections * sizeof *entries);
    TRY(mapping_verify(&f->mapping, header, end, error));
    if (end > header->size)
        return malformed(error, "sections");
    for (const struct sumdata_entry *entry = entries; entry < entries + header->sections; entry++) {
        int known = 0;
        while (known < SECTIONS && memcmp(entry->tag, sumdata_sections[known].tag, 4) != 0)
            known++;
        if (known == SECTIONS && (entry->tag[0] < 'a' || entry->tag[0] > 'z'))
            return too_new(error);
        if (known == SECTIONS)
            continue;
        if (entry->item_size != sumdata_sections[known].item_size &&
            (known != SECTION_VALUES || entry->item_size != sizeof(float)))
            return too_new(error);
        if (arrays[known].start || entry->start < end || entry->start > header->size ||
            entry->start % SECTION_ALIGNMENT || entry->items < 0 ||
            entry->items > (header->size - entry->start) / entry->item_size)
            return malformed(error, "sections");
        arrays[known] =
            (struct array){f->mapping.bytes + entry->start, entry->items, entry->item_size};
    }
    return SUMOPT_OK;
}

static bool sizes_agree(const struct array *arrays, int64_t rows, int64_t features)
{
    if (rows < 1 || rows > SUMOPT_MAX_ROWS || features < 0 || features > SUMOPT_MAX_FEATURES)
        return false;
    const bool is_sparse = arrays[SECTION_OFFSETS].start;
    const bool has_lists = arrays[SECTION_LABEL_OFFSETS].start;
    const int64_t items[SECTIONS] = {
        [SECTION_SCHEMA] = arrays[SECTION_SCHEMA].items,
        [SECTION_OFFSETS] = rows + 1,
        [SECTION_LABEL_OFFSETS] = rows + 1,
        [SECTION_LABELS] = has_lists ? arrays[SECTION_LABELS].items : rows,
        [SECTION_WEIGHTS] = rows,
        [SECTION_SCORE_OFFSETS] = rows,
        [SECTION_INDICES] = arrays[SECTION_VALUES].items,
        [SECTION_VALUES] = is_sparse ? arrays[SECTION_INDICES].items : rows * features,
        [SECTION_COLUMN_MEANS] = STORED_MEANS * features,
    };
    for (int section = 0; section < SECTIONS; section++)
        if (arrays[section].start && arrays[section].items != items[section])
            return false;
    return arrays[SECTION_VALUES].start && is_sparse == !!arrays[SECTION_INDICES].start;
}

static sumopt_code read_schema(struct sumdata *f, struct array bytes, sumopt_error *error)
{
    TRY(mapping_verify(&f->mapping, bytes.start, bytes.items, error));
    struct cursor in = {bytes.start, (const char *)bytes.start + bytes.items};
    f->data.schema = f->schema = schema_read(&in);
    if (in.is_too_new)
        return too_new(error);
    if (!f->schema && !in.failed)
        return out_of_memory(error);
    return f->schema && (!f->schema->column_count || f->schema->features == f->data.features)
               ? SUMOPT_OK
               : malformed(error, "column names");
}

sumopt_code sumdata_open(const char *path, struct sumdata **file, sumopt_error *error)
{
    struct pool pool = {0};
    struct sumdata *f = *file = POOL_NEW(&pool, struct sumdata, 1);
    if (!f)
        return out_of_memory(error);
    f->pool = pool;
    struct array arrays[SECTIONS] = {0};
    TRY(map_file(f, path, error));
    TRY(find_checksums(f, error));
    TRY(read_directory(f, arrays, error));
    const struct sumdata_header *header = f->address;
    if (!sizes_agree(arrays, header->rows, header->features))
        return malformed(error, "sizes");
    f->data = (sumopt_data){
        .size = sizeof f->data,
        .rows = header->rows,
        .features = header->features,
        .values = arrays[SECTION_VALUES].start,
        .indices = arrays[SECTION_INDICES].start,
        .offsets = arrays[SECTION_OFFSETS].start,
        .value_type = arrays[SECTION_VALUES].item_size == 4 ? SUMOPT_FLOAT32 : SUMOPT_FLOAT64,
        .labels = arrays[SECTION_LABELS].start,
        .weights = arrays[SECTION_WEIGHTS].start,
        .score_offsets = arrays[SECTION_SCORE_OFFSETS].start,
        .label_offsets = arrays[SECTION_LABEL_OFFSETS].start,
        .mapping = &f->mapping,
    };
    f->values = arrays[SECTION_VALUES].items;
    f->labels = arrays[SECTION_LABELS].items;
    f->mapping.rows = data_view(&f->data);
    f->mapping.column_means = arrays[SECTION_COLUMN_MEANS].start;
    TRY(mapping_verify(&f->mapping, f->mapping.column_means, 8 * arrays[SECTION_COLUMN_MEANS].items,
                       error));
    return arrays[SECTION_SCHEMA].start ? read_schema(f, arrays[SECTION_SCHEMA], error) : SUMOPT_OK;
}

void sumdata_close(struct sumdata *f)
{
    if (!f)
        return;
    if (f->address) {
        munmap(f->address, f->length);
        close(f->mapping.file);
    }
    for (int section = 0; section < SECTIONS; section++)
        bytes_free(&f->joined[section]);
    schema_free(f->schema);
    pool_clear(&f->pool);
}

/* ---- Slices ---- */

static sumopt_code verify_offsets(const struct sumdata *f, const int64_t *offsets, int64_t rows,
                                  int64_t items, sumopt_error *error)
{
    if (!offsets)
        return SUMOPT_OK;
    TRY(mapping_verify(&f->mapping, offsets, 8 * (rows + 1), error));
    bool are_sound = offsets[0] >= 0 && offsets[rows] <= items;
    for (int64_t i = 0; i < rows; i++)
        are_sound &= offsets[i] <= offsets[i + 1] &&
                     (uint64_t)offsets[i + 1] - (uint64_t)offsets[i] <= INT32_MAX;
    return are_sound ? SUMOPT_OK : malformed(error, "offsets");
}

sumopt_code sumdata_slice(const struct sumdata *f, struct range rows, sumopt_data *slice,
                          sumopt_error *error)
{
    const int64_t count = rows.end - rows.first;
    *slice = data_slice(&f->data, rows);
    TRY(verify_offsets(f, slice->offsets, count, f->values, error));
    TRY(verify_offsets(f, slice->label_offsets, count, f->labels, error));
    const struct range labels = data_label_range(slice);
    if (slice->labels)
        TRY(mapping_verify(&f->mapping, slice->labels + labels.first,
                           8 * (labels.end - labels.first), error));
    TRY(mapping_verify(&f->mapping, slice->weights, 8 * count, error));
    return mapping_verify(&f->mapping, slice->score_offsets, 8 * count, error);
}
