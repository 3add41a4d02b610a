/* What the LIBSVM and table readers share. */
#pragma once

#include <float.h>

#include "io/input.h"
#include "io/schema.h"

/* Rows as they are read. */
struct sumopt_dataset {
    sumopt_data data;
    struct bytes values, indices, offsets, labels;
    sumopt_schema *schema;
    char summary[512];
};

struct reader {
    sumopt_source source;
    struct input input;
    sumopt_dataset *dataset;
    size_t block_bytes; /* per worker */
    /* If set, the dataset holds one block at a time. */
    sumopt_consumer *consume;
    void *context;
};

enum { BLOCK_BYTES = 1 << 20 };

/* Reads reader->source into reader->dataset; sumopt_read with a chosen block size. */
sumopt_code reader_run(struct reader *reader, const sumopt_source *source, sumopt_error *error);

sumopt_code read_libsvm(struct reader *reader, sumopt_error *error);
sumopt_code read_table(struct reader *reader, sumopt_error *error);

/* Points dataset->data at the arrays; dense if there are no offsets. A consumer then takes the
 * rows, and the arrays are emptied. */
sumopt_code reader_deliver(struct reader *reader, int64_t rows, int64_t features,
                           sumopt_error *error);
/* Adds a clause to the summary. */
PRINTF_LIKE(2, 3) void reader_remark(struct reader *reader, const char *text, ...);

/* The schema that the rows are to follow. */
static inline const sumopt_schema *reader_schema(const struct reader *reader)
{
    return reader->source.schema ? reader->source.schema : reader->dataset->schema;
}

static inline size_t reader_value_size(const struct reader *reader)
{
    return reader->source.value_type == SUMOPT_FLOAT32 ? sizeof(float) : sizeof(double);
}

static inline double reader_largest_value(const struct reader *reader)
{
    return reader->source.value_type == SUMOPT_FLOAT32 ? (double)FLT_MAX : DBL_MAX;
}
