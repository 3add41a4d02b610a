#include "inference/schur.h"

#include "base/random.h"

enum {
    SCATTER_CYCLES = 2,
    HASH_CYCLES = MISS_CYCLES
}; /* of an entry in forming S, and in eliminating */
/* The degree that may be eliminated grows once a turn takes under one in so many of the levels. */
enum { SLOW_TURN = 10 };
/* Elimination ends once the edges that remain have grown by this factor. That happens in a graph
 * that is well connected, which conjugate gradients solve quickly anyway. */
static const double MAX_FILL = 1.25;

/* An entry of S beside the diagonal, in the lists of both its levels. Edges count from 1. */
struct edge {
    int32_t ends[2], next[2];
    double value;
};

struct graph {
    const struct sample *sample;
    const double *weights, *level_weights;
    struct pool pool;
    int64_t most_edges;
    double *diagonal;

    int parts;
    struct buckets visits; /* of each level: its entries in sample->levels */
    struct bytes *found;   /* each worker's edges */

    struct bytes edges, multipliers;
    int32_t *heads, *degrees; /* the latter is -1 once a level is eliminated */
    int32_t *slots;
    int64_t mask, live_edges;
};

/* ---- Forming S ---- */

double schur_cycles(const struct sample *s)
{
    double entries = 0;
    for (int64_t group = 0; group < s->groups.count; group++) {
        const int64_t size = bucket_size(s->groups, group);
        for (int k = 0; k < s->others; k++)
            entries += (double)(size * min64(size, s->keys[s->by_size[k]].count)) * (s->others - k);
    }
    return s->n * s->others > INT32_MAX ? HUGE_VAL : SCATTER_CYCLES * entries;
}

/* A row of S, as it is summed. */
struct accumulator {
    double *values;
    int32_t *marks, *touched;
    int32_t mark, count;
};

ALWAYS_INLINE void scatter(struct accumulator *row, int32_t level, double value)
{
    if (row->marks[level] != row->mark) {
        row->marks[level] = row->mark;
        row->values[level] = 0;
        row->touched[row->count++] = level;
    }
    row->values[level] += value;
}

/* It leaves out the keys before the level's own, whose rows of S have those entries. */
static void sum_row(const struct graph *g, int32_t level, struct accumulator *result)
{
    const struct sample *s = g->sample;
    const int32_t *visits = g->visits.items, others = s->others;
    struct accumulator row = *result;
    for (struct range left = bucket_range(g->visits, level); left.first < left.end;) {
        const int64_t key = visits[left.first] % others,
                      group = sample_group(s, visits[left.first] / others);
        const struct range all = bucket_range(s->groups, group);
        double own = 0;
        for (; left.first < left.end && visits[left.first] < all.end * others; left.first++) {
            const int64_t at = visits[left.first] / others;
            own += g->weights[at];
            for (int64_t k = key; k < others; k++)
                scatter(&row, s->levels[at * others + k], g->weights[at]);
        }
        const double share = own / g->level_weights[s->other_levels + group];
        for (int64_t k = key; k < others; k++)
            for (int64_t at = all.first; at < all.end; at++)
                scatter(&row, s->levels[at * others + k], -share * g->weights[at]);
    }
    *result = row;
}

static void form_part(void *context, int worker)
{
    const struct graph *g = context;
    struct workers *workers = g->sample->workers;
    const int64_t m = g->sample->other_levels;
    double *room = WORKER_RESERVE(workers, worker, &workers->each[worker].scratch, double, 2 * m);
    if (!room)
        return;
    struct accumulator row = {room, (int32_t *)(room + m), (int32_t *)(room + m) + m};
    struct bytes edges = {0};
    memset(row.marks, 0, (size_t)m * sizeof *row.marks);
    for (int32_t level = worker;
         level < m && BYTES_COUNT(struct edge, edges) <= g->most_edges / g->parts;
         level += g->parts) {
        row.mark = level + 1;
        row.count = 0;
        sum_row(g, level, &row);
        const double weight = g->level_weights[level];
        g->diagonal[level] = row.count ? row.values[level] + MIN_RIDGE_TO_ELIMINATE * weight : 0;
        for (int32_t k = 0; k < row.count; k++) {
            const int32_t other = row.touched[k];
            const double noise = square(MIN_RIDGE) * weight * g->level_weights[other];
            if (other > level && square(row.values[other]) > noise)
                BYTES_PUSH(&edges, struct edge, {level, other}, .value = row.values[other]);
        }
    }
    g->found[worker] = edges;
}

