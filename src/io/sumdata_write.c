/* Writing a .sumdata file, front to back, so that it may also go down a pipe. */
#include <inttypes.h>

#include "base/paging.h"
#include "base/replace.h"
#include "io/sumdata.h"
#include "matrix/check.h"

/* The means of more columns would not be found in bounded memory. Those of columns with fewer
 * values would take more room than the values do. */
enum { MAX_MEANS_COLUMNS = 1 << 20, MIN_VALUES_PER_COLUMN = 8 };
static const double WINDOW_BYTES = 1 << 23;

struct writer {
    struct pool pool;
    sumopt_data data;
    struct rows rows;
    struct paging paging;
    struct bytes schema;
    struct sumdata_entry entries[SECTIONS];
    const void *arrays[SECTIONS]; /* NULL: there is no such section */

    struct replacement out;
    char *block;
    int64_t written;
    uint64_t *checksums;
};

/* ---- What to write ---- */

static void add_section(struct writer *w, enum section section, const void *array, int64_t items)
{
    w->arrays[section] = array;
    w->entries[section] = sumdata_sections[section];
    w->entries[section].items = items;
}

static sumopt_code survey_rows(struct writer *w, double *means, sumopt_error *error)
{
    const struct rows *rows = &w->rows;
    struct pager pager = pager_begin(rows, (struct range){0, rows->count}, NULL, NULL);
    for (int64_t i = 0; i < rows->count; i++) {
        pager_reach(&pager, i);
        TRY(mapping_verify_rows(w->data.mapping, rows, (struct range){i, i + 1}, error));
        TRY(data_check_row(rows, i, error));
        const struct row row = rows_get(rows, i);
        for (int64_t k = 0; means && k < row.count; k++) {
            double *sums = means + STORED_MEANS * row_column(row, k);
            sums[0] += row_value(row, k);
            sums[1] += square(row_value(row, k));
            sums[2] += fabs(row_value(row, k));
        }
    }
    pager_end(&pager);
    for (int64_t at = 0; means && at < STORED_MEANS * rows->columns; at++)
        means[at] /= (double)rows->count;
    return SUMOPT_OK;
}

static sumopt_code check_label_offsets(const sumopt_data *data, sumopt_error *error)
{
    for (int64_t i = 0; data->label_offsets && i < data->rows; i++)
        if (data->label_offsets[i] < 0 || data->label_offsets[i + 1] < data->label_offsets[i])
            return FAIL(error, SUMOPT_ERROR_DATA,
                        "row %" PRId64 ": label_offsets must not be negative or decrease", i);
    const struct range labels = data_label_range(data);
    return data->label_offsets && !data->labels && labels.end > labels.first
               ? FAIL(error, SUMOPT_ERROR_DATA, "the data has label_offsets but no labels")
               : SUMOPT_OK;
}

static sumopt_code list_sections(struct writer *w, sumopt_error *error)
{
    const sumopt_data *data = &w->data;
    const struct rows *rows = &w->rows;
    const int64_t values = rows_values(rows);
    const bool has_means =
        rows->columns <= MAX_MEANS_COLUMNS && values >= MIN_VALUES_PER_COLUMN * rows->columns;
    double *means = has_means ? POOL_NEW(&w->pool, double, STORED_MEANS * rows->columns) : NULL;
    if (data->schema)
        schema_write(data->schema, &w->schema);
    if (w->pool.failed || w->schema.failed)
        return out_of_memory(error);
    TRY(check_label_offsets(data, error));
    TRY(survey_rows(w, means, error));

    struct area areas[ROW_AREAS];
    rows_areas(rows, (struct range){0, rows->count}, areas);
    const struct range labels = data_label_range(data);
    add_section(w, SECTION_SCHEMA, w->schema.data, (int64_t)w->schema.size);
    add_section(w, SECTION_OFFSETS, rows->offsets, rows->count + 1);
    add_section(w, SECTION_LABEL_OFFSETS, data->label_offsets, rows->count + 1);
    add_section(w, SECTION_LABELS, data->labels ? data->labels + labels.first : NULL,
                labels.end - labels.first);
    add_section(w, SECTION_WEIGHTS, data->weights, rows->count);
    add_section(w, SECTION_SCORE_OFFSETS, data->score_offsets, rows->count);
    add_section(w, SECTION_INDICES, areas[1].start, values);
    add_section(w, SECTION_VALUES, areas[0].start, values);
    add_section(w, SECTION_COLUMN_MEANS, means, STORED_MEANS * rows->columns);
    w->entries[SECTION_VALUES].item_size = (uint32_t)value_size(rows->layout);
    return SUMOPT_OK;
}

static int64_t aligned(int64_t position)
{
    return SECTION_ALIGNMENT * divide_up(position, SECTION_ALIGNMENT);
}

