#include "modes/acf.h"

#include "base/random.h"

/* A row that has stopped moving may start again, so it is in at least this fraction of epochs. */
static const float MIN_FREQUENCY = 1.0f / 16;
/* Keeps the reciprocal of the mean progress within a float. */
static const double MIN_PROGRESS = 1e-30;

struct start {
    const struct acf *acf;
    const int32_t *active;
};

static void start_rows(const void *context, struct range positions, double *totals)
{
    const struct start *job = context;
    for (int64_t at = positions.first; at < positions.end; at++) {
        const int64_t row = listed_row(job->active, at);
        job->acf->preference[row] = 1;
        job->acf->accumulator[row] = (float)random_unit(&(uint64_t){(uint64_t)at * GOLDEN_GAMMA});
    }
}

struct acf *acf_create(struct workers *workers, const struct problem *p, struct pool *pool)
{
    const int64_t rows = p->rows->count;
    struct acf *acf = POOL_NEW(pool, struct acf, 1);
    const struct acf arrays = {
        .progress = POOL_NEW(pool, float, rows),
        .preference = POOL_NEW(pool, float, rows),
        .accumulator = POOL_NEW(pool, float, rows),
        .is_selected = POOL_NEW(pool, uint8_t, rows),
        .selected = POOL_NEW(pool, int32_t, p->n),
    };
    if (pool->failed)
        return NULL;
    *acf = arrays;
    over_rows(workers, p, start_rows, &(struct start){acf, p->active});
    return acf;
}

struct job {
    struct acf acf;
    float scale;
};

/* A selected row's preference moves halfway to its scaled progress. */
static void update_preferences(const void *context, struct range rows, double *totals)
{
    const struct job job = *(const struct job *)context;
    const struct acf acf = job.acf;
    double sum = 0, squares = 0;
#pragma omp simd reduction(+ : sum, squares)
    for (int64_t row = rows.first; row < rows.end; row++) {
        const float change = acf.progress[row] * job.scale - acf.preference[row];
        const double preference =
            (double)(acf.preference[row] += (float)acf.is_selected[row] / 2 * change);
        sum += preference;
        squares += square(preference);
    }
    totals[0] = sum;
    totals[1] = squares;
}

/* The frequency is the scaled preference to the power 3/4, which tempers the noise in it. */
static void accumulate(const void *context, struct range rows, double *totals)
{
    const struct job job = *(const struct job *)context;
    const struct acf acf = job.acf;
#pragma omp simd
    for (int64_t row = rows.first; row < rows.end; row++) {
        const float root = sqrtf(acf.preference[row] * job.scale), wanted = root * sqrtf(root);
        const float capped = wanted < 1 ? wanted : 1;
        const float sum = acf.accumulator[row] + (capped > MIN_FREQUENCY ? capped : MIN_FREQUENCY);
        const int32_t visits = (int32_t)sum;
        acf.is_selected[row] = visits > 0;
        acf.accumulator[row] = sum - (float)visits;
    }
}

void acf_select(const struct acf *acf, struct workers *workers, int64_t rows, double mean_progress)
{
    const struct job update = {*acf, (float)(1 / dmax(MIN_PROGRESS, mean_progress))};
    const struct totals totals = parallel_for(workers, rows, 1, update_preferences, &update);
    /* Frequency 1 is reached at E p^2 / E p, the mean preference p weighted by itself. The plain
     * mean would select too many rows when few make most of the progress. */
    const double typical = totals.sum[1] / totals.sum[0];
    parallel_for(workers, rows, 1, accumulate, &(struct job){*acf, (float)(1 / typical)});
}
