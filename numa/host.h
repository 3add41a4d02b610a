/* What the host program's use of OpenMP means for a team. */
#pragma once

#include <hwloc.h>
#include <sched.h>
#include <stdbool.h>

/* Room for the affinity on the largest machine that Linux runs on, which has 8,192 CPUs. */
typedef cpu_set_t affinity[8192 / CPU_SETSIZE];

/* The CPUs that the caller was given: its affinity, or all of OpenMP's places if a runtime has
 * narrowed it to one under OMP_PROC_BIND or OMP_PLACES. False if they are not known. */
bool host_cpus(hwloc_bitmap_t cpus);
/* Whether the caller is in a parallel region that allows no nested one. */
bool host_forbids_threads(void);
/* The thread count that the host has asked OpenMP for, or 0. */
int host_thread_count(void);
/* OMP_PROC_BIND: 1 if it asks for binding, -1 if against it, 0 if it is not set. */
int host_binding(void);
