#include "problem/row_products.h"

#include "parallel/symmetric.h"
#include "problem/cost.h"

/* A sparse product has the scattered loads of an epoch, without its stores. */
double row_products_cost(const struct problem *p, bool is_single)
{
    const double n = (double)p->n, length = rows_mean_length(p->rows);
    const double row = is_dense(p->rows->layout)
                           ? length * (2 + n / dense_pairs_per_cycle(is_single))
                           : n / 2 * (PASS_ROW_CYCLES + SPARSE_VALUE_CYCLES * length) / 2;
    return n * row / epoch_cycles(p);
}

struct job {
    struct workers *workers;
    const struct problem *problem;
    const double *scales;
    double *out, *packed;
    struct packing packing;
    int64_t stride;
    struct range columns; /* that are packed */
};

static struct row active_row(const struct problem *p, int64_t position)
{
    return rows_get(p->rows, listed_row(p->active, position));
}

static void pack_columns(void *context, int worker)
{
    const struct job *job = context;
    const struct problem *p = job->problem;
    const int64_t panel = panel_entries(job->packing);
    const struct range columns = job->columns, panels = range_part(divide_up(job->stride, panel),
                                                                   worker, job->workers->count);
    const int64_t depth = columns.end - columns.first;
    const struct packing packing = job->packing;
    double roots[GRAM_DEPTH], *doubles = job->packed;
    float *floats = (void *)job->packed;
    for (int64_t k = 0; k < depth; k++)
        roots[k] = sqrt(job->scales[columns.first + k]);
    for (int64_t at = panels.first * panel; at < min64(panels.end * panel, p->n); at++) {
        const struct row row = active_row(p, at);
        if (packing.is_single)
            for (int64_t k = 0, to = packed_at(packing, at); k < depth; k++)
                floats[to + 2 * k * GRAM_PADDING] =
                    (float)(roots[k] * row_value(row, columns.first + k));
        else
            for (int64_t k = 0, to = packed_at(packing, at); k < depth; k++)
                doubles[to + k * GRAM_PADDING] = roots[k] * row_value(row, columns.first + k);
    }
}

static void add_to_band(void *context, int worker)
{
    const struct job *job = context;
    job->workers->kernels.gram(
        job->packed, job->packed, (int)(job->columns.end - job->columns.first), job->packing,
        triangle_band(job->stride, worker, job->workers->count), 0, job->out, job->stride);
}

static void multiply_dense(struct job *job)
{
    const int64_t count = job->problem->rows->columns;
    for (int64_t first = 0; first < count && !workers_should_stop(job->workers);
         first += GRAM_DEPTH) {
        job->columns = (struct range){first, min64(first + GRAM_DEPTH, count)};
        team_run(job->workers->team, pack_columns, job);
        team_run(job->workers->team, add_to_band, job);
    }
}

/* Each row is spread out as a model, under which the rows before it are scored. */
static void multiply_sparse(void *context, int worker)
{
    const struct job *job = context;
    const struct problem *p = job->problem;
    struct workers *workers = job->workers;
    double *spread =
        WORKER_RESERVE(workers, worker, &workers->each[worker].scratch, double, p->width);
    if (!spread)
        return;
    zero_doubles(spread, p->width);
    for (int64_t at = worker; at < p->n && !workers_should_stop(workers); at += workers->count) {
        const struct row row = active_row(p, at);
        for (int64_t k = 0; k < row.count; k++)
            spread[row.indices[k]] = job->scales[row.indices[k]] * row_value(row, k);
        for (int64_t first = 0; first <= at; first += MAX_BLOCK) {
            struct row block[MAX_BLOCK];
            const int count = (int)min64(MAX_BLOCK, at + 1 - first);
            for (int i = 0; i < count; i++)
                block[i] = active_row(p, first + i);
            workers->kernels.scores(block, count, (struct shape){1, p->width, -1}, ENTRY_VALUE,
                                    spread, job->out + at * job->stride + first);
        }
        for (int64_t k = 0; k < row.count; k++)
            spread[row.indices[k]] = 0;
    }
}

void row_products(struct workers *workers, const struct problem *p, const double *scales,
                  bool is_single, double *out)
{
    struct job job = {workers,
                      p,
                      scales,
                      out,
                      .packing = packing_of(GRAM_DEPTH, is_single),
                      .stride = cholesky_stride(p->n)};
    workers_count(workers, row_products_cost(p, is_single) * epoch_cycles(p), workers->count,
                  (double)p->n * rows_mean_bytes(p->rows));
    if (!is_dense(p->rows->layout))
        team_run(workers->team, multiply_sparse, &job);
    else if ((job.packed =
                  POOL_NEW(&workers->pool, double, packed_doubles(job.packing, job.stride))))
        multiply_dense(&job);
    pool_release(&workers->pool, job.packed);
}
