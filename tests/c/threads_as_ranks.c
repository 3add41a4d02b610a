#include "threads_as_ranks.h"

#include <pthread.h>
#include <stdlib.h>

#include "base/common.h"

struct job {
    pthread_barrier_t barrier;
    rank_function *function;
    void *context;
    struct rank {
        struct job *job;
        pthread_t thread;
        sumopt_cluster cluster;
        double *values;
        int64_t count;
    } each[MAX_TEST_RANKS];
};

/* Each rank sums a slice for all. */
static int all_reduce(void *context, double *values, int64_t count)
{
    struct rank *self = context, *each = self->job->each;
    const int ranks = self->cluster.ranks;
    self->values = values;
    self->count = count;
    pthread_barrier_wait(&self->job->barrier);
    if (count != each->count)
        abort();
    const struct range slice = range_part(count, self->cluster.rank, ranks);
    for (int64_t at = slice.first; at < slice.end; at++) {
        double sum = 0;
        for (int rank = 0; rank < ranks; rank++)
            sum += each[rank].values[at];
        for (int rank = 0; rank < ranks; rank++)
            each[rank].values[at] = sum;
    }
    pthread_barrier_wait(&self->job->barrier);
    return 0;
}

static void *run_rank(void *context)
{
    struct rank *self = context;
    self->job->function(&self->cluster, self->job->context);
    return NULL;
}

void run_ranks(int ranks, rank_function *function, void *context)
{
    struct job job = {.function = function, .context = context};
    pthread_barrier_init(&job.barrier, NULL, (unsigned)ranks);
    for (int rank = 0; rank < ranks; rank++) {
        struct rank *self = &job.each[rank];
        *self = (struct rank){&job, .cluster = sumopt_default_cluster()};
        self->cluster.rank = rank;
        self->cluster.ranks = ranks;
        self->cluster.all_reduce = all_reduce;
        self->cluster.context = self;
        if (pthread_create(&self->thread, NULL, run_rank, self))
            abort();
    }
    for (int rank = 0; rank < ranks; rank++)
        pthread_join(job.each[rank].thread, NULL);
    pthread_barrier_destroy(&job.barrier);
}
