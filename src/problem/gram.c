#include "problem/gram.h"

#include "parallel/ranks.h"
#include "parallel/symmetric.h"
#include "problem/cost.h"
#include "problem/pass.h"

/* With over MANY_PAIRS of outputs, a block has SHORT_BLOCK rows, or its curvatures would take much
 * memory. */
enum { SHORT_BLOCK = 32, MANY_PAIRS = 64 };
/* A copy takes ROWS_PER_ORDER dense rows for each of its own, or a sparse product for each entry.
 * Else clearing it and adding it up would cost more than sharing one does. */
enum { ROWS_PER_ORDER = 4 };

/* Measured costs of a row's outer product: scattered, and by the dense kernel. The pairs are those
 * of the whole square. */
static const double SPARSE_ROW_CYCLES = 20, SPARSE_PAIR_CYCLES = 1.5;
/* The triangle of a wider matrix is over 4 MB, and scattered pairs then miss the cache. */
static const double CACHED_ORDER = 1024, UNCACHED_PAIR_CYCLES = 5;

static bool takes_outer_products(const struct problem *p)
{
    return !is_dense(p->rows->layout) && is_short_for_gram(rows_mean_length(p->rows), p->width);
}

static int64_t pairs_of(const struct problem *p)
{
    return max64(1, p->outputs * (p->outputs - 1) / 2);
}

/* The workers that share a copy take a band of it each, or under outer products every so many rows.
 */
static int count_copies(const struct problem *p, int workers)
{
    const double order = (double)cholesky_stride(p->width);
    const double useful = takes_outer_products(p)
                              ? 1 + (double)p->n * square(rows_mean_length(p->rows) / order)
                              : (double)p->n / order / ROWS_PER_ORDER;
    const double spare = matrix_room(p->matrix) - matrix_bytes((double)problem_size(p), p->outputs);
    const double doubles = (double)pairs_of(p) * order * order;
    return (int)clamp(dmin(useful, dmin(MAX_SUM_DOUBLES / doubles, 1 + spare / 8 / doubles)), 1,
                      workers);
}

double gram_cost(const struct problem *p, double rows, bool is_single, int workers)
{
    const double sharing = (double)workers / count_copies(p, workers),
                 order = (double)cholesky_stride(p->width);
    const double pair = order > CACHED_ORDER ? UNCACHED_PAIR_CYCLES : SPARSE_PAIR_CYCLES;
    const double row =
        takes_outer_products(p)
            ? sharing * SPARSE_ROW_CYCLES +
                  (rows_mean_length(p->rows) + 1) *
                      (sharing - 1 + pair * (rows_mean_length(p->rows) + 1))
            : sharing * order + square(order + GRAM_PADDING) / dense_pairs_per_cycle(is_single);
    return (double)pairs_of(p) * rows * row / epoch_cycles(p);
}

/* One worker's part of one copy. */
struct summer {
    const struct gram *gram;
    struct range band;
    uint8_t *owners; /* NULL if it has the whole copy */
    int self;
    double *sums;
    int block;
    struct packing packing;
    double *packed, *curvatures;
};

static void add_block(const struct summer *s, const struct row *rows, int count)
{
    const struct gram *g = s->gram;
    const struct kernels *kernels = &g->workers->kernels;
    const struct problem *p = g->problem;
    const int64_t intercept = problem_shape(p).intercept, cells = g->order * g->order;
    if (takes_outer_products(p)) {
        for (int64_t pair = 0; pair < g->pairs; pair++)
            kernels->outer_products(rows, count, intercept, s->curvatures + pair * s->block,
                                    s->owners, s->self, s->sums + pair * cells, g->order);
        return;
    }
    for (int64_t pair = 0; pair < g->pairs; pair++) {
        double roots[GRAM_DEPTH];
#pragma omp simd
        for (int r = 0; r < count; r++)
            roots[r] = sqrt(dmax(0, s->curvatures[pair * s->block + r]));
        kernels->pack(rows, count, intercept, roots, s->band.end, s->packing, s->packed);
        kernels->gram(s->packed, s->packed, count, s->packing, s->band, 0, s->sums + pair * cells,
                      g->order);
    }
}

/* Moves the listed rows whose W is not 0 up to the `kept` ones, and returns their new number. */
static int keep_curved(const struct summer *s, int32_t *list, int kept, int end)
{
    const int64_t size = s->gram->pairs * s->block;
    double *curvatures = s->curvatures;
    for (int i = kept; i < end; i++) {
        bool is_curved = (curvatures[kept] = curvatures[i]) != 0;
        for (int64_t at = s->block; at < size; at += s->block)
            is_curved |= (curvatures[at + kept] = curvatures[at + i]) != 0;
        list[kept] = list[i];
        kept += is_curved;
    }
    return kept;
}

static int64_t active_row(const void *problem, int64_t position)
{
    return listed_row(((const struct problem *)problem)->active, position);
}

static void sum_rows(const struct summer *s, int worker, struct range positions)
{
    const struct gram *g = s->gram;
    const struct problem *p = g->problem;
    const struct rows all = *rows_on_node(p->rows, worker_node(g->workers, worker));
    struct row rows[GRAM_DEPTH];
    int32_t list[GRAM_DEPTH];
    int count = 0;
    struct pager pager = pager_begin(&all, positions, active_row, p);
    for (int64_t at = positions.first, oldest = at; at < positions.end;) {
        pager_advance(&pager, at, oldest = count ? oldest : at);
        const int listed = (int)min64(s->block - count, positions.end - at);
        for (int i = 0; i < listed; i++)
            list[count + i] = (int32_t)listed_row(p->active, at++);
        g->curvatures(g->context, list + count, listed, s->curvatures + count, s->block);
        count = keep_curved(s, list, count, count + listed);
        if (count == s->block || (count && at == positions.end)) {
            for (int i = 0; i < count; i++)
                rows[i] = rows_get(&all, list[i]);
            add_block(s, rows, count);
            count = 0;
            if (workers_should_stop(g->workers))
                break;
        }
    }
    pager_end(&pager);
}

