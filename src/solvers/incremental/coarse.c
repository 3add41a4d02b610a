#include "solvers/incremental/coarse.h"

#include "base/random.h"
#include "kernels/dense.h"
#include "matrix/split.h"
#include "problem/statistics.h"

/* The sample has so many rows for each heavy column, which gives the eigenvalues to about a half.
 */
enum { ROWS_PER_COLUMN = 16 };
/* The directions need not be exact, since that eigenvalue shows what they miss. */
enum { SUBSPACE_STEPS = 2 };
/* A vector with so little of its squared length left has only rounding errors. */
static const double DEPENDENT = 1e-16;

/* ---- The directions ---- */

/* A search in the sample, with its columns scaled by S. */
struct search {
    const struct coarse_space *z;
    struct workers *workers;
    struct problem sample;
    double *scales;  /* S, but 0 on the heavy columns */
    double *vectors; /* one for each direction, and one more */
    double *images;  /* as many, of scratch */
    double mass;     /* a row's mean squared norm outside the coarse space */
};

static double *vector_at(const struct search *s, int k)
{
    return s->vectors + k * s->z->width;
}

static void scale(const struct search *s, const double *from, double *to, int count)
{
    const struct shape shape = {count, s->z->width, -1};
    EACH_COORDINATE (&shape, ((struct range){0, shape.width}), j, column)
        to[j] = s->scales[column] * from[j];
}

/* Makes vector k orthogonal to those before it and of unit length, or 0 if they span it. Returns
 * the length that was left. */
static double orthonormalize(const struct search *s, int k)
{
    const struct kernels *kernels = &s->workers->kernels;
    const int64_t width = s->z->width;
    double *x = vector_at(s, k);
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
    double *x = vector_at(s, first), eigenvalue = 0;
    s->sample.outputs = count;
    for (int step = 0; step < steps; step++) {
        scale(s, x, x, count);
        pass_run(s->workers, &s->sample,
                 &(struct pass){.w = x, .sum = s->images, .visit = weigh_scores});
        scale(s, s->images, x, count);
        for (int k = first; k < first + count; k++)
            eigenvalue = orthonormalize(s, k);
    }
    return eigenvalue;
}

/* Returns the largest eigenvalue that they leave. A single one is the rows' mean, which is by far
 * the largest direction of data that has no negative values. */
static double find_directions(struct search *s)
{
    const int count = s->z->directions;
    if (!(s->mass > 0)) /* all columns are heavy */
        return 0;
    uint64_t random = 0;
    for (int64_t j = 0; j < (count + 1) * s->z->width; j++)
        s->vectors[j] = random_unit(&random) - 0.5;
    if (count > 1) {
        iterate(s, 0, count + 1, SUBSPACE_STEPS);
        return iterate(s, count, 1, SUBSPACE_STEPS);
    }
    column_means(s->workers, &s->sample, ENTRY_VALUE, s->images);
    scale(s, s->images, s->vectors, 1);
    orthonormalize(s, 0);
    return iterate(s, 1, 1, POWER_STEPS);
}

/* ---- The sample in the coarse space ---- */

struct restriction_job {
    const struct search *search;
    const int32_t *ranks; /* of each column among the heavy ones, from 1; else 0 */
    const int32_t *rows;
    float *values;
};

static void restrict_rows(const void *context, struct range positions, double *totals)
{
    const struct restriction_job *job = context;
    const struct search *s = job->search;
    const struct coarse_space *z = s->z;
    for (int64_t at = positions.first; at < positions.end; at++) {
        const struct row row = rows_get(s->sample.rows, job->rows[at]);
        float *to = job->values + at * coarse_size(z);
        for (int64_t k = 0; k < row.count; k++)
            if (job->ranks[row_column(row, k)])
                to[job->ranks[row_column(row, k)] - 1] = (float)row_value(row, k);
        if (s->sample.has_intercept)
            to[z->heavy - 1] = 1;
        double along[MAX_DIRECTIONS];
        s->workers->kernels.scores(&row, 1, (struct shape){z->directions, z->width, -1},
                                   ENTRY_VALUE, s->vectors, along);
        for (int k = 0; k < z->directions; k++) {
            to[z->heavy + k] = (float)along[k];
            totals[0] += square(along[k]);
        }
    }
}

static int64_t restricted_rows(const struct coarse_space *z, int64_t most)
{
    return min64(most, max64(MIN_MOMENT_ROWS, ROWS_PER_COLUMN * z->heavy));
}

/* The search's vectors are the basis by now. */
static bool restrict_sample(struct coarse *c, struct search *s, struct pool *scratch,
                            struct pool *pool)
{
    const struct coarse_space *z = &c->space;
    const int64_t size = coarse_size(z), count = restricted_rows(z, s->sample.n);
    int32_t *ranks = POOL_NEW(scratch, int32_t, z->width);
    float *values = POOL_NEW(pool, float, count *size);
    c->rows = POOL_NEW(pool, int32_t, count);
    c->gains = POOL_NEW(pool, double, 2 * count);
    c->sample.rows = (struct rows){DENSE_F32, count, size, values, .stride = size};
    if (!ranks || pool->failed)
        return false;
    c->fitted = c->gains + count;
    for (int64_t at = 0; at < count; at++)
        c->rows[at] = s->sample.active[range_part(s->sample.n, at, count).first];
    for (int64_t k = 0; k < z->heavy; k++)
        ranks[z->locals[k]] = (int32_t)k + 1;
    const double effort = (double)size + z->directions * rows_mean_length(s->sample.rows);
    const struct totals along = parallel_for(s->workers, count, effort, restrict_rows,
                                             &(struct restriction_job){s, ranks, c->rows, values});
    s->mass -= along.sum[0] / (double)count;
    return true;
}

