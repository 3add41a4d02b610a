#include "modes/deal.h"

#include "base/random.h"

enum { AHEAD = 64, ROW_OVERHEAD = 32 };

bool deal_init(struct deal *deal, struct pool *pool)
{
    const struct problem *p = deal->problem;
    /* Short rows travel in blocks of neighbours, which share cache lines and pages. Larger blocks
     * would cost epochs, and data that fits the cache gains nothing. */
    const double row_bytes = (double)rows_bytes(p->rows) / (double)p->rows->count;
    deal->block =
        row_bytes <= 640 && p->n >= 8192 && p->n >= 256 * (int64_t)deal->crew->size ? 8 : 1;
    deal->blocks = divide_up(p->n, deal->block);
    deal->order = POOL_NEW(pool, int32_t, deal->blocks);
    deal->costs = POOL_NEW(pool, double, deal->blocks);
    deal->hands = POOL_NEW(pool, struct hand, deal->crew->size);
    return !pool->failed;
}

static struct range block_positions(const struct deal *deal, int64_t block)
{
    return (struct range){block * deal->block, min64((block + 1) * deal->block, deal->problem->n)};
}

static uint64_t epoch_key(const struct deal *deal)
{
    return scramble(scramble(deal->seed) + (uint64_t)deal->epoch);
}

static void shuffle_stretch(struct deal *deal, int worker)
{
    const struct problem *p = deal->problem;
    const struct range mine = range_part(deal->blocks, worker, deal->crew->size);
    const uint64_t key = epoch_key(deal);
    for (int64_t at = mine.first; at < mine.end; at++)
        deal->order[at] = (int32_t)(deal->is_cyclic ? at : permute(at, deal->blocks, key));
    if (deal->crew->size == 1)
        return;

    double cost = 0;
    for (int64_t at = mine.first; at < mine.end; at++) {
        const struct range block = block_positions(deal, deal->order[at]);
        const int64_t first = listed_row(p->active, block.first);
        const int64_t end = listed_row(p->active, block.end - 1) + 1;
        deal->costs[at] = cost;
        cost += (double)(rows_offset(p->rows, end) - rows_offset(p->rows, first) +
                         ROW_OVERHEAD * (end - first));
    }
    deal->hands[worker].cost = cost;
}

/* Where a worker's hand starts in `order`, so that all hands hold as many values. */
static int64_t hand_start(const struct deal *deal, int worker)
{
    const int workers = deal->crew->size;
    if (worker == 0 || worker == workers)
        return worker ? deal->blocks : 0;
    double goal = 0;
    for (int other = 0; other < workers; other++)
        goal += deal->hands[other].cost;
    goal = floor(goal * worker / workers);
    int owner = 0;
    for (; owner + 1 < workers && goal > deal->hands[owner].cost; owner++)
        goal -= deal->hands[owner].cost;
    struct range range = range_part(deal->blocks, owner, workers);
    while (range.first < range.end) {
        const int64_t middle = (range.first + range.end) / 2;
        if (deal->costs[middle] < goal)
            range.first = middle + 1;
        else
            range.end = middle;
    }
    return range.first;
}

static bool is_due(const struct deal *deal, int64_t row)
{
    return !deal->pace || deal->pace->is_due[row];
}

static bool take_rows(const struct deal *deal, int worker, struct hand *hand)
{
    const struct problem *p = deal->problem;
    struct worker *self = &deal->crew->workers[worker];
    const int64_t first = hand_start(deal, worker), end = hand_start(deal, worker + 1);
    /* Hands vary a little from epoch to epoch. */
    const int64_t room = (end - first) * deal->block;
    int32_t *rows = hand->rows = WORKER_RESERVE(deal->crew, worker, &self->slots, int32_t, room);
    double *table = hand->table = WORKER_RESERVE(deal->crew, worker, &self->table, double,
                                                 deal->table ? room * p->outputs : 0);
    if (!rows || !table)
        return false;

    int64_t slots = 0;
    for (int64_t at = first; at < end; at++) {
        const struct range block = block_positions(deal, deal->order[at]);
        for (int64_t position = block.first; position < block.end; position++) {
            rows[slots] = (int32_t)listed_row(p->active, position);
            slots += is_due(deal, rows[slots]);
        }
    }
    if (deal->table && p->outputs == 1)
        for (int64_t slot = 0; slot < slots; slot++) {
            __builtin_prefetch(deal->table + rows[min64(slot + AHEAD, slots - 1)]);
            table[slot] = deal->table[rows[slot]];
        }
    else if (deal->table)
        for (int64_t slot = 0; slot < slots; slot++)
            copy_doubles(table + slot * p->outputs, deal->table + rows[slot] * p->outputs,
                         p->outputs);
    hand->slots = slots;
    return true;
}

