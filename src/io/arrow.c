/* An Arrow stream's types, names and batches. */
#include "io/arrow.h"

#include <inttypes.h>
#include <stdlib.h>

#define DAY INT64_C(86400)

static struct arrow_type type_of(const char *format)
{
    static const struct {
        const char *format; /* a timestamp's goes on with its zone */
        struct arrow_type type;
    } types[] = {
        {"n", {ARROW_NULL}},
        {"b", {ARROW_BOOLEAN}},
        {"c", {ARROW_SIGNED, 1}},
        {"s", {ARROW_SIGNED, 2}},
        {"i", {ARROW_SIGNED, 4}},
        {"l", {ARROW_SIGNED, 8}},
        {"C", {ARROW_UNSIGNED, 1}},
        {"S", {ARROW_UNSIGNED, 2}},
        {"I", {ARROW_UNSIGNED, 4}},
        {"L", {ARROW_UNSIGNED, 8}},
        {"f", {ARROW_FLOAT, 4}},
        {"g", {ARROW_FLOAT, 8}},
        {"u", {ARROW_TEXT, 4}},
        {"U", {ARROW_TEXT, 8}},
        {"vu", {ARROW_TEXT_VIEW}},
        {"tdD", {ARROW_TIME, 4, 1}},
        {"tdm", {ARROW_TIME, 8, DAY * 1000}},
        {"tss:", {ARROW_TIME, 8, DAY}},
        {"tsm:", {ARROW_TIME, 8, DAY * 1000}},
        {"tsu:", {ARROW_TIME, 8, DAY * 1000000}},
        {"tsn:", {ARROW_TIME, 8, DAY * 1000000000}},
    };
    for (int i = 0; i < COUNT_OF(types); i++)
        if (!strncmp(format, types[i].format, strlen(types[i].format)))
            return types[i].type;
    char *rest = strchr(format, ','); /* d:precision,scale[,bits] */
    if (*format != 'd' || !rest)
        return (struct arrow_type){ARROW_UNKNOWN};
    const long scale = strtol(rest + 1, &rest, 10), bits = *rest ? strtol(rest + 1, NULL, 10) : 128;
    return (struct arrow_type){bits > 128 ? ARROW_UNKNOWN : ARROW_DECIMAL, (int)bits / 8, scale};
}

static sumopt_code fail_stream(const struct arrow *arrow, sumopt_error *error)
{
    const char *why = arrow->stream->get_last_error(arrow->stream);
    return FAIL(error, SUMOPT_ERROR_IO, "%s: cannot read: %s", arrow->name,
                why ? why : "the stream has failed");
}

/* A name is trimmed, as a cell of a header is. */
static sumopt_code name_columns(struct arrow *arrow, struct scanner *s, struct pool *pool,
                                sumopt_error *error)
{
    for (int64_t c = 0; c < arrow->width; c++) {
        const char *name = arrow->schema.children[c]->name ? arrow->schema.children[c]->name : "";
        struct entry entry;
        s->text.size = 0;
        char *copy = scanner_take_text(s, name, strlen(name), &entry)
                         ? NULL
                         : POOL_NEW(pool, char, (int64_t)s->text.size);
        if (!copy)
            return out_of_memory(error);
        arrow->names[c] = memcpy(copy, s->text.data + entry.start, s->text.size - entry.start);
    }
    return SUMOPT_OK;
}

sumopt_code arrow_open(struct arrow *arrow, const sumopt_source *source, struct pool *pool,
                       sumopt_error *error)
{
    arrow->stream = source->arrow;
    arrow->name = source->name;
    if (!arrow->stream->release)
        return FAIL(error, SUMOPT_ERROR_OPTION, "%s: the stream has been released", arrow->name);
    if (arrow->stream->get_schema(arrow->stream, &arrow->schema))
        return fail_stream(arrow, error);
    arrow->width = arrow->schema.n_children;
    if (strcmp(arrow->schema.format, "+s") != 0 || arrow->width < 1 || arrow->width > MAX_CELLS)
        return FAIL(error, SUMOPT_ERROR_DATA, "%s: this is no table of 1 to %d columns",
                    arrow->name, MAX_CELLS);
    arrow->names = POOL_NEW(pool, const char *, arrow->width);
    arrow->columns = POOL_NEW(pool, struct arrow_column, arrow->width);
    if (pool->failed)
        return out_of_memory(error);
    for (int64_t c = 0; c < arrow->width; c++) {
        const struct ArrowSchema *own = arrow->schema.children[c], *values = own->dictionary;
        arrow->columns[c] =
            values ? (struct arrow_column){type_of(values->format), type_of(own->format)}
                   : (struct arrow_column){type_of(own->format)};
    }
    struct scanner s = {0};
    const sumopt_code code = name_columns(arrow, &s, pool, error);
    scanner_free(&s);
    return code;
}

sumopt_code arrow_use(struct arrow *arrow, int64_t column, sumopt_error *error)
{
    if (column < 0 || column >= arrow->width)
        return SUMOPT_OK;
    arrow->columns[column].is_used = true;
    if (arrow->columns[column].type.kind)
        return SUMOPT_OK;
    const struct ArrowSchema *own = arrow->schema.children[column];
    return FAIL(error, SUMOPT_ERROR_DATA,
                "%s: column %" PRId64 " ('%.60s') has the Arrow type '%.20s', which is no number, "
                "text or date; convert it, or leave it out",
                arrow->name, column + 1, arrow->names[column],
                (own->dictionary ? own->dictionary : own)->format);
}

sumopt_code arrow_fetch(struct arrow *arrow, sumopt_error *error)
{
    struct ArrowArray *batch = bytes_reserve(&arrow->batches, sizeof *batch);
    if (!batch)
        return out_of_memory(error);
    if (arrow->stream->get_next(arrow->stream, batch))
        return fail_stream(arrow, error);
    if ((arrow->is_drained = !batch->release))
        return SUMOPT_OK;
    const bool fits = batch->n_children == arrow->width;
    arrow->rows += batch->length;
    if (batch->length)
        arrow->batches.size += sizeof *batch;
    else
        batch->release(batch);
    return fits ? SUMOPT_OK
                : FAIL(error, SUMOPT_ERROR_DATA, "%s: a batch has other columns than the stream",
                       arrow->name);
}

void arrow_release(struct arrow *arrow, int64_t end)
{
    for (; arrow->released < end; arrow->released++)
        arrow_batch(arrow, arrow->released)->release(arrow_batch(arrow, arrow->released));
}

void arrow_close(struct arrow *arrow)
{
    if (!arrow)
        return;
    arrow_release(arrow, arrow_batches(arrow));
    bytes_free(&arrow->batches);
    if (arrow->schema.release)
        arrow->schema.release(&arrow->schema);
}
