/* What cgroups, v1 or v2, and the system leave to this process. */
#pragma once

#include "team.h"

/* `proc` is normally "/proc". */

/* The CPUs that it may use, rounded up; 0 if there is no limit. */
int cgroup_quota(const char *proc);
/* The bytes that `ulimit -v` and `ulimit -d` still allow; INT64_MAX if there is no limit. */
int64_t address_room(const char *proc);
int64_t data_room(const char *proc);
/* The bytes that it and each neighbour can still allocate without being killed or swapping. */
int64_t available_memory(const char *proc, struct neighbours neighbours);

/* `cpus` is any text that names the CPUs that the process was given. */
struct neighbours find_neighbours(const char *proc, const char *cpus, sumopt_cluster *cluster,
                                  key_counter *count);
