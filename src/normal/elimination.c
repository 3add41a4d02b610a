/* The elimination of disjoint columns, and solutions with it: see disjoint.h. */
#include "normal/disjoint.h"

#include "kernels/dense.h"
#include "parallel/order.h"
#include "parallel/symmetric.h"

/* The dense kernel squares a block of E that has over one in DENSE_SHARE of S's columns. */
enum { DENSE_SHARE = 4 };

struct job {
    struct disjoint *disjoint;
    const struct normal *normal;
    const struct problem *part;
    const double *ridge;
    struct cholesky gram;
    int64_t outputs, width; /* the part's columns, with the intercept */
};

/* Of a row of [L' E]. */
static int64_t line_length(const struct elimination *x, int64_t outputs)
{
    return (x->size + x->count) * outputs;
}

/* Loops over those rows, with the model's coordinate j for each. */
#define EACH_LINE(x, p, line, j)                                                                   \
    for (int64_t at_##j = 0, line = 0; at_##j < (x)->size; at_##j++)                               \
        for (int64_t j = (x)->columns[at_##j]; j < problem_size(p); j += (p)->width, line++)

#define EACH_BLOCK(d, x)                                                                           \
    for (struct elimination *x = (d)->eliminations; x < (d)->eliminations + (d)->count; x++)

static inline void add_outputs(int64_t outputs, double times, const double *from, double *to)
{
#pragma omp simd
    for (int64_t l = 0; l < outputs; l++)
        to[l] += times * from[l];
}

static void *scratch_of(const struct job *job, int worker, int64_t bytes)
{
    struct workers *workers = job->normal->workers;
    return worker_reserve(workers, worker, &workers->each[worker].scratch, bytes);
}

/* ---- The blocks ---- */

/* Entry `k` of a row of the part, which past its end is the intercept. */
static int64_t part_column(const struct job *job, struct row row, int64_t k)
{
    return k < row.count ? row_column(row, k) : job->width - 1;
}

/* Lists the part's columns that share a row with a block. `places` is all zeros
 * before and after. */
static int64_t list_shared(const struct job *job, const struct elimination *x, int32_t *places,
                           int32_t *list)
{
    const struct disjoint *d = job->disjoint;
    int64_t count = 0;
    for (int64_t i = x->rows.first; i < x->rows.end; i++) {
        const struct row row = rows_get(job->part->rows, d->rows[i]);
        for (int64_t k = 0; k < row.count + job->part->has_intercept; k++)
            if (!places[part_column(job, row, k)]++)
                list[count++] = (int32_t)part_column(job, row, k);
    }
    for (int64_t i = 0; i < count; i++)
        places[list[i]] = 0;
    return count;
}

static void count_shared(void *context, int worker)
{
    const struct job *job = context;
    const struct disjoint *d = job->disjoint;
    int32_t *places = scratch_of(job, worker, 2 * job->width * (int64_t)sizeof *places);
    if (!places)
        return;
    memset(places, 0, (size_t)job->width * sizeof *places);
    const struct range mine = range_part(d->count, worker, job->normal->workers->count);
    for (int64_t at = mine.first; at < mine.end; at++)
        d->eliminations[at].count =
            list_shared(job, &d->eliminations[at], places, places + job->width);
}

static bool allocate_blocks(struct disjoint *d, const struct job *job, struct pool *pool)
{
    struct workers *workers = job->normal->workers;
    int64_t shared = 0;
    EACH_BLOCK (d, x) {
        shared += x->count;
        d->doubles += x->size * job->outputs * line_length(x, job->outputs);
    }
    d->order = job->gram.count;
    d->parts = (int)min64(workers->count, workers_for_work((double)d->doubles));
    d->sums = POOL_NEW(pool, double, d->parts *padded(d->order));
    double *blocks = shared_doubles(workers, pool, d->doubles);
    int32_t *lists = POOL_NEW(pool, int32_t, shared);
    if (pool->failed)
        return false;
    EACH_BLOCK (d, x) {
        x->block = blocks;
        x->shared = lists;
        blocks += x->size * job->outputs * line_length(x, job->outputs);
        lists += x->count;
    }
    return true;
}

/* Adds a row to [B C]. `places` has each shared column's place, and `weights` is scratch. */
static void add_row(const struct job *job, int64_t number, const int32_t *places,
                    double *restrict weights, const struct elimination *to)
{
    const int64_t outputs = job->outputs;
    const struct row whole = rows_get(job->normal->problem->rows, number);
    const struct row row = rows_get(job->part->rows, number);
    const struct row_weight w = row_weight_of(outputs, job->normal->weights, number);
    double own[MAX_BLOCK_COLUMNS + 1] = {0}; /* after a place for the other columns */
    for (int64_t at = 0; at < whole.count; at++)
        own[job->disjoint->places[row_column(whole, at)]] += row_value(whole, at);
    for (int64_t i = 0; i < to->size; i++)
        for (int64_t k = 0; own[1 + i] != 0 && k < outputs; k++) {
            double *line = to->block + (i * outputs + k) * line_length(to, outputs);
            for (int64_t l = 0; l < outputs; l++)
                weights[l] = own[1 + i] * row_weight_at(w, k, l);
            for (int64_t other = i; other < to->size; other++)
                add_outputs(outputs, own[1 + other], weights, line + other * outputs);
            for (int64_t at = 0; at < row.count + job->part->has_intercept; at++)
                add_outputs(outputs, at < row.count ? row_value(row, at) : 1, weights,
                            line + places[part_column(job, row, at)] * outputs);
        }
}

/* [B C] becomes [L' E]. No pivot can truly be below its ridge. */
static void factor_block(const struct job *job, const struct elimination *x)
{
    const int64_t stride = line_length(x, job->outputs);
    EACH_LINE (x, job->normal->problem, k, j) {
        double *line = x->block + k * stride;
        for (int64_t m = 0; m < k; m++)
            dense_axpy(&job->normal->workers->kernels, -x->block[m * stride + k],
                       x->block + m * stride + k, line + k, stride - k);
        line[k] = sqrt(dmax(0, line[k]) + job->ridge[j]);
        const double inverse = 1 / line[k];
        for (int64_t l = k + 1; l < stride; l++)
            line[l] *= inverse;
    }
}

/* They are dealt in turn, since the frequent ones are often together. */
static void factor_blocks(void *context, int worker)
{
    const struct job *job = context;
    const struct disjoint *d = job->disjoint;
    double *weights =
        scratch_of(job, worker, (job->outputs + job->width) * (int64_t)sizeof *weights);
    if (!weights)
        return;
    int32_t *places = memset(weights + job->outputs, 0, (size_t)job->width * sizeof *places);
    for (int64_t at = worker; at < d->count; at += job->normal->workers->count) {
        const struct elimination *x = &d->eliminations[at];
        list_shared(job, x, places, x->shared);
        qsort(x->shared, (size_t)x->count, sizeof *x->shared, by_index);
        for (int32_t i = 0; i < x->count; i++)
            places[x->shared[i]] = (int32_t)x->size + i;
        for (int64_t i = x->rows.first; i < x->rows.end; i++)
            add_row(job, d->rows[i], places, weights, x);
        for (int64_t i = 0; i < x->count; i++)
            places[x->shared[i]] = 0;
        factor_block(job, x);
    }
}

/* ---- S = G - E'E. Each worker has its own rows of it ---- */

static bool is_long(const struct job *job, const struct elimination *x)
{
    return DENSE_SHARE * x->count > job->width;
}

/* From the rows of S that belong to the shared column `i`. */
static void subtract_rows(const struct job *job, const struct elimination *x, int64_t i,
                          double *restrict sums)
{
    const int64_t outputs = job->outputs, stride = line_length(x, outputs);
    const int64_t length = (i + 1) * outputs;
    const int64_t height = x->size * outputs;
    const double *e = x->block + height;
    for (int64_t k = 0; k < outputs; k++) {
        zero_doubles(sums, length);
        for (int64_t first = 0; first < height; first += MAX_BLOCK) {
            struct row lines[MAX_BLOCK];
            double factors[MAX_BLOCK];
            const int count = (int)min64(MAX_BLOCK, height - first);
            for (int m = 0; m < count; m++) {
                lines[m] = (struct row){e + (first + m) * stride, NULL, (int32_t)length, DENSE_F64};
                factors[m] = e[(first + m) * stride + i * outputs + k];
            }
            job->normal->workers->kernels.accumulate(lines, count, (struct shape){1, length, -1},
                                                     ENTRY_VALUE, factors, sums);
        }
        double *to = job->gram.factor + (x->shared[i] * outputs + k) * job->gram.stride;
        for (int64_t other = 0; other <= i; other++)
            add_outputs(outputs, -1, sums + other * outputs, to + x->shared[other] * outputs);
    }
}

static void subtract_short_blocks(void *context, int worker)
{
    const struct job *job = context;
    const struct disjoint *d = job->disjoint;
    double *sums = scratch_of(job, worker, job->gram.count * (int64_t)sizeof *sums);
    EACH_BLOCK (d, x)
        for (int64_t i = 0; sums && !is_long(job, x) && i < x->count; i++)
            if (x->shared[i] % job->normal->workers->count == worker)
                subtract_rows(job, x, i, sums);
}

static void subtract_long_blocks(void *context, int worker)
{
    const struct job *job = context;
    const struct disjoint *d = job->disjoint;
    struct workers *workers = job->normal->workers;
    const struct range band = triangle_band(job->gram.stride, worker, workers->count);
    const struct packing packing = packing_of(GRAM_DEPTH, false);
    const int64_t outputs = job->outputs, packed = packed_doubles(packing, band.end);
    double *left = scratch_of(job, worker, 2 * packed * (int64_t)sizeof *left),
           *right = left + packed;
    int count = 0;
    EACH_BLOCK (d, x)
        for (int64_t k = 0; left && is_long(job, x) && k < x->size * outputs; k++) {
            const double *line = x->block + k * line_length(x, outputs) + x->size * outputs;
            if (!count)
                zero_doubles(left, 2 * packed);
            for (int64_t i = 0; i < x->count; i++)
                for (int64_t l = 0, j = x->shared[i] * outputs; l < outputs && j < band.end;
                     l++, j++) {
                    const int64_t at = count * packing.vector_step + packed_at(packing, j);
                    left[at] = -(right[at] = line[i * outputs + l]);
                }
            if (!(count = (count + 1) % GRAM_DEPTH))
                workers->kernels.gram(left, right, GRAM_DEPTH, packing, band, 0, job->gram.factor,
                                      job->gram.stride);
        }
    if (count)
        workers->kernels.gram(left, right, count, packing, band, 0, job->gram.factor,
                              job->gram.stride);
}

bool disjoint_eliminate(struct disjoint *d, const struct normal *e, const struct problem *part,
                        const double *ridge, struct cholesky gram, struct pool *pool)
{
    struct job job = {d, e, part, ridge, gram, part->outputs, gram.count / part->outputs};
    if (!d->count)
        return true;
    team_run(e->workers->team, count_shared, &job);
    if (workers_failed(e->workers) || !allocate_blocks(d, &job, pool))
        return false;
    team_run(e->workers->team, factor_blocks, &job);
    team_run(e->workers->team, subtract_short_blocks, &job);
    team_run(e->workers->team, subtract_long_blocks, &job);
    return !workers_failed(e->workers);
}

/* ---- Solving ---- */

struct solution {
    const struct disjoint *disjoint;
    const struct problem *problem;
    const double *in;
    double *out;
};

static void forward_block(const struct solution *s, const struct elimination *x, double *sums)
{
    const struct problem *p = s->problem;
    const int64_t outputs = p->outputs, height = x->size * outputs,
                  stride = line_length(x, outputs);
    EACH_LINE (x, p, k, j)
        s->out[j] = s->in[j];
    EACH_LINE (x, p, k, j) {
        const double *line = x->block + k * stride, y = s->out[j] /= line[k];
        EACH_LINE (x, p, m, later)
            if (m > k)
                s->out[later] -= y * line[m];
        for (int64_t i = 0; i < x->count; i++)
            add_outputs(outputs, y, line + height + i * outputs, sums + x->shared[i] * outputs);
    }
}

static void forward_parts(const void *context, struct range parts, double *totals)
{
    const struct solution *s = context;
    const struct disjoint *d = s->disjoint;
    for (int64_t part = parts.first; part < parts.end; part++) {
        const struct range mine = range_part(d->count, part, d->parts);
        double *sums = d->sums + part * padded(d->order);
        zero_doubles(sums, d->order);
        for (int64_t at = mine.first; at < mine.end; at++)
            forward_block(s, &d->eliminations[at], sums);
    }
}

void disjoint_forward(const struct disjoint *d, const struct normal *e, const double *r,
                      double *out, double *factored)
{
    if (!d->count)
        return;
    parallel_for(e->workers, d->parts, (double)d->doubles, forward_parts,
                 &(struct solution){d, e->problem, r, out});
    for (int part = 0; part < d->parts; part++)
        dense_axpy(&e->workers->kernels, -1, d->sums + part * padded(d->order), factored, d->order);
}

/* E's row k times the solution with S. */
static double shared_part(const struct solution *s, const struct elimination *x, int64_t k)
{
    const int64_t outputs = s->problem->outputs;
    const double *line = x->block + k * line_length(x, outputs) + x->size * outputs;
    double total = 0;
    for (int64_t i = 0; i < x->count; i++) {
        double sum = 0; /* apart, so that the next need not wait for it */
        for (int64_t l = 0; l < outputs; l++)
            sum += line[i * outputs + l] * s->in[x->shared[i] * outputs + l];
        total += sum;
    }
    return total;
}

static void backward_blocks(const void *context, struct range blocks, double *totals)
{
    const struct solution *s = context;
    const struct problem *p = s->problem;
    for (int64_t at = blocks.first; at < blocks.end; at++) {
        const struct elimination *x = &s->disjoint->eliminations[at];
        const int64_t stride = line_length(x, p->outputs);
        EACH_LINE (x, p, k, j)
            s->out[j] -= shared_part(s, x, k);
        for (int64_t k = x->size * p->outputs - 1; k >= 0; k--) {
            const int64_t j = k % p->outputs * p->width + x->columns[k / p->outputs];
            const double y = s->out[j] /= x->block[k * stride + k];
            EACH_LINE (x, p, m, earlier)
                if (m < k)
                    s->out[earlier] -= y * x->block[m * stride + k];
        }
    }
}

void disjoint_backward(const struct disjoint *d, const struct normal *e, double *out,
                       const double *factored)
{
    if (d->count)
        parallel_for(e->workers, d->count, (double)d->doubles / (double)d->count, backward_blocks,
                     &(struct solution){d, e->problem, factored, out});
}
