/* A pass that counts what each column's cells hold, and collects levels. */
#include "io/part.h"
#include "io/spelling.h"
#include "io/table.h"

struct count {
    alignas(CACHE_LINE) struct census *censuses;
    struct bytes new_words; /* each a column's number and a string */
};

struct counting {
    struct table *table;
    struct words *const *levels;
    struct count *each;
};

static void note_text(struct census *census, uint64_t hash)
{
    census->texts_differ |= census->counts[CELL_TEXT] && hash != census->first_text;
    if (!census->counts[CELL_TEXT])
        census->first_text = hash;
}

/* For text and decorated numbers. Returns the kind to count. */
static enum cell examine(struct census *census, const char *text, enum cell kind)
{
    enum { LONGEST_GAP_WORD = 15 };
    if (kind == CELL_TEXT) {
        census->has_words = census->has_words || !could_be_hash(text);
        census->texts_differ = census->texts_differ || strlen(text) > LONGEST_GAP_WORD;
        if (!census->texts_differ)
            note_text(census, hash_word(0, text));
        return kind;
    }
    const struct formatted number = read_formatted(text);
    census->formatted += is_numeric(number.kind);
    census->has_brackets |= number.has_brackets;
    if (*number.unit && !census->with_unit++)
        census->unit = number.unit;
    return number.kind;
}

/* The workers only look into the levels; merging adds to them. */
static void collect(const struct words *levels, int64_t column, char *word, struct bytes *new_words)
{
    if (levels->count > MAX_LEVELS)
        return;
    normalize(word);
    if (words_find(levels, word) >= 0)
        return;
    put_u32(new_words, column);
    put_string(new_words, word);
}

/* A dot is a word among words. */
static bool lacks_label(const struct counting *job, const struct scanner *s, int64_t label)
{
    const enum cell kind = scanner_kind(s, job->table->layout->cells[label]);
    return job->levels && job->levels[label] ? kind == CELL_MISSING : is_gap(kind);
}

static sumopt_code count_piece(void *context, int worker, sumopt_error *error)
{
    const struct counting *job = context;
    const struct table *t = job->table;
    struct table_piece *piece = &t->pieces[worker];
    struct count *count = &job->each[worker];
    const struct scanner *s = &piece->scanner;
    const int64_t columns = t->schema->column_count, *cells = t->layout->cells;
    memset(count->censuses, 0, (size_t)columns * sizeof *count->censuses);
    count->new_words.size = 0;
    const int64_t needed = reader_drops_unlabelled(t->reader) ? schema_label_column(t->schema) : -1;
    while (table_next_row(t, piece, error)) {
        if (!s->filled || (needed >= 0 && lacks_label(job, s, needed)) || table_find_gap(t, s) >= 0)
            continue;
        const struct entry *entries = scanner_entries(s);
        struct census *census = count->censuses;
        for (int64_t c = 0; c < columns; c++, census++) {
            if (cells[c] < 0)
                continue;
            const struct entry *entry = &entries[cells[c]];
            enum cell kind = (enum cell)entry->kind;
            if (kind >= CELL_DECORATED)
                kind = examine(census, scanner_cell(s, cells[c]), kind);
            census->counts[kind]++;
            census->lengths |= (uint64_t)(kind != CELL_MISSING) << min64(entry->length, 63);
        }
        for (int64_t c = 0; job->levels && c < columns; c++)
            if (job->levels[c] && cells[c] >= 0 && entries[cells[c]].kind != CELL_MISSING)
                collect(job->levels[c], c, scanner_cell(s, cells[c]), &count->new_words);
    }
    return count->new_words.failed ? out_of_memory(error) : piece->code;
}

void add_census(struct census *sum, const struct census *part)
{
    if (part->counts[CELL_TEXT])
        note_text(sum, part->first_text);
    for (int kind = 0; kind < CELL_KINDS; kind++)
        sum->counts[kind] += part->counts[kind];
    sum->lengths |= part->lengths;
    sum->formatted += part->formatted;
    sum->with_unit += part->with_unit;
    sum->unit = sum->unit ? sum->unit : part->unit;
    sum->has_brackets |= part->has_brackets;
    sum->has_words |= part->has_words;
    sum->texts_differ |= part->texts_differ;
}

static sumopt_code merge_count(void *context, int worker, sumopt_error *error)
{
    const struct counting *job = context;
    const struct table *t = job->table;
    const struct count *count = &job->each[worker];
    for (int64_t c = 0; c < t->schema->column_count; c++)
        add_census(&t->censuses[c], &count->censuses[c]);
    if (!count->new_words.size)
        return SUMOPT_OK;
    struct cursor in = {count->new_words.data, count->new_words.data + count->new_words.size};
    while (in.at < in.end) {
        struct words *levels = job->levels[get_u32(&in)];
        if (words_add(levels, get_string(&in)) < 0)
            return out_of_memory(error);
    }
    return SUMOPT_OK;
}

sumopt_code table_take_census(struct table *t, struct words *const *levels, bool is_glance,
                              sumopt_error *error)
{
    const int64_t columns = t->schema->column_count;
    struct pool pool = {0};
    struct counting job = {t, levels, POOL_NEW(&pool, struct count, t->workers)};
    for (int worker = 0; job.each && worker < t->workers; worker++)
        job.each[worker].censuses = POOL_NEW(&pool, struct census, columns);
    memset(t->censuses, 0, (size_t)columns * sizeof *t->censuses);
    const struct pass pass = {count_piece, merge_count, NULL, &job, is_glance};
    const sumopt_code code = pool.failed ? out_of_memory(error) : table_run(t, &pass, error);
    for (int worker = 0; job.each && worker < t->workers; worker++)
        bytes_free(&job.each[worker].new_words);
    pool_clear(&pool);
    return code ? code : agree_on_census(t, levels, error);
}
