#include "api/side_by_side.h"

#include "problem/precision.h"

/* T workers on one problem are taken to gain T to this power: 1.6 on two, and 16 on 64. */
static const double TEAM_EXPONENT = 2.0 / 3;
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
    int lane_count, lane_size; /* a lane is a team that takes one job after another */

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
    if (is_caller(lane->task.workers.stop))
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
    struct lane *lane = &q->lanes[worker / q->lane_size];
    struct task *task = &lane->task;
    lane->queue = q;
    if (!task_open_copy(task, q->task, worker, q->lane_size))
        lane->code = out_of_memory(&lane->error);
    task->options.progress = q->task->options.progress ? record_progress : NULL;
    task->options.context = lane;
    for (int index; (index = atomic_fetch_add(&q->next, 1)) < q->count;) {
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
    struct pool pool = {0};
    q->logs = POOL_NEW(&pool, struct log, q->count);
    q->lanes = POOL_NEW(&pool, struct lane, q->lane_count);
    if (pool.failed) {
        pool_clear(&pool);
        return out_of_memory(error);
    }
    team_run_some(task->workers.team, q->lane_count, q->lane_size, serve_queue, q);

    const struct lane *failed = NULL;
    for (const struct lane *lane = q->lanes; lane < q->lanes + q->lane_count; lane++)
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

/* The number of equal teams that finishes the jobs soonest, if one job can use `useful` workers. */
static int choose_lanes(int count, int workers, int useful)
{
    int best = 1;
    double least = HUGE_VAL;
    for (int lanes = 1; lanes <= min64(count, workers); lanes++) {
        const double time = (double)divide_up(count, lanes) /
                            pow((double)min64(useful, workers / lanes), TEAM_EXPONENT);
        best = time < least ? lanes : best;
        least = dmin(least, time);
    }
    return best;
}

/* No copy of the rows can be made while the solves read them. Under L1, wide rows are read whole
 * only to screen the columns outside a working set. False if memory is short. */
static bool make_copies(struct task *task)
{
    const struct problem *p = &task->problem;
    double norm = 0;
    for (int64_t row = 0; row < p->rows->count; row++)
        norm += task->matrix.norms[row] / (double)p->rows->count;
    const bool screens = task->options.l1 > 0 && p->rows->columns > p->rows->count &&
                         p->outputs == 1 && norm_fits_float32(norm) &&
                         matrix_quantized_rows(&task->matrix, &task->workers);
    return matrix_fast_rows(&task->matrix, &task->workers, !screens) && !task->matrix.pool.failed;
}

sumopt_code run_independent(struct task *task, int count, independent_job *job, void *context,
                            sumopt_error *error)
{
    if (count > 1 && !task->workers.outer && !task->workers.cluster &&
        task->options.mode == SUMOPT_MODE_AUTO) {
        /* One problem may be too small for the machine, and all of them not. */
        const int useful = workers_for_work(task->work);
        const int wanted =
            (int)min64((int64_t)count * useful, workers_for_work(count * task->work));
        if (task->workers.count == useful && wanted > useful && !task_reopen_workers(task, wanted))
            return out_of_memory(error);
        int lanes = choose_lanes(count, task->workers.count, useful);
        while (lanes > 1 && !matrix_share_budget(&task->matrix, lanes))
            lanes /= 2;
        if (lanes > 1) {
            struct queue queue = {task,    count, job,
                                  context, lanes, (int)min64(useful, task->workers.count / lanes)};
            const sumopt_code code =
                make_copies(task) ? run_side_by_side(&queue, error) : out_of_memory(error);
            matrix_share_budget(&task->matrix, 1);
            return code;
        }
    }
    for (int index = 0; index < count; index++)
        TRY(job(task, index, context, error));
    return SUMOPT_OK;
}
