/* Right-looking, in panels of columns. A panel is kept transposed, so that both its triangular
 * solve and the update of the rest run along rows, the latter in the Gram kernel. */
#include "parallel/cholesky.h"

#include "kernels/dense.h"

/* With under ROWS_PER_WORKER rows each, the workers' updates are shorter than their barriers. */
enum { ROWS_PER_WORKER = 64 };
enum { PANEL = CHOLESKY_PANEL };

struct job {
    struct workers *workers;
    int active;
    int64_t count, stride;
    double *factor;
    double *panel, *negated, *diagonal;
    int64_t first; /* column of the panel, or row to load */

    const double *matrix; /* for loading */
    const int32_t *indices;
    int64_t size;
};

int cholesky_workers(int64_t count, int workers)
{
    return (int)max64(1, min64(workers, count / ROWS_PER_WORKER - 1));
}

static void load_rows(const void *context, struct range rows, double *totals)
{
    const struct job *job = context;
    for (int64_t i = job->first + rows.first; i < job->first + rows.end; i++) {
        const double *from = job->matrix + listed_row(job->indices, i) * job->size;
        double *to = job->factor + i * job->stride;
        for (int64_t j = 0; j <= i; j++)
            to[j] = from[listed_row(job->indices, j)];
    }
}

void cholesky_load(struct workers *workers, struct cholesky l, int64_t first, const double *matrix,
                   int64_t size, const int32_t *indices)
{
    const struct job job = {.stride = l.stride,
                            .factor = l.factor,
                            .matrix = matrix,
                            .indices = indices,
                            .size = size,
                            .first = first};
    parallel_for(workers, l.count - first, (double)l.count / 4, load_rows, &job);
}

/* A pivot below MIN_RIDGE of its diagonal entry is rounding error. Raising it only shortens the
 * solution along a direction that is nearly singular. */
static double inverse_pivot(double diagonal, double rest)
{
    return 1 / sqrt(dmax(MIN_RIDGE * diagonal, rest));
}

static double *block_row(const struct job *job, int64_t i)
{
    return job->factor + (job->first + i) * job->stride + job->first;
}

/* Factors the panel's diagonal block. */
static void factor_block(const struct job *job)
{
    for (int64_t i = 0; i < min64(PANEL, job->count - job->first); i++) {
        double *row = block_row(job, i);
        for (int64_t j = 0; j <= i; j++) {
            const double *above = block_row(job, j);
            double rest = row[j];
            for (int64_t k = 0; k < j; k++)
                rest -= row[k] * above[k];
            row[j] = j < i ? rest * above[j] : inverse_pivot(job->diagonal[job->first + i], rest);
        }
    }
}

/* Some rows below the block become  rows L^-T,  in the factor and in the panel. */
static void solve_rows(const struct job *job, struct range rows)
{
    const int64_t first = job->first, stride = job->stride, count = rows.end - rows.first;
    double *panel = job->panel + rows.first, *negated = job->negated + rows.first;
    struct row earlier[PANEL];
    for (int64_t i = 0; i < count; i++)
        for (int64_t j = 0; j < PANEL; j++)
            panel[j * stride + i] = rows.first + i < job->count
                                        ? job->factor[(rows.first + i) * stride + first + j]
                                        : 0;
    for (int j = 0; j < PANEL; j++) {
        double *column = panel + j * stride;
        if (j)
            job->workers->kernels.accumulate(earlier, j, (struct shape){1, count, -1}, ENTRY_VALUE,
                                             block_row(job, j), column);
        for (int64_t i = 0; i < count; i++)
            negated[j * stride + i] = -(column[i] *= block_row(job, j)[j]);
        earlier[j] = (struct row){negated + j * stride, NULL, (int32_t)count, DENSE_F64};
    }
    for (int64_t i = 0; i < count; i++)
        for (int64_t j = 0; j < PANEL; j++)
            job->factor[(rows.first + i) * stride + first + j] = panel[j * stride + i];
}

static void solve_panel(void *context, int worker)
{
    const struct job *job = context;
    const int64_t end = cholesky_stride(job->count), step = (int64_t)job->active * PANEL;
    for (int64_t i = job->first + (int64_t)(1 + worker) * PANEL; i < end; i += step)
        solve_rows(job, (struct range){i, min64(i + PANEL, end)});
}

/* The rows of the next block come first, so that it is factored beside the rest of the update. */
static void update_rest(void *context, int worker)
{
    struct job job = *(const struct job *)context;
    const int64_t end = cholesky_stride(job.count), step = (int64_t)job.active * PANEL;
    job.first += PANEL;
    for (int64_t i = job.first + (int64_t)worker * PANEL; i < end; i += step) {
        job.workers->kernels.gram(
            job.negated, job.panel, PANEL, (struct packing){job.stride, GRAM_PADDING},
            (struct range){i, min64(i + PANEL, end)}, job.first, job.factor, job.stride);
        if (i == job.first)
            factor_block(&job);
    }
}

