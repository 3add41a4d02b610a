#include "parallel/workers.h"

enum {
    WORK_PER_WORKER = 200000, /* values in a pass that repay starting and waking a thread */
    PAGE_DOUBLES = 512,
};

/* Python's callback takes the interpreter's lock. Every POLL_SECONDS is rare, and feels instant. */
static const double POLL_SECONDS = 0.02;

static bool equip(struct workers *workers)
{
    if (!workers->team)
        return false;
    workers->each = POOL_NEW(&workers->pool, struct worker, team_size(workers->team));
    const int64_t count = team_size(workers->team), stride = 16 * divide_up(count + 1, 16);
    workers->slices = POOL_NEW(&workers->pool, int32_t, (count + 1) * stride);
    if (workers->pool.failed)
        return false;
    workers->count = (int)count;
    for (int worker = 0; worker < count; worker++)
        workers->each[worker].replica.slice_starts = workers->slices + (worker + 1) * stride;
    return true;
}

int workers_for_work(double work)
{
    return (int)clamp(work / WORK_PER_WORKER, 1, SUMOPT_MAX_THREADS);
}

bool workers_open_among(struct workers *workers, struct neighbours neighbours,
                        const sumopt_options *options, struct stop *stop, int wanted)
{
    const bool is_reference = options->mode == SUMOPT_MODE_REFERENCE;
    const bool is_alone = options->mode == SUMOPT_MODE_SERIAL || is_reference;
    *workers = (struct workers){
        .team = team_create_among(neighbours, options->threads, options->mode ? is_alone : wanted,
                                  options->pin),
        .isa = isa_choose(is_reference ? SUMOPT_ISA_PORTABLE : options->isa),
        .stop = stop,
    };
    workers->kernels = *kernels_find(workers->isa);
    return equip(workers) && (!options->measure_cpu || team_measure(workers->team));
}

bool workers_open_part(struct workers *part, const struct workers *all, int first, int count)
{
    *part = (struct workers){.team = team_create_part(all->team, first, count),
                             .isa = all->isa,
                             .kernels = all->kernels,
                             .stop = all->stop,
                             .outer = all,
                             .first = first};
    return equip(part);
}

void workers_poll(struct workers *workers)
{
    struct stop *stop = workers->stop;
    const bool may_ask = stop->interrupt && is_caller(stop);
    if (!may_ask && !isfinite(stop->deadline))
        return;
    const double now = seconds_now();
    if (now >= stop->deadline && !stop_is_raised(stop))
        stop_raise(stop, SUMOPT_STATUS_MAX_SECONDS);
    if (!may_ask || now < stop->next_poll)
        return;
    stop->next_poll = now + POLL_SECONDS;
    workers_release_caller(workers, true);
    if (stop->interrupt(stop->context))
        stop_raise(stop, SUMOPT_STATUS_INTERRUPTED);
    workers_release_caller(workers, false);
}

void workers_release_caller(const struct workers *workers, bool release)
{
    if (is_caller(workers->stop))
        team_release_caller((workers->outer ? workers->outer : workers)->team, release);
}

static void clear_own_pool(void *context, int worker)
{
    pool_clear(&((struct workers *)context)->each[worker].pool);
}

void workers_close(struct workers *workers)
{
    if (workers->count)
        team_run(workers->team, clear_own_pool, workers);
    team_destroy(workers->team);
    pool_clear(&workers->pool);
}

bool workers_failed(const struct workers *workers)
{
    for (int worker = 0; worker < workers->count; worker++)
        if (workers->each[worker].pool.failed)
            return true;
    return workers->pool.failed;
}

struct counts workers_take_counts(struct workers *workers)
{
    struct counts counts = workers->counts;
    counts.barriers += team_take_jobs(workers->team);
    workers->counts = (struct counts){0};
    return counts;
}

/* ---- Memory ---- */

void *placed_array(struct workers *workers, struct pool *pool, int64_t bytes, int node)
{
    void *array = pool_array(pool, bytes, 1);
    if (pool_maps((size_t)bytes))
        team_place(workers->team, array, (size_t)bytes, node);
    return array;
}

void *worker_reserve(struct workers *workers, int worker, struct buffer *buffer, int64_t bytes)
{
    if (!buffer->data || bytes > buffer->bytes) {
        pool_release(&workers->each[worker].pool, buffer->data);
        buffer->bytes = bytes + (buffer->data ? bytes / 4 : 0); /* what grew once will again */
        buffer->data =
            placed_array(workers, &workers->each[worker].pool, buffer->bytes + CACHE_LINE,
                         team_group(workers->team, worker).node);
    }
    return buffer->data;
}

double *shared_doubles(struct workers *workers, struct pool *pool, int64_t count)
{
    return placed_array(workers, pool, count * (int64_t)sizeof(double), ALL_NODES);
}

static void touch_pages(const void *context, struct range range, double *totals)
{
    double *const *array = context;
    for (int64_t at = range.first; at < range.end; at += PAGE_DOUBLES)
        (*array)[at] = 0;
}

double *shared_zeros(struct workers *workers, struct pool *pool, int64_t count)
{
    double *array = shared_doubles(workers, pool, count);
    if (array)
        parallel_for(workers, count, 1, touch_pages, &array);
    return array;
}

/* ---- Loops ---- */

struct loop {
    struct workers *workers;
    int64_t count;
    int parts;
    loop_body *body;
    const void *context;
};

static void run_part(void *context, int worker)
{
    const struct loop *loop = context;
    double totals[TOTALS] = {0};
    loop->body(loop->context, range_part(loop->count, worker, loop->parts), totals);
    copy_doubles(loop->workers->each[worker].totals, totals, TOTALS);
}

void workers_add_totals(const struct workers *workers, int parts, struct totals *all)
{
    for (int worker = 0; worker < parts; worker++)
        for (int which = 0; which < TOTALS; which++) {
            all->sum[which] += workers->each[worker].totals[which];
            all->max[which] = dmax(all->max[which], workers->each[worker].totals[which]);
        }
}

struct totals parallel_for(struct workers *workers, int64_t count, double effort, loop_body *body,
                           const void *context)
{
    const int parts = workers_for_job(workers, (double)count * effort);
    workers_count(workers, (double)count * effort, parts, 0);
    team_run_some(workers->team, parts, 1, run_part,
                  &(struct loop){workers, count, parts, body, context});
    return workers_totals(workers, parts);
}

struct transfer {
    double *to;
    const double *from;
};

static void copy_part(const void *context, struct range range, double *totals)
{
    const struct transfer *t = context;
    if (t->from)
        copy_doubles(t->to + range.first, t->from + range.first, range.end - range.first);
    else
        zero_doubles(t->to + range.first, range.end - range.first);
}

void parallel_copy(struct workers *workers, double *to, const double *from, int64_t count)
{
    parallel_for(workers, count, 0.25, copy_part, &(struct transfer){to, from});
}
