/* The Newton direction from the Hessian itself, summed over blocks of rows by all workers. */
#include "methods/newton/newton.h"

enum { BLOCK = 32, MAX_HESSIAN_DOUBLES = 1 << 26 };

struct direct {
    const struct newton *newton;
    int64_t side, pairs; /* a Gram matrix of side by side for each pair of outputs k >= l */
    int workers;
    double per_row;
    double *grams, *blocks; /* per worker */
    double *hessian;
    int64_t *coordinates;
    struct quadratic quadratic;
};

/* Short sparse rows are cheaper as scattered outer products than as dense blocks. */
static bool takes_outer_products(const struct problem *p)
{
    return !is_dense(p->rows->layout) && 4 * (rows_mean_length(p->rows) + 1) < (double)p->width;
}

double newton_direct_cost(const struct problem *p)
{
    const double size = (double)problem_size(p), outputs = (double)p->outputs;
    if (size > MAX_DIRECT_SIZE)
        return HUGE_VAL;
    const double per_pair = takes_outer_products(p)
                                ? 20 + 1.5 * square(rows_mean_length(p->rows) + 1)
                                : (double)p->width + square((double)p->width + GRAM_PADDING) / 20;
    return (double)p->n * outputs * (outputs + 1) / 2 * per_pair +
           size * size * size / (has_kinks(p) ? 8 : 16);
}

bool newton_is_direct(const struct problem *p)
{
    return newton_direct_cost(p) < 60 * problem_epoch_cost(p) + 1e9;
}