/* Lists each slot as often as its chance says, rounding so that the errors cancel. Counts only,
 * if `list` is NULL. */
static int64_t repeat_by_chance(const struct deal *deal, const struct hand *hand, double credit,
                                int32_t *list)
{
    int64_t length = 0;
    for (int64_t slot = 0; slot < hand->slots; slot++) {
        credit += deal->chances ? deal->chances[hand->rows[slot]] : 1;
        for (; credit >= 1; length++) {
            credit -= 1;
            if (list)
                list[length] = (int32_t)slot;
        }
    }
    return length;
}

static void draw_visits(const struct deal *deal, int worker, struct hand *hand)
{
    struct worker *self = &deal->crew->workers[worker];
    uint64_t random = scramble(epoch_key(deal) + (uint64_t)worker);
    const double credit = random_unit(&random);
    const int64_t length = repeat_by_chance(deal, hand, credit, NULL);
    int32_t *visits = WORKER_RESERVE(deal->crew, worker, &self->visits, int32_t, length);
    int32_t *slots = WORKER_RESERVE(deal->crew, worker, &self->visit_slots, int32_t, length);
    hand->length = visits && slots ? length : 0;
    if (!hand->length)
        return;
    if (deal->with_replacement) {
        repeat_by_chance(deal, hand, credit, visits);
        for (int64_t t = 0; t < length; t++)
            slots[t] = visits[random_below(&random, length)];
    } else {
        repeat_by_chance(deal, hand, credit, slots);
        shuffle(slots, length, &random);
    }
    for (int64_t t = 0; t < length; t++)
        visits[t] = hand->rows[slots[t]];
    hand->visits = visits;
    hand->visit_slots = slots;
}

static void deal_hand(void *context, int worker)
{
    struct deal *deal = context;
    struct hand *hand = &deal->hands[worker];
    shuffle_stretch(deal, worker);
    team_barrier(deal->crew->team, false);
    hand->slots = hand->length = 0;
    if (!take_rows(deal, worker, hand))
        return;
    hand->length = hand->slots;
    hand->visits = hand->rows;
    hand->visit_slots = NULL;
    if (deal->with_replacement || deal->chances)
        draw_visits(deal, worker, hand);
    const int64_t whole = deal->pace ? deal->problem->n / deal->crew->size : hand->length;
    if (deal->portion < 1)
        hand->length = min64(hand->length, (int64_t)ceil((double)whole * deal->portion - 1e-6));
}

static void plan_pace(const struct deal *deal)
{
    double movement = 0, slots = 0;
    for (int worker = 0; worker < deal->crew->size; worker++) {
        movement += deal->hands[worker].movement;
        slots += (double)deal->hands[worker].slots;
    }
    if (movement > 0)
        pace_plan(deal->pace, deal->crew, deal->problem->rows->count, movement / slots);
    else /* at the start, or if the rows that were due had nothing to say */
        memset(deal->pace->is_due, true, (size_t)deal->problem->rows->count);
}

int64_t deal_epoch(struct deal *deal, double portion)
{
    if (deal->pace)
        plan_pace(deal);
    deal->epoch++;
    deal->portion = portion;
    team_run(deal->crew->team, deal_hand, deal);
    int64_t visits = 0;
    for (int worker = 0; worker < deal->crew->size; worker++)
        visits += deal->hands[worker].length;
    return visits;
}

void deal_return(const struct deal *deal, int worker)
{
    const struct problem p = *deal->problem;
    struct hand *hand = &deal->hands[worker];
    double *table = deal->table, total = 0;
    for (int64_t slot = 0; table && slot < hand->slots; slot++) {
        const int64_t row = hand->rows[slot];
        const int64_t later = hand->rows[min64(slot + AHEAD, hand->slots - 1)];
        __builtin_prefetch(table + later * p.outputs, 1);
        if (!deal->pace && p.outputs == 1) {
            table[row] = hand->table[slot];
            continue;
        }
        double *entry = table + row * p.outputs, change = 0;
        for (int64_t k = 0; k < p.outputs; k++) {
            change += fabs(hand->table[slot * p.outputs + k] - entry[k]);
            entry[k] = hand->table[slot * p.outputs + k];
        }
        if (!deal->pace)
            continue;
        __builtin_prefetch(deal->pace->movement + later, 1);
        __builtin_prefetch(p.norms + later);
        const double movement = problem_weight(&p, row) * change * sqrt(p.norms[row]);
        total += (double)(deal->pace->movement[row] = (float)lesser(1e30, movement));
    }
    hand->movement = total;
}
