/* Every rank merges what all have found, in their order, and so decides as one reader of the whole
 * would. */
#include "io/part.h"
#include "io/table.h"

/* ---- Words ---- */

static bool add_words(void *context, const char *data, size_t size)
{
    for (const char *word = data; word < data + size; word += strlen(word) + 1)
        if (words_add(context, word) < 0)
            return false;
    return true;
}

sumopt_code agree_on_words(struct reader *reader, struct words *words, sumopt_error *error)
{
    if (!reader->source.cluster)
        return SUMOPT_OK;
    struct bytes own = {0};
    for (int32_t k = 0; k < words->count; k++)
        bytes_append(&own, words_get(words, k), strlen(words_get(words, k)) + 1);
    const sumopt_code code = cluster_gather(reader->source.cluster, &own, add_words, words, error);
    bytes_free(&own);
    return code;
}

/* ---- Censuses ---- */

/* The unit's text takes the place of its address. */
struct sent_census {
    struct census census;
    char unit[sizeof(((struct style *)0)->unit)];
};

static bool add_censuses(void *context, const char *data, size_t size)
{
    struct table *t = context;
    for (size_t c = 0; c < size / sizeof(struct sent_census); c++) {
        struct sent_census sent;
        memcpy(&sent, data + c * sizeof sent, sizeof sent);
        if (*sent.unit && !t->censuses[c].unit) {
            char *unit = POOL_NEW(&t->reader->pool, char, sizeof sent.unit);
            if (!unit)
                return false;
            sent.census.unit = memcpy(unit, sent.unit, sizeof sent.unit);
        }
        add_census(&t->censuses[c], &sent.census);
    }
    return true;
}

sumopt_code agree_on_census(struct table *t, struct words *const *levels, sumopt_error *error)
{
    if (!t->reader->source.cluster)
        return SUMOPT_OK;
    struct bytes own = {0};
    for (int64_t c = 0; c < t->schema->column_count; c++) {
        struct sent_census sent = {t->censuses[c]};
        if (sent.census.unit)
            strncat(sent.unit, sent.census.unit, sizeof sent.unit - 1);
        sent.census.unit = NULL;
        bytes_append(&own, &sent, sizeof sent);
        t->censuses[c] = (struct census){0};
    }
    sumopt_code code = cluster_gather(t->reader->source.cluster, &own, add_censuses, t, error);
    bytes_free(&own);
    for (int64_t c = 0; !code && levels && c < t->schema->column_count; c++)
        if (levels[c])
            code = agree_on_words(t->reader, levels[c], error);
    return code;
}

/* ---- Numbers ---- */

sumopt_code agree_on_decimal(struct table *t, sumopt_error *error)
{
    const bool has_points = total_of_ranks(t->reader, t->decimal == '.');
    const bool has_commas = total_of_ranks(t->reader, t->decimal == ',');
    if (has_points && has_commas)
        return FAIL(error, SUMOPT_ERROR_DATA,
                    "%s: some rows have decimal points, and others decimal commas",
                    t->layout->file_name);
    t->decimal = has_points ? '.' : has_commas ? ',' : 0;
    return SUMOPT_OK;
}

static bool add_means(void *context, const char *data, size_t size)
{
    struct mean *all = context;
    for (size_t at = 0; at < size; at += sizeof *all) {
        struct mean part;
        memcpy(&part, data + at, sizeof part);
        add_mean(all++, part);
    }
    return true;
}

sumopt_code agree_on_means(struct reader *reader, struct mean *means, int64_t count,
                           sumopt_error *error)
{
    if (!reader->source.cluster)
        return SUMOPT_OK;
    struct bytes own = {0};
    bytes_append(&own, means, (size_t)count * sizeof *means);
    memset(means, 0, (size_t)count * sizeof *means);
    const sumopt_code code = cluster_gather(reader->source.cluster, &own, add_means, means, error);
    bytes_free(&own);
    return code;
}
