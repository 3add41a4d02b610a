/* The columns that name a table's rows, or their groups. */
#include "io/table.h"

sumopt_code table_note_keys(const struct table *t, const struct table_piece *piece,
                            struct bytes *texts, sumopt_error *error)
{
    const struct scanner *s = &piece->scanner;
    for (int64_t key = 0; key < t->reader->source.key_count; key++) {
        const int64_t cell = t->layout->key_cells[key];
        char *text = scanner_cell(s, cell);
        if (!t->reader->consume && scanner_kind(s, cell) == CELL_MISSING)
            return FAIL_IN(t, piece, cell, "the value is missing ('%s'), and every row needs one",
                           text);
        if (!t->reader->consume)
            normalize(text);
        put_string(texts, text);
    }
    return texts->failed ? out_of_memory(error) : SUMOPT_OK;
}

sumopt_code table_merge_keys(const struct table *t, const struct bytes *texts, sumopt_error *error)
{
    if (!texts->size)
        return SUMOPT_OK;
    for (struct cursor in = {texts->data, texts->data + texts->size}; in.at < in.end;)
        for (int64_t key = 0; key < t->reader->source.key_count; key++) {
            struct key_column *column = &t->reader->dataset->key_columns[key];
            const int32_t level = words_add(&column->words, get_string(&in));
            BYTES_PUSH(&column->levels, int32_t, level);
            if (level < 0 || column->levels.failed)
                return out_of_memory(error);
        }
    return SUMOPT_OK;
}

/* Spellings of one value become one level. False if memory is short. */
static bool sort_key(struct key_column *column, struct pool *pool)
{
    int32_t *ranks = POOL_NEW(pool, int32_t, column->words.count);
    if (!ranks || !sort_and_merge(&column->words, ranks))
        return false;
    int32_t *levels = BYTES_AS(int32_t, column->levels);
    for (int64_t i = 0; i < BYTES_COUNT(int32_t, column->levels); i++)
        levels[i] = ranks[levels[i]];
    pool_release(pool, ranks);
    return true;
}

sumopt_code table_settle_keys(const struct table *t, sumopt_error *error)
{
    struct reader *reader = t->reader;
    for (int64_t key = 0; key < reader->source.key_count; key++) {
        struct key_column *column = &reader->dataset->key_columns[key];
        if (!reader->consume && !sort_key(column, &reader->pool))
            return out_of_memory(error);
        for (int32_t level = 0; level < column->words.count; level++)
            BYTES_PUSH(&column->texts, const char *, words_get(&column->words, level));
        if (column->texts.failed)
            return out_of_memory(error);
        reader->dataset->keys[key] =
            (sumopt_key){reader->source.keys[key], BYTES_AS(int32_t, column->levels),
                         column->words.count, BYTES_AS(const char *, column->texts)};
    }
    return SUMOPT_OK;
}
