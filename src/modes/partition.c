#include "modes/partition.h"

#include "base/random.h"

enum { PREFETCH_SLOTS = 128 }; /* ahead, in the table and the lists of rows */

/* Short rows move in blocks of neighbours, which share cache lines and pages. Larger blocks would
 * cost epochs, and so would few blocks per worker. Few rows are in the cache anyway. */
enum { BLOCK_ROWS = 8, SHORT_ROW_BYTES = 640, MIN_ROWS = 8192, MIN_ROWS_PER_WORKER = 256 };

/* Keeps a row's progress within a float. */
static const double MAX_PROGRESS = 1e30;

static int64_t rows_for_blocks(const struct workers *workers)
{
    return max64(MIN_ROWS, MIN_ROWS_PER_WORKER * (int64_t)workers->count);
}

bool partition_init(struct partition *pt, struct workers *workers, const struct problem *p,
                    uint64_t seed, bool may_group, struct pool *pool)
{
    const bool in_blocks = may_group && rows_mean_bytes(p->rows) <= SHORT_ROW_BYTES &&
                           p->n >= rows_for_blocks(workers);
    const int64_t block = in_blocks ? BLOCK_ROWS : 1;
    const int64_t blocks = max64(divide_up(p->n, block), min64(p->n, rows_for_blocks(workers)));
    *pt = (struct partition){
        .count = workers->count,
        .problem = p,
        .workers = workers,
        .seed = seed,
        .block = block,
        .order = POOL_NEW(pool, int32_t, blocks),
        .shards = POOL_NEW(pool, struct shard, workers->count),
    };
    return !pool->failed;
}

static struct range block_positions(const struct drawn *rows, int64_t block)
{
    return (struct range){block * rows->block, min64((block + 1) * rows->block, rows->count)};
}

static uint64_t epoch_key(const struct partition *pt)
{
    return scramble(scramble(pt->seed) + (uint64_t)pt->epoch);
}

static void count_selected(void *context, int worker)
{
    const struct partition *pt = context;
    const struct problem *p = pt->problem;
    const struct range mine = range_part(p->n, worker, pt->count);
    int64_t count = 0;
    for (int64_t at = mine.first; at < mine.end; at++)
        count += pt->acf->is_selected[listed_row(p->active, at)];
    pt->shards[worker].selected = (struct range){0, count};
}

static void list_selected(void *context, int worker)
{
    const struct partition *pt = context;
    const struct acf acf = *pt->acf;
    const int32_t *active = pt->problem->active;
    const struct range places = pt->shards[worker].selected;
    int64_t at = range_part(pt->problem->n, worker, pt->count).first;
    for (int64_t to = places.first; to < places.end; at++) {
        const int64_t row = listed_row(active, at);
        acf.selected[to] = (int32_t)row;
        to += acf.is_selected[row];
    }
}

static struct drawn list_rows(struct partition *pt)
{
    struct drawn rows = {pt->problem->active, pt->problem->n};
    if (pt->acf) {
        rows = (struct drawn){pt->acf->selected};
        team_run_some(pt->workers->team, pt->count, 1, count_selected, pt);
        for (struct shard *s = pt->shards; s < pt->shards + pt->count; s++) {
            s->selected = (struct range){rows.count, rows.count + s->selected.end};
            rows.count = s->selected.end;
        }
        team_run_some(pt->workers->team, pt->count, 1, list_selected, pt);
    }
    rows.block = rows.count >= rows_for_blocks(pt->workers) ? pt->block : 1;
    rows.blocks = divide_up(rows.count, rows.block);
    return rows;
}

/* Each worker takes as many blocks. Since they are random, they hold about as many values too. */
static bool take_rows(const struct partition *pt, const struct drawn *drawn, int worker,
                      struct shard *shard)
{
    const struct problem *p = pt->problem;
    struct worker *self = &pt->workers->each[worker];
    const struct range mine = range_part(drawn->blocks, worker, pt->count);
    const int64_t first = mine.first, end = mine.end, room = (end - first) * drawn->block;
    if (!pt->is_cyclic)
        permute(mine, drawn->blocks, epoch_key(pt), pt->order + first);
    for (int64_t at = first; pt->is_cyclic && at < end; at++)
        pt->order[at] = (int32_t)at;
    int32_t *rows = shard->rows = WORKER_RESERVE(pt->workers, worker, &self->rows, int32_t, room);
    double *table = shard->table = WORKER_RESERVE(pt->workers, worker, &self->table, double,
                                                  pt->table ? room * p->outputs : 0);
    if (!rows || !table)
        return false;

    int64_t slots = 0;
    for (int64_t at = first; at < end; at++) {
        const struct range block = block_positions(drawn, pt->order[at]);
        if (drawn->list)
            __builtin_prefetch(drawn->list +
                               pt->order[min64(at + PREFETCH_SLOTS / BLOCK_ROWS, end - 1)] *
                                   drawn->block);
        for (int64_t position = block.first; position < block.end; position++)
            rows[slots++] = (int32_t)listed_row(drawn->list, position);
    }
    if (pt->table && p->outputs == 1)
        for (int64_t slot = 0; slot < slots; slot++) {
            __builtin_prefetch(pt->table + rows[min64(slot + PREFETCH_SLOTS, slots - 1)]);
            table[slot] = pt->table[rows[slot]];
        }
    else if (pt->table)
        for (int64_t slot = 0; slot < slots; slot++)
            copy_doubles(table + slot * p->outputs, pt->table + rows[slot] * p->outputs,
                         p->outputs);
    shard->slots = slots;
    return true;
}