/* ---- Measuring ---- */

/* S^2 */
static double scaled_part(const struct coarse_shape *shape, const struct levels *levels, int level)
{
    const int first = shape->scaled_level;
    return level < first || level >= shape->heavy_level
               ? 1
               : levels->size[first - 1] / levels->size[level];
}

/* Lists the heavy columns, of which the intercept's level is the highest, and scales the others. */
static void classify_columns(struct coarse *c, struct search *s, const struct levels *levels,
                             const int32_t *columns)
{
    struct coarse_space *z = &c->space;
    const double least = least_published(s->workers);
    for (int32_t j = 0, heavy = 0; j < z->width; j++) {
        const int level = levels->levels[listed_row(columns, j)];
        const bool is_heavy = level >= c->shape.heavy_level;
        const double part = scaled_part(&c->shape, levels, level);
        if (is_heavy)
            z->locals[heavy++] = j;
        s->scales[j] = is_heavy ? 0 : sqrt(part);
        z->diagonal[j] = (float)(least + (1 - least) * part);
    }
    for (int level = c->shape.first_level; level < c->shape.heavy_level; level++)
        s->mass += scaled_part(&c->shape, levels, level) * levels->mass[level];
}

static void keep_basis(struct coarse *c, const struct search *s)
{
    struct coarse_space *z = &c->space;
    scale(s, s->vectors, s->vectors, z->directions);
    for (int64_t j = 0; j < z->directions * z->width; j++)
        c->basis[j] = (float)s->vectors[j];
    for (int k = 0; k < z->directions; k++)
        z->basis[k] = (struct row){c->basis + k * z->width, NULL, (int32_t)z->width, DENSE_F32};
}

static void release(const struct coarse *c, struct pool *pool)
{
    const struct coarse_space *z = &c->space;
    const void *arrays[] = {z->locals, z->diagonal, z->rows, z->withheld, z->previous,
                            c->basis,  c->matrix,   c->rows, c->gains,    c->sample.rows.values};
    for (int i = 0; i < COUNT_OF(arrays); i++)
        pool_release(pool, arrays[i]);
}

static void allocate(struct coarse *c, struct workers *workers, struct pool *pool)
{
    struct coarse_space *z = &c->space;
    const int64_t size = coarse_size(z);
    z->locals = POOL_NEW(pool, int32_t, z->heavy);
    z->diagonal = POOL_NEW(pool, float, z->width);
    z->rows = POOL_NEW(pool, struct row, size);
    z->withheld = shared_zeros(workers, pool, workers->count * padded(z->width));
    z->previous = POOL_NEW(pool, double, z->width);
    c->basis = POOL_NEW(pool, float, z->directions * z->width);
    c->matrix = POOL_NEW(pool, float, size *padded(size));
}

/* In the `listed` columns, or in all if it has no list. */
static bool measure(struct coarse *c, const struct mode *m, const struct levels *levels,
                    const struct frequent *listed, struct pool *scratch, struct pool *pool)
{
    const struct problem *p = m->problem;
    const struct coarse_space *z = &c->space;
    const int64_t rows = max64(restricted_rows(z, p->n), INT64_C(1) << c->shape.log_rows);
    struct search s = {.z = z,
                       .workers = m->workers,
                       .sample = sample_problem(p, rows, scratch),
                       .scales = POOL_NEW(scratch, double, z->width),
                       .vectors = POOL_NEW(scratch, double, (z->directions + 1) * z->width),
                       .images = POOL_NEW(scratch, double, (z->directions + 1) * z->width)};
    allocate(c, m->workers, pool);
    struct split split;
    if (pool->failed || scratch->failed ||
        (listed->columns &&
         !split_create(&split, m->workers, p->rows, s.sample.active, rows,
                       frequent_columns(listed, p), (struct narrowing){.values = true}, scratch)))
        return false;
    s.sample.rows = listed->columns ? &split.frequent : p->rows;
    s.sample.width = z->width;
    classify_columns(c, &s, levels, listed->columns);
    const double eigenvalue = find_directions(&s);
    keep_basis(c, &s);
    if (!restrict_sample(c, &s, scratch, pool))
        return false;
    /* A sample's eigenvalues are too large by each row's product with itself. */
    c->eigenvalue = eigenvalue - dmax(0, s.mass) / (double)rows;
    return true;
}

bool coarse_measure(struct coarse *c, const struct mode *m, const struct levels *levels,
                    struct coarse_shape shape, struct pool *pool)
{
    if (!memcmp(&c->shape, &shape, sizeof shape))
        return true;
    release(c, pool);
    struct pool scratch = {0};
    struct frequent listed = {.count = m->problem->width};
    const bool is_listed =
        !shape.first_level || levels_sort(levels, shape.first_level, &listed, m, &scratch);
    const int64_t heavy = (int64_t)levels_count(levels, shape.heavy_level);
    *c = (struct coarse){.shape = shape,
                         .space = {.width = listed.count,
                                   .heavy = heavy + m->problem->has_intercept,
                                   .directions = shape.directions}};
    const bool ok = is_listed && measure(c, m, levels, &listed, &scratch, pool);
    pool_clear(&scratch);
    return ok;
}
