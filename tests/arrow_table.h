/* A table of five rows, as text and as an Arrow stream of slices of one set of arrays. */
#pragma once

#include "io/arrow.h"

static const char ARROW_CSV[] = "y,size,kind,town,open,day\n"
                                "1,0.5,b,Llanfairpwllgwyngyll,True,1970-01-02\n"
                                "0,,a,Ay,False,1969-12-31\n"
                                "1,-2.25,,Ay,True,1970-01-02\n"
                                "0,4,b,NA,True,2000-03-01\n"
                                "1,1e-3,a,Llanfairpwllgwyngyll,False,2000-03-01\n";

enum { ARROW_COLUMNS = 6, ARROW_BATCHES = 3 };

struct arrow_table {
    struct ArrowArrayStream stream;
    struct ArrowSchema types[ARROW_COLUMNS + 1], *type_list[ARROW_COLUMNS];
    struct ArrowArray arrays[ARROW_COLUMNS + 1], *array_list[ARROW_COLUMNS];
    const void *buffers[ARROW_COLUMNS + 1][4];
    int batches, unreleased, failing_batch;
};

static inline void release_type(struct ArrowSchema *type)
{
    ((struct arrow_table *)type->private_data)->unreleased--;
}

static inline void release_batch(struct ArrowArray *batch)
{
    ((struct arrow_table *)batch->private_data)->unreleased--;
}

static inline int give_type(struct ArrowArrayStream *stream, struct ArrowSchema *type)
{
    struct arrow_table *t = stream->private_data;
    *type = (struct ArrowSchema){"+s", .n_children = ARROW_COLUMNS, t->type_list,
                                 .release = release_type, t};
    t->unreleased++;
    return 0;
}

static inline int give_batch(struct ArrowArrayStream *stream, struct ArrowArray *batch)
{
    static const int starts[] = {0, 2, 2, 5};
    static const void *no_nulls[1];
    struct arrow_table *t = stream->private_data;
    const int number = t->batches++;
    *batch = (struct ArrowArray){0};
    if (number == ARROW_BATCHES || t->batches == t->failing_batch)
        return number < ARROW_BATCHES;
    *batch = (struct ArrowArray){starts[number + 1] - starts[number],
                                 0,
                                 starts[number],
                                 1,
                                 ARROW_COLUMNS,
                                 no_nulls,
                                 t->array_list,
                                 NULL,
                                 release_batch,
                                 t};
    t->unreleased++;
    return 0;
}

static inline const char *give_cause(struct ArrowArrayStream *stream)
{
    return "the disk is on fire";
}

static inline void release_stream(struct ArrowArrayStream *stream)
{
    stream->release = NULL;
}

/* Each array has an offset of 1. */
static inline sumopt_source arrow_source(struct arrow_table *t)
{
    static const char *const names[] = {"y", " size ", "kind", "town", "open", "day"};
    static const char *const formats[] = {"C", "g", "c", "vu", "b", "tdD"};
    static const uint8_t y[] = {9, 1, 0, 1, 0, 1}, no_second = 0x3b, no_third = 0x37, open = 0x1a;
    static const double sizes[] = {9, 0.5, 9, -2.25, 4, 1e-3};
    static const int8_t kinds[] = {9, 1, 0, 9, 1, 0};
    static const int32_t ends[] = {0, 1, 2}, days[] = {9, 1, -1, 1, 11017, 11017};
    static const struct {
        int32_t size;
        char text[4];
        int32_t buffer, start;
    } towns[] = {{0}, {20, "Llan", 0, 1}, {2, "Ay"}, {2, "Ay"}, {2, "NA"}, {20, "Llan", 0, 1}};
    *t = (struct arrow_table){{give_type, give_batch, give_cause, release_stream, t},
                              .buffers = {{NULL, y},
                                          {&no_second, sizes},
                                          {&no_third, kinds},
                                          {NULL, towns, "-Llanfairpwllgwyngyll"},
                                          {NULL, &open},
                                          {NULL, days},
                                          {NULL, ends, "ab"}}};
    for (int c = 0; c < ARROW_COLUMNS; c++) {
        *(t->type_list[c] = &t->types[c]) = (struct ArrowSchema){formats[c], names[c]};
        *(t->array_list[c] = &t->arrays[c]) =
            (struct ArrowArray){5, -1, 1, .buffers = t->buffers[c]};
    }
    *(t->types[2].dictionary = &t->types[ARROW_COLUMNS]) = (struct ArrowSchema){"u"};
    *(t->arrays[2].dictionary = &t->arrays[ARROW_COLUMNS]) =
        (struct ArrowArray){2, .buffers = t->buffers[ARROW_COLUMNS]};
    sumopt_source source = sumopt_default_source("frame");
    source.arrow = &t->stream;
    source.missing = SUMOPT_MISSING_MEAN;
    return source;
}
