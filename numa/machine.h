/* The part of the machine that this process may use, and a plan for seating workers on it. */
#pragma once

#include <hwloc.h>
#include <stdbool.h>

#include "team.h"

struct machine {
    hwloc_topology_t topology; /* NULL until loaded */
    hwloc_bitmap_t allowed;
    struct neighbours neighbours;
    bool real; /* false under HWLOC_SYNTHETIC and HWLOC_XMLFILE */
};

struct seat {
    hwloc_obj_t cpu;
    hwloc_obj_t node; /* the nearest node that has memory */
    struct group group;
};

/* `count`, lowered to each limit that is not 0. */
static inline int tightest(int count, const int *limits, int limit_count)
{
    for (int i = 0; i < limit_count; i++)
        if (limits[i] > 0 && limits[i] < count)
            count = limits[i];
    return count;
}

/* Among neighbours that have the same CPUs, only this rank's part of them is allowed. */
bool machine_load(struct machine *machine, struct neighbours neighbours);
void machine_unload(struct machine *machine);
int machine_count(const struct machine *machine, hwloc_obj_type_t type);
int machine_cores(const struct machine *machine);
/* This rank's part of the cgroup's CPUs; 0 if there is no limit. */
int machine_quota(const struct machine *machine);
int machine_default_threads(const struct machine *machine);

/* These are pure functions of the machine. */
bool plan_seats(const struct machine *machine, int workers, struct seat *seats);
sumopt_pin plan_binding(const struct machine *machine, int workers, sumopt_pin pin);
/* Leaves those of `cpus` whose nearest memory is `node`. */
void plan_keep_node(const struct machine *machine, hwloc_obj_t node, hwloc_bitmap_t cpus);
