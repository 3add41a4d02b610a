/* LIBSVM text, a block at a time: each worker parses a piece, then copies it into place. One pass
 * serves files and pipes alike, and needs little memory beyond the result. */
#include <inttypes.h>
#include <stdatomic.h>

#include "io/libsvm_piece.h"
#include "io/part.h"
#include "io/spelling.h"

struct libsvm {
    struct reader *reader;
    int workers;
    struct piece *pieces;
    struct batch **batches;
    atomic_bool is_short_of_memory;

    int base;           /* subtracted from the indices */
    bool may_find_zero; /* so that `base` turns out to be 0 */
    int32_t lowest, highest;
    int64_t number_line, word_line; /* the first labels of each kind; 0: none */
    const struct input *number_file, *word_file;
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
    const char *text = r->reader->input->text.data, *at = text;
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
    if (mend_encoding(&r->word, 0))
        reader->input->encoding = LEGACY_ENCODING;
    bytes_append(&r->word, "", 1);
    if (r->word.failed)
        return out_of_memory(error);
    if (!r->word_line) {
        r->word_line = line;
        r->word_file = reader->input;
        strncat(r->first_word, r->word.data, sizeof r->first_word - 1);
    }
    if (reader->source.schema || reader->consume) {
        const struct words *known = &reader_schema(reader)->labels;
        *label = find_spelling(known, &reader_schema(reader)->label_aliases, r->word.data);
        return known->count
                   ? SUMOPT_OK
                   : FAIL_AT(reader->input, line, "the label '%s' is not a number", r->first_word);
    }
    normalize(r->word.data);
    if ((*label = words_add(&reader->dataset->schema->labels, r->word.data)) < 0)
        return out_of_memory(error);
    if (*label >= SUMOPT_MAX_LABELS)
        return FAIL_AT(reader->input, line, "more than %d different labels", SUMOPT_MAX_LABELS);
    return SUMOPT_OK;
}

/* Reports the piece's first fault, numbers its word labels, and notes what it saw. */
static sumopt_code review_piece(struct libsvm *r, const struct piece *piece, int64_t first_line,
                                sumopt_error *error)
{
    const struct input *in = r->reader->input;
    if (!r->number_line && piece->first_number_line >= 0) {
        r->number_line = first_line + piece->first_number_line;
        r->number_file = in;
    }
    const struct word_label *words = BYTES_AS(struct word_label, piece->words);
    for (int64_t i = 0; i < BYTES_COUNT(struct word_label, piece->words); i++) {
        TRY(number_word(r, &words[i], first_line + words[i].line,
                        BYTES_AS(double, piece->batch.labels) + words[i].position, error));
        if (r->number_line)
            break;
    }
    if (r->number_line && r->word_line)
        return FAIL_AT(r->word_file, r->word_line,
                       "the label '%s' is not a number, but that on line %" PRId64 "%s%s is",
                       r->first_word, stripes_true_line(&r->number_file->stripes, r->number_line),
                       r->number_file == r->word_file ? "" : " of ",
                       r->number_file == r->word_file ? "" : r->number_file->source.name);
    if (*piece->fault)
        return FAIL_AT(in, first_line + piece->lines, "%s", piece->fault);
    r->lowest = (int32_t)min64(r->lowest, piece->lowest);
    r->highest = (int32_t)max64(r->highest, piece->highest);
    return SUMOPT_OK;
}

static sumopt_code read_block(struct libsvm *r, sumopt_error *error)
{
    struct reader *reader = r->reader;
    struct input *in = reader->input;
    const size_t limit = reader->block_bytes * (size_t)r->workers;
    TRY(input_fill(in, limit, error));
    size_t size = input_whole_lines(in);
    if (size > 2 * limit)
        size =
            (size_t)((char *)memchr(in->text.data + limit, '\n', size - limit) + 1 - in->text.data);
    cut_pieces(r, size);
    team_run(reader->team, parse_piece, r);
    if (atomic_load(&r->is_short_of_memory))
        return out_of_memory(error);

    int64_t lines = 0;
    for (int worker = 0; worker < r->workers; worker++) {
        TRY(review_piece(r, &r->pieces[worker], in->line + lines, error));
        lines += r->pieces[worker].lines;
    }
    TRY(reader_append(reader, r->batches, r->workers, r->base, error));
    input_drop(in, size, lines);
    return SUMOPT_OK;
}

static sumopt_code deliver(const struct libsvm *r, sumopt_error *error)
{
    return reader_deliver(r->reader, max64(0, (int64_t)r->highest + 1 - r->base), error);
}

