#include "stopwatch.h"

#include "clocks.h"

struct timed {
    team_job *run;
    void *context;
    struct lap *laps;
};

static void time_piece(void *context, int worker)
{
    const struct timed *timed = context;
    struct cpu_times *times = &timed->laps[worker].times;
    const double start = thread_seconds();
    times->total = 0;
    timed->run(timed->context, worker);
    if (times->total == 0) /* else a part has left its own */
        times->total = times->critical = thread_seconds() - start;
}

void stopwatch_run(struct stopwatch *watch, struct job *job)
{
    struct timed timed = {job->run, job->context, watch->laps};
    job->run = time_piece;
    job->context = &timed;
    watch->times = stopwatch_read(watch);
    dispatch_run(job);
    job->context = timed.context;
    double slowest = 0;
    for (int worker = 0; worker < job->count * job->stride; worker += job->stride) {
        const struct cpu_times lap = watch->laps[worker].times;
        watch->times.total += lap.total;
        slowest = lap.critical > slowest ? lap.critical : slowest;
    }
    watch->times.critical += slowest;
    watch->resumed = thread_seconds();
}

struct cpu_times stopwatch_read(const struct stopwatch *watch)
{
    const double since = thread_seconds() - watch->resumed;
    return (struct cpu_times){watch->times.total + since, watch->times.critical + since,
                              watch->times.serial + since};
}