static void sum_part(void *context, int worker)
{
    const struct gram *g = context;
    const struct problem *p = g->problem;
    const int workers = g->workers->count, copy = worker * g->copies / workers;
    const int first = (int)divide_up((int64_t)copy * workers, g->copies);
    const int end = (int)divide_up((int64_t)(copy + 1) * workers, g->copies);
    const bool is_dense = !takes_outer_products(p);
    const int sharers = is_dense ? end - first : (int)min64(end - first, UINT8_MAX);
    struct summer s = {.gram = g,
                       .band = is_dense ? triangle_band(g->order, worker - first, sharers)
                                        : (struct range){0, g->order},
                       .self = worker - first,
                       .sums = g->sums + copy * g->pairs * g->order * g->order,
                       .block = g->pairs > MANY_PAIRS ? SHORT_BLOCK : GRAM_DEPTH};
    s.packing = packing_of(s.block, g->is_single);
    const int64_t packed = is_dense ? packed_doubles(s.packing, g->order) : 0;
    const int64_t curvatures = s.block * g->pairs;
    s.packed = WORKER_RESERVE(g->workers, worker, &g->workers->each[worker].scratch, double,
                              packed + curvatures + g->order);
    if (!s.packed || s.band.first == s.band.end || s.self >= sharers)
        return;
    s.curvatures = s.packed + packed;
    s.owners = !is_dense && sharers > 1 ? (uint8_t *)(s.curvatures + curvatures) : NULL;
    for (int64_t i = s.band.first; i < s.band.end; i++) {
        if (s.owners && (s.owners[i] = (uint8_t)(i % sharers)) != s.self)
            continue;
        for (int64_t pair = 0; pair < g->pairs; pair++)
            zero_doubles(s.sums + (pair * g->order + i) * g->order, g->order);
    }
    sum_rows(
        &s, worker,
        (struct range){pass_boundary(p, copy, g->copies), pass_boundary(p, copy + 1, g->copies)});
}

static void add_copies(const void *context, struct range rows, double *totals)
{
    const struct gram *g = context;
    for (int64_t i = rows.first; i < rows.end; i++)
        for (int64_t copy = 1; copy < g->copies; copy++)
            for (int64_t at = i * g->order; at <= i * g->order + i % g->order; at++)
                g->sums[at] += g->sums[copy * g->pairs * g->order * g->order + at];
}

static double pair_sum(const struct gram *g, int64_t k, int64_t l, int64_t cell)
{
    const int64_t pair = max64(k, l) * (max64(k, l) - 1) / 2 + min64(k, l);
    return g->sums[pair * g->order * g->order + cell];
}

static void gather_sums(const void *context, struct range rows, double *totals)
{
    const struct gram *g = context;
    const int64_t width = g->problem->width, outputs = g->problem->outputs;
    for (int64_t i = rows.first; i < rows.end; i++) {
        const int64_t k = g->coordinates[i] / width, a = g->coordinates[i] % width;
        for (int64_t j = 0, l = 0; j <= i; j++) {
            while (g->coordinates[j] >= (l + 1) * width)
                l++;
            const int64_t b = g->coordinates[j] - l * width;
            const int64_t cell = max64(a, b) * g->order + min64(a, b);
            double entry = outputs == 1 ? g->sums[cell] : l < k ? -pair_sum(g, k, l, cell) : 0;
            for (int64_t other = 0; l == k && other < outputs; other++)
                entry += other == k ? 0 : pair_sum(g, k, other, cell);
            g->matrix[i * g->stride + j] = entry;
        }
    }
}

void gram_sum(struct gram *g, row_curvatures *curvatures, const void *context)
{
    g->curvatures = curvatures;
    g->context = context;
    team_run(g->workers->team, sum_part, g);
    const struct problem *p = g->problem;
    const double rows = dmin(g->rows, (double)p->n);
    workers_count(g->workers, gram_cost(p, rows, g->is_single, g->workers->count) * epoch_cycles(p),
                  g->workers->count, rows * rows_mean_bytes(p->rows));
    parallel_for(g->workers, g->pairs * g->order, (double)(g->order * (g->copies - 1)) / 4,
                 add_copies, g);
    ranks_sum_triangles(g->workers, g->sums, g->order, g->pairs);
    if (g->coordinates)
        parallel_for(g->workers, g->size, (double)g->size, gather_sums, g);
    symmetric_mirror(g->workers, g->matrix, g->size, g->stride);
}

bool gram_init(struct gram *g, struct workers *workers, const struct problem *p, bool is_compact,
               struct pool *pool)
{
    *g = (struct gram){.workers = workers,
                       .problem = p,
                       .rows = HUGE_VAL,
                       .size = p->width,
                       .stride = cholesky_stride(p->width),
                       .order = cholesky_stride(p->width),
                       .pairs = pairs_of(p),
                       .copies = count_copies(p, workers->count)};
    g->matrix = g->sums = POOL_NEW(pool, double, g->pairs * g->order * g->order * g->copies);
    if ((!is_compact && p->outputs == 1) ||
        !(g->coordinates = POOL_NEW(pool, int64_t, problem_size(p))))
        return !pool->failed;
    g->size = 0;
    EACH_COORDINATE (p, all_columns(p), j, column)
        if (!is_compact || column < p->rows->columns || is_intercept(p, column))
            g->coordinates[g->size++] = j;
    g->stride = g->size;
    g->matrix = POOL_NEW(pool, double, g->size * g->size);
    return !pool->failed;
}
