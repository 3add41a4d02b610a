/* .sumdata files as a source. One file is the data set as it lies; several are joined in a copy. */
#include "base/cluster.h"
#include "base/paging.h"
#include "io/reader.h"
#include "io/sumdata.h"
#include "matrix/check.h"

struct visit {
    struct reader *reader;
    struct range wanted; /* rows, counted from the start of this file */
    struct sumdata *file;
    struct translation translation;
    bool is_callers_fault; /* the error is a consumer's, and does not concern the file */
};

/* ---- Joining ---- */

static void append_offsets(struct bytes *to, const int64_t *from, int64_t rows)
{
    if (!to->size)
        BYTES_PUSH(to, int64_t, 0);
    int64_t *ends = bytes_extend(to, (size_t)rows * sizeof *ends);
    for (int64_t i = 0; ends && i < rows; i++)
        ends[i] = ends[i - 1] + from[i + 1] - from[i];
}

static bool are_alike(const sumopt_data *a, const sumopt_data *b)
{
    return a->value_type == b->value_type && !a->offsets == !b->offsets &&
           (a->offsets || a->features == b->features) && !a->labels == !b->labels &&
           !a->label_offsets == !b->label_offsets && !a->weights == !b->weights &&
           !a->score_offsets == !b->score_offsets;
}

static sumopt_code join(struct reader *reader, const sumopt_data *block, sumopt_error *error)
{
    sumopt_data *all = &reader->dataset->data;
    struct bytes *joined = reader->dataset->file->joined;
    if (all->rows && !are_alike(all, block))
        return FAIL(error, SUMOPT_ERROR_DATA,
                    "its layout, precision, labels, weights or offsets are unlike those of the "
                    "files before it; convert their sources together");
    if (all->rows + block->rows > SUMOPT_MAX_ROWS)
        return FAIL(error, SUMOPT_ERROR_DATA, "more than %d rows", SUMOPT_MAX_ROWS);
    const struct rows rows = data_view(block);
    const struct range labels = data_label_range(block);
    struct area areas[ROW_AREAS];
    rows_areas(&rows, (struct range){0, rows.count}, areas);
    const struct area parts[SECTIONS] = {
        [SECTION_OFFSETS] = {block->offsets},
        [SECTION_LABEL_OFFSETS] = {(const char *)block->label_offsets},
        [SECTION_LABELS] = {block->labels ? (const char *)(block->labels + labels.first) : NULL,
                            8 * (labels.end - labels.first)},
        [SECTION_WEIGHTS] = {(const char *)block->weights, 8 * rows.count},
        [SECTION_SCORE_OFFSETS] = {(const char *)block->score_offsets, 8 * rows.count},
        [SECTION_INDICES] = areas[1],
        [SECTION_VALUES] = areas[0],
    };
    for (int section = 0; section < SECTIONS; section++) {
        joined[section].spill = &reader->spill;
        if (parts[section].start &&
            (section == SECTION_OFFSETS || section == SECTION_LABEL_OFFSETS))
            append_offsets(&joined[section], (const void *)parts[section].start, rows.count);
        else if (parts[section].start)
            bytes_append(&joined[section], parts[section].start, (size_t)parts[section].size);
        if (joined[section].failed)
            return out_of_memory(error);
    }
    *all = (sumopt_data){
        .size = sizeof *all,
        .rows = all->rows + block->rows,
        .features = all->features,
        .values = joined[SECTION_VALUES].data,
        .indices = BYTES_AS(int32_t, joined[SECTION_INDICES]),
        .offsets = joined[SECTION_OFFSETS].data,
        .value_type = block->value_type,
        .labels = BYTES_AS(double, joined[SECTION_LABELS]),
        .weights = BYTES_AS(double, joined[SECTION_WEIGHTS]),
        .schema = block->schema,
        .score_offsets = BYTES_AS(double, joined[SECTION_SCORE_OFFSETS]),
        .label_offsets = BYTES_AS(int64_t, joined[SECTION_LABEL_OFFSETS]),
    };
    return SUMOPT_OK;
}

/* ---- One file ---- */

static sumopt_code deliver_blocks(struct visit *v, const sumopt_data *data, sumopt_error *error)
{
    enum { BLOCKS_AHEAD = 8 };
    struct reader *reader = v->reader;
    struct rows rows = data_view(data);
    struct paging paging;
    /* A file counts even if none of its rows are wanted. */
    sumopt_data *all = &reader->dataset->data;
    const struct translation *t = &v->translation;
    if (!all->rows || all->offsets)
        all->features = max64(all->features, t->moves_features ? t->features : data->features);
    all->schema = t->to;
    if (!rows.count)
        return SUMOPT_OK;
    if (paging_init(&paging, &rows, BLOCKS_AHEAD * (double)reader->block_bytes, 1))
        rows.paging = &paging;
    const int64_t step =
        divide_up(rows.count * (int64_t)reader->block_bytes, rows_bytes(&rows) + 8 * rows.count);
    struct pager pager = pager_begin(&rows, (struct range){0, rows.count}, NULL, NULL);
    for (int64_t first = 0; first < rows.count; first += step) {
        pager_reach(&pager, first);
        sumopt_data block =
            data_slice(data, (struct range){first, min64(first + step, rows.count)});
        TRY(sumopt_data_verify(&block, error));
        TRY(translate(&v->translation, &block, error));
        const sumopt_code code = reader->consume ? reader->consume(reader->context, &block, error)
                                                 : join(reader, &block, error);
        v->is_callers_fault = code && reader->consume;
        TRY(code);
    }
    pager_end(&pager);
    return SUMOPT_OK;
}

