/* What cgroups, v1 or v2, and the system leave to this process. */
#pragma once

#include <stdint.h>

/* `proc` is normally "/proc". */

/* The CPUs that it may use, rounded up; 0 if there is no limit. */
int cgroup_quota(const char *proc);
/* The bytes that it can still allocate without being killed or swapping. */
int64_t available_memory(const char *proc);
