/* Right-looking, in panels of columns. A panel is kept transposed, so that both its triangular
 * solve and the update of the rest run along rows, the latter in the Gram kernel. */
#include "parallel/cholesky.h"

#include "kernels/dense.h"

/* A pivot below this fraction of its diagonal entry is rounding error. Raising it only shortens
 * the solution along a direction that is nearly singular. */
static const double MIN_PIVOT = 1e-13;
/* With fewer rows each, the workers' updates are shorter than their barriers. */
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
    int64_t size;
};

int cholesky_workers(int64_t count, int workers)
{
    return (int)max64(1, min64(workers, count / ROWS_PER_WORKER - 1));
}

static void load_rows(const void *context, struct range rows, double *totals)
{
    const struct job *job = context;
    for (int64_t i = rows.first; i < rows.end; i++) {
        const double *from = job->matrix + listed_row(job->indices, i) * job->size;
        double *to = job->factor + i * job->stride;
        for (int64_t j = 0; j <= i; j++)
            to[j] = from[listed_row(job->indices, j)];
    }
}

void cholesky_load(struct workers *workers, const double *matrix, int64_t size,
                   const int32_t *indices, int64_t count, double *factor)
{
    const struct job job = {.stride = cholesky_stride(count),
                            .factor = factor,
                            .matrix = matrix,
                            .indices = indices,
                            .size = size};
    parallel_for(workers, count, (double)count / 4, load_rows, &job);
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
            block[i][j] = j < i ? rest * block[j][j]
                                : 1 / sqrt(dmax(MIN_PIVOT * job->diagonal[first + i], rest));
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
    const int64_t stride = job->stride, step = job->active;
    const int64_t mine = worker < job->active ? worker : stride; /* the others only keep time */
    double block[PANEL][PANEL];
    for (int64_t first = 0; first < job->count; first += PANEL) {
        const int64_t width = min64(PANEL, job->count - first), next = first + PANEL;
        if (worker < job->active)
            factor_block(job, first, width, block);
        for (int64_t i = next + mine * PANEL; i < stride; i += step * PANEL)
            solve_rows(job, first, (struct range){i, min64(i + PANEL, stride)}, block);
        wait_for_all(job);
        for (int64_t i = 0; worker == 0 && i < width; i++)
            copy_doubles(job->factor + (first + i) * stride + first, block[i], i + 1);
        for (int64_t i = next + mine * GRAM_PADDING; i < stride; i += step * GRAM_PADDING)
            job->workers->kernels.gram(job->negated, job->panel, PANEL, stride,
                                       (struct range){i, i + GRAM_PADDING}, next, job->factor);
        wait_for_all(job);
    }
}

void cholesky_factor(struct workers *workers, int64_t count, double *factor)
{
    const int64_t stride = cholesky_stride(count);
    double *panel = factor + stride * stride;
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

void cholesky_solve(const struct kernels *kernels, const double *factor, int64_t count, double *x)
{
    const int64_t stride = cholesky_stride(count);
    for (int64_t i = 0; i < count; i++)
        x[i] = (x[i] - dense_dot(kernels, factor + i * stride, x, i)) * factor[i * stride + i];
    for (int64_t i = count - 1; i >= 0; i--) {
        x[i] *= factor[i * stride + i];
        dense_axpy(kernels, -x[i], factor + i * stride, x, i);
    }
}
