#include "io/schema.h"

#include <stdio.h>

#include "base/error.h"
#include "base/utf8.h"

sumopt_schema *schema_new(int64_t count)
{
    struct pool pool = {0};
    sumopt_schema *schema = POOL_NEW(&pool, sumopt_schema, 1);
    struct column *columns = POOL_NEW(&pool, struct column, count);
    if (pool.failed) {
        pool_clear(&pool);
        return NULL;
    }
    *schema = (sumopt_schema){pool, .index_base = 1, .column_count = count, .columns = columns,
                              .side_columns = {-1, -1}};
    for (int64_t c = 0; c < count; c++)
        columns[c].name = "";
    return schema;
}

void schema_free(sumopt_schema *schema)
{
    if (!schema)
        return;
    words_free(&schema->labels);
    aliases_free(&schema->label_aliases);
    for (int64_t c = 0; c < schema->column_count; c++) {
        words_free(&schema->columns[c].levels);
        aliases_free(&schema->columns[c].aliases);
    }
    pool_clear(&schema->pool);
}

bool schema_name_column(sumopt_schema *schema, int64_t column, const char *name)
{
    const size_t size = strlen(name) + 1;
    char *copy = POOL_NEW(&schema->pool, char, (int64_t)size);
    if (copy)
        schema->columns[column].name = memcpy(copy, name, size);
    return copy;
}

/* "name", or "name=level"; with `to` NULL it only measures. A long name is cut short there, so
 * that the levels' names cannot multiply it. */
static size_t name_feature(const sumopt_schema *schema, int64_t c, int64_t level, char *to,
                           size_t room)
{
    const struct column *column = &schema->columns[c];
    char numbered[32];
    snprintf(numbered, sizeof numbered, "column %d", (int)c + 1);
    const char *name = *column->name ? column->name : numbered;
    if (column->role == ROLE_TEXT)
        return 1 + (size_t)snprintf(to, room, "%.*s=%s", utf8_prefix(name, 200), name,
                                    words_get(&column->levels, level));
    return 1 + (size_t)snprintf(to, room, "%s", name);
}

bool schema_finish(sumopt_schema *schema)
{
    size_t room = 0;
    for (int64_t c = 0; c < schema->column_count; c++) {
        if (!aliases_build(&schema->columns[c].aliases, &schema->columns[c].levels))
            return false;
        schema->columns[c].first_feature = schema->features;
        schema->features += column_width(&schema->columns[c]);
        for (int64_t level = 0; level < column_width(&schema->columns[c]); level++)
            room += name_feature(schema, c, level, NULL, 0);
    }
    const char **names = schema->feature_names =
        POOL_NEW(&schema->pool, const char *, schema->features);
    char *text = POOL_NEW(&schema->pool, char, (int64_t)room);
    if (schema->pool.failed || !aliases_build(&schema->label_aliases, &schema->labels))
        return false;
    schema->named_features = schema->features;
    schema->features += schema->hash_bits ? INT64_C(1) << schema->hash_bits : 0;
    for (int64_t c = 0; c < schema->column_count; c++)
        for (int64_t level = 0; level < column_width(&schema->columns[c]); level++) {
            const size_t size = name_feature(schema, c, level, text, room);
            *names++ = text;
            text += size;
            room -= size;
        }
    return true;
}

static void write_words(const struct words *words, struct bytes *out)
{
    put_u32(out, words->count);
    for (int32_t i = 0; i < words->count; i++)
        put_string(out, words_get(words, i));
}

static bool read_words(struct words *words, struct cursor *in)
{
    const int64_t count = get_u32(in);
    for (int64_t i = 0; i < count && !in->failed; i++) {
        const int32_t number = words_add(words, get_string(in));
        if (number < 0)
            return false;
        in->failed |= number != i;
    }
    return !in->failed;
}

enum { INDICES_FROM_1 = 1, DECIMAL_COMMAS = 2, HAS_PARTS = 4 };

static bool has_styles(const sumopt_schema *schema)
{
    for (int64_t c = 0; c < schema->column_count; c++)
        if (schema->columns[c].style.is_formatted)
            return true;
    return false;
}

