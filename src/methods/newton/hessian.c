#include "methods/newton/hessian.h"

#include "base/random.h"

enum { BLOCK = 32, MAX_HESSIAN_DOUBLES = 1 << 26 };

/* Short sparse rows are cheaper as scattered outer products than as dense blocks. */
static bool takes_outer_products(const struct problem *p)
{
    return !is_dense(p->rows->layout) && 4 * (rows_mean_length(p->rows) + 1) < (double)p->width;
}

double hessian_row_cost(const struct problem *p)
{
    const double pairs = (double)p->outputs * (double)(p->outputs + 1) / 2;
    return pairs * (takes_outer_products(p)
                        ? 20 + 1.5 * square(rows_mean_length(p->rows) + 1)
                        : (double)p->width + square((double)p->width + GRAM_PADDING) / 20);
}

/* ---- The sample ---- */

/* With several outputs, the size of the gradient stands for that of phi''. */
static double size_of_bend(const struct newton *n, int64_t row)
{
    if (n->bends)
        return n->bends[row];
    double size = 0;
    for (int64_t k = 0; k < n->problem.outputs; k++)
        size += fabs(n->solver->table[row * n->problem.outputs + k]);
    return size;
}

static void sum_leverages(const void *context, struct range positions, double *totals)
{
    const struct hessian *h = context;
    const struct problem *p = &h->newton->problem;
    double plain = 0, bent = 0;
    for (int64_t at = positions.first; at < positions.end; at++) {
        const int64_t row = listed_row(p->active, at);
        const double leverage = problem_weight(p, row) * h->leverages[row];
        plain += leverage;
        bent += leverage * size_of_bend(h->newton, row);
    }
    totals[0] = plain;
    totals[1] = bent;
}

/* A row's leverage is its norm once all columns have the same mean square, so that even a rare
 * feature gets its share of the sample. A fifth of that ignores the bends, for the same reason. */
static bool plan_sample(struct hessian *h)
{
    struct solver *s = h->newton->solver;
    const struct problem *p = &h->newton->problem;
    if (!h->leverages)
        h->leverages = scaled_norms(s->crew, p, s->geometry.mean_squares, 1, &s->workspace_pool);
    if (!h->leverages)
        return false;
    crew_for(s->crew, p->n, sum_leverages, h);
    h->base = 0.2 * h->newton->sample_size / (crew_total(s->crew, 0) + 1e-280);
    h->per_bend = 0.8 * h->newton->sample_size / (crew_total(s->crew, 1) + 1e-280);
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
        weight * h->leverages[row] * (h->per_bend * size_of_bend(h->newton, row) + h->base);
    uint64_t random = (uint64_t)row;
    return random_weight(&random, weight, chance);
}

/* ---- Summing ---- */

/* Sets the weighted phi'' of a row for each pair of outputs, `stride` apart; false if all are 0. */
static bool find_bends(const struct hessian *h, int64_t row, double *scratch, double *bends,
                       int64_t stride)
{
    const struct problem *p = h->newton->solver->problem;
    const double weight = draw_row(h, row) / (double)p->n;
    if (weight == 0)
        return false;
    if (h->newton->bends)
        return (*bends = weight * h->newton->bends[row]) != 0;
    double *unit = scratch, *column = scratch + p->outputs;
    bool any = false;
    for (int64_t k = 0; k < p->outputs; k++) {
        unit[k] = 1;
        newton_bend(h->newton, row, unit, column);
        unit[k] = 0;
        for (int64_t l = 0; l <= k; l++, bends += stride)
            any |= (*bends = weight * column[l]) != 0;
    }
    return any;
}

static void add_outer_product(const struct problem *p, struct row row, double bend, int64_t side,
                              double *gram)
{
    for (int64_t k = 0; k < row.count + p->intercept; k++) {
        const bool is_bias = k == row.count;
        const double times = is_bias ? bend : bend * row_value(row, k);
        double *to = gram + (is_bias ? p->width - 1 : row.indices[k]) * side;
        if (row.layout == SPARSE_CONSTANT) {
            const double product = times * row_value(row, 0);
            for (int64_t l = 0; l < k + !is_bias; l++)
                to[row.indices[l]] += product;
        } else {
            for (int64_t l = 0; l < k + !is_bias; l++)
                to[row.indices[l]] += times * row_value(row, l);
        }
        if (is_bias)
            to[p->width - 1] += times;
    }
}

static int64_t block_doubles(const struct hessian *h)
{
    return BLOCK * (2 * h->side + h->pairs) + padded(2 * h->newton->solver->problem->outputs + 8);
}

