/* A team of pinned workers. Worker 0 is the calling thread; the others wait for its jobs. */
#pragma once

#include <stdbool.h>

#include "sumopt.h"

struct team;

/* The workers of a node have consecutive numbers. */
struct group {
    int node; /* counts the nodes that have workers */
    int first, count;
};

enum { ALL_NODES = -1 };

/* The ranks of a cluster with which this one shares something. Each count includes this rank. */
struct neighbours {
    int on_server;    /* share its memory and disk */
    int in_container; /* share the limits of its cgroups */
    int on_cpus;      /* were given the same CPUs, and divide them */
    int before;       /* how many of those have lower ranks */
};

#define NO_NEIGHBOURS ((struct neighbours){1, 1, 1, 0})

/* Counts the ranks that pass the same key, and those of them before this one. */
typedef int key_counter(sumopt_cluster *cluster, uint64_t key, int *before);
/* Collective, unless the cluster is NULL. */
struct neighbours team_find_neighbours(sumopt_cluster *cluster, key_counter *count);

typedef void team_job(void *context, int worker);

/* A `size` of 0 asks for the threads that this process can keep busy: affinity, quota and
 * environment considered. A nonzero `limit` caps the team, and so does the number of CPUs then.
 * The team can be smaller than asked. NULL if memory is short. */
struct team *team_create_among(struct neighbours neighbours, int size, int limit, sumopt_pin pin);

static inline struct team *team_create(int size, int limit, sumopt_pin pin)
{
    return team_create_among(NO_NEIGHBOURS, size, limit, pin);
}

/* Gives the caller its affinity back. */
void team_destroy(struct team *team);

/* For a program's main(), since it changes the whole process: under a limit on the address space,
 * later threads get small stacks and share one heap. */
void team_shrink_threads(void);

/* Between these two, a fork() on another thread waits. They go around calls that take a lock of the
 * C library or the loader, and must not nest. */
void forks_hold(void);
void forks_allow(void);

int team_size(const struct team *team);
int team_nodes(const struct team *team);
struct group team_group(const struct team *team, int worker);
sumopt_pin team_binding(const struct team *team);
struct neighbours team_neighbours(const struct team *team);

/* Runs the job once for each worker, and returns when all have finished. The caller runs worker 0's
 * piece. Any other may be run by another worker's thread, so pieces must not wait for each other.
 */
void team_run(struct team *team, team_job *job, void *context);
/* The same for `count` workers, `stride` apart. */
void team_run_some(struct team *team, int count, int stride, team_job *job, void *context);
/* The jobs of several pieces since the last call. Each ends in a barrier. */
int64_t team_take_jobs(struct team *team);
/* Within such a job: a team of `worker` and the `size` - 1 after it, which counts as one node. NULL
 * if memory is short. */
struct team *team_create_part(struct team *team, int worker, int size);

/* Gives the caller its own affinity back for a callback, or takes it again. Threads that the host
 * starts meanwhile would otherwise inherit one CPU. */
void team_release_caller(struct team *team, bool release);

/* Asks that untouched memory go to a node, or be interleaved over ALL_NODES. The policy outlives
 * the memory, so it must be a mapping of our own. May be denied, and yields to the process's own
 * policy. */
bool team_place(const struct team *team, void *memory, size_t bytes, int node);
/* Moves pages that are in use to all the nodes, in stripes, without setting a policy. Not in a job.
 */
void team_spread(struct team *team, const void *memory, size_t bytes);
/* Whether every node of the team has room for its own copy of an array of size `bytes`. */
bool team_can_replicate(const struct team *team, size_t bytes);

/* The bytes that this process can still allocate, if its neighbours take as many. */
int64_t team_available_memory(const struct team *team);

/* CPU seconds since the team was created. Waiting is left out. */
struct cpu_times {
    double total;    /* of all workers */
    double critical; /* the sum, over the jobs, of the slowest worker's */
    double serial;   /* the part of both outside the jobs */
};

/* Starts to measure them, at two system calls for each worker and job. Not in a job. */
bool team_measure(struct team *team);
struct cpu_times team_cpu_times(const struct team *team);

/* Fills all but topology->size and ->isa. False if the machine cannot be read. */
bool team_describe(struct team *team, sumopt_topology *topology, sumopt_seat *seats, int capacity);