static sumopt_code open_file(struct visit *v, const sumopt_source *file, sumopt_error *error)
{
    if (file->read || !is_sumdata(file->name))
        return FAIL(error, SUMOPT_ERROR_DATA, "this is no .sumdata file, unlike those before it");
    return sumdata_open(file->name, &v->file, error);
}

static sumopt_code read_file(struct visit *v, const sumopt_source *file, sumopt_error *error)
{
    struct reader *reader = v->reader;
    sumopt_dataset *set = reader->dataset;
    const sumopt_source *source = &reader->source;
    TRY(open_file(v, file, error));
    if (!set->file)
        set->file = v->file;
    const int64_t rows = v->file->data.rows;
    sumopt_data data;
    TRY(sumdata_slice(v->file,
                      (struct range){min64(max64(v->wanted.first, 0), rows),
                                     min64(max64(v->wanted.end, 0), rows)},
                      &data, error));

    const bool joins = !reader->consume && !source->schema;
    struct translation *t = &v->translation;
    const sumopt_code code =
        translation_init(t, reader, &data, joins ? set->file->schema : source->schema, error);
    if (joins &&
        (code == SUMOPT_ERROR_DATA || t->loses_words || !data.schema != !set->file->schema))
        return FAIL(error, SUMOPT_ERROR_DATA,
                    "its columns, levels or labels are unlike those of the first file; convert "
                    "their sources together");
    TRY(code);
    if (source->value_type == SUMOPT_FLOAT32 && data.value_type != SUMOPT_FLOAT32 &&
        v->file == set->file)
        reader_remark(reader, "in double precision, as it was converted");
    if (reader->consume || reader->files > 1 || t->moves_features || t->moves_labels)
        return deliver_blocks(v, &data, error);
    set->data = data;
    set->data.schema = t->to;
    return source->defer_checks ? SUMOPT_OK : sumopt_data_verify(&data, error);
}

/* ---- All files ---- */

typedef sumopt_code visitor(struct visit *v, const sumopt_source *file, sumopt_error *error);

/* Counts their rows too. */
static sumopt_code visit_files(struct reader *reader, visitor *visit, struct range wanted,
                               int64_t *rows, sumopt_error *error)
{
    *rows = 0;
    for (int i = 0; i < reader->files; i++) {
        struct visit v = {reader, {wanted.first - *rows, wanted.end - *rows}};
        sumopt_error cause = {0};
        const sumopt_code code = visit(&v, &reader->inputs[i].source, &cause);
        *rows += code ? 0 : v.file->data.rows;
        translation_free(&v.translation);
        if (v.file != reader->dataset->file)
            sumdata_close(v.file);
        if (code == SUMOPT_ERROR_DATA && !v.is_callers_fault)
            return FAIL(error, code, "%s: %s", reader->inputs[i].source.name, cause.message);
        if (code)
            return FAIL(error, code, "%s", cause.message);
    }
    return SUMOPT_OK;
}

sumopt_code read_sumdata(struct reader *reader, sumopt_error *error)
{
    const sumopt_source *source = &reader->source;
    sumopt_cluster *cluster = source->cluster;
    if (source->label || source->ignore || source->categorical || source->hash_bits)
        return FAIL(error, SUMOPT_ERROR_OPTION,
                    "%s: the columns of a .sumdata file were chosen when it was converted",
                    source->name);
    if (reader_any_side_name(reader))
        return FAIL(error, SUMOPT_ERROR_DATA,
                    "%s: a .sumdata file has no column '%.60s' to choose; its weights and offsets "
                    "were chosen when it was converted",
                    source->name, reader_any_side_name(reader));
    if (source->part < 0 || source->part >= max64(1, source->parts))
        return FAIL(error, SUMOPT_ERROR_OPTION, "the part must be at least 0, and below parts");
    if (cluster && source->parts)
        return FAIL(error, SUMOPT_ERROR_OPTION, "a cluster chooses the parts itself");
    reader->dataset->data.size = sizeof reader->dataset->data;

    const int part = cluster ? cluster->rank : source->part;
    const int parts = cluster ? cluster->ranks : source->parts;
    struct range wanted = {0, INT64_MAX};
    int64_t rows;
    if (parts > 1) {
        TRY(visit_files(reader, open_file, wanted, &rows, error));
        if (!cluster_is_unanimous(cluster, &rows, sizeof rows))
            return FAIL(error, SUMOPT_ERROR_DATA, "%s: the ranks see files of different sizes",
                        source->name);
        wanted = range_part(rows, part, parts);
    }
    TRY(visit_files(reader, read_file, wanted, &rows, error));
    return reader_take_row_numbers(reader, reader->dataset->data.rows, error);
}
