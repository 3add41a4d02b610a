#include "matrix/split.h"

/* A block's stretches of both vectors fit in L2 together, and its rows are numbered in 16 bits. */
enum { MAX_BLOCK_ROWS = 1 << 16, MAX_LOG_WIDTH = 14, MIN_LOG_WIDTH = 3 };
enum { BLOCKS_PER_WORKER = 8 }; /* of columns, so that the workers' shares come out even */
enum { PIECE = 1024 };          /* of a row, whose rare entries are listed at a time */
enum { PREFETCH_ENTRIES = 32 };

static struct range blocks_of(const struct split *s, int worker, int workers)
{
    return range_part(s->row_blocks, worker, workers);
}

/* ---- Making one ---- */

struct job {
    struct split *split;
    int workers;
    const struct rows *from;
    const int32_t *list;
    int64_t listed;
    struct column_set frequent;
    lookup_function *look_up;
    int32_t *numbers; /* of those, by their ranks in the set, from -1 on */
    int64_t *firsts;  /* the first frequent entry of each block of rows, and the end */
    int64_t *next;    /* like `starts`, and counted up as the blocks fill */
    int64_t *offsets;
    void *indices, *frequent_values, *rare_values;
};

double split_bytes(const struct rows *from)
{
    return (double)rows_bytes(from) + 2 * (double)rows_values(from) + 8 * (double)from->count;
}

/* The first row whose values start at or after `goal`. */
static int64_t row_at_value(const struct rows *from, int64_t goal)
{
    struct range rows = {0, from->count};
    while (rows.first < rows.end) {
        const int64_t middle = (rows.first + rows.end) / 2;
        if (from->offsets[middle] - from->offsets[0] < goal)
            rows.first = middle + 1;
        else
            rows.end = middle;
    }
    return rows.first;
}

/* Each worker gets as many blocks, and about as many values. */
static bool cut_rows(struct split *s, const struct rows *from, int workers, struct pool *pool)
{
    int64_t bounds[SUMOPT_MAX_THREADS + 1] = {0}, each = 1;
    for (int worker = 1; worker <= workers; worker++) {
        const int64_t goal = range_part(rows_values(from), worker, workers).first;
        bounds[worker] = worker < workers ? row_at_value(from, goal) : from->count;
        each = max64(each, divide_up(bounds[worker] - bounds[worker - 1], MAX_BLOCK_ROWS));
    }
    s->row_blocks = each * workers;
    if (!(s->first_rows = POOL_NEW(pool, int64_t, s->row_blocks + 1)))
        return false;
    for (int64_t block = 0; block < s->row_blocks; block++) {
        const int64_t *bound = bounds + block / each;
        s->first_rows[block + 1] = *bound + range_part(bound[1] - *bound, block % each, each).end;
    }
    return true;
}

static struct range positions_of(const struct job *job, int64_t block)
{
    const int64_t *rows = job->split->first_rows + block;
    return job->list ? (struct range){search_sorted(job->list, job->listed, rows[0]),
                                      search_sorted(job->list, job->listed, rows[1])}
                     : (struct range){rows[0], rows[1]};
}

/* Up to PIECE entries of a row, from `first` on. */
struct piece {
    struct row row;
    int32_t ranks[PIECE]; /* in the set; those of the rare entries mean nothing */
    struct unranked rare[PIECE + 1], *end;
};

static void look_up_piece(const struct job *job, struct row row, int64_t first, struct piece *piece)
{
    piece->row =
        (struct row){(const char *)row.values + first * value_size(row.layout), row.indices + first,
                     (int32_t)min64(PIECE, row.count - first), row.layout};
    piece->end = job->look_up(job->frequent.set, piece->row, piece->ranks, 0, piece->rare);
}

static void number_columns(const void *context, struct range numbers, double *totals)
{
    const struct job *job = context;
    const struct row list = {&(double){1}, job->frequent.list, (int32_t)numbers.end,
                             SPARSE_CONSTANT};
    struct piece piece;
    for (int64_t first = numbers.first; first < numbers.end; first += PIECE) {
        look_up_piece(job, list, first, &piece);
        for (int32_t k = 0; k < piece.row.count; k++)
            job->numbers[piece.ranks[k]] = (int32_t)first + k;
    }
}

