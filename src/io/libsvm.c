/* LIBSVM text, a block at a time: each worker parses a piece, then copies it into place. One pass
 * serves files and pipes alike, and needs little memory beyond the result. */
#include <inttypes.h>
#include <stdatomic.h>

#include "io/libsvm_piece.h"
#include "io/reader.h"
#include "team.h"

struct place {
    int64_t row, value;
};

struct libsvm {
    struct reader *reader;
    struct team *team;
    int workers;
    struct pool pool;
    struct piece *pieces;
    struct place *places; /* where each piece goes; one more for the end */
    atomic_bool is_short_of_memory;

    int base;           /* subtracted from the indices */
    bool may_find_zero; /* so that `base` turns out to be 0 */
    int32_t lowest, highest;
    int64_t number_line, word_line; /* the first labels of each kind; 0: none */
    char first_word[64];
    struct bytes word;
};

static void parse_piece(void *context, int worker)
{
    struct libsvm *r = context;
    if (!piece_parse(&r->pieces[worker]))
        atomic_store(&r->is_short_of_memory, true);
}

static void cut_pieces(struct libsvm *r, size_t size)
{
    const char *text = r->reader->input.text.data, *at = text;
    for (int worker = 0; worker < r->workers; worker++) {
        const char *goal = text + range_part((int64_t)size, worker, r->workers).end;
        r->pieces[worker].start = at;
        if (goal > at)
            at = (const char *)memchr(goal - 1, '\n', (size_t)(text + size - goal) + 1) + 1;
        r->pieces[worker].end = at;
    }
}

static sumopt_code number_word(struct libsvm *r, const struct word_label *word, int64_t line,
                               double *label, sumopt_error *error)
{
    struct reader *reader = r->reader;
    r->word.size = 0;
    bytes_append(&r->word, word->text, word->length);
    input_mend_word(&reader->input, &r->word, 0);
    bytes_append(&r->word, "", 1);
    if (r->word.failed)
        return out_of_memory(error);
    if (!r->word_line) {
        r->word_line = line;
        strncat(r->first_word, r->word.data, sizeof r->first_word - 1);
    }
    if (reader->source.schema || reader->consume) {
        const struct words *known = &reader_schema(reader)->labels;
        *label = words_find(known, r->word.data);
        return known->count
                   ? SUMOPT_OK
                   : FAIL_AT(&reader->input, line, "the label '%s' is not a number", r->first_word);
    }
    if ((*label = words_add(&reader->dataset->schema->labels, r->word.data)) < 0)
        return out_of_memory(error);
    if (*label >= SUMOPT_MAX_CLASSES)
        return FAIL_AT(&reader->input, line, "more than %d different labels", SUMOPT_MAX_CLASSES);
    return SUMOPT_OK;
}

/* Reports the piece's first fault, numbers its word labels, and notes what it saw. */
static sumopt_code review_piece(struct libsvm *r, const struct piece *piece, int64_t first_line,
                                sumopt_error *error)
{
    const struct input *in = &r->reader->input;
    if (!r->number_line && piece->first_number_line >= 0)
        r->number_line = first_line + piece->first_number_line;
    const struct word_label *words = BYTES_AS(struct word_label, piece->words);
    for (int64_t i = 0; i < BYTES_COUNT(struct word_label, piece->words); i++) {
        TRY(number_word(r, &words[i], first_line + words[i].line,
                        BYTES_AS(double, piece->labels) + words[i].row, error));
        if (r->number_line)
            break;
    }
    if (r->number_line && r->word_line)
        return FAIL_AT(in, r->word_line,
                       "the label '%s' is not a number, but that on line %" PRId64 " is",
                       r->first_word, r->number_line);
    if (*piece->fault)
        return FAIL_AT(in, first_line + piece->lines, "%s", piece->fault);
    r->lowest = (int32_t)min64(r->lowest, piece->lowest);
    r->highest = (int32_t)max64(r->highest, piece->highest);
    return SUMOPT_OK;
}

static void place_piece(void *context, int worker)
{
    const struct libsvm *r = context;
    const struct piece *piece = &r->pieces[worker];
    const sumopt_dataset *set = r->reader->dataset;
    const struct place at = r->places[worker];
    const int64_t rows = BYTES_COUNT(double, piece->labels),
                  count = BYTES_COUNT(double, piece->values);
    if (!rows)
        return;
    const double *values = BYTES_AS(double, piece->values);
    if (r->reader->source.value_type == SUMOPT_FLOAT32)
        for (int64_t k = 0; k < count; k++)
            BYTES_AS(float, set->values)[at.value + k] = (float)values[k];
    else
        copy_doubles(BYTES_AS(double, set->values) + at.value, values, count);
    const int32_t *from = BYTES_AS(int32_t, piece->indices), base = r->base;
    int32_t *to = BYTES_AS(int32_t, set->indices) + at.value;
    for (int64_t k = 0; k < count; k++)
        to[k] = from[k] - base;
    for (int64_t i = 0; i < rows; i++)
        BYTES_AS(int64_t, set->offsets)
    [at.row + i + 1] = at.value + BYTES_AS(int64_t, piece->ends)[i];
    copy_doubles(BYTES_AS(double, set->labels) + at.row, BYTES_AS(double, piece->labels), rows);
}

