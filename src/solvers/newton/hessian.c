#include "solvers/newton/hessian.h"

#include "base/random.h"

enum { BLOCK = 32, BLOCKS_PER_POLL = 16 };
enum { MAX_HESSIAN_DOUBLES = 1 << 26 }; /* of all workers' sums together */

/* Measured costs of a row's outer product: scattered, and by the dense kernel. The pairs are those
 * of the whole square. They break even where one value in SPARSE_ADVANTAGE is stored. */
static const double SPARSE_ROW_CYCLES = 20, SPARSE_PAIR_CYCLES = 1.5, DENSE_PAIRS_PER_CYCLE = 20;
static const double SPARSE_ADVANTAGE = 4;
/* This part of the sample ignores phi'', so that a rare feature whose rows are all fitted well is
 * still in it. */
static const double FLAT_PART = 0.2;

/* Short sparse rows are cheaper as scattered outer products than as dense blocks. */
static bool takes_outer_products(const struct problem *p)
{
    return !is_dense(p->rows->layout) &&
           SPARSE_ADVANTAGE * (rows_mean_length(p->rows) + 1) < (double)p->width;
}

double hessian_row_cycles(const struct problem *p)
{
    const double pairs = (double)p->outputs * (double)(p->outputs + 1) / 2;
    return pairs *
           (takes_outer_products(p)
                ? SPARSE_ROW_CYCLES + SPARSE_PAIR_CYCLES * square(rows_mean_length(p->rows) + 1)
                : (double)p->width +
                      square((double)p->width + GRAM_PADDING) / DENSE_PAIRS_PER_CYCLE);
}

int hessian_workers(const struct problem *p, int workers)
{
    const double order = (double)padded(p->width), outputs = (double)p->outputs;
    return (int)clamp(MAX_HESSIAN_DOUBLES / (outputs * (outputs + 1) / 2 * order * order), 1, workers);
}

/* ---- The sample ---- */

/* With several outputs, the size of the gradient stands for that of phi''. */
static double curvature_size(const struct newton *n, int64_t row)
{
    if (n->curvatures)
        return n->curvatures[row];
    double size = 0;
    for (int64_t k = 0; k < n->problem.outputs; k++)
        size += fabs(n->table[row * n->problem.outputs + k]);
    return size;
}

static void sum_leverages(const void *context, struct range positions, double *totals)
{
    const struct hessian *h = context;
    const struct problem *p = &h->newton->problem;
    double plain = 0, curved = 0;
    for (int64_t at = positions.first; at < positions.end; at++) {
        const int64_t row = listed_row(p->active, at);
        const double leverage = problem_weight(p, row) * h->leverages[row];
        plain += leverage;
        curved += leverage * curvature_size(h->newton, row);
    }
    totals[0] = plain;
    totals[1] = curved;
}

/* A row's leverage is its norm once all columns have the same mean square, so that even a rare
 * feature gets its share of the sample. */
static bool plan_sample(struct hessian *h)
{
    const struct problem *p = &h->newton->problem;
    if (!h->leverages)
        h->leverages =
            scaled_norms(h->newton->workers, p, p->statistics->mean_squares, 1, h->newton->pool);
    if (!h->leverages)
        return false;
    const struct totals totals = over_rows(h->newton->workers, p, sum_leverages, h);
    h->base = FLAT_PART * h->newton->sample_size / (totals.sum[0] + TINY);
    h->per_curvature = (1 - FLAT_PART) * h->newton->sample_size / (totals.sum[1] + TINY);
    return true;
}

/* A row's weight in the sample. */
static double draw_row(const struct hessian *h, int64_t row)
{
    const struct problem *p = &h->newton->problem;
    const double weight = problem_weight(p, row);
    if (!newton_is_sampled(h->newton))
        return weight;
    const double chance =
        weight * h->leverages[row] * (h->per_curvature * curvature_size(h->newton, row) + h->base);
    uint64_t random = (uint64_t)row;
    return random_weight(&random, weight, chance);
}

/* ---- Summing ---- */