/* Leaves the counts in the places after those of the starts. */
static void count_block(const struct job *job, int64_t block)
{
    const struct split s = *job->split;
    const struct range positions = positions_of(job, block);
    int64_t *counts = s.starts + block * s.column_blocks + 1, kept = 0;
    struct piece piece;
    for (int64_t at = positions.first; at < positions.end; at++) {
        const struct row row = rows_get(job->from, listed_row(job->list, at));
        for (int64_t first = 0; first < row.count; first += PIECE) {
            look_up_piece(job, row, first, &piece);
            for (const struct unranked *entry = piece.rare; entry < piece.end; entry++)
                counts[entry->column >> s.log_width]++;
            kept += piece.row.count - (piece.end - piece.rare);
        }
    }
    job->firsts[block + 1] = kept;
}

static void count_blocks(void *context, int worker)
{
    const struct job *job = context;
    const struct range mine = blocks_of(job->split, worker, job->workers);
    for (int64_t block = mine.first; block < mine.end; block++)
        count_block(job, block);
}

/* The layouts of the matrix, and of its split. */
struct layouts {
    enum layout from, to;
};

ALWAYS_INLINE void copy_value(struct layouts l, struct row row, int64_t k, void *to, int64_t at)
{
    store_value(l.to, to, at, row_value(with_layout(row, l.from), k));
}

/* Also gives those entries the rank -1. */
ALWAYS_INLINE void copy_rare(struct layouts l, const struct job *job, const struct split *s,
                             int64_t block, int64_t row, struct piece *piece)
{
    const uint16_t in_block = (uint16_t)(row - s->first_rows[block]);
    int64_t *next = job->next + block * s->column_blocks;
    for (const struct unranked *entry = piece->rare; entry < piece->end; entry++) {
        const int64_t at = next[entry->column >> s->log_width]++;
        s->rows[at] = in_block;
        s->columns[at] = (uint16_t)entry->column;
        copy_value(l, piece->row, entry->position, job->rare_values, at);
        piece->ranks[entry->position] = -1;
    }
}

/* Returns the place of the next entry. To do without a branch, a rare entry is written too, where
 * the next frequent one will be. */
ALWAYS_INLINE int64_t copy_frequent(struct layouts l, const struct job *job, bool is_short,
                                    const struct piece *piece, int64_t at)
{
    const int64_t end = at + piece->row.count - (piece->end - piece->rare);
    for (int64_t k = 0; at < end; k++) {
        const int32_t rank = piece->ranks[k];
        if (is_short)
            ((uint16_t *)job->indices)[at] = (uint16_t)job->numbers[rank];
        else
            ((int32_t *)job->indices)[at] = job->numbers[rank];
        copy_value(l, piece->row, k, job->frequent_values, at);
        at += rank >= 0;
    }
    return end;
}

ALWAYS_INLINE void fill_block(struct layouts l, const struct job job, int64_t block)
{
    const struct split s = *job.split;
    const struct range positions = positions_of(&job, block);
    memcpy(job.next + block * s.column_blocks, s.starts + block * s.column_blocks,
           (size_t)s.column_blocks * sizeof *job.next);
    int64_t at = job.firsts[block], position = positions.first;
    struct piece piece;
    for (int64_t i = s.first_rows[block]; i < s.first_rows[block + 1]; i++) {
        const bool is_listed = position < positions.end && listed_row(job.list, position) == i;
        const struct row row = is_listed ? rows_get(job.from, i) : (struct row){0};
        position += is_listed;
        for (int64_t first = 0; first < row.count; first += PIECE) {
            look_up_piece(&job, row, first, &piece);
            copy_rare(l, &job, &s, block, i, &piece);
            at = s.index_size == 2 ? copy_frequent(l, &job, true, &piece, at)
                                   : copy_frequent(l, &job, false, &piece, at);
        }
        job.offsets[i + 1] = at;
    }
}