static sumopt_code read_block(struct libsvm *r, sumopt_error *error)
{
    struct reader *reader = r->reader;
    struct input *in = &reader->input;
    sumopt_dataset *set = reader->dataset;
    const size_t limit = reader->block_bytes * (size_t)r->workers;
    TRY(input_fill(in, limit, error));
    size_t size = input_whole_lines(in);
    if (size > 2 * limit)
        size =
            (size_t)((char *)memchr(in->text.data + limit, '\n', size - limit) + 1 - in->text.data);
    cut_pieces(r, size);
    team_run(r->team, parse_piece, r);
    if (atomic_load(&r->is_short_of_memory))
        return out_of_memory(error);

    struct place *places = r->places;
    places[0] =
        (struct place){BYTES_COUNT(double, set->labels), BYTES_COUNT(int32_t, set->indices)};
    int64_t lines = 0;
    for (int worker = 0; worker < r->workers; worker++) {
        const struct piece *piece = &r->pieces[worker];
        TRY(review_piece(r, piece, in->line + lines, error));
        lines += piece->lines;
        places[worker + 1] =
            (struct place){places[worker].row + BYTES_COUNT(double, piece->labels),
                           places[worker].value + BYTES_COUNT(double, piece->values)};
    }
    if (places[r->workers].row > SUMOPT_MAX_ROWS)
        return FAIL_AT(in, in->line, "more than %d rows", SUMOPT_MAX_ROWS);
    const size_t rows = (size_t)(places[r->workers].row - places[0].row);
    const size_t values = (size_t)(places[r->workers].value - places[0].value);
    if (!bytes_extend(&set->values, values * reader_value_size(reader)) ||
        !bytes_extend(&set->indices, values * sizeof(int32_t)) ||
        !bytes_extend(&set->offsets, rows * sizeof(int64_t)) ||
        !bytes_extend(&set->labels, rows * sizeof(double)))
        return out_of_memory(error);
    team_run(r->team, place_piece, r);
    input_drop(in, size, lines);
    return SUMOPT_OK;
}

static sumopt_code deliver(const struct libsvm *r, sumopt_error *error)
{
    return reader_deliver(r->reader, BYTES_COUNT(double, r->reader->dataset->labels),
                          max64(0, (int64_t)r->highest + 1 - r->base), error);
}

/* What only the whole file can settle: the index base, and the order of word labels. */
static sumopt_code settle(struct libsvm *r, sumopt_error *error)
{
    sumopt_dataset *set = r->reader->dataset;
    if (r->may_find_zero && r->lowest == 0) {
        for (int64_t k = 0; k < BYTES_COUNT(int32_t, set->indices); k++)
            BYTES_AS(int32_t, set->indices)[k]++;
        r->base = 0;
        reader_remark(r->reader, "indices start at 0");
    }
    set->schema->index_base = r->base;
    struct words *words = &set->schema->labels;
    int32_t *ranks = POOL_NEW(&r->pool, int32_t, words->count);
    if (!ranks || !words_sort(words, ranks))
        return out_of_memory(error);
    double *labels = BYTES_AS(double, set->labels);
    for (int64_t i = 0; words->count && i < BYTES_COUNT(double, set->labels); i++)
        labels[i] = ranks[(int64_t)labels[i]];
    return deliver(r, error);
}

static sumopt_code read_all(struct libsvm *r, sumopt_error *error)
{
    struct reader *reader = r->reader;
    const sumopt_source *source = &reader->source;
    const bool is_small =
        reader->input.is_exhausted && reader->input.text.size < reader->block_bytes;
    r->team = team_create(source->threads, is_small, SUMOPT_PIN_AUTO);
    reader->dataset->schema = schema_new(0);
    if (!r->team || !reader->dataset->schema)
        return out_of_memory(error);
    r->pieces = POOL_NEW(&r->pool, struct piece, team_size(r->team));
    r->places = POOL_NEW(&r->pool, struct place, team_size(r->team) + 1);
    BYTES_PUSH(&reader->dataset->offsets, int64_t, 0);
    if (r->pool.failed)
        return out_of_memory(error);

    r->workers = team_size(r->team);
    r->base =
        source->zero_based ? source->zero_based < 0 : sumopt_schema_index_base(source->schema);
    r->may_find_zero = !source->zero_based && !source->schema && !reader->consume;
    for (int worker = 0; worker < r->workers; worker++) {
        r->pieces[worker].least_index = r->may_find_zero ? 0 : r->base;
        r->pieces[worker].largest_value = reader_largest_value(reader);
    }
    while (reader->input.text.size || !reader->input.is_exhausted) {
        TRY(read_block(r, error));
        if (reader->consume)
            TRY(deliver(r, error));
    }
    return settle(r, error);
}

sumopt_code read_libsvm(struct reader *reader, sumopt_error *error)
{
    struct libsvm r = {.reader = reader, .lowest = INT32_MAX, .highest = -1};
    const sumopt_code code = read_all(&r, error);
    team_destroy(r.team);
    for (int worker = 0; worker < r.workers; worker++)
        piece_free(&r.pieces[worker]);
    bytes_free(&r.word);
    pool_clear(&r.pool);
    return code;
}