static void add_block(const struct hessian *h, int worker, const struct row *rows, int count)
{
    const struct kernels *kernels = &h->newton->solver->crew->kernels;
    const struct problem *p = &h->newton->problem;
    const int64_t side = h->side, bias = p->intercept ? p->width - 1 : -1;
    double *right = h->blocks + worker * block_doubles(h), *left = right + BLOCK * side;
    double *bends = left + BLOCK * side, *gram = h->grams + worker * h->pairs * side * side;
    if (takes_outer_products(p)) {
        for (int64_t pair = 0; pair < h->pairs; pair++)
            for (int r = 0; r < count; r++)
                add_outer_product(p, rows[r], bends[pair * BLOCK + r], side,
                                  gram + pair * side * side);
        return;
    }
    /* With one output, both sides can take the root of the bend and be the same. */
    double factors[BLOCK];
    for (int r = 0; r < count; r++)
        factors[r] = h->pairs == 1 ? sqrt(greater(0, bends[r])) : 1;
    kernels->expand(rows, count, bias, factors, side, right);
    for (int64_t pair = 0; pair < h->pairs; pair++) {
        if (h->pairs > 1)
            kernels->expand(rows, count, bias, bends + pair * BLOCK, side, left);
        kernels->gram(h->pairs > 1 ? left : right, right, count, side, gram + pair * side * side);
    }
}

static void sum_share(void *context, int worker)
{
    const struct hessian *h = context;
    const struct solver *s = h->newton->solver;
    const struct problem *p = &h->newton->problem;
    if (worker >= h->workers)
        return;
    double *bends = h->blocks + worker * block_doubles(h) + 2 * h->side * BLOCK;
    zero_doubles(h->grams + worker * h->pairs * h->side * h->side, h->pairs * h->side * h->side);
    struct row rows[BLOCK];
    int count = 0;
    int64_t blocks = 0;
    const int64_t end = pass_boundary(p, worker + 1, h->workers);
    for (int64_t at = pass_boundary(p, worker, h->workers); at < end; at++) {
        const int64_t row = listed_row(p->active, at);
        rows[count] = rows_get(p->rows, row);
        count += find_bends(h, row, bends + h->pairs * BLOCK, bends + count, BLOCK);
        if (count == BLOCK || (count && at + 1 == end)) {
            add_block(h, worker, rows, count);
            count = 0;
            if (++blocks % 16 == 0 && crew_should_halt(s->crew, worker))
                return;
        }
    }
}

static void gather_hessian(const void *context, struct range range, double *totals)
{
    const struct hessian *h = context;
    const int64_t width = h->newton->solver->problem->width, size = h->size;
    for (int64_t i = range.first; i < range.end; i++) {
        const int64_t k = h->coordinates[i] / width, a = h->coordinates[i] % width;
        for (int64_t j = 0, l = 0; j <= i; j++) {
            while (h->coordinates[j] >= (l + 1) * width)
                l++;
            const int64_t b = h->coordinates[j] - l * width, pair = k * (k + 1) / 2 + l;
            const double *cell = h->grams + (pair * h->side + max64(a, b)) * h->side + min64(a, b);
            double sum = 0;
            for (int worker = 0; worker < h->workers; worker++)
                sum += cell[worker * h->pairs * h->side * h->side];
            h->matrix[i * size + j] = h->matrix[j * size + i] = sum;
        }
    }
}

bool hessian_sum(struct hessian *h)
{
    struct crew *crew = h->newton->solver->crew;
    if (newton_is_sampled(h->newton) && !plan_sample(h))
        return false;
    team_run(crew->team, sum_share, h);
    crew_for_heavy(crew, h->size, (double)h->size, gather_hessian, h);
    return true;
}

bool hessian_init(struct hessian *h, const struct newton *newton)
{
    struct solver *s = newton->solver;
    const struct problem *p = s->problem;
    struct pool *pool = &s->workspace_pool;
    *h = (struct hessian){newton, .coordinates = POOL_NEW(pool, int64_t, problem_size(p)),
                          .side = GRAM_PADDING * divide_up(p->width, GRAM_PADDING),
                          .pairs = p->outputs * (p->outputs + 1) / 2};
    if (pool->failed)
        return false;
    /* The data says nothing about an empty column. */
    for (int64_t j = 0; j < problem_size(p); j++)
        if (s->geometry.mean_squares[j % p->width] > 0)
            h->coordinates[h->size++] = j;
    const int64_t doubles = h->pairs * h->side * h->side;
    h->workers = (int)max64(1, min64(s->crew->size, MAX_HESSIAN_DOUBLES / doubles));
    h->grams = POOL_NEW(pool, double, h->workers *doubles);
    h->blocks = POOL_NEW(pool, double, h->workers *block_doubles(h));
    h->matrix = POOL_NEW(pool, double, h->size * h->size);
    return !pool->failed;
}