ALWAYS_INLINE void fill_block_as(enum layout layout, const struct job *job, int64_t block)
{
    fill_block((struct layouts){layout, layout}, *job, block);
}

static void fill_blocks(void *context, int worker)
{
    const struct job *job = context;
    const struct range mine = blocks_of(job->split, worker, job->workers);
    for (int64_t block = mine.first; block < mine.end; block++)
        if (job->from->layout == job->split->frequent.layout)
            WITH_SPARSE_LAYOUT(job->from->layout, fill_block_as, job, block);
        else
            fill_block((struct layouts){SPARSE_F64, SPARSE_F32}, *job, block);
}

/* Turns the counts into starts, and gives the workers equal shares of the rare entries. */
static void add_up_counts(const struct job *job)
{
    const struct split *s = job->split;
    int64_t *of_columns = job->next;
    for (int64_t block = 0, at = 0; block < s->row_blocks; block++) {
        job->firsts[block + 1] += job->firsts[block];
        for (int64_t columns = 0; columns < s->column_blocks; columns++, at++) {
            of_columns[columns] += s->starts[at + 1];
            s->starts[at + 1] += s->starts[at];
        }
    }
    const int64_t total = s->starts[s->row_blocks * s->column_blocks];
    for (int64_t worker = 0, columns = 0, sum = 0; worker < job->workers; worker++) {
        while (sum < range_part(total, worker, job->workers).end)
            sum += of_columns[columns++];
        s->owned[worker + 1] = columns;
    }
}

static void allocate_entries(struct job *job, struct workers *workers, struct pool *pool)
{
    struct split *s = job->split;
    const int64_t size = value_size(s->frequent.layout), kept = job->firsts[s->row_blocks];
    const int64_t rare = s->starts[s->row_blocks * s->column_blocks];
    s->frequent.offsets = job->offsets =
        placed_array(workers, pool, 8 * (job->from->count + 1), ALL_NODES);
    s->frequent.indices = job->indices =
        placed_array(workers, pool, s->index_size * kept, ALL_NODES);
    s->frequent.values = job->frequent_values =
        placed_array(workers, pool, size * kept + 8, ALL_NODES);
    s->rows = placed_array(workers, pool, 2 * (rare + PREFETCH_ENTRIES), ALL_NODES);
    s->columns = placed_array(workers, pool, 2 * (rare + PREFETCH_ENTRIES), ALL_NODES);
    s->values = job->rare_values = placed_array(workers, pool, size * rare + 8, ALL_NODES);
    if (!size && !pool->failed)
        *(double *)job->frequent_values = *(double *)job->rare_values =
            *(const double *)job->from->values;
}

bool split_create(struct split *s, struct workers *workers, const struct rows *from,
                  const int32_t *list, int64_t listed, struct column_set frequent,
                  struct narrowing allowed, struct pool *pool)
{
    const double width = (double)from->columns / BLOCKS_PER_WORKER / workers->count;
    const bool rounds = allowed.values && from->layout == SPARSE_F64;
    *s = (struct split){
        .frequent = {rounds ? SPARSE_F32 : from->layout, from->count, frequent.count},
        .index_size = allowed.indices && frequent.count <= 1 << 16 ? 2 : 4,
        .log_width = (int)clamp(ilogb(width + 1), MIN_LOG_WIDTH, MAX_LOG_WIDTH)};
    s->column_blocks = (from->columns >> s->log_width) + 1;
    if (!cut_rows(s, from, workers->count, pool))
        return false;
    struct pool scratch = {0};
    struct job job = {.split = s,
                      .workers = workers->count,
                      .from = from,
                      .list = list,
                      .listed = listed,
                      .frequent = frequent,
                      .look_up = workers->kernels.look_up_columns,
                      .numbers = POOL_NEW(&scratch, int32_t, frequent.count + 1),
                      .firsts = POOL_NEW(&scratch, int64_t, s->row_blocks + 1),
                      .next = POOL_NEW(&scratch, int64_t, s->row_blocks * s->column_blocks)};
    s->starts = POOL_NEW(pool, int64_t, s->row_blocks * s->column_blocks + 1);
    s->owned = POOL_NEW(pool, int64_t, workers->count + 1);
    pool->failed |= scratch.failed;
    if (!pool->failed) {
        job.numbers++;
        parallel_for(workers, frequent.count, 2, number_columns, &job);
        team_run(workers->team, count_blocks, &job);
        add_up_counts(&job);
        allocate_entries(&job, workers, pool);
    }
    if (!pool->failed)
        team_run(workers->team, fill_blocks, &job);
    pool_clear(&scratch);
    return !pool->failed;
}

