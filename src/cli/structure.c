#include "cli/structure.h"

#include <inttypes.h>
#include <stdlib.h>

#include "cli/inputs.h"

/* Infinity is a bound like any other, which the library's readers would refuse. */
static bool parse_bound(const char *text, size_t length, double *bound)
{
    char *end;
    *bound = strtod(text, &end);
    return length && end == text + length && !isnan(*bound);
}

static sumopt_code read_whole(const sumopt_source *source, struct bytes *text, sumopt_error *error)
{
    enum { CHUNK = 1 << 16 };
    for (int64_t got = 1; got; text->size += (size_t)got) {
        const char *why;
        char *room = bytes_reserve(text, CHUNK);
        if (!room)
            return out_of_memory(error);
        if ((got = source->read(source->context, room, CHUNK, &why)) < 0)
            return FAIL(error, SUMOPT_ERROR_IO, "%s: cannot read: %s", source->name, why);
    }
    text->data[text->size] = 0;
    return SUMOPT_OK;
}

static sumopt_code parse_bounds(const char *path, const struct bytes *text, int64_t features,
                                double *bounds, sumopt_error *error)
{
    static const char BLANKS[] = " \t\r\n";
    const char *at = text->data + (strncmp(text->data, "\xef\xbb\xbf", 3) ? 0 : 3);
    int64_t count = 0;
    for (; (at += strspn(at, BLANKS)) < text->data + text->size; count++) {
        const size_t length = strcspn(at, BLANKS);
        double bound;
        if (!parse_bound(at, length, &bound))
            return FAIL(error, SUMOPT_ERROR_DATA,
                        "%s: value number %" PRId64 ", '%.*s', is not a number, inf or -inf", path,
                        count + 1, (int)min64(60, (int64_t)length), at);
        if (count < features)
            bounds[count] = bound;
        at += length;
    }
    return check_count(path, count, features, "features", error);
}

static sumopt_code read_bounds(struct files *file, int64_t features, double *bounds,
                               sumopt_error *error)
{
    struct loaded column = {0};
    struct bytes text = {0};
    const char *name = file->sources->name;
    sumopt_code code;
    if (!is_npy(file->streams[0])) {
        if (!(code = read_whole(file->sources, &text, error)))
            code = parse_bounds(name, &text, features, bounds, error);
    } else if (!(code = read_column(&column, file, false, features, "features", error))) {
        copy_doubles(bounds, column.data.labels, features);
    }
    loaded_free(&column);
    bytes_free(&text);
    return code;
}

static sumopt_code load_bounds(const char *text, int64_t features, struct pool *pool,
                               double *common, const double **each, sumopt_error *error)
{
    double number;
    if (!text)
        return SUMOPT_OK;
    if (parse_bound(text, strlen(text), &number)) {
        *common = number;
        return SUMOPT_OK;
    }
    double *bounds = POOL_NEW(pool, double, features);
    if (!(*each = bounds))
        return out_of_memory(error);
    const sumopt_source options = sumopt_default_source(NULL);
    struct files file;
    sumopt_code code = files_open(&file, &text, 1, &options, error);
    if (!code)
        code = read_bounds(&file, features, bounds, error);
    files_close(&file);
    return code;
}

static sumopt_code group_by_column(const sumopt_data *data, int32_t *groups, sumopt_error *error)
{
    for (int64_t j = 0; j < data->features; j++)
        if ((groups[j] = (int32_t)sumopt_schema_column(data->schema, j)) < 0)
            return USAGE_ERROR("--groups columns needs a table without --hash-bits: give a file "
                               "with a group for each feature");
    return SUMOPT_OK;
}

static sumopt_code read_groups(const char *path, int64_t features, int32_t *groups,
                               sumopt_error *error)
{
    struct loaded column = {0};
    sumopt_code code = load_column(&column, path, true, NULL, features, "features", error);
    for (int64_t j = 0; !code && j < features; j++) {
        const double group = column.data.labels[j];
        if (group == floor(group) && fabs(group) <= INT32_MAX)
            groups[j] = (int32_t)group;
        else
            code = FAIL(error, SUMOPT_ERROR_DATA,
                        "%s: value number %" PRId64 " is %g, but a group is a word or a whole "
                        "number below 2^31",
                        path, j + 1, group);
    }
    loaded_free(&column);
    return code;
}

sumopt_code load_structure(struct settings *settings, const sumopt_data *data, struct pool *pool,
                           sumopt_error *error)
{
    sumopt_options *o = &settings->options;
    TRY(load_bounds(settings->lower, data->features, pool, &o->lower, &o->lower_bounds, error));
    TRY(load_bounds(settings->upper, data->features, pool, &o->upper, &o->upper_bounds, error));
    if (!settings->groups)
        return SUMOPT_OK;
    if (o->l1 == 0)
        return USAGE_ERROR("--groups changes only the L1 term: give --l1 too");
    int32_t *groups = POOL_NEW(pool, int32_t, data->features);
    if (!(o->groups = groups))
        return out_of_memory(error);
    return strcmp(settings->groups, "columns") != 0
               ? read_groups(settings->groups, data->features, groups, error)
               : group_by_column(data, groups, error);
}
