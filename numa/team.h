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

typedef void team_job(void *context, int worker);

/* A `size` of 0 asks for the threads that this process can keep busy: affinity, quota and
 * environment considered. A nonzero `limit` caps the team, and so does the number of CPUs then.
 * The team can be smaller than asked. NULL if memory is short. */
struct team *team_create(int size, int limit, sumopt_pin pin);
/* Gives the caller its affinity back. */
void team_destroy(struct team *team);

int team_size(const struct team *team);
int team_nodes(const struct team *team);
struct group team_group(const struct team *team, int worker);
sumopt_pin team_binding(const struct team *team);

/* Returns when every worker has finished the job. */
void team_run(struct team *team, team_job *job, void *context);
/* Within a job: waits for all workers, and tells each whether any of them raised the flag. */
bool team_barrier(struct team *team, bool flag);

/* Asks that untouched memory go to a node, or be interleaved over ALL_NODES. May be denied. */
bool team_place(const struct team *team, void *memory, size_t bytes, int node);
/* Whether every node of the team has room for its own copy of so many bytes. */
bool team_can_replicate(const struct team *team, size_t bytes);

/* Fills all but topology->size and ->isa. False if the machine cannot be read. */
bool team_describe(struct team *team, sumopt_topology *topology, sumopt_seat *seats, int capacity);