static void write_parts(const sumopt_schema *schema, struct bytes *out)
{
    if (schema->hash_bits) {
        const size_t part = begin_part(out, "HASH");
        put_u32(out, schema->hash_bits);
        end_part(out, part);
    }
    if (schema->hashes_plain_forms)
        end_part(out, begin_part(out, "PLAI"));
    if (has_styles(schema)) {
        const size_t part = begin_part(out, "STYL");
        for (int64_t c = 0; c < schema->column_count; c++) {
            const struct style *style = &schema->columns[c].style;
            if (!style->is_formatted)
                continue;
            put_u32(out, c);
            put_string(out, (char[]){style->decimal, 0});
            put_string(out, style->unit);
        }
        end_part(out, part);
    }
    if (schema->side_columns[SIDE_OFFSET] >= 0) {
        const size_t part = begin_part(out, schema->has_exposure ? "ECOL" : "OCOL");
        put_u32(out, schema->side_columns[SIDE_OFFSET]);
        end_part(out, part);
    }
    end_parts(out);
}

void schema_write(const sumopt_schema *schema, struct bytes *out)
{
    const bool has_parts =
        schema->hash_bits || has_styles(schema) || schema->side_columns[SIDE_OFFSET] >= 0;
    put_u32(out, schema->column_count);
    put_u32(out, schema->index_base * INDICES_FROM_1 | schema->has_decimal_commas * DECIMAL_COMMAS |
                     has_parts * HAS_PARTS);
    put_u32(out, schema->missing);
    write_words(&schema->labels, out);
    for (int64_t c = 0; c < schema->column_count; c++) {
        const struct column *column = &schema->columns[c];
        put_string(out, column->name);
        put_u32(out, column->role);
        put_double(out, column->mean);
        write_words(&column->levels, out);
    }
    if (has_parts)
        write_parts(schema, out);
}

static int64_t get_at_most(struct cursor *in, int64_t limit)
{
    const int64_t value = get_u32(in);
    in->failed |= value > limit;
    return min64(value, limit);
}

static void read_styles(sumopt_schema *schema, struct cursor *in)
{
    while (in->at < in->end && !in->failed) {
        const int64_t c = get_at_most(in, schema->column_count - 1);
        const char *decimal = get_string(in), *unit = get_string(in);
        struct style style = {true, *decimal};
        in->failed |= !strchr(".,", *decimal) || strlen(unit) >= sizeof style.unit;
        snprintf(style.unit, sizeof style.unit, "%s", unit);
        if (!in->failed)
            schema->columns[c].style = style;
    }
}

static bool read_parts(sumopt_schema *schema, struct cursor *in)
{
    for (struct part part; get_part(in, &part);) {
        if (!strcmp(part.tag, "HASH")) {
            schema->hash_bits = (int)get_at_most(&part.content, SUMOPT_MAX_HASH_BITS);
        } else if (!strcmp(part.tag, "STYL")) {
            read_styles(schema, &part.content);
        } else if (!strcmp(part.tag, "PLAI")) {
            schema->hashes_plain_forms = true;
        } else if (!strcmp(part.tag, "OCOL") || !strcmp(part.tag, "ECOL")) {
            in->failed |= !schema->column_count;
            schema->has_exposure = *part.tag == 'E';
            schema->side_columns[SIDE_OFFSET] =
                get_at_most(&part.content, schema->column_count - 1);
        } else {
            pass_unknown_part(in, &part);
            continue;
        }
        close_part(in, &part);
    }
    for (int64_t c = 0; schema->hash_bits && c < schema->column_count; c++)
        in->failed |= schema->columns[c].levels.count > 0;
    return !in->failed;
}

sumopt_schema *schema_read(struct cursor *in)
{
    enum { LEAST_COLUMN_BYTES = 17 };
    const int64_t count = get_u32(in);
    sumopt_schema *schema = has_room(in, count, LEAST_COLUMN_BYTES) ? schema_new(count) : NULL;
    if (!schema)
        return NULL;
    const int64_t flags = get_at_most(in, INDICES_FROM_1 | DECIMAL_COMMAS | HAS_PARTS);
    schema->index_base = (int)(flags & INDICES_FROM_1);
    schema->has_decimal_commas = flags & DECIMAL_COMMAS;
    schema->missing = (sumopt_missing)get_at_most(in, SUMOPT_MISSING_ZERO);
    bool ok = read_words(&schema->labels, in);
    for (int64_t c = 0; ok && c < count; c++) {
        struct column *column = &schema->columns[c];
        ok = schema_name_column(schema, c, get_string(in));
        column->role = (enum role)get_at_most(in, ROLE_TEXT);
        column->mean = get_double(in);
        ok = ok && read_words(&column->levels, in);
    }
    if (ok && (!(flags & HAS_PARTS) || read_parts(schema, in)) && schema_finish(schema))
        return schema;
    schema_free(schema);
    return NULL;
}

