/* What the host program's use of OpenMP means for a team. */
#pragma once

#include <hwloc.h>
#include <stdbool.h>

/* With OMP_PROC_BIND or OMP_PLACES, a runtime has narrowed the caller to one place. Then this sets
 * the CPUs of all places, which are what the process was given, and returns true. */
bool host_places(hwloc_bitmap_t cpus);
/* Whether the caller is in a parallel region that allows no nested one. */
bool host_forbids_threads(void);
/* The thread count that the host has asked OpenMP for, or 0. */
int host_thread_count(void);
/* OMP_PROC_BIND: 1 if it asks for binding, -1 if against it, 0 if it is not set. */
int host_binding(void);