void cholesky_factor(struct workers *workers, struct cholesky l)
{
    const int64_t count = l.count, stride = l.stride;
    double *factor = l.factor, *panel = factor + stride * stride;
    struct job job = {.workers = workers,
                      .count = count,
                      .stride = stride,
                      .factor = factor,
                      .panel = panel,
                      .negated = panel + PANEL * stride,
                      .diagonal = panel + 2 * PANEL * stride};
    for (int64_t i = 0; i < count; i++)
        job.diagonal[i] = factor[i * stride + i];
    factor_block(&job);
    for (; job.first + PANEL < count; job.first += PANEL) {
        job.active = cholesky_workers(count - job.first, workers->count);
        workers_count(workers, 3.0 * PANEL * square((double)(count - job.first)) / CHOLESKY_DIVISOR,
                      job.active, 0);
        team_run_some(workers->team, job.active, 1, solve_panel, &job);
        team_run_some(workers->team, job.active, 1, update_rest, &job);
    }
}

/* Solves for the entries of some new rows, in a range of columns. Each row of L is read once, for
 * a panel of them. */
static void substitute(const struct kernels *kernels, struct cholesky l, struct range fresh,
                       struct range columns)
{
    for (; fresh.first < fresh.end; fresh.first += PANEL) {
        const int64_t end = min64(fresh.first + PANEL, fresh.end);
        struct row rows[PANEL];
        double products[PANEL];
        for (int64_t j = columns.first; j < min64(end, columns.end); j++) {
            const int64_t from = max64(fresh.first, j);
            for (int64_t i = from; i < end; i++)
                rows[i - from] = (struct row){l.factor + i * l.stride, NULL, (int32_t)j, DENSE_F64};
            double *above = l.factor + j * l.stride;
            kernels->scores(rows, (int)(end - from), (struct shape){1, j, -1}, ENTRY_VALUE, above,
                            products);
            for (int64_t i = from; i < end; i++) {
                double *entry = l.factor + i * l.stride + j;
                const double rest = *entry - products[i - from];
                *entry = i == j ? inverse_pivot(*entry, rest) : rest * above[j];
            }
        }
    }
}

/* In whole groups of MICRO_ROWS, so that the result does not depend on the workers. */
static void substitute_old(const void *context, struct range groups, double *totals)
{
    const struct job *job = context;
    substitute(&job->workers->kernels, (struct cholesky){job->factor, job->count, job->stride},
               (struct range){job->first + MICRO_ROWS * groups.first,
                              min64(job->count, job->first + MICRO_ROWS * groups.end)},
               (struct range){0, job->first});
}

void cholesky_extend(struct workers *workers, struct cholesky l, int64_t first)
{
    const struct job job = {.workers = workers,
                            .count = l.count,
                            .stride = l.stride,
                            .factor = l.factor,
                            .first = first};
    if (first)
        parallel_for(workers, divide_up(l.count - first, MICRO_ROWS), (double)(first * first),
                     substitute_old, &job);
    substitute(&workers->kernels, l, (struct range){first, l.count},
               (struct range){first, l.count});
}

/* The rows below move up. Givens rotations fold their entries in its column into the others. */
void cholesky_remove(struct cholesky *l, int64_t row)
{
    double *cosines = l->factor + l->stride * l->stride, *sines = cosines + l->stride;
    l->count--;
    for (int64_t i = row; i < l->count; i++) {
        double *to = l->factor + i * l->stride;
        const double *from = to + l->stride;
        double spare = from[row];
        copy_doubles(to, from, row);
        for (int64_t j = row; j < i; j++) {
            to[j] = cosines[j] * from[j + 1] + sines[j] * spare;
            spare = cosines[j] * spare - sines[j] * from[j + 1];
        }
        const double pivot = 1 / from[i + 1];
        to[i] = 1 / sqrt(square(pivot) + square(spare));
        cosines[i] = pivot * to[i];
        sines[i] = spare * to[i];
    }
}

void cholesky_solve_lower(const struct kernels *kernels, struct cholesky l, double *x)
{
    for (int64_t i = 0; i < l.count; i++) {
        const double *row = l.factor + i * l.stride;
        x[i] = (x[i] - dense_dot(kernels, row, x, i)) * row[i];
    }
}

void cholesky_solve(const struct kernels *kernels, struct cholesky l, double *x)
{
    cholesky_solve_lower(kernels, l, x);
    cholesky_solve_upper(kernels, l, x);
}

void cholesky_solve_upper(const struct kernels *kernels, struct cholesky l, double *x)
{
    for (int64_t i = l.count - 1; i >= 0; i--) {
        const double *row = l.factor + i * l.stride;
        x[i] *= row[i];
        dense_axpy(kernels, -x[i], row, x, i);
    }
}
