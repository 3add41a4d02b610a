/* What the LIBSVM and table readers share. */
#pragma once

#include <float.h>

#include "base/spill.h"
#include "io/input.h"
#include "io/schema.h"
#include "team.h"

enum { MAX_KEYS = 16 };

/* What lies behind a sumopt_key. */
struct key_column {
    struct words words;
    struct bytes levels, texts; /* an int32_t for each row, and a pointer for each word */
};

/* Rows as they are read. */
struct sumopt_dataset {
    sumopt_data data;
    struct bytes values, indices, offsets, labels, label_offsets, sides[SIDE_COLUMNS];
    struct bytes dropped; /* int64_t: the numbers that the dropped rows had, increasing */
    sumopt_key keys[MAX_KEYS];
    struct key_column key_columns[MAX_KEYS];
    sumopt_schema *schema;
    char summary[1024];
    struct words warnings;
    struct sumdata *file; /* that the arrays lie in, or NULL */
};

struct reader {
    sumopt_source source;
    struct input *inputs, *input; /* one for each file, and the one being read */
    int files;
    sumopt_format format;
    struct arrow *arrow; /* in place of the files' text, or NULL */
    struct team *team;
    struct pool pool;
    struct spill spill;
    int64_t rows;               /* in the dataset */
    sumopt_error first_dropped; /* its place */
    sumopt_dataset *dataset;
    size_t block_bytes; /* per worker */
    /* If set, the dataset holds one block at a time. */
    sumopt_consumer *consume;
    void *context;
};

static inline void key_column_free(struct key_column *column)
{
    words_free(&column->words);
    bytes_free(&column->levels);
    bytes_free(&column->texts);
}

enum { BLOCK_BYTES = 1 << 20 };

/* Reads reader->source into reader->dataset; sumopt_read with a chosen block size. */
sumopt_code reader_run(struct reader *reader, const sumopt_source *source, sumopt_error *error);

sumopt_code read_libsvm(struct reader *reader, sumopt_error *error);
sumopt_code read_table(struct reader *reader, sumopt_error *error);
sumopt_code read_sumdata(struct reader *reader, sumopt_error *error);

/* Moves reader->input to the start of a file. */
sumopt_code reader_start_file(struct reader *reader, int file, sumopt_error *error);

/* The rows that one worker has read. */
struct batch {
    int64_t rows;
    struct bytes values, labels, sides[SIDE_COLUMNS]; /* doubles */
    struct bytes label_ends;                          /* of multi-label rows */
    struct bytes indices, ends; /* none if the rows are dense; the values up to each row's end */
    int64_t first_row, first_value, first_label; /* in the dataset */
};

void batch_clear(struct batch *batch);
bool batch_failed(const struct batch *batch);
void batch_free(struct batch *batch);
/* Adds the batches of the first `count` workers to the dataset, less `base` on each index. */
sumopt_code reader_append(struct reader *reader, struct batch *const *batches, int count, int base,
                          sumopt_error *error);

/* Has the workers visit all of the dataset's values and indices, a range at a time. */
typedef void value_visitor(const void *context, int64_t start, int64_t end);
void reader_visit_values(const struct reader *reader, value_visitor *visit, const void *context);

/* Points dataset->data at the arrays; dense if there are no offsets. A consumer then takes the
 * rows, and the arrays are emptied. */
sumopt_code reader_deliver(struct reader *reader, int64_t features, sumopt_error *error);
/* Empties the dataset, to read it again. */
void reader_forget(struct reader *reader);
/* Adds a clause to the summary. */
PRINTF_LIKE(2, 3) void reader_remark(struct reader *reader, const char *text, ...);
/* Adds a line to the warnings. */
PRINTF_LIKE(2, 3) void reader_warn(struct reader *reader, const char *text, ...);
/* Warns if two of the words differ only in case or a final dot. False if memory is short. */
bool reader_compare_words(struct reader *reader, const struct words *words, const char *where);
/* Warns if the words that a model's `levels` lack are such twins of them, or are a large `share`
 * of a column. False if memory is short. */
bool reader_review_unseen(struct reader *reader, const struct words *unseen,
                          const struct words *levels, double share, const char *where);

/* ---- dropped.c ---- */

/* Notes the rows without a label that a batch has left out. `gaps` has an int64_t for each: the
 * batch's rows before it. The first is at `line` of the current file, in the column `title`. */
void reader_drop_rows(struct reader *reader, const struct bytes *gaps, int64_t rows_before,
                      int64_t line, const char *title);
/* Once all rows are read: refuses those that were dropped, or warns of them. */
sumopt_code reader_report_dropped(struct reader *reader, sumopt_error *error);
/* Gives each of the dataset's `rows` its value in the source's row_weights and row_offsets. */
sumopt_code reader_take_row_numbers(struct reader *reader, int64_t rows, sumopt_error *error);

/* What the source calls a side column, or NULL. */
static inline const char *reader_side_name(const struct reader *reader, int side)
{
    const sumopt_source *source = &reader->source;
    return side == SIDE_WEIGHT ? source->weights
           : source->exposure  ? source->exposure
                               : source->offset;
}

/* The first of those and of the keys, or NULL. */
static inline const char *reader_any_side_name(const struct reader *reader)
{
    const sumopt_source *source = &reader->source;
    return source->key_count ? source->keys[0]
           : source->weights ? source->weights
                             : reader_side_name(reader, SIDE_OFFSET);
}

/* Whether the offset is the logarithm of its column. What the source names goes before a model's.
 */
static inline bool reader_takes_exposure(const struct reader *reader)
{
    const sumopt_source *source = &reader->source;
    return source->exposure || (!source->offset && source->schema && source->schema->has_exposure);
}

static inline const char *reader_side_title(const struct reader *reader, int side)
{
    return side == SIDE_WEIGHT ? "weight" : reader_takes_exposure(reader) ? "exposure" : "offset";
}

static inline bool reader_drops_unlabelled(const struct reader *reader)
{
    return (reader->source.missing != SUMOPT_MISSING_REFUSE || reader->source.complete_rows) &&
           !reader->consume;
}

/* The schema that the rows are to follow. */
static inline const sumopt_schema *reader_schema(const struct reader *reader)
{
    return reader->source.schema ? reader->source.schema : reader->dataset->schema;
}

static inline size_t reader_value_size(const struct reader *reader)
{
    return reader->source.value_type == SUMOPT_FLOAT32 ? sizeof(float) : sizeof(double);
}

static inline double reader_value(const struct reader *reader, int64_t k)
{
    const struct bytes *values = &reader->dataset->values;
    return reader->source.value_type == SUMOPT_FLOAT32 ? (double)BYTES_AS(float, *values)[k]
                                                       : BYTES_AS(double, *values)[k];
}

static inline void reader_set_value(const struct reader *reader, int64_t k, double value)
{
    if (reader->source.value_type == SUMOPT_FLOAT32)
        BYTES_AS(float, reader->dataset->values)[k] = (float)value;
    else
        BYTES_AS(double, reader->dataset->values)[k] = value;
}

static inline double reader_largest_value(const struct reader *reader)
{
    return reader->source.value_type == SUMOPT_FLOAT32 ? (double)FLT_MAX : DBL_MAX;
}
