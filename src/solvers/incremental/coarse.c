#include "solvers/incremental/coarse.h"

#include "base/random.h"
#include "kernels/dense.h"
#include "problem/cost.h"

/* Fitting costs about CUBE_CYCLES heavy^3, and may take half an epoch. */
static const double CUBE_CYCLES = 5;
/* Directions lie in at most MAX_SUPPORT sparse columns, and together have at most BASIS_ENTRIES,
 * which stay in L2. */
enum { MAX_SUPPORT = 1 << 14, BASIS_ENTRIES = 1 << 17 };
/* This many sampled rows for each heavy column give the eigenvalues to about a half. */
enum { ROWS_PER_COLUMN = 16 };
/* The directions need not be exact, since the eigenvalue that they leave shows what they miss. One
 * that the power method has not found after POWER_STEPS is close to the others. */
enum { SUBSPACE_STEPS = 2, POWER_STEPS = 4 };
/* A vector with less than this part of its squared length left has only rounding errors. */
static const double DEPENDENT = 1e-16;

/* ---- The size of the space ---- */

/* Dense columns occur together, so either all are heavy or the directions do their work. */
static double most_heavy(const struct mode *m)
{
    const double most = dmin(MAX_HEAVY, cbrt(epoch_cycles(m->problem) / 2 / CUBE_CYCLES));
    const double columns = (double)m->problem->rows->columns;
    return columns <= most ? columns : is_dense(m->problem->rows->layout) ? 0 : most;
}

static int64_t sample_size(const struct problem *p, double heavy)
{
    return min64(p->n, max64(MIN_MOMENT_ROWS, (int64_t)(ROWS_PER_COLUMN * heavy)));
}

/* Twice the workers overshoot along about twice the directions. */
static int most_directions(const struct mode *m, int64_t support)
{
    return (int)clamp((double)BASIS_ENTRIES / (double)support, 1,
                      dmin(MAX_DIRECTIONS, mode_shards(m)));
}

double coarse_cycles(const struct mode *m)
{
    const struct problem *p = m->problem;
    const double heavy = most_heavy(m), passes = POWER_STEPS + 2 * SUBSPACE_STEPS;
    return CUBE_CYCLES * heavy * heavy * heavy + MERGED_COLUMN_CYCLES * passes * (double)p->width +
           passes * (double)sample_size(p, heavy) * row_cycles(p) / (double)p->outputs;
}

/* ---- The sample ---- */

struct search {
    struct coarse *c;
    const struct mode *mode;
    int32_t *places; /* of each column in the support, from 1; else 0 */
    int32_t *ranks;  /* of each place among the heavy ones, or -1 */
    double *roots;   /* of the relative step, at each place */

    /* The sample on the support, with zeros in the heavy columns, and the same as a problem. */
    struct matrix light;
    struct problem problem;
    float *light_values, *coarse_values;
    int32_t *light_indices;
    double *vectors, *images; /* one for each direction, and one more */
};

static bool list_columns(struct search *s, const struct levels *levels, struct pool *scratch)
{
    const struct problem *p = s->mode->problem;
    struct coarse_space *z = &s->c->space;
    const int64_t columns = p->rows->columns;
    const int support_level = is_dense(p->rows->layout) ? 0 : levels_holding(levels, MAX_SUPPORT);
    const double heavy = most_heavy(s->mode);
    const int heavy_level = heavy == (double)columns ? 0 : levels_holding(levels, heavy);
    const int64_t room = 1 + (support_level ? min64(columns, MAX_SUPPORT) : columns);
    z->columns = POOL_NEW(s->c->pool, int32_t, room);
    z->units = POOL_NEW(s->c->pool, double, room);
    z->places = POOL_NEW(s->c->pool, int32_t, MAX_HEAVY + 1);
    s->places = POOL_NEW(scratch, int32_t, columns);
    s->ranks = POOL_NEW(scratch, int32_t, room + 1);
    s->roots = POOL_NEW(scratch, double, room + 1);
    if (scratch->failed || s->c->pool->failed)
        return false;
    for (int64_t at = 0; at < columns + p->has_intercept; at++) {
        const int64_t column = at < columns ? at : p->width - 1;
        const int level = at < columns ? levels->of_column[at] : LEVELS;
        if (level < min64(support_level, heavy_level))
            continue;
        s->ranks[z->width] = level >= heavy_level ? (int32_t)z->heavy : -1;
        if (level >= heavy_level)
            z->places[z->heavy++] = (int32_t)z->width;
        /* The intercept's step follows kappa in its own way: see coarse_fit. */
        s->roots[z->width] = at < columns ? sqrt(relative_step(s->mode, column)) : 1;
        z->units[z->width] = s->mode->method->is_dual ? s->roots[z->width] : 1 / s->roots[z->width];
        if (at < columns)
            s->places[at] = (int32_t)z->width + 1;
        z->columns[z->width++] = (int32_t)column;
    }
    s->ranks[z->width] = -1;
    z->directions = z->heavy < z->width ? most_directions(s->mode, z->width) : 0;
    for (int level = 0; level < support_level; level++)
        s->c->eigenvalue += levels->overlap[level];
    return true;
}

