#include "machine.h"

#include <omp.h>
#include <stdlib.h>

#include "quota.h"

/* With OMP_PROC_BIND or OMP_PLACES the runtime has already narrowed the caller to one place, so
 * the places, not the caller's affinity, say what the process was given. */
static bool read_places(hwloc_bitmap_t allowed)
{
    if (omp_get_proc_bind() == omp_proc_bind_false)
        return false;
    hwloc_bitmap_zero(allowed);
    for (int place = 0; place < omp_get_num_places(); place++) {
        int cpus[SUMOPT_MAX_THREADS];
        const int count = omp_get_place_num_procs(place);
        if (count > SUMOPT_MAX_THREADS)
            return false;
        omp_get_place_proc_ids(place, cpus);
        for (int i = 0; i < count; i++)
            hwloc_bitmap_set(allowed, (unsigned)cpus[i]);
    }
    return !hwloc_bitmap_iszero(allowed);
}

bool machine_load(struct machine *machine)
{
    if (machine->topology)
        return true;
    if (hwloc_topology_init(&machine->topology)) {
        machine->topology = NULL;
        return false;
    }
    /* The x86 back end visits every CPU and caches are many files: slow, and of no use here. */
    hwloc_topology_t topology = machine->topology;
    hwloc_topology_set_components(topology, HWLOC_TOPOLOGY_COMPONENTS_FLAG_BLACKLIST, "x86");
    hwloc_topology_set_cache_types_filter(topology, HWLOC_TYPE_FILTER_KEEP_NONE);
    machine->allowed = hwloc_bitmap_alloc();
    if (!machine->allowed || hwloc_topology_load(topology)) {
        machine_unload(machine);
        return false;
    }
    hwloc_const_bitmap_t all = hwloc_topology_get_allowed_cpuset(topology);
    machine->real = hwloc_topology_is_thissystem(topology);
    const bool narrowed =
        machine->real && (read_places(machine->allowed) ||
                          !hwloc_get_cpubind(topology, machine->allowed, HWLOC_CPUBIND_THREAD));
    if (narrowed && hwloc_bitmap_intersects(machine->allowed, all))
        hwloc_bitmap_and(machine->allowed, machine->allowed, all);
    else
        hwloc_bitmap_copy(machine->allowed, all);
    return true;
}

void machine_unload(struct machine *machine)
{
    if (machine->topology)
        hwloc_topology_destroy(machine->topology);
    hwloc_bitmap_free(machine->allowed);
    *machine = (struct machine){0};
}

int machine_count(const struct machine *machine, hwloc_obj_type_t type)
{
    int count = 0;
    for (hwloc_obj_t at = NULL; (at = hwloc_get_next_obj_by_type(machine->topology, type, at));)
        count += hwloc_bitmap_intersects(at->cpuset, machine->allowed);
    return count;
}

int machine_cores(const struct machine *machine)
{
    const int cores = machine_count(machine, HWLOC_OBJ_CORE);
    return cores ? cores : machine_count(machine, HWLOC_OBJ_PU);
}

int machine_quota(void)
{
    return cgroup_quota("/proc/self/cgroup", "/sys/fs/cgroup");
}

int machine_default_threads(const struct machine *machine)
{
    const char *setting = getenv("SUMOPT_NUM_THREADS");
    const long asked = setting ? strtol(setting, NULL, 10) : 0;
    if (asked > 0)
        return asked < SUMOPT_MAX_THREADS ? (int)asked : SUMOPT_MAX_THREADS;

    const int limits[] = {machine_quota(), omp_get_max_threads(), SUMOPT_MAX_THREADS};
    return tightest(machine_cores(machine), limits, 3);
}
