#include "modes/crew.h"

bool crew_open(struct crew *crew, const sumopt_options *options, double work)
{
    enum { WORK_PER_WORKER = 200000 };
    const double start = seconds_now();
    int limit = (int)clamp(work / WORK_PER_WORKER, 1, SUMOPT_MAX_THREADS);
    if (options->mode != SUMOPT_MODE_AUTO)
        limit = options->mode == SUMOPT_MODE_SERIAL || options->mode == SUMOPT_MODE_REFERENCE;
    *crew = (struct crew){
        .team = team_create(options->threads, limit, options->pin),
        .isa =
            isa_choose(options->mode == SUMOPT_MODE_REFERENCE ? SUMOPT_ISA_PORTABLE : options->isa),
        .start = start,
        .deadline = options->max_seconds > 0 ? start + options->max_seconds : HUGE_VAL,
        .interrupt = options->interrupt,
        .context = options->context,
    };
    if (!crew->team)
        return false;
    crew->kernels = *kernels_find(crew->isa);
    crew->workers = POOL_NEW(&crew->pool, struct worker, team_size(crew->team));
    crew->size = crew->workers ? team_size(crew->team) : 0;
    return crew->workers;
}

void crew_close(struct crew *crew)
{
    team_destroy(crew->team);
    for (int worker = 0; worker < crew->size; worker++)
        pool_clear(&crew->workers[worker].pool);
    pool_clear(&crew->pool);
}

bool crew_failed(const struct crew *crew)
{
    for (int worker = 0; worker < crew->size; worker++)
        if (crew->workers[worker].pool.failed)
            return true;
    return false;
}

bool crew_should_halt(struct crew *crew, int worker)
{
    if (worker == 0 && (crew->interrupt || isfinite(crew->deadline))) {
        const double now = seconds_now();
        if (now >= crew->deadline && !atomic_load(&crew->halt))
            atomic_store(&crew->halt, SUMOPT_STATUS_MAX_SECONDS);
        if (crew->interrupt && now >= crew->next_poll) {
            crew->next_poll = now + 0.02;
            if (crew->interrupt(crew->context))
                atomic_store(&crew->halt, SUMOPT_STATUS_INTERRUPTED);
        }
    }
    return atomic_load_explicit(&crew->halt, memory_order_relaxed);
}

void *worker_reserve(struct crew *crew, int worker, struct buffer *buffer, int64_t bytes)
{
    struct pool *pool = &crew->workers[worker].pool;
    if (!buffer->data || bytes > buffer->bytes) {
        pool_release(pool, buffer->data);
        buffer->bytes = bytes + (buffer->data ? bytes / 4 : 0);
        buffer->data = pool_array(pool, buffer->bytes + CACHE_LINE, 1);
        team_place(crew->team, buffer->data, (size_t)buffer->bytes,
                   team_group(crew->team, worker).node);
    }
    return buffer->data;
}

double *crew_doubles(struct crew *crew, struct pool *pool, int64_t count)
{
    double *array = POOL_NEW(pool, double, count);
    team_place(crew->team, array, (size_t)count * sizeof *array, ALL_NODES);
    return array;
}

static void touch_pages(const void *context, struct range range, double *totals)
{
    double *const *array = context;
    for (int64_t at = range.first; at < range.end; at += 512)
        (*array)[at] = 0;
}

double *crew_zeros(struct crew *crew, struct pool *pool, int64_t count)
{
    double *array = crew_doubles(crew, pool, count);
    if (array)
        crew_for(crew, count, touch_pages, &array);
    return array;
}

struct loop {
    struct crew *crew;
    int64_t count;
    int parts;
    crew_body *body;
    const void *context;
};

static void run_part(void *context, int worker)
{
    const struct loop *loop = context;
    double totals[TOTALS] = {0};
    if (worker < loop->parts)
        loop->body(loop->context, range_part(loop->count, worker, loop->parts), totals);
    copy_doubles(loop->crew->workers[worker].totals, totals, TOTALS);
}

void crew_for_heavy(struct crew *crew, int64_t count, double effort, crew_body *body,
                    const void *context)
{
    enum { WORTH_A_WORKER = 4096 };
    const int parts = (int)clamp((double)count * effort / WORTH_A_WORKER, 1, crew->size);
    struct loop loop = {crew, count, parts, body, context};
    if (parts > 1)
        team_run(crew->team, run_part, &loop);
    else
        for (int worker = 0; worker < crew->size; worker++)
            run_part(&loop, worker);
}

void crew_for(struct crew *crew, int64_t count, crew_body *body, const void *context)
{
    crew_for_heavy(crew, count, 1, body, context);
}

double crew_total(const struct crew *crew, int which)
{
    double total = 0;
    for (int worker = 0; worker < crew->size; worker++)
        total += crew->workers[worker].totals[which];
    return total;
}

double crew_peak(const struct crew *crew, int which)
{
    double peak = 0;
    for (int worker = 0; worker < crew->size; worker++)
        peak = greater(peak, crew->workers[worker].totals[which]);
    return peak;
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

void crew_copy(struct crew *crew, double *to, const double *from, int64_t count)
{
    crew_for_heavy(crew, count, 0.25, copy_part, &(struct transfer){to, from});
}
