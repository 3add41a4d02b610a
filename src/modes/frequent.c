#include "modes/frequent.h"

struct choice {
    struct frequent *frequent;
    const struct problem *problem;
    column_test *test;
    const void *context;
    int workers;
    int64_t *firsts; /* the rank at which each worker's words begin */
};

static int64_t words_of(const struct problem *p)
{
    return divide_up(p->rows->columns, 32);
}

static void mark_columns(void *context, int worker)
{
    const struct choice *job = context;
    const struct range mine = range_part(words_of(job->problem), worker, job->workers);
    int64_t count = 0;
    for (int64_t word = mine.first; word < mine.end; word++) {
        uint32_t marks = 0;
        for (int64_t bit = 0; bit < min64(32, job->problem->rows->columns - 32 * word); bit++)
            marks |= (uint32_t)job->test(job->context, 32 * word + bit) << bit;
        job->frequent->set[word].marks = marks;
        count += __builtin_popcount(marks);
    }
    job->firsts[worker + 1] = count;
}

static void list_columns(void *context, int worker)
{
    const struct choice *job = context;
    const struct frequent *f = job->frequent;
    const struct range mine = range_part(words_of(job->problem), worker, job->workers);
    for (int64_t word = mine.first, rank = job->firsts[worker]; word < mine.end; word++) {
        f->set[word].rank = (uint32_t)rank;
        for (uint32_t marks = f->set[word].marks; marks; marks &= marks - 1)
            f->columns[rank++] = (int32_t)(32 * word + __builtin_ctz(marks));
    }
}

static void allocate(struct frequent *f, struct workers *workers, const struct problem *p,
                     const struct method *method, struct pool *pool)
{
    pool_release(pool, f->columns);
    f->columns = POOL_NEW(pool, int32_t, f->count);
    for (int v = 0; v < VECTORS; v++) {
        pool_release(pool, f->vectors[v]);
        f->vectors[v] = method->vectors[v] == UNUSED
                            ? NULL
                            : shared_doubles(workers, pool, f->count * p->outputs);
    }
}

bool frequent_choose(struct frequent *f, struct workers *workers, const struct problem *p,
                     const struct method *method, column_test *test, const void *context,
                     struct pool *pool)
{
    struct choice job = {.frequent = f,
                         .problem = p,
                         .test = test,
                         .context = context,
                         .workers = workers->count,
                         .firsts = POOL_NEW(pool, int64_t, workers->count + 1)};
    if (!f->set)
        f->set = placed_array(workers, pool, words_of(p) * (int64_t)sizeof *f->set, ALL_NODES);
    if (pool->failed)
        return false;
    team_run(workers->team, mark_columns, &job);
    for (int worker = 0; worker < workers->count; worker++)
        job.firsts[worker + 1] += job.firsts[worker];
    f->count = job.firsts[workers->count] + p->has_intercept;
    allocate(f, workers, p, method, pool);
    if (pool->failed)
        return false;
    team_run(workers->team, list_columns, &job);
    if (p->has_intercept)
        f->columns[f->count - 1] = (int32_t)(p->width - 1);
    pool_release(pool, job.firsts);
    return true;
}

static void transfer(const struct frequent *f, struct range ranks, const struct problem *p,
                     double *const vectors[VECTORS], bool packs)
{
    for (int v = 0; v < VECTORS; v++)
        for (int64_t k = 0; f->vectors[v] && k < p->outputs; k++)
            for (int64_t rank = ranks.first; rank < ranks.end; rank++) {
                double *packed = f->vectors[v] + k * f->count + rank;
                double *own = vectors[v] + k * p->width + f->columns[rank];
                *(packs ? packed : own) = *(packs ? own : packed);
            }
}

void frequent_pack(const struct frequent *f, struct workers *workers, int worker,
                   const struct problem *p, double *const vectors[VECTORS])
{
    transfer(f, range_part(f->count, worker, workers->count), p, vectors, true);
    team_barrier(workers->team, false);
}

void frequent_unpack(const struct frequent *f, struct workers *workers, int worker,
                     const struct problem *p, double *const vectors[VECTORS])
{
    team_barrier(workers->team, false);
    transfer(f, range_part(f->count, worker, workers->count), p, vectors, false);
}
