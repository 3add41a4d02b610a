/* Levels that the pass for rows collects itself, which saves a census of the whole table. Their
 * features are known only at its end. Until then a value's index is the number of its field, and a
 * word's value is its level, from 1 in order of arrival. */
#include "io/spelling.h"
#include "io/table_encoder.h"

struct noted_word {
    int32_t column, at; /* in the batch's values */
    size_t start;       /* in the encoder's word_text */
};

void encoder_note_word(struct encoder *e, const struct field *field, char *word, int64_t at)
{
    normalize(word);
    BYTES_PUSH(&e->words, struct noted_word, field->column, (int32_t)at, e->word_text.size);
    bytes_append(&e->word_text, word, strlen(word) + 1);
}

/* Among the rows' other work, each look-up would wait for memory alone. */
void encoder_find_levels(struct encoder *e)
{
    const struct column *columns = e->job->table->schema->columns;
    struct noted_word *words = BYTES_AS(struct noted_word, e->words);
    size_t unknown = 0;
    for (int64_t k = 0; k < BYTES_COUNT(struct noted_word, e->words); k++) {
        const int32_t level =
            words_find(&columns[words[k].column].levels, e->word_text.data + words[k].start);
        BYTES_AS(double, e->batch.values)[words[k].at] = level + 1;
        words[unknown] = words[k];
        unknown += level < 0;
    }
    e->words.size = unknown * sizeof *words;
}

sumopt_code encoder_merge_levels(const struct encoder *e, sumopt_error *error)
{
    struct column *columns = e->job->table->inferred->columns;
    const struct noted_word *words = BYTES_AS(struct noted_word, e->words);
    for (int64_t k = 0; k < BYTES_COUNT(struct noted_word, e->words); k++) {
        const int32_t level =
            words_add(&columns[words[k].column].levels, e->word_text.data + words[k].start);
        if (level < 0)
            return out_of_memory(error);
        if (level == MAX_LEVELS)
            return GUESS_IS_WRONG;
        BYTES_AS(double, e->batch.values)[words[k].at] = level + 1;
    }
    return SUMOPT_OK;
}

struct numbering {
    const struct reader *reader;
    struct place {
        int32_t first_feature;
        const int32_t *ranks; /* of the levels; NULL for numbers */
    } * places;               /* per field */
};

static void renumber(const void *context, int64_t start, int64_t end)
{
    const struct numbering *job = context;
    int32_t *indices = BYTES_AS(int32_t, job->reader->dataset->indices);
    for (int64_t k = start; k < end; k++) {
        const struct place *place = &job->places[indices[k]];
        indices[k] = place->first_feature;
        if (place->ranks) {
            indices[k] += place->ranks[(int32_t)reader_value(job->reader, k) - 1];
            reader_set_value(job->reader, k, 1);
        }
    }
}

sumopt_code encoding_settle_levels(const struct encoding *job, sumopt_error *error)
{
    struct table *t = job->table;
    struct pool *pool = &t->reader->pool;
    int32_t **ranks = pool_array(pool, t->schema->column_count, sizeof(void *));
    struct place *places = POOL_NEW(pool, struct place, job->field_count);
    for (int64_t f = 0; !pool->failed && f < job->field_count; f++) {
        const int32_t c = job->fields[f].column;
        if (!job->fields[f].is_text)
            continue;
        places[f].ranks = ranks[c] = POOL_NEW(pool, int32_t, t->schema->columns[c].levels.count);
        t->censuses[c] = (struct census){.counts[CELL_TEXT] = job->findings[c].filled};
    }
    if (pool->failed)
        return out_of_memory(error);
    TRY(table_settle_columns(t, ranks, error));
    for (int64_t f = 0; f < job->field_count; f++)
        places[f].first_feature = (int32_t)t->schema->columns[job->fields[f].column].first_feature;
    reader_visit_values(t->reader, renumber, &(struct numbering){t->reader, places});
    return SUMOPT_OK;
}