/* Sets the weighted phi'' of a row for each pair of outputs, `stride` apart; false if all are 0. */
static bool find_bends(const struct direct *d, int64_t row, double *scratch, double *bends,
                       int64_t stride)
{
    const struct problem *p = d->newton->solver->problem;
    const double weight = problem_weight(p, row) * d->per_row;
    if (d->newton->bends)
        return (*bends = weight * d->newton->bends[row]) != 0;
    double *unit = scratch, *column = scratch + p->outputs;
    bool any = false;
    for (int64_t k = 0; k < p->outputs; k++) {
        unit[k] = 1;
        newton_bend(d->newton, row, unit, column);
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

static int64_t block_doubles(const struct direct *d)
{
    return BLOCK * (2 * d->side + d->pairs) + padded(2 * d->newton->solver->problem->outputs + 8);
}

static void add_block(const struct direct *d, int worker, const struct row *rows, int count)
{
    const struct kernels *kernels = &d->newton->solver->crew->kernels;
    const struct problem *p = &d->newton->problem;
    const int64_t side = d->side, bias = p->intercept ? p->width - 1 : -1;
    double *right = d->blocks + worker * block_doubles(d), *left = right + BLOCK * side;
    double *bends = left + BLOCK * side, *gram = d->grams + worker * d->pairs * side * side;
    if (takes_outer_products(p)) {
        for (int64_t pair = 0; pair < d->pairs; pair++)
            for (int r = 0; r < count; r++)
                add_outer_product(p, rows[r], bends[pair * BLOCK + r], side,
                                  gram + pair * side * side);
        return;
    }
    /* With one output, both sides can take the root of the bend and be the same. */
    double factors[BLOCK];
    for (int r = 0; r < count; r++)
        factors[r] = d->pairs == 1 ? sqrt(greater(0, bends[r])) : 1;
    kernels->expand(rows, count, bias, factors, side, right);
    for (int64_t pair = 0; pair < d->pairs; pair++) {
        if (d->pairs > 1)
            kernels->expand(rows, count, bias, bends + pair * BLOCK, side, left);
        kernels->gram(d->pairs > 1 ? left : right, right, count, side, gram + pair * side * side);
    }
}

static void sum_share(void *context, int worker)
{
    const struct direct *d = context;
    const struct solver *s = d->newton->solver;
    const struct problem *p = &d->newton->problem;
    if (worker >= d->workers)
        return;
    double *bends = d->blocks + worker * block_doubles(d) + 2 * d->side * BLOCK;
    zero_doubles(d->grams + worker * d->pairs * d->side * d->side, d->pairs * d->side * d->side);
    struct row rows[BLOCK];
    int count = 0;
    int64_t blocks = 0;
    const int64_t end = pass_boundary(p, worker + 1, d->workers);
    for (int64_t at = pass_boundary(p, worker, d->workers); at < end; at++) {
        const int64_t row = listed_row(p->active, at);
        rows[count] = rows_get(p->rows, row);
        count += find_bends(d, row, bends + d->pairs * BLOCK, bends + count, BLOCK);
        if (count == BLOCK || (count && at + 1 == end)) {
            add_block(d, worker, rows, count);
            count = 0;
            if (++blocks % 16 == 0 && crew_should_halt(s->crew, worker))
                return;
        }
    }
}

static void gather_hessian(const void *context, struct range range, double *totals)
{
    const struct direct *d = context;
    const int64_t width = d->newton->solver->problem->width, size = d->quadratic.size;
    for (int64_t i = range.first; i < range.end; i++) {
        const int64_t k = d->coordinates[i] / width, a = d->coordinates[i] % width;
        for (int64_t j = 0, l = 0; j <= i; j++) {
            while (d->coordinates[j] >= (l + 1) * width)
                l++;
            const int64_t b = d->coordinates[j] - l * width, pair = k * (k + 1) / 2 + l;
            const double *cell = d->grams + (pair * d->side + max64(a, b)) * d->side + min64(a, b);
            double sum = i == j ? d->newton->ridge[a] : 0;
            for (int worker = 0; worker < d->workers; worker++)
                sum += cell[worker * d->pairs * d->side * d->side];
            d->hessian[i * size + j] = d->hessian[j * size + i] = sum;
        }
    }
}

static struct direct *create(const struct newton *n)
{
    struct solver *s = n->solver;
    const struct problem *p = s->problem;
    struct pool *pool = &s->workspace_pool;
    struct direct *d = POOL_NEW(pool, struct direct, 1);
    int64_t *coordinates = POOL_NEW(pool, int64_t, problem_size(p)), size = 0;
    if (pool->failed)
        return NULL;
    /* The data says nothing about an empty column. */
    for (int64_t j = 0; j < problem_size(p); j++)
        if (s->geometry.mean_squares[j % p->width] > 0)
            coordinates[size++] = j;
    *d = (struct direct){n, GRAM_PADDING * divide_up(p->width, GRAM_PADDING),
                         p->outputs * (p->outputs + 1) / 2, .coordinates = coordinates};
    const int64_t doubles = d->pairs * d->side * d->side;
    d->workers = (int)max64(1, min64(s->crew->size, MAX_HESSIAN_DOUBLES / doubles));
    d->per_row = 1 / (double)p->n;
    d->grams = POOL_NEW(pool, double, d->workers *doubles);
    d->blocks = POOL_NEW(pool, double, d->workers *block_doubles(d));
    d->hessian = POOL_NEW(pool, double, size *size);
    d->quadratic = (struct quadratic){
        .problem = p,
        .crew = s->crew,
        .size = size,
        .coordinates = coordinates,
        .hessian = d->hessian,
        .x = POOL_NEW(pool, double, size),
        .slope = POOL_NEW(pool, double, size),
        .factor = POOL_NEW(pool, double, size *size),
        .move = POOL_NEW(pool, double, size),
        .trial = POOL_NEW(pool, double, size),
        .support = POOL_NEW(pool, int64_t, size),
    };
    return pool->failed ? NULL : d;
}

bool newton_direct(struct newton *n)
{
    struct solver *s = n->solver;
    const struct problem *p = s->problem;
    if (!n->workspace && !(n->workspace = create(n)))
        return false;
    struct direct *d = n->workspace;
    const struct quadratic *q = &d->quadratic;
    if (!n->keeps_hessian)
        team_run(s->crew->team, sum_share, d);
    for (int64_t j = 0; j < problem_size(p); j++)
        n->direction[j] = -s->w[j];
    if (crew_should_halt(s->crew, 0))
        return false;

    crew_for_heavy(s->crew, q->size, (double)q->size, gather_hessian, d);
    for (int64_t i = 0; i < q->size; i++) {
        const int64_t j = d->coordinates[i];
        q->x[i] = s->w[j];
        q->slope[i] = n->gradient[j] + problem_l2(p, j % p->width) * s->w[j];
    }
    quadratic_minimize(q);
    for (int64_t i = 0; i < q->size; i++)
        n->direction[d->coordinates[i]] += q->x[i];
    return true;
}