/* Systematic sampling: lists each slot as often as its rate says, and carries the fractions on.
 * Only counts, if `list` is NULL. */
static int64_t repeat_by_rate(const struct partition *pt, const struct shard *shard, double carry,
                              int32_t *list)
{
    int64_t length = 0;
    for (int64_t slot = 0; slot < shard->slots; slot++) {
        carry += pt->rates ? pt->rates[shard->rows[slot]] : 1;
        for (; carry >= 1; length++) {
            carry -= 1;
            if (list)
                list[length] = (int32_t)slot;
        }
    }
    return length;
}

static void draw_visits(const struct partition *pt, int worker, struct shard *shard)
{
    struct worker *self = &pt->workers->each[worker];
    uint64_t random = scramble(epoch_key(pt) + (uint64_t)worker);
    const double carry = random_unit(&random);
    const int64_t length = repeat_by_rate(pt, shard, carry, NULL);
    int32_t *visits = WORKER_RESERVE(pt->workers, worker, &self->visits, int32_t, length);
    int32_t *slots = WORKER_RESERVE(pt->workers, worker, &self->visit_slots, int32_t, length);
    shard->length = visits && slots ? length : 0;
    if (!shard->length)
        return;
    if (pt->with_replacement) {
        repeat_by_rate(pt, shard, carry, visits);
        for (int64_t t = 0; t < length; t++)
            slots[t] = visits[random_below(&random, length)];
    } else {
        repeat_by_rate(pt, shard, carry, slots);
        shuffle(slots, length, &random);
    }
    for (int64_t t = 0; t < length; t++)
        visits[t] = shard->rows[slots[t]];
    shard->visits = visits;
    shard->visit_slots = slots;
}

static void draw_shard(void *context, int worker)
{
    struct partition *pt = context;
    struct shard *shard = &pt->shards[worker];
    shard->slots = shard->length = 0;
    if (!take_rows(pt, &pt->drawn, worker, shard))
        return;
    shard->length = shard->slots;
    shard->visits = shard->rows;
    shard->visit_slots = NULL;
    if (pt->with_replacement || pt->rates)
        draw_visits(pt, worker, shard);
    const int64_t whole = pt->acf ? pt->problem->n / pt->count : shard->length;
    if (pt->portion < 1)
        shard->length = min64(shard->length, (int64_t)ceil((double)whole * pt->portion - 1e-6));
    if (pt->windows)
        windows_sort(pt->windows, pt->workers, worker, shard);
}

static void select_rows(const struct partition *pt)
{
    double progress = 0, slots = 0;
    for (struct shard *s = pt->shards; s < pt->shards + pt->workers->count; s++) {
        progress += s->progress;
        slots += (double)s->slots;
        s->progress = 0; /* the next epoch may have fewer shards */
        s->slots = 0;
    }
    if (progress > 0)
        acf_select(pt->acf, pt->workers, pt->problem->rows->count, progress / slots);
    else /* at the start, or if no selected row changed its entry */
        memset(pt->acf->is_selected, true, (size_t)pt->problem->rows->count);
}

int64_t partition_draw(struct partition *pt, double portion)
{
    if (pt->acf)
        select_rows(pt);
    pt->epoch++;
    pt->portion = portion;
    if (pt->windows)
        windows_draw(pt->windows, pt->is_cyclic, epoch_key(pt));
    pt->drawn = list_rows(pt);
    team_run_some(pt->workers->team, pt->count, 1, draw_shard, pt);
    int64_t visits = 0;
    for (int worker = 0; worker < pt->count; worker++)
        visits += pt->shards[worker].length;
    return visits;
}

void partition_return_shard(const struct partition *pt, int worker)
{
    struct shard *shard = &pt->shards[worker];
    const struct problem p = *pt->problem;
    double *table = pt->table, total = 0;
    const double *norms = p.matrix->norms;
    for (int64_t slot = 0; table && slot < shard->slots; slot++) {
        const int64_t row = shard->rows[slot];
        const int64_t later = shard->rows[min64(slot + PREFETCH_SLOTS, shard->slots - 1)];
        __builtin_prefetch(table + later * p.outputs, 1);
        if (!pt->acf && p.outputs == 1) {
            table[row] = shard->table[slot];
            continue;
        }
        double *entry = table + row * p.outputs, change = 0;
        for (int64_t k = 0; k < p.outputs; k++) {
            change += fabs(shard->table[slot * p.outputs + k] - entry[k]);
            entry[k] = shard->table[slot * p.outputs + k];
        }
        if (!pt->acf)
            continue;
        __builtin_prefetch(pt->acf->progress + later, 1);
        __builtin_prefetch(norms + later);
        const double progress = problem_weight(&p, row) * change * sqrt(norms[row]);
        total += (double)(pt->acf->progress[row] = (float)dmin(MAX_PROGRESS, progress));
    }
    shard->progress = total;
}