/* Returns in totals[0] the squared norms of the light parts. */
static void split_rows(const void *context, struct range positions, double *totals)
{
    const struct search *s = context;
    const struct problem *p = s->mode->problem;
    const struct coarse_space *z = &s->c->space;
    for (int64_t at = positions.first; at < positions.end; at++) {
        const struct row row = rows_get(p->rows, s->c->rows[at]);
        const int64_t first = rows_offset(&s->light.rows, at);
        float *coarse = s->coarse_values + at * coarse_size(z);
        double norm = 0, light_norm = 0;
        for (int64_t k = 0; k < row.count; k++) {
            const int64_t column = row_column(row, k);
            const int64_t place = s->places[column] ? s->places[column] - 1 : z->width;
            const double a = row_value(row, k) * s->roots[place];
            const bool is_heavy = s->ranks[place] >= 0;
            *(is_heavy ? coarse + s->ranks[place] : s->light_values + first + k) = (float)a;
            if (row.indices)
                s->light_indices[first + k] = (int32_t)place;
            light_norm += is_heavy ? 0 : square(a);
            norm += place < z->width ? square(a)
                                     : square(row_value(row, k)) * relative_step(s->mode, column);
        }
        if (p->has_intercept)
            coarse[z->heavy - 1] = 1;
        s->c->sample.norms[at] = norm;
        totals[0] += light_norm;
    }
}

static bool allocate_sample(struct search *s, struct pool *scratch)
{
    const struct problem *p = s->mode->problem;
    struct coarse *c = s->c;
    const struct coarse_space *z = &c->space;
    const struct problem sample = sample_problem(p, sample_size(p, (double)z->heavy), scratch);
    const int64_t count = sample.n, size = coarse_size(z);
    int64_t *offsets = POOL_NEW(scratch, int64_t, count + 1);
    c->rows = POOL_NEW(c->pool, int32_t, count);
    if (scratch->failed || !c->rows)
        return false;
    for (int64_t at = 0; at < count; at++)
        offsets[at + 1] = offsets[at] + rows_get(p->rows, c->rows[at] = sample.active[at]).count;
    s->light_values = POOL_NEW(scratch, float, offsets[count]);
    s->light_indices = POOL_NEW(scratch, int32_t, p->rows->indices ? offsets[count] : 0);
    s->light.rows = is_dense(p->rows->layout)
                        ? (struct rows){DENSE_F32, count, p->rows->columns, s->light_values,
                                        .stride = p->rows->columns}
                        : (struct rows){SPARSE_F32,       count,  z->width + 1, s->light_values,
                                        s->light_indices, offsets};
    s->problem = (struct problem){.matrix = &s->light,
                                  .rows = &s->light.rows,
                                  .targets = p->targets,
                                  .n = count,
                                  .width = z->width + 1};
    s->vectors = POOL_NEW(scratch, double, (z->directions + 1) * s->problem.width);
    s->images = POOL_NEW(scratch, double, (z->directions + 1) * s->problem.width);
    s->coarse_values = POOL_NEW(c->pool, float, count *size);
    c->sample.rows = (struct rows){DENSE_F32, count, size, s->coarse_values, .stride = size};
    c->sample.norms = POOL_NEW(c->pool, double, count);
    c->gains = POOL_NEW(c->pool, double, count);
    c->fitted = POOL_NEW(c->pool, double, count);
    return !scratch->failed && !c->pool->failed;
}

/* ---- The directions ---- */

/* Makes vector k its image, orthogonal to those before it and of unit length, or 0 if they span it.
 * Returns the length that was left. */
static double orthonormalize(const struct search *s, int k)
{
    const struct kernels *kernels = &s->mode->workers->kernels;
    const int64_t width = s->problem.width;
    double *x = s->vectors + k * width;
    copy_doubles(x, s->images + k * width, width);
    const double before = dense_dot(kernels, x, x, width);
    for (const double *other = s->vectors; other < x; other += width)
        dense_axpy(kernels, -dense_dot(kernels, other, x, width), other, x, width);
    const double left = dense_dot(kernels, x, x, width);
    const double factor = left > DEPENDENT * before ? 1 / sqrt(left) : 0;
    for (int64_t j = 0; j < width; j++)
        x[j] *= factor;
    return sqrt(left);
}

