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

    const double *matrix; /* for loading */
    const int32_t *indices;
    int64_t size, first;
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

/* Factors the diagonal block at `first` into `block`. */
static void factor_block(const struct job *job, int64_t first, int64_t width,
                         double block[PANEL][PANEL])
{
    for (int64_t i = 0; i < width; i++) {
        const double *row = job->factor + (first + i) * job->stride + first;
        for (int64_t j = 0; j <= i; j++) {
            double rest = row[j];
            for (int64_t k = 0; k < j; k++)
                rest -= block[i][k] * block[j][k];
            block[i][j] =
                j < i ? rest * block[j][j] : inverse_pivot(job->diagonal[first + i], rest);
        }
    }
}

/* Some rows below the block become  rows L^-T,  in the factor and in the panel. */
static void solve_rows(const struct job *job, int64_t first, struct range rows,
                       double block[PANEL][PANEL])
{
    const int64_t stride = job->stride, count = rows.end - rows.first;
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
                                             block[j], column);
        for (int64_t i = 0; i < count; i++)
            negated[j * stride + i] = -(column[i] *= block[j][j]);
        earlier[j] = (struct row){negated + j * stride, NULL, (int32_t)count, DENSE_F64};
    }
    for (int64_t i = 0; i < count; i++)
        for (int64_t j = 0; j < PANEL; j++)
            job->factor[(rows.first + i) * stride + first + j] = panel[j * stride + i];
}

static void wait_for_all(const struct job *job)
{
    if (job->active > 1)
        team_barrier(job->workers->team, false);
}

static void factor_panels(void *context, int worker)
{
    const struct job *job = context;
    const int64_t stride = job->stride, end = cholesky_stride(job->count), step = job->active;
    const int64_t mine = worker < job->active ? worker : stride; /* the others only keep time */
    double block[PANEL][PANEL];
    for (int64_t first = 0; first < job->count; first += PANEL) {
        const int64_t width = min64(PANEL, job->count - first), next = first + PANEL;
        if (worker < job->active)
            factor_block(job, first, width, block);
        for (int64_t i = next + mine * PANEL; i < end; i += step * PANEL)
            solve_rows(job, first, (struct range){i, min64(i + PANEL, end)}, block);
        wait_for_all(job);
        for (int64_t i = 0; worker == 0 && i < width; i++)
            copy_doubles(job->factor + (first + i) * stride + first, block[i], i + 1);
        for (int64_t i = next + mine * GRAM_PADDING; i < end; i += step * GRAM_PADDING)
            job->workers->kernels.gram(
                job->negated, job->panel, PANEL, (struct packing){stride, GRAM_PADDING},
                (struct range){i, i + GRAM_PADDING}, next, job->factor, stride);
        wait_for_all(job);
    }
}

void cholesky_factor(struct workers *workers, struct cholesky l)
{
    const int64_t count = l.count, stride = l.stride;
    double *factor = l.factor, *panel = factor + stride * stride;
    struct job job = {.workers = workers,
                      .active = cholesky_workers(count, workers->count),
                      .count = count,
                      .stride = stride,
                      .factor = factor,
                      .panel = panel,
                      .negated = panel + PANEL * stride,
                      .diagonal = panel + 2 * PANEL * stride};
    for (int64_t i = 0; i < count; i++)
        job.diagonal[i] = factor[i * stride + i];
    if (job.active > 1)
        team_run(workers->team, factor_panels, &job);
    else
        factor_panels(&job, 0);
}

/* Each row of L is read once, for all the new ones below it. */
void cholesky_extend(const struct kernels *kernels, struct cholesky l, int64_t first)
{
    for (; first < l.count; first += PANEL) {
        const int64_t end = min64(first + PANEL, l.count);
        struct row rows[PANEL];
        double products[PANEL];
        for (int64_t j = 0; j < end; j++) {
            const int64_t from = max64(first, j);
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
