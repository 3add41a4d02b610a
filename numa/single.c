/* The team of libsumopt-serial: one worker, and neither OpenMP nor hwloc. */
#include <stdlib.h>

#include "clocks.h"
#include "quota.h"
#include "team.h"

struct team {
    struct neighbours neighbours;
    struct group everyone;
    double created;
};

struct neighbours team_find_neighbours(sumopt_cluster *cluster, key_counter *count)
{
    return cluster ? find_neighbours("/proc", "", cluster, count) : NO_NEIGHBOURS;
}

struct team *team_create_among(struct neighbours neighbours, int size, int limit, sumopt_pin pin)
{
    struct team *team = malloc(sizeof *team);
    if (team)
        *team = (struct team){neighbours, .everyone = {.count = 1}, .created = thread_seconds()};
    return team;
}

void team_destroy(struct team *team)
{
    free(team);
}

int team_size(const struct team *team)
{
    return team->everyone.count;
}

int team_nodes(const struct team *team)
{
    return 1;
}

struct group team_group(const struct team *team, int worker)
{
    return team->everyone;
}

sumopt_pin team_binding(const struct team *team)
{
    return SUMOPT_PIN_NONE;
}

struct neighbours team_neighbours(const struct team *team)
{
    return team->neighbours;
}

void team_run(struct team *team, team_job *job, void *context)
{
    job(context, 0);
}

void team_run_some(struct team *team, int count, int stride, team_job *job, void *context)
{
    job(context, 0);
}

int64_t team_take_jobs(struct team *team)
{
    return 0;
}

struct team *team_create_part(struct team *team, int worker, int size)
{
    return team_create(1, 1, SUMOPT_PIN_NONE);
}

bool team_place(const struct team *team, void *memory, size_t bytes, int node)
{
    return false;
}

bool team_can_replicate(const struct team *team, size_t bytes)
{
    return false;
}

void team_spread(struct team *team, const void *memory, size_t bytes)
{
}

void team_release_caller(struct team *team, bool release)
{
}

int64_t team_available_memory(const struct team *team)
{
    return available_memory("/proc", team->neighbours);
}

bool team_measure(struct team *team)
{
    return true;
}

struct cpu_times team_cpu_times(const struct team *team)
{
    const double seconds = thread_seconds() - team->created;
    return (struct cpu_times){seconds, seconds, seconds};
}

bool team_describe(struct team *team, sumopt_topology *topology, sumopt_seat *seats, int capacity)
{
    topology->packages = topology->nodes = topology->cores = topology->cpus = 1;
    topology->default_threads = topology->threads = 1;
    topology->planned = topology->obtained = SUMOPT_PIN_NONE;
    if (capacity > 0)
        seats[0] = (sumopt_seat){.node = -1, .cpu = -1};
    return true;
}