static void weigh_scores(const void *context, const struct pass_block *b)
{
    block_weigh(b, b->z);
}

/* The power method on some of the vectors. Returns the last one's eigenvalue. */
static double iterate(struct search *s, int first, int count, int steps)
{
    const int64_t start = first * s->problem.width;
    double eigenvalue = 0;
    s->problem.outputs = count;
    for (int step = 0; step < steps; step++) {
        pass_run(s->mode->workers, &s->problem,
                 &(struct pass){
                     .w = s->vectors + start, .sum = s->images + start, .visit = weigh_scores});
        for (int k = first; k < first + count; k++)
            eigenvalue = orthonormalize(s, k);
    }
    return eigenvalue;
}

static void keep_coordinates(const void *context, const struct pass_block *b)
{
    const struct search *s = context;
    const struct coarse_space *z = &s->c->space;
    EACH_ROW (b, i)
        for (int k = 0; k < z->directions; k++) {
            const double along = b->z[i * z->directions + k];
            s->coarse_values[b->rows[i] * coarse_size(z) + z->heavy + k] = (float)along;
            b->sums[0] += square(along);
        }
}

/* `mass` is the sum of the light rows' squared norms. */
static bool find_directions(struct search *s, double mass)
{
    struct coarse_space *z = &s->c->space;
    float *basis = POOL_NEW(s->c->pool, float, z->directions * z->width);
    if (!basis)
        return false;
    uint64_t random = 0;
    for (int64_t j = 0; j < (z->directions + 1) * s->problem.width; j++)
        s->vectors[j] = j < s->problem.width ? 1 : random_unit(&random) - 0.5;
    iterate(s, 0, z->directions + 1, SUBSPACE_STEPS);
    const double eigenvalue = iterate(s, z->directions, 1, POWER_STEPS);
    for (int k = 0; k < z->directions; k++, basis += z->width) {
        for (int64_t j = 0; j < z->width; j++)
            basis[j] = (float)s->vectors[k * s->problem.width + j];
        z->basis[k] = (struct row){basis, NULL, (int32_t)z->width, DENSE_F32};
    }
    s->problem.outputs = z->directions;
    const struct pass pass = {.w = s->vectors, .visit = keep_coordinates, .context = s};
    mass -= pass_run(s->mode->workers, &s->problem, &pass).sum[0];
    /* A sample's eigenvalues are too large by each row's product with itself. */
    s->c->eigenvalue += dmax(0, eigenvalue - mass / square((double)s->problem.n));
    return true;
}

static void release(const struct coarse *c, struct pool *pool)
{
    const struct coarse_space *z = &c->space;
    const void *arrays[] = {z->columns,
                            z->units,
                            z->places,
                            z->basis->values,
                            z->rows,
                            z->withheld,
                            z->previous,
                            z->marked,
                            c->matrix,
                            c->rows,
                            c->sample.rows.values,
                            c->sample.norms,
                            c->gains,
                            c->fitted};
    for (int i = 0; i < COUNT_OF(arrays); i++)
        pool_release(pool, arrays[i]);
}

bool coarse_find(struct coarse *c, const struct mode *m, const struct levels *levels,
                 struct pool *pool)
{
    release(c, pool);
    *c = (struct coarse){.pool = pool, .norm = levels->norm};
    struct coarse_space *z = &c->space;
    struct pool scratch = {0};
    struct search s = {.c = c, .mode = m};
    bool ok = list_columns(&s, levels, &scratch) && allocate_sample(&s, &scratch);
    if (ok) {
        const double length = rows_mean_length(m->problem->rows);
        const double mass = parallel_for(m->workers, s.problem.n, length, split_rows, &s).sum[0];
        ok = !z->directions || find_directions(&s, mass);
    }
    pool_clear(&scratch);
    c->matrix = POOL_NEW(c->pool, float, coarse_size(z) * padded(coarse_size(z)));
    z->rows = POOL_NEW(c->pool, struct row, coarse_size(z));
    if (m->method->is_dual) {
        z->withheld = POOL_NEW(c->pool, double, 2 * m->problem->outputs * z->width);
        z->previous = POOL_NEW(c->pool, double, m->problem->outputs * z->width);
        z->marked = POOL_NEW(c->pool, double, m->problem->outputs * z->width);
    }
    return ok && !c->pool->failed;
}