sumopt_schema *schema_copy(const sumopt_schema *schema)
{
    struct bytes bytes = {0};
    schema_write(schema, &bytes);
    sumopt_schema *copy =
        bytes.failed ? NULL
                     : schema_read(&(struct cursor){bytes.data, bytes.data + bytes.size, false});
    bytes_free(&bytes);
    return copy;
}

const char *schema_label_name(const sumopt_schema *schema)
{
    for (int64_t c = 0; c < schema->column_count; c++)
        if (is_same_name(schema->columns[c].name, "y", 1))
            return "(label)";
    return "y";
}

sumopt_schema *schema_relabel(const sumopt_schema *schema, const struct words *labels)
{
    struct pool pool = {0};
    sumopt_schema view = *schema;
    if (!(view.columns = POOL_NEW(&pool, struct column, schema->column_count + 1)))
        return NULL;
    memcpy(view.columns, schema->columns, (size_t)schema->column_count * sizeof *view.columns);
    if (schema->column_count && schema_label_column(schema) < 0)
        view.columns[view.column_count++] = (struct column){schema_label_name(schema), ROLE_LABEL};
    view.labels = *labels;
    sumopt_schema *copy = schema_copy(&view);
    pool_clear(&pool);
    return copy;
}

const char *sumopt_schema_label(const sumopt_schema *schema, double label)
{
    return schema && label >= 0 && label < schema->labels.count
               ? words_get(&schema->labels, (int64_t)label)
               : NULL;
}

const char *sumopt_schema_feature(const sumopt_schema *schema, int64_t feature)
{
    return schema && feature >= 0 && feature < schema->named_features
               ? schema->feature_names[feature]
               : NULL;
}

int64_t sumopt_schema_column(const sumopt_schema *schema, int64_t feature)
{
    if (!sumopt_schema_feature(schema, feature))
        return -1;
    int64_t low = 0;
    for (int64_t high = schema->column_count; high - low > 1;) {
        const int64_t middle = (low + high) / 2;
        *(schema->columns[middle].first_feature <= feature ? &low : &high) = middle;
    }
    return low;
}

const char *sumopt_schema_level(const sumopt_schema *schema, int64_t feature)
{
    const int64_t c = sumopt_schema_column(schema, feature);
    return c >= 0 && schema->columns[c].role == ROLE_TEXT
               ? words_get(&schema->columns[c].levels, feature - schema->columns[c].first_feature)
               : NULL;
}

int sumopt_schema_describe(const sumopt_schema *schema, int64_t number, sumopt_column *description)
{
    if (!schema || number < 0 || number >= schema->column_count)
        return 0;
    const struct column *column = &schema->columns[number];
    const double fills[] = {[SUMOPT_MISSING_REFUSE] = (double)NAN,
                            [SUMOPT_MISSING_MEAN] = column->mean,
                            [SUMOPT_MISSING_ZERO] = 0};
    const bool has_commas =
        column->style.decimal ? column->style.decimal == ',' : schema->has_decimal_commas;
    const sumopt_column all = {
        .size = sizeof all,
        .name = column->name,
        .role = (sumopt_role)column->role,
        .hash_bits = column->role == ROLE_TEXT ? schema->hash_bits : 0,
        .first_feature = column->first_feature,
        .features = column_width(column),
        .mean = column->mean,
        .fill = column->role == ROLE_NUMBER ? fills[schema->missing] : (double)NAN,
        .unit = column->style.unit,
        .decimal = has_commas ? ',' : '.',
        .is_offset = number == schema->side_columns[SIDE_OFFSET],
    };
    export_struct(description, description->size, &all);
    return 1;
}

static const char *name_offset_column(const sumopt_schema *schema, bool is_exposure)
{
    return schema && schema->side_columns[SIDE_OFFSET] >= 0 && schema->has_exposure == is_exposure
               ? schema->columns[schema->side_columns[SIDE_OFFSET]].name
               : NULL;
}

const char *sumopt_schema_offset(const sumopt_schema *schema)
{
    return name_offset_column(schema, false);
}

const char *sumopt_schema_exposure(const sumopt_schema *schema)
{
    return name_offset_column(schema, true);
}

int sumopt_schema_index_base(const sumopt_schema *schema)
{
    return schema ? schema->index_base : 1;
}
