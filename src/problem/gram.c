#include "problem/gram.h"

#include "problem/pass.h"

enum { BLOCK = 32, BLOCKS_PER_POLL = 16 };
enum { MAX_SUM_DOUBLES = 1 << 26 }; /* of all workers' sums together */

/* Measured costs of a row's outer product: scattered, and by the dense kernel. The pairs are those
 * of the whole square. They break even where one value in SPARSE_ADVANTAGE is stored. */
static const double SPARSE_ROW_CYCLES = 20, SPARSE_PAIR_CYCLES = 1.5, DENSE_PAIRS_PER_CYCLE = 20;
static const double SPARSE_ADVANTAGE = 4;

/* Short sparse rows are cheaper as scattered outer products than as dense blocks. */
static bool takes_outer_products(const struct problem *p)
{
    return !is_dense(p->rows->layout) &&
           SPARSE_ADVANTAGE * (rows_mean_length(p->rows) + 1) < (double)p->width;
}

double gram_row_cycles(const struct problem *p)
{
    const double pairs = (double)p->outputs * (double)(p->outputs + 1) / 2;
    return pairs *
           (takes_outer_products(p)
                ? SPARSE_ROW_CYCLES + SPARSE_PAIR_CYCLES * square(rows_mean_length(p->rows) + 1)
                : (double)p->width +
                      square((double)p->width + GRAM_PADDING) / DENSE_PAIRS_PER_CYCLE);
}

int gram_workers(const struct problem *p, int workers)
{
    const double order = (double)padded(p->width), outputs = (double)p->outputs;
    return (int)clamp(MAX_SUM_DOUBLES / (outputs * (outputs + 1) / 2 * order * order), 1, workers);
}

static void add_outer_product(const struct problem *p, struct row row, double curvature,
                              int64_t order, double *gram)
{
    for (int64_t k = 0; k < row.count + p->has_intercept; k++) {
        const bool is_last = k == row.count;
        const double times = is_last ? curvature : curvature * row_value(row, k);
        double *to = gram + (is_last ? p->width - 1 : row.indices[k]) * order;
        if (row.layout == SPARSE_CONSTANT) {
            const double product = times * row_value(row, 0);
            for (int64_t l = 0; l < k + !is_last; l++)
                to[row.indices[l]] += product;
        } else {
            for (int64_t l = 0; l < k + !is_last; l++)
                to[row.indices[l]] += times * row_value(row, l);
        }
        if (is_last)
            to[p->width - 1] += times;
    }
}

static int64_t block_doubles(const struct gram *g)
{
    return BLOCK * (2 * g->order + g->pairs) + padded(2 * g->problem->outputs + 8);
}

static void add_block(const struct gram *g, int worker, const struct row *rows, int count)
{
    const struct kernels *kernels = &g->workers->kernels;
    const struct problem *p = g->problem;
    const int64_t order = g->order, intercept = p->has_intercept ? p->width - 1 : -1;
    double *right = g->blocks + worker * block_doubles(g), *left = right + BLOCK * order;
    double *curvatures = left + BLOCK * order, *gram = g->sums + worker * g->pairs * order * order;
    if (takes_outer_products(p)) {
        for (int64_t pair = 0; pair < g->pairs; pair++)
            for (int r = 0; r < count; r++)
                add_outer_product(p, rows[r], curvatures[pair * BLOCK + r], order,
                                  gram + pair * order * order);
        return;
    }
    /* With one output, both sides can take the root of the curvature and be the same. */
    double factors[BLOCK];
    for (int r = 0; r < count; r++)
        factors[r] = g->pairs == 1 ? sqrt(dmax(0, curvatures[r])) : 1;
    kernels->expand(rows, count, intercept, factors, order, right);
    for (int64_t pair = 0; pair < g->pairs; pair++) {
        if (g->pairs > 1)
            kernels->expand(rows, count, intercept, curvatures + pair * BLOCK, order, left);
        kernels->gram(g->pairs > 1 ? left : right, right, count, order, (struct range){0, order}, 0,
                      gram + pair * order * order);
    }
}

static void sum_part(void *context, int seat)
{
    const struct gram *g = context;
    const struct problem *p = g->problem;
    /* Those that sum are spread over all the workers, and so over the nodes. */
    const int seats = g->workers->count, worker = seat * g->worker_count / seats;
    if (seat && (seat - 1) * g->worker_count / seats == worker)
        return;
    double *curvatures = g->blocks + worker * block_doubles(g) + 2 * g->order * BLOCK;
    zero_doubles(g->sums + worker * g->pairs * g->order * g->order, g->pairs * g->order * g->order);
    struct row rows[BLOCK];
    int count = 0;
    int64_t blocks = 0;
    const int64_t end = pass_boundary(p, worker + 1, g->worker_count);
    for (int64_t at = pass_boundary(p, worker, g->worker_count); at < end; at++) {
        const int64_t row = listed_row(p->active, at);
        rows[count] = rows_get(rows_on_node(p->rows, worker_node(g->workers, seat)), row);
        count += g->curvatures(g->context, row, curvatures + g->pairs * BLOCK, curvatures + count,
                               BLOCK);
        if (count == BLOCK || (count && at + 1 == end)) {
            add_block(g, worker, rows, count);
            count = 0;
            if (++blocks % BLOCKS_PER_POLL == 0 && workers_should_stop(g->workers, seat))
                return;
        }
    }
}

static void gather_sums(const void *context, struct range range, double *totals)
{
    const struct gram *g = context;
    const int64_t width = g->problem->width, size = g->size;
    for (int64_t i = range.first; i < range.end; i++) {
        const int64_t k = g->coordinates[i] / width, a = g->coordinates[i] % width;
        for (int64_t j = 0, l = 0; j <= i; j++) {
            while (g->coordinates[j] >= (l + 1) * width)
                l++;
            const int64_t b = g->coordinates[j] - l * width, pair = k * (k + 1) / 2 + l;
            const double *cell = g->sums + (pair * g->order + max64(a, b)) * g->order + min64(a, b);
            double sum = 0;
            for (int worker = 0; worker < g->worker_count; worker++)
                sum += cell[worker * g->pairs * g->order * g->order];
            g->matrix[i * size + j] = g->matrix[j * size + i] = sum;
        }
    }
}

void gram_sum(struct gram *g, row_curvatures *curvatures, const void *context)
{
    g->curvatures = curvatures;
    g->context = context;
    team_run(g->workers->team, sum_part, g);
    parallel_for(g->workers, g->size, (double)g->size, gather_sums, g);
}

bool gram_init(struct gram *g, struct workers *workers, const struct problem *p,
               const double *column_sizes, struct pool *pool)
{
    *g = (struct gram){.workers = workers,
                       .problem = p,
                       .coordinates = POOL_NEW(pool, int64_t, problem_size(p)),
                       .order = GRAM_PADDING * divide_up(p->width, GRAM_PADDING),
                       .pairs = p->outputs * (p->outputs + 1) / 2,
                       .worker_count = gram_workers(p, workers->count)};
    if (pool->failed)
        return false;
    EACH_COORDINATE (p, all_columns(p), j, column)
        if (column_sizes ? column_sizes[column] > 0
                         : column < p->rows->columns || is_intercept(p, column))
            g->coordinates[g->size++] = j;
    g->sums = POOL_NEW(pool, double, g->pairs * g->order * g->order * g->worker_count);
    g->blocks = POOL_NEW(pool, double, block_doubles(g) * g->worker_count);
    g->matrix = POOL_NEW(pool, double, g->size * g->size);
    return !pool->failed;
}