static sumopt_code agree(struct libsvm *r, sumopt_error *error)
{
    struct reader *reader = r->reader;
    r->lowest = (int32_t)cluster_survey(reader->source.cluster, r->lowest).least;
    r->highest = (int32_t)cluster_survey(reader->source.cluster, r->highest).most;
    if (total_of_ranks(reader, r->number_line) && r->word_line)
        return FAIL_AT(r->word_file, r->word_line, "the label '%s' is not a number, but others are",
                       r->first_word);
    return agree_on_words(reader, &reader->dataset->schema->labels, error);
}

/* What only the whole file can settle: the index base, and the order of word labels. */
static sumopt_code settle(struct libsvm *r, sumopt_error *error)
{
    sumopt_dataset *set = r->reader->dataset;
    TRY(agree(r, error));
    if (r->may_find_zero && r->lowest == 0) {
        for (int64_t k = 0; k < BYTES_COUNT(int32_t, set->indices); k++) {
            bytes_pace(&set->indices, k);
            BYTES_AS(int32_t, set->indices)[k]++;
        }
        r->base = 0;
        reader_remark(r->reader, "indices start at 0");
    }
    set->schema->index_base = r->base;
    struct words *words = &set->schema->labels;
    int32_t *ranks = POOL_NEW(&r->reader->pool, int32_t, words->count);
    if (!ranks || !sort_and_merge(words, ranks) || !schema_finish(set->schema))
        return out_of_memory(error);
    double *labels = BYTES_AS(double, set->labels);
    for (int64_t i = 0; words->count && i < BYTES_COUNT(double, set->labels); i++)
        labels[i] = ranks[(int64_t)labels[i]];
    TRY(reader_take_row_numbers(r->reader, r->reader->rows, error));
    return deliver(r, error);
}

/* Files of the Extreme Classification Repository start with their numbers of rows, features and
 * labels. */
static void skip_shape_line(struct input *in)
{
    const char *at = in->text.data;
    for (int field = 0; field < 3; field++) {
        const size_t digits = strspn(at, "0123456789");
        if (!digits)
            return;
        at += digits + strspn(at + digits, " \r");
    }
    if (*at == '\n')
        input_drop(in, (size_t)(at + 1 - in->text.data), 1);
}

static sumopt_code read_all(struct libsvm *r, sumopt_error *error)
{
    struct reader *reader = r->reader;
    const sumopt_source *source = &reader->source;
    const int workers = team_size(reader->team);
    reader->dataset->schema = schema_new(0);
    r->pieces = POOL_NEW(&reader->pool, struct piece, workers);
    r->batches = pool_array(&reader->pool, workers, sizeof(void *));
    BYTES_PUSH(&reader->dataset->offsets, int64_t, 0);
    if (source->multilabel)
        BYTES_PUSH(&reader->dataset->label_offsets, int64_t, 0);
    if (!reader->dataset->schema || reader->pool.failed)
        return out_of_memory(error);

    r->workers = workers;
    r->base =
        source->zero_based ? source->zero_based < 0 : sumopt_schema_index_base(source->schema);
    r->may_find_zero = !source->zero_based && !source->schema && !reader->consume;
    if (reader->consume && !source->zero_based && (!source->schema || source->schema->column_count))
        reader_remark(reader,
                      "the model does not say where indices start, so they are taken from %d; see "
                      "--zero-based",
                      r->base);
    for (int worker = 0; worker < r->workers; worker++) {
        r->pieces[worker].least_index = r->may_find_zero ? 0 : r->base;
        r->pieces[worker].largest_value = reader_largest_value(reader);
        r->pieces[worker].has_word_labels = source->schema && source->schema->labels.count;
        r->pieces[worker].is_multilabel = source->multilabel;
        r->batches[worker] = &r->pieces[worker].batch;
    }
    TRY(reader_divide(reader, 0, error));
    for (int file = 0; file < reader->files; file++) {
        if (input_is_others(&reader->inputs[file]))
            continue;
        TRY(reader_start_file(reader, file, error));
        if (source->multilabel)
            skip_shape_line(reader->input);
        stripes_enter(reader->input, 0, reader->input->line);
        while (reader->input->text.size || !reader->input->is_exhausted) {
            TRY(read_block(r, error));
            if (reader->consume)
                TRY(deliver(r, error));
        }
    }
    return settle(r, error);
}

sumopt_code read_libsvm(struct reader *reader, sumopt_error *error)
{
    struct libsvm r = {.reader = reader, .lowest = INT32_MAX, .highest = -1};
    const sumopt_code code = read_all(&r, error);
    for (int worker = 0; worker < r.workers; worker++)
        piece_free(&r.pieces[worker]);
    bytes_free(&r.word);
    return code;
}