/* ---- Its graph ---- */

static struct edge *edge_at(const struct graph *g, int64_t number)
{
    return BYTES_AS(struct edge, g->edges) + number - 1;
}

static int32_t *find_slot(const struct graph *g, int32_t low, int32_t high)
{
    for (uint64_t at = scramble((uint64_t)low << 32 | (uint64_t)high);; at++) {
        int32_t *slot = &g->slots[at & (uint64_t)g->mask];
        if (!*slot || (edge_at(g, *slot)->ends[0] == low && edge_at(g, *slot)->ends[1] == high))
            return slot;
    }
}

/* Makes room for so many more edges. */
static bool reserve_edges(struct graph *g, int64_t more)
{
    const int64_t count = BYTES_COUNT(struct edge, g->edges);
    if (!bytes_reserve(&g->edges, (size_t)more * sizeof(struct edge)))
        return false;
    if (2 * (count + more) < g->mask)
        return true;
    while (2 * (count + more) >= g->mask)
        g->mask = 2 * g->mask + 1;
    pool_release(&g->pool, g->slots);
    g->slots = POOL_NEW(&g->pool, int32_t, g->mask + 1);
    for (int32_t number = 1; g->slots && number <= count; number++)
        *find_slot(g, edge_at(g, number)->ends[0], edge_at(g, number)->ends[1]) = number;
    return g->slots;
}

static void add_to_edge(struct graph *g, int32_t a, int32_t b, double value)
{
    const int32_t low = a < b ? a : b, high = a < b ? b : a;
    int32_t *slot = find_slot(g, low, high);
    if (!*slot) {
        g->edges.size += sizeof(struct edge);
        *slot = (int32_t)BYTES_COUNT(struct edge, g->edges);
        *edge_at(g, *slot) = (struct edge){{low, high}, {g->heads[low], g->heads[high]}};
        g->heads[low] = g->heads[high] = *slot;
        g->degrees[low]++;
        g->degrees[high]++;
        g->live_edges++;
    }
    edge_at(g, *slot)->value += value;
}

static bool link_edges(struct graph *g)
{
    for (int part = 0; part < g->parts; part++) {
        const struct edge *edges = BYTES_AS(struct edge, g->found[part]);
        const int64_t count = BYTES_COUNT(struct edge, g->found[part]);
        if (g->found[part].failed || !reserve_edges(g, count))
            return false;
        for (int64_t k = 0; k < count; k++)
            add_to_edge(g, edges[k].ends[0], edges[k].ends[1], edges[k].value);
        bytes_free(&g->found[part]);
    }
    return true;
}

/* ---- Elimination ---- */

static double inverse_pivot(const struct graph *g, int32_t level)
{
    const double least = MIN_RIDGE_TO_ELIMINATE * g->level_weights[level];
    return least > 0 ? 1 / dmax(least, g->diagonal[level]) : 0;
}

