#include "modes/rprop.h"

/* A step below this part of the last is converging, whatever its sign. */
static const double SHRINKING = 0.5;
/* Most steps change sign by chance. One of so many times the mean is too large for that. */
static const double LARGE = 4;
/* Rprop's usual factors on the length of a step. */
static const double SHORTER = 0.5, LONGER = 1.2;

bool rprop_start(struct rprop *r, struct workers *workers, const struct problem *p,
                 struct pool *pool)
{
    const int64_t rows = p->rows->count;
    if (!r->norms)
        *r = (struct rprop){shared_doubles(workers, pool, rows),
                            shared_doubles(workers, pool, rows), POOL_NEW(pool, float, rows)};
    if (pool->failed)
        return false;
    parallel_copy(workers, r->norms, p->matrix->norms, rows);
    memset(r->steps, 0, (size_t)rows * sizeof *r->steps);
    r->mean = HUGE_VAL;
    return true;
}

struct job {
    struct rprop r;
    const double *table, *norms;
};

enum { SIZE, MOVED };

static void update_rows(const void *context, struct range rows, double *totals)
{
    const struct job job = *(const struct job *)context;
    const struct rprop r = job.r;
    double size = 0, moved = 0;
#pragma omp simd reduction(+ : size, moved)
    for (int64_t row = rows.first; row < rows.end; row++) {
        const double step = job.table[row] - r.entries[row], last = (double)r.steps[row];
        const double ratio = step / (last + TINY);
        const bool overshoots = (ratio < -SHRINKING) & (fabs(last) > LARGE * r.mean);
        const double factor = overshoots ? 1 / SHORTER : ratio > SHRINKING ? 1 / LONGER : 1;
        r.norms[row] = dmax(job.norms[row], factor * r.norms[row]);
        r.steps[row] = (float)(step != 0 ? step : last);
        size += fabs(step);
        moved += step != 0;
    }
    totals[SIZE] = size;
    totals[MOVED] = moved;
}

void rprop_begin(const struct rprop *r, struct workers *workers, const struct problem *p,
                 const double *table)
{
    parallel_copy(workers, r->entries, table, p->rows->count);
}

void rprop_end(struct rprop *r, struct workers *workers, const struct problem *p,
               const double *table)
{
    enum { ROW_EFFORT = 4 };
    const struct totals totals = parallel_for(workers, p->rows->count, ROW_EFFORT, update_rows,
                                              &(struct job){*r, table, p->matrix->norms});
    r->mean = totals.sum[SIZE] / dmax(1, totals.sum[MOVED]);
}