/* Sets the weighted phi'' of a row for each pair of outputs, `stride` apart; false if all are 0. */
static bool find_curvatures(const struct hessian *h, int64_t row, double *scratch,
                            double *curvatures, int64_t stride)
{
    const struct problem *p = &h->newton->problem;
    const double weight = draw_row(h, row) / (double)p->n;
    if (weight == 0)
        return false;
    if (h->newton->curvatures)
        return (*curvatures = weight * h->newton->curvatures[row]) != 0;
    double *unit = scratch, *column = scratch + p->outputs;
    bool any = false;
    for (int64_t k = 0; k < p->outputs; k++) {
        unit[k] = 1;
        row_hessian_times(h->newton, row, unit, column);
        unit[k] = 0;
        for (int64_t l = 0; l <= k; l++, curvatures += stride)
            any |= (*curvatures = weight * column[l]) != 0;
    }
    return any;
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

static int64_t block_doubles(const struct hessian *h)
{
    return BLOCK * (2 * h->order + h->pairs) + padded(2 * h->newton->problem.outputs + 8);
}

static void add_block(const struct hessian *h, int worker, const struct row *rows, int count)
{
    const struct kernels *kernels = &h->newton->workers->kernels;
    const struct problem *p = &h->newton->problem;
    const int64_t order = h->order, intercept = p->has_intercept ? p->width - 1 : -1;
    double *right = h->blocks + worker * block_doubles(h), *left = right + BLOCK * order;
    double *curvatures = left + BLOCK * order, *gram = h->grams + worker * h->pairs * order * order;
    if (takes_outer_products(p)) {
        for (int64_t pair = 0; pair < h->pairs; pair++)
            for (int r = 0; r < count; r++)
                add_outer_product(p, rows[r], curvatures[pair * BLOCK + r], order,
                                  gram + pair * order * order);
        return;
    }
    /* With one output, both sides can take the root of the curvature and be the same. */
    double factors[BLOCK];
    for (int r = 0; r < count; r++)
        factors[r] = h->pairs == 1 ? sqrt(dmax(0, curvatures[r])) : 1;
    kernels->expand(rows, count, intercept, factors, order, right);
    for (int64_t pair = 0; pair < h->pairs; pair++) {
        if (h->pairs > 1)
            kernels->expand(rows, count, intercept, curvatures + pair * BLOCK, order, left);
        kernels->gram(h->pairs > 1 ? left : right, right, count, order, (struct range){0, order}, 0, gram + pair * order * order);
    }
}

static void sum_part(void *context, int seat)
{
    const struct hessian *h = context;
    const struct problem *p = &h->newton->problem;
    /* Those that sum are spread over all the workers, and so over the nodes. */
    const int seats = h->newton->workers->count, worker = seat * h->worker_count / seats;
    if (seat && (seat - 1) * h->worker_count / seats == worker)
        return;
    double *curvatures = h->blocks + worker * block_doubles(h) + 2 * h->order * BLOCK;
    zero_doubles(h->grams + worker * h->pairs * h->order * h->order,
                 h->pairs * h->order * h->order);
    struct row rows[BLOCK];
    int count = 0;
    int64_t blocks = 0;
    const int64_t end = pass_boundary(p, worker + 1, h->worker_count);
    for (int64_t at = pass_boundary(p, worker, h->worker_count); at < end; at++) {
        const int64_t row = listed_row(p->active, at);
        rows[count] = rows_get(rows_on_node(p->rows, worker_node(h->newton->workers, seat)), row);
        count += find_curvatures(h, row, curvatures + h->pairs * BLOCK, curvatures + count, BLOCK);
        if (count == BLOCK || (count && at + 1 == end)) {
            add_block(h, worker, rows, count);
            count = 0;
            if (++blocks % BLOCKS_PER_POLL == 0 && workers_should_stop(h->newton->workers, seat))
                return;
        }
    }
}

static void gather_hessian(const void *context, struct range range, double *totals)
{
    const struct hessian *h = context;
    const int64_t width = h->newton->problem.width, size = h->size;
    for (int64_t i = range.first; i < range.end; i++) {
        const int64_t k = h->coordinates[i] / width, a = h->coordinates[i] % width;
        for (int64_t j = 0, l = 0; j <= i; j++) {
            while (h->coordinates[j] >= (l + 1) * width)
                l++;
            const int64_t b = h->coordinates[j] - l * width, pair = k * (k + 1) / 2 + l;
            const double *cell =
                h->grams + (pair * h->order + max64(a, b)) * h->order + min64(a, b);
            double sum = 0;
            for (int worker = 0; worker < h->worker_count; worker++)
                sum += cell[worker * h->pairs * h->order * h->order];
            h->matrix[i * size + j] = h->matrix[j * size + i] = sum;
        }
    }
}

bool hessian_sum(struct hessian *h)
{
    struct workers *workers = h->newton->workers;
    if (newton_is_sampled(h->newton) && !plan_sample(h))
        return false;
    team_run(workers->team, sum_part, h);
    parallel_for(workers, h->size, (double)h->size, gather_hessian, h);
    return true;
}

bool hessian_init(struct hessian *h, const struct newton *newton)
{
    const struct problem *p = &newton->problem;
    struct pool *pool = newton->pool;
    *h = (struct hessian){.newton = newton,
                          .coordinates = POOL_NEW(pool, int64_t, problem_size(p)),
                          .order = GRAM_PADDING * divide_up(p->width, GRAM_PADDING),
                          .pairs = p->outputs * (p->outputs + 1) / 2};
    if (pool->failed)
        return false;
    /* The data says nothing about an empty column. */
    for (int64_t j = 0; j < problem_size(p); j++)
        if (p->statistics->mean_squares[j % p->width] > 0)
            h->coordinates[h->size++] = j;
    const int64_t doubles = h->pairs * h->order * h->order;
    h->worker_count =
        hessian_workers(p, newton->workers->count);
    h->grams = POOL_NEW(pool, double, h->worker_count *doubles);
    h->blocks = POOL_NEW(pool, double, h->worker_count *block_doubles(h));
    h->matrix = POOL_NEW(pool, double, h->size * h->size);
    return !pool->failed;
}
