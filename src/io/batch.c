/* Workers read into batches of their own, and then copy them into place side by side. */
#include "io/reader.h"

void batch_clear(struct batch *batch)
{
    batch->rows = 0;
    batch->values.size = batch->labels.size = batch->indices.size = batch->ends.size = 0;
    batch->label_ends.size = batch->sides[SIDE_WEIGHT].size = batch->sides[SIDE_OFFSET].size = 0;
}

bool batch_failed(const struct batch *batch)
{
    return batch->values.failed || batch->labels.failed || batch->indices.failed ||
           batch->ends.failed || batch->label_ends.failed || batch->sides[SIDE_WEIGHT].failed ||
           batch->sides[SIDE_OFFSET].failed;
}

void batch_free(struct batch *batch)
{
    bytes_free(&batch->values);
    bytes_free(&batch->labels);
    bytes_free(&batch->indices);
    bytes_free(&batch->ends);
    bytes_free(&batch->label_ends);
    for (int side = 0; side < SIDE_COLUMNS; side++)
        bytes_free(&batch->sides[side]);
}

struct placing {
    const struct reader *reader;
    struct batch *const *batches;
    int count, base;
};

static void place_batch(void *context, int worker)
{
    const struct placing *job = context;
    if (worker >= job->count)
        return;
    const struct batch *batch = job->batches[worker];
    const sumopt_dataset *set = job->reader->dataset;
    const int64_t row = batch->first_row, at = batch->first_value;
    const int64_t count = BYTES_COUNT(double, batch->values);
    const double *values = BYTES_AS(double, batch->values);
    if (job->reader->source.value_type == SUMOPT_FLOAT32)
        for (int64_t k = 0; k < count; k++)
            BYTES_AS(float, set->values)[at + k] = (float)values[k];
    else if (count)
        copy_doubles(BYTES_AS(double, set->values) + at, values, count);
    if (batch->labels.size)
        copy_doubles(BYTES_AS(double, set->labels) + batch->first_label,
                     BYTES_AS(double, batch->labels), BYTES_COUNT(double, batch->labels));
    if (!batch->ends.size)
        return;
    const int32_t *from = BYTES_AS(int32_t, batch->indices), base = job->base;
    int32_t *to = BYTES_AS(int32_t, set->indices) + at;
    for (int64_t k = 0; k < count; k++)
        to[k] = from[k] - base;
    int64_t *ends = BYTES_AS(int64_t, set->offsets) + row + 1;
    for (int64_t i = 0; i < batch->rows; i++)
        ends[i] = at + BYTES_AS(int64_t, batch->ends)[i];
}

sumopt_code reader_append(struct reader *reader, struct batch *const *batches, int count, int base,
                          sumopt_error *error)
{
    sumopt_dataset *set = reader->dataset;
    const size_t value_size = reader_value_size(reader);
    const bool is_sparse = set->offsets.size;
    if (set->offsets.failed)
        return out_of_memory(error);
    if (!reader->consume)
        set->values.spill = set->indices.spill = set->offsets.spill = set->labels.spill =
            &reader->spill;
    for (int worker = 0; worker < count; worker++) {
        struct batch *batch = batches[worker];
        batch->first_row = reader->rows;
        batch->first_value = (int64_t)(set->values.size / value_size);
        batch->first_label = BYTES_COUNT(double, set->labels);
        for (int64_t i = 0; i < BYTES_COUNT(int64_t, batch->label_ends); i++)
            BYTES_PUSH(&set->label_offsets, int64_t,
                       batch->first_label + BYTES_AS(int64_t, batch->label_ends)[i]);
        for (int side = 0; side < SIDE_COLUMNS; side++)
            if (batch->sides[side].size)
                bytes_append(&set->sides[side], batch->sides[side].data, batch->sides[side].size);
        if ((reader->rows += batch->rows) > SUMOPT_MAX_ROWS)
            return FAIL_AT(reader->input, reader->input->line, "more than %d rows",
                           SUMOPT_MAX_ROWS);
        if (!bytes_extend(&set->values, batch->values.size / sizeof(double) * value_size) ||
            !bytes_extend(&set->labels, batch->labels.size) ||
            (is_sparse && (!bytes_extend(&set->indices, batch->indices.size) ||
                           !bytes_extend(&set->offsets, batch->ends.size))))
            return out_of_memory(error);
    }
    team_run(reader->team, place_batch, &(struct placing){reader, batches, count, base});
    return SUMOPT_OK;
}

struct visiting {
    const struct reader *reader;
    value_visitor *visit;
    const void *context;
};

static void visit_ranges(void *context, int worker)
{
    enum {
        RANGE = 1 << 14
    }; /* a power of two, so that bytes_pace meets the counts that it awaits */
    const struct visiting *job = context;
    const sumopt_dataset *set = job->reader->dataset;
    const int64_t count = (int64_t)(set->values.size / reader_value_size(job->reader));
    const int64_t stride = (int64_t)team_size(job->reader->team) * RANGE;
    for (int64_t start = (int64_t)worker * RANGE; start < count; start += stride) {
        bytes_pace(&set->values, start);
        bytes_pace(&set->indices, start);
        job->visit(job->context, start, min64(count, start + RANGE));
    }
}

void reader_visit_values(const struct reader *reader, value_visitor *visit, const void *context)
{
    team_run(reader->team, visit_ranges, &(struct visiting){reader, visit, context});
}