void split_release(struct split *s, struct pool *pool)
{
    const void *arrays[] = {s->frequent.offsets,
                            s->frequent.indices,
                            s->frequent.values,
                            s->first_rows,
                            s->starts,
                            s->owned,
                            s->rows,
                            s->columns,
                            s->values};
    for (int i = 0; i < COUNT_OF(arrays); i++)
        pool_release(pool, arrays[i]);
    *s = (struct split){0};
}

/* ---- Products ---- */

struct range split_rows(const struct split *s, int worker, int workers)
{
    const struct range blocks = blocks_of(s, worker, workers);
    return (struct range){s->first_rows[blocks.first], s->first_rows[blocks.end]};
}

static int64_t high_bits(const struct split *s, int64_t column_block)
{
    return column_block << s->log_width & ~(int64_t)UINT16_MAX;
}

ALWAYS_INLINE void multiply_block(enum layout layout, const struct split s, int64_t block,
                                  double factor, const double *x, double *restrict scores)
{
    const struct row all = {s.values, .layout = layout};
    const int64_t *starts = s.starts + block * s.column_blocks;
    const int64_t step = (UINT16_MAX + 1) >> s.log_width; /* blocks with the same high bits */
    for (int64_t columns = 0; columns < s.column_blocks; columns += step) {
        const double *part = x + high_bits(&s, columns);
        const int64_t end = starts[min64(columns + step, s.column_blocks)];
        for (int64_t at = starts[columns]; at < end; at++) {
            __builtin_prefetch(part + s.columns[at + PREFETCH_ENTRIES]);
            scores[s.rows[at]] += factor * row_value(all, at) * part[s.columns[at]];
        }
    }
}

void split_multiply(const struct split *s, int worker, int workers, double factor, const double *x,
                    double *scores)
{
    const struct range mine = blocks_of(s, worker, workers);
    for (int64_t block = mine.first; block < mine.end; block++) {
        const int64_t *rows = s->first_rows + block;
        zero_doubles(scores + rows[0], rows[1] - rows[0]);
        WITH_SPARSE_LAYOUT(s->frequent.layout, multiply_block, *s, block, factor, x,
                           scores + rows[0]);
    }
}

ALWAYS_INLINE void accumulate_entries(enum layout layout, const struct split s,
                                      struct range entries, const double *c, double *restrict sum)
{
    const struct row all = {s.values, .layout = layout};
    for (int64_t at = entries.first; at < entries.end; at++) {
        __builtin_prefetch(c + s.rows[at + PREFETCH_ENTRIES]);
        sum[s.columns[at]] += row_value(all, at) * c[s.rows[at]];
    }
}

/* On many workers the blocks are short, so neighbours are read together, up to the widest size. */
void split_accumulate(const struct split *s, int worker, const double *c, double *sum)
{
    const int64_t together = 1 << (MAX_LOG_WIDTH - s->log_width);
    for (int64_t first = s->owned[worker], end; first < s->owned[worker + 1]; first = end) {
        end = min64(s->owned[worker + 1], (first / together + 1) * together);
        for (int64_t block = 0; block < s->row_blocks; block++) {
            const int64_t *starts = s->starts + block * s->column_blocks;
            const struct range entries = {starts[first], starts[end]};
            WITH_SPARSE_LAYOUT(s->frequent.layout, accumulate_entries, *s, entries,
                               c + s->first_rows[block], sum + high_bits(s, first));
        }
    }
}