static struct sumdata_header place_sections(struct writer *w)
{
    struct sumdata_header header = {
        .version = SUMDATA_VERSION, .rows = w->data.rows, .features = w->data.features};
    memcpy(header.magic, SUMDATA_MAGIC, sizeof header.magic);
    for (int section = 0; section < SECTIONS; section++)
        header.sections += w->arrays[section] != NULL;
    header.size = aligned((int64_t)(sizeof header + header.sections * sizeof *w->entries));
    for (int section = 0; section < SECTIONS; section++) {
        struct sumdata_entry *entry = &w->entries[section];
        entry->start = header.size;
        if (w->arrays[section])
            header.size = aligned(header.size + entry->items * entry->item_size);
    }
    return header;
}

/* ---- Writing it. Errors stay in the stream. ---- */

static void flush_block(struct writer *w)
{
    const int64_t number = (w->written - 1) / CHECKED_BLOCK;
    const size_t size = (size_t)(w->written - number * CHECKED_BLOCK);
    w->checksums[number] = block_checksum(w->block, size, number);
    fwrite(w->block, 1, size, w->out.file);
}

static void put(struct writer *w, const void *bytes, int64_t size)
{
    for (int64_t at = 0, part; at < size; at += part) {
        part = min64(size - at, CHECKED_BLOCK - w->written % CHECKED_BLOCK);
        memcpy(w->block + w->written % CHECKED_BLOCK, (const char *)bytes + at, (size_t)part);
        if ((w->written += part) % CHECKED_BLOCK == 0)
            flush_block(w);
    }
}

static void pad(struct writer *w)
{
    put(w, (char[SECTION_ALIGNMENT]){0}, aligned(w->written) - w->written);
}

/* Offsets start from 0, even those of a slice. */
static void put_section(struct writer *w, enum section section)
{
    const struct sumdata_entry *entry = &w->entries[section];
    const struct area all = {w->arrays[section], entry->items * entry->item_size};
    const bool is_mapped = all.size > (int64_t)WINDOW_BYTES && is_shared_mapping(all);
    const bool is_offsets = section == SECTION_OFFSETS || section == SECTION_LABEL_OFFSETS;
    const int64_t *offsets = w->arrays[section];
    for (int64_t at = 0; at < all.size && !ferror(w->out.file); at += (int64_t)WINDOW_BYTES) {
        const struct area part = {all.start + at, min64((int64_t)WINDOW_BYTES, all.size - at)};
        if (is_offsets && offsets[0])
            for (int64_t i = at / 8; i < (at + part.size) / 8; i++)
                put(w, &(int64_t){offsets[i] - offsets[0]}, 8);
        else
            put(w, part.start, part.size);
        if (is_mapped)
            area_release(part);
    }
    pad(w);
}

static sumopt_code write_file(struct writer *w, sumopt_error *error)
{
    const struct sumdata_header header = place_sections(w);
    const int64_t blocks = divide_up(header.size, CHECKED_BLOCK);
    w->block = POOL_NEW(&w->pool, char, CHECKED_BLOCK);
    w->checksums = POOL_NEW(&w->pool, uint64_t, blocks);
    if (w->pool.failed)
        return out_of_memory(error);
    put(w, &header, sizeof header);
    for (int section = 0; section < SECTIONS; section++)
        if (w->arrays[section])
            put(w, &w->entries[section], sizeof *w->entries);
    pad(w);
    for (enum section section = 0; section < SECTIONS; section++)
        if (w->arrays[section])
            put_section(w, section);
    if (w->written % CHECKED_BLOCK)
        flush_block(w);
    fwrite(w->checksums, sizeof *w->checksums, (size_t)blocks, w->out.file);
    return replace_commit(&w->out, error);
}

static sumopt_code save(struct writer *w, const sumopt_data *given, const char *path,
                        sumopt_error *error)
{
    if (!path)
        return FAIL(error, SUMOPT_ERROR_OPTION, "the path is NULL");
    TRY(sumdata_check_machine(error));
    TRY(data_import(&w->data, given, error));
    if (!w->data.rows)
        return FAIL(error, SUMOPT_ERROR_DATA, "the data has no rows");
    const sumopt_schema *schema = w->data.schema;
    if (schema && schema->column_count && schema->features != w->data.features)
        return FAIL(error, SUMOPT_ERROR_DATA, "the data and its schema differ in their features");
    TRY(data_rows_unverified(&w->data, NULL, &w->pool, &w->rows, error));
    if ((double)rows_bytes(&w->rows) > WINDOW_BYTES &&
        paging_init(&w->paging, &w->rows, WINDOW_BYTES, 1))
        w->rows.paging = &w->paging;
    TRY(replace_begin(&w->out, path, BY_RENAMING, error));
    TRY(list_sections(w, error));
    return write_file(w, error);
}

sumopt_code sumopt_data_save(const sumopt_data *data, const char *path, sumopt_error *error)
{
    struct writer w = {0};
    const sumopt_code code = save(&w, data, path, error);
    replace_abandon(&w.out);
    bytes_free(&w.schema);
    pool_clear(&w.pool);
    return code;
}
