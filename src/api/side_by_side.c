#include "api/side_by_side.h"

#include "problem/cost.h"

/* T workers on one problem are taken to gain T to this power: 1.6 on two, and 16 on 64. */
static const double TEAM_EXPONENT = 2.0 / 3;
/* A solve takes about so many numbers for each weight and each row. Together they may take this
 * fraction of the available memory; below the last size, that is not looked up. */
static const double NUMBERS_PER_WEIGHT = 16, NUMBERS_PER_ROW = 8, MEMORY_FRACTION = 0.5;
static const double SMALL_BYTES = 1 << 26;
/* How often the calling thread, once it has no job, looks after the callbacks. */
static const struct timespec NAP = {.tv_nsec = 200000};

struct log {
    struct bytes records; /* of sumopt_progress */
    atomic_bool is_complete;
};

struct queue {
    struct task *task;
    int count;
    independent_job *job;
    void *context;

    atomic_int next;
    struct log *logs; /* one for each job */
    int delivered;    /* logs; only the calling thread uses this */
    struct lane {
        alignas(CACHE_LINE) struct task task;
        struct queue *queue;
        int index; /* of its job */
        sumopt_code code;
        sumopt_error error;
    } * lanes;
};

static void deliver_records(struct queue *q, struct log *log)
{
    const sumopt_options *options = &q->task->options;
    for (int64_t i = 0; i < BYTES_COUNT(sumopt_progress, log->records); i++)
        if (options->progress(options->context, BYTES_AS(sumopt_progress, log->records) + i))
            stop_raise(&q->task->stop, SUMOPT_STATUS_INTERRUPTED);
    log->records.size = 0;
}

/* On the calling thread. Its own job is heard as it runs, once all before it are. */
static void deliver(struct queue *q, int own)
{
    for (; q->delivered < q->count; q->delivered++) {
        struct log *log = &q->logs[q->delivered];
        const bool is_complete = atomic_load(&log->is_complete);
        if (is_complete || q->delivered == own)
            deliver_records(q, log);
        if (!is_complete)
            return;
        if (!log->records.failed)
            bytes_free(&log->records);
    }
}

static int record_progress(void *context, const sumopt_progress *progress)
{
    struct lane *lane = context;
    bytes_append(&lane->queue->logs[lane->index].records, progress, sizeof *progress);
    if (lane->task.workers.has_caller)
        deliver(lane->queue, lane->index);
    return 0;
}

static void wait_for_others(struct queue *q)
{
    struct workers *workers = &q->task->workers;
    while (q->task->options.progress || q->task->stop.interrupt) {
        workers_release_caller(workers, true);
        deliver(q, -1);
        workers_release_caller(workers, false);
        if (q->delivered == q->count)
            return;
        workers_poll(workers);
        nanosleep(&NAP, NULL);
    }
}

static void serve_queue(void *context, int worker)
{
    struct queue *q = context;
    struct lane *lane = &q->lanes[worker];
    struct task *task = &lane->task;
    lane->queue = q;
    if (worker < q->count && !task_open_copy(task, q->task, worker))
        lane->code = out_of_memory(&lane->error);
    task->options.progress = q->task->options.progress ? record_progress : NULL;
    task->options.context = lane;
    for (int index = worker; index < q->count; index = atomic_fetch_add(&q->next, 1)) {
        if (!lane->code) {
            lane->index = index;
            lane->code = q->job(task, index, q->context, &lane->error);
        }
        atomic_store(&q->logs[index].is_complete, true);
    }
    task_close(task);
    if (worker == 0)
        wait_for_others(q);
}

static sumopt_code run_side_by_side(struct queue *q, sumopt_error *error)
{
    struct task *task = q->task;
    const int workers = task->workers.count;
    struct pool pool = {0};
    q->logs = POOL_NEW(&pool, struct log, q->count);
    q->lanes = POOL_NEW(&pool, struct lane, workers);
    atomic_store(&q->next, workers);
    /* Every copy of the rows is made now, and none changes while the solves read them. */
    if (pool.failed || !matrix_fast_rows(&task->matrix, &task->workers, true)) {
        pool_clear(&pool);
        return out_of_memory(error);
    }
    team_run(task->workers.team, serve_queue, q);

    const struct lane *failed = NULL;
    for (const struct lane *lane = q->lanes; lane < q->lanes + workers; lane++)
        if (lane->code && (!failed || lane->index < failed->index))
            failed = lane;
    sumopt_code code = failed ? FAIL(error, failed->code, "%s", failed->error.message) : SUMOPT_OK;
    for (int index = 0; index < q->count; index++) {
        if (q->logs[index].records.failed && !code)
            code = out_of_memory(error);
        bytes_free(&q->logs[index].records);
    }
    pool_clear(&pool);
    return code;
}

static bool has_memory_for(const struct task *task, int solves)
{
    const struct problem *p = &task->problem;
    const double bytes =
        8 * (double)solves * (double)p->outputs *
        (NUMBERS_PER_WEIGHT * (double)p->width + NUMBERS_PER_ROW * (double)p->rows->count);
    /* Each solve would take all of a budget's room for its own copies and matrices. */
    const double own = copy_bytes(p->rows, (double)rows_values(p->rows)) +
                       matrix_bytes(dmin(MAX_ORDER, (double)problem_size(p)), p->outputs);
    return !p->rows->paging && !breaks_budget(p->matrix, bytes + solves * own) &&
           (bytes < SMALL_BYTES ||
            bytes < MEMORY_FRACTION * (double)team_available_memory(task->workers.team));
}

sumopt_code run_independent(struct task *task, int count, independent_job *job, void *context,
                            sumopt_error *error)
{
    const int team = task->workers.count;
    if (count > 1 && !task->workers.outer && !task->workers.cluster &&
        task->options.mode == SUMOPT_MODE_AUTO &&
        (double)divide_up(count, team) * pow(team, TEAM_EXPONENT) <= count) {
        /* One problem may be too small for the machine, and all of them not. */
        const int wanted = (int)min64(count, workers_for_work(count * task->work));
        if (team == workers_for_work(task->work) && wanted > team &&
            !task_reopen_workers(task, wanted))
            return out_of_memory(error);
        if (task->workers.count > 1 && has_memory_for(task, (int)min64(count, task->workers.count)))
            return run_side_by_side(
                &(struct queue){.task = task, .count = count, .job = job, .context = context},
                error);
    }
    for (int index = 0; index < count; index++)
        TRY(job(task, index, context, error));
    return SUMOPT_OK;
}