static bool eliminate(struct schur *schur, struct graph *g, int32_t level)
{
    const int64_t degree = g->degrees[level];
    struct multiplier *column = bytes_extend(&g->multipliers, (size_t)degree * sizeof *column);
    if (!column || !reserve_edges(g, degree * degree / 2))
        return false;
    const double inverse = schur->inverses[level] = inverse_pivot(g, level);
    g->degrees[level] = -1;
    g->live_edges -= degree;
    for (int64_t number = g->heads[level], count = 0; number;) {
        const struct edge edge = *edge_at(g, number);
        const int side = edge.ends[1] == level;
        const int32_t other = edge.ends[!side];
        number = edge.next[side];
        if (g->degrees[other] < 0)
            continue;
        for (int64_t k = 0; k < count; k++)
            add_to_edge(g, other, column[k].level, -edge.value * column[k].value);
        column[count++] = (struct multiplier){other, edge.value * inverse};
        g->diagonal[other] -= square(edge.value) * inverse;
        g->degrees[other]--;
    }
    schur->starts[schur->eliminated + 1] = BYTES_COUNT(struct multiplier, g->multipliers);
    return true;
}

static double dense_cycles(int64_t order)
{
    return order > MAX_QUICK_ORDER ? HUGE_VAL : pow((double)order, 3) / CHOLESKY_DIVISOR;
}

/* In turns over the levels that are left, up to a degree. Returns the cycles, or -1 if memory is
 * short. */
static double eliminate_all(struct schur *schur, struct graph *g, double budget)
{
    const double most_live = MAX_FILL * (double)g->live_edges;
    double cycles = 0;
    for (int64_t most = 0, left = schur->levels; left;) {
        if (most && HASH_CYCLES * square((double)most) / 2 * (double)left > 3 * dense_cycles(left))
            break;
        for (int64_t at = schur->eliminated; at < schur->levels; at++) {
            if (cycles > budget || (double)g->live_edges > most_live ||
                BYTES_COUNT(struct edge, g->edges) > 2 * g->most_edges)
                return cycles;
            const int32_t level = schur->nodes[at];
            if (g->degrees[level] > most)
                continue;
            cycles += HASH_CYCLES * square(g->degrees[level]) / 2;
            if (!eliminate(schur, g, level))
                return -1;
            schur->nodes[at] = schur->nodes[schur->eliminated];
            schur->nodes[schur->eliminated++] = level;
        }
        const int64_t taken = left - (schur->levels - schur->eliminated);
        most += SLOW_TURN * taken < left ? 1 + most / 4 : 0;
        left -= taken;
    }
    return cycles;
}

/* The core's places go where its degrees were. */
static bool factor_core(struct schur *schur, struct graph *g)
{
    const int64_t order = schur->levels - schur->eliminated, stride = cholesky_stride(order);
    const int32_t *core = schur->nodes + schur->eliminated;
    for (int32_t i = 0; i < order; i++) {
        schur->inverses[core[i]] = inverse_pivot(g, core[i]);
        g->degrees[core[i]] = i;
    }
    if (!order || order > MAX_QUICK_ORDER)
        return true;
    double *factor = POOL_NEW(&schur->pool, double, CHOLESKY_DOUBLES(stride));
    schur->scratch = POOL_NEW(&schur->pool, double, stride);
    if (schur->pool.failed)
        return false;
    for (int64_t i = 0; i < order; i++)
        factor[i * (stride + 1)] = 1 / schur->inverses[core[i]];
    for (int64_t number = 1; number <= BYTES_COUNT(struct edge, g->edges); number++) {
        const struct edge *edge = edge_at(g, number);
        const int64_t i = g->degrees[edge->ends[0]], j = g->degrees[edge->ends[1]];
        if (i >= 0 && j >= 0)
            factor[max64(i, j) * stride + min64(i, j)] = edge->value;
    }
    cholesky_factor(g->sample->workers, schur->core = cholesky_of(factor, order));
    return true;
}

