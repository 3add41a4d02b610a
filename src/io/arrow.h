/* A table in Arrow's C stream interface, as records like those of a CSV file. */
#pragma once

#include "io/record.h"

/* The interface's three structs, whose layout Arrow has fixed for good. */

struct ArrowSchema {
    const char *format, *name, *metadata;
    int64_t flags, n_children;
    struct ArrowSchema **children, *dictionary;
    void (*release)(struct ArrowSchema *);
    void *private_data;
};

struct ArrowArray {
    int64_t length, null_count, offset, n_buffers, n_children;
    const void **buffers;
    struct ArrowArray **children, *dictionary;
    void (*release)(struct ArrowArray *);
    void *private_data;
};

struct ArrowArrayStream {
    int (*get_schema)(struct ArrowArrayStream *, struct ArrowSchema *);
    int (*get_next)(struct ArrowArrayStream *, struct ArrowArray *);
    const char *(*get_last_error)(struct ArrowArrayStream *);
    void (*release)(struct ArrowArrayStream *);
    void *private_data;
};

struct arrow_type {
    enum {
        ARROW_UNKNOWN,
        ARROW_NULL,
        ARROW_BOOLEAN,
        ARROW_SIGNED,
        ARROW_UNSIGNED,
        ARROW_FLOAT,
        ARROW_DECIMAL,
        ARROW_TIME,
        ARROW_TEXT,
        ARROW_TEXT_VIEW
    } kind;
    int bytes;     /* of a value, or of a text's offset */
    int64_t scale; /* a decimal's digits after the point, or a time's units in a day */
};

struct arrow_column {
    struct arrow_type type, index; /* the latter is unknown unless there is a dictionary */
    bool is_used;
};

struct arrow {
    struct ArrowArrayStream *stream;
    const char *name;
    struct ArrowSchema schema;
    int64_t width;
    const char **names;
    struct arrow_column *columns;

    struct bytes batches; /* those so far that have rows */
    int64_t rows, released;
    bool is_drained;
};

/* Start from zeros, and close it even if this fails. */
sumopt_code arrow_open(struct arrow *arrow, const sumopt_source *source, struct pool *pool,
                       sumopt_error *error);
/* It may be NULL. */
void arrow_close(struct arrow *arrow);

/* Takes the stream's next batch. */
sumopt_code arrow_fetch(struct arrow *arrow, sumopt_error *error);
/* Gives up the batches before that one. */
void arrow_release(struct arrow *arrow, int64_t batch);
/* Has arrow_scan read a column, unless it is -1. The cells of the others are empty. */
sumopt_code arrow_use(struct arrow *arrow, int64_t column, sumopt_error *error);
/* Makes row s->position of a batch the scanner's record, with a spare entry, and moves on. */
enum scan arrow_scan(const struct arrow *arrow, int64_t batch, struct scanner *s);

static inline int64_t arrow_batches(const struct arrow *arrow)
{
    return BYTES_COUNT(struct ArrowArray, arrow->batches);
}

static inline struct ArrowArray *arrow_batch(const struct arrow *arrow, int64_t batch)
{
    return BYTES_AS(struct ArrowArray, arrow->batches) + batch;
}

/* Of the rows so far, as doubles. */
static inline size_t arrow_bytes(const struct arrow *arrow)
{
    return (size_t)(arrow->rows * arrow->width) * sizeof(double);
}
