#include "solvers/incremental/levels.h"

#include "problem/statistics.h"

struct moments {
    const struct mode *mode;
    uint8_t *of_column;
    double *squares, *magnitudes;
    double rows, largest;
    struct levels *parts; /* of each worker */
};

/* Turns the moments into sizes. A sample's (E |a|)^2 is too large by each row's own term. */
static void find_sizes(const void *context, struct range columns, double *totals)
{
    const struct moments *job = context;
    for (int64_t column = columns.first; column < columns.end; column++) {
        if (job->squares[column] == 0)
            continue;
        const double step = relative_step(job->mode, column), own = job->squares[column];
        job->magnitudes[column] = step * dmax(0, square(job->magnitudes[column]) - own / job->rows);
        totals[0] = dmax(totals[0], job->squares[column] = step * own);
    }
}

static void assign_levels(void *context, int worker)
{
    const struct moments *job = context;
    const struct range mine =
        range_part(job->mode->problem->rows->columns, worker, job->mode->workers->count);
    struct levels *part = &job->parts[worker];
    for (int64_t column = mine.first; column < mine.end; column++) {
        const double size = job->squares[column];
        if (!(size > 0))
            continue;
        const int level =
            (int)clamp(LEVELS + ilogb(square(size / job->largest) + TINY), 1, LEVELS - 1);
        job->of_column[column] = (uint8_t)level;
        part->count[level]++;
        part->mass[level] += size;
        part->overlap[level] += job->magnitudes[column];
    }
}

static void tally(struct levels *l, struct moments *job, const struct problem *sample)
{
    struct workers *workers = job->mode->workers;
    column_means(workers, sample, ENTRY_MAGNITUDE, job->magnitudes);
    column_means(workers, sample, ENTRY_SQUARE, job->squares);
    job->largest = parallel_for(workers, sample->rows->columns, 1, find_sizes, job).max[0];
    team_run(workers->team, assign_levels, job);
    for (int level = 0; level < LEVELS; level++) {
        for (const struct levels *part = job->parts; part < job->parts + workers->count; part++) {
            l->count[level] += part->count[level];
            l->mass[level] += part->mass[level];
            l->overlap[level] += part->overlap[level];
        }
        l->size[level] = job->largest * exp2((level + 1 - LEVELS) / 2.0);
        l->norm += l->mass[level];
    }
}

bool levels_measure(struct levels *l, const struct mode *m, struct pool *pool)
{
    const struct problem *p = m->problem;
    struct pool scratch = {0};
    const struct problem sample = sample_problem(p, moments_sample_size(p), &scratch);
    pool_release(pool, l->of_column);
    *l = (struct levels){.of_column = POOL_NEW(pool, uint8_t, p->width)};
    struct moments job = {.mode = m,
                          .of_column = l->of_column,
                          .squares = shared_doubles(m->workers, &scratch, p->width),
                          .magnitudes = shared_doubles(m->workers, &scratch, p->width),
                          .rows = (double)sample.n,
                          .parts = POOL_NEW(&scratch, struct levels, m->workers->count)};
    const bool ok = l->of_column && !scratch.failed;
    if (ok)
        tally(l, &job, &sample);
    pool_clear(&scratch);
    return ok;
}

int levels_holding(const struct levels *l, double most)
{
    int level = LEVELS;
    while (level > 1 && (most -= l->count[level - 1]) >= 0)
        level--;
    return level;
}