/* Returns as schur_factor does, or -1 if memory is short. */
static double form_and_factor(struct schur *schur, struct graph *g, double budget)
{
    const struct sample *s = g->sample;
    const int64_t m = s->other_levels;
    g->visits = buckets_of(&g->pool, NULL, s->n * s->others, s->levels, m);
    if (g->pool.failed)
        return -1;
    team_run_some(s->workers->team, g->parts, 1, form_part, g);
    pool_release(&g->pool, g->visits.items);
    for (int part = 0; part < g->parts; part++)
        if (BYTES_COUNT(struct edge, g->found[part]) > g->most_edges / g->parts)
            return HUGE_VAL;
    pool_clear(&schur->pool);
    *schur = (struct schur){.levels = m};
    schur->nodes = POOL_NEW(&schur->pool, int32_t, m);
    schur->inverses = POOL_NEW(&schur->pool, double, m);
    schur->starts = POOL_NEW(&schur->pool, int64_t, m + 1);
    if (schur->pool.failed || workers_failed(s->workers) || !link_edges(g))
        return -1;
    for (int32_t level = 0; level < m; level++)
        schur->nodes[level] = level;
    const double cycles = eliminate_all(schur, g, budget);
    schur->is_current = cycles <= budget;
    if (cycles < 0 || !factor_core(schur, g) ||
        !(schur->multipliers = pool_array(&schur->pool, (int64_t)g->multipliers.size, 1)))
        return -1;
    if (g->multipliers.size)
        memcpy(schur->multipliers, g->multipliers.data, g->multipliers.size);
    return schur_cycles(s) + cycles + HASH_CYCLES * (double)BYTES_COUNT(struct edge, g->edges) +
           dense_cycles(schur->core.count);
}

double schur_factor(struct schur *schur, const struct sample *s, const double *weights,
                    const double *level_weights, int parts, double budget)
{
    /* No more edges than rows, or than a dense core has; and their numbers fit 32 bits. */
    const double most = clamp((double)s->n, square(MAX_QUICK_ORDER), INT32_MAX / 4);
    struct graph g = {s, weights, level_weights, .most_edges = (int64_t)most, .parts = parts};
    g.diagonal = POOL_NEW(&g.pool, double, s->other_levels);
    g.heads = POOL_NEW(&g.pool, int32_t, s->other_levels);
    g.degrees = POOL_NEW(&g.pool, int32_t, s->other_levels);
    g.found = POOL_NEW(&g.pool, struct bytes, parts);
    const double cycles = g.pool.failed ? -1 : form_and_factor(schur, &g, budget);
    schur->pool.failed |= cycles < 0;
    for (int part = 0; g.found && part < parts; part++)
        bytes_free(&g.found[part]);
    bytes_free(&g.edges);
    bytes_free(&g.multipliers);
    pool_clear(&g.pool);
    return cycles;
}

/* ---- Solving ---- */

void schur_solve(const struct schur *schur, const struct kernels *kernels, const quad *b, quad *x,
                 double products[QUAD])
{
    const int32_t *nodes = schur->nodes, *core = nodes + schur->eliminated;
    const struct multiplier *multipliers = schur->multipliers;
    memcpy(x, b, (size_t)schur->levels * sizeof *x);
    for (int64_t i = 0; i < schur->levels - schur->core.count; i++) {
        const quad own = x[nodes[i]];
        for (int64_t k = schur->starts[i]; i < schur->eliminated && k < schur->starts[i + 1]; k++)
            x[multipliers[k].level] -= multipliers[k].value * own;
        x[nodes[i]] = own * schur->inverses[nodes[i]];
    }
    for (int lane = 0; schur->core.count && lane < QUAD; lane++) {
        for (int64_t i = 0; i < schur->core.count; i++)
            schur->scratch[i] = x[core[i]][lane];
        cholesky_solve(kernels, schur->core, schur->scratch);
        for (int64_t i = 0; i < schur->core.count; i++)
            x[core[i]][lane] = schur->scratch[i];
    }
    for (int64_t i = schur->eliminated - 1; i >= 0; i--) {
        quad own = x[nodes[i]];
        for (int64_t k = schur->starts[i]; k < schur->starts[i + 1]; k++)
            own -= multipliers[k].value * x[multipliers[k].level];
        x[nodes[i]] = own;
    }
    quad sum = {0};
    for (int64_t l = 0; l < schur->levels; l++)
        sum += b[l] * x[l];
    memcpy(products, &sum, sizeof sum);
}
