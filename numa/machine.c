#include "machine.h"

#include <stdlib.h>

#include "host.h"
#include "quota.h"

/* Each rank gets consecutive cores, which share caches and memory. With too few, ranks share a
 * core. */
static void leave_cores_to_neighbours(struct machine *machine)
{
    const int cores = machine_cores(machine), ranks = machine->neighbours.on_cpus;
    const int first = (int)((int64_t)cores * machine->neighbours.before / ranks);
    const int end = (int)((int64_t)cores * (machine->neighbours.before + 1) / ranks);
    const int depth = hwloc_get_type_or_below_depth(machine->topology, HWLOC_OBJ_CORE);
    int index = 0;
    for (hwloc_obj_t core = NULL;
         (core = hwloc_get_next_obj_by_depth(machine->topology, depth, core));) {
        if (!hwloc_bitmap_intersects(core->cpuset, machine->allowed))
            continue;
        if (index < first || (index > first && index >= end))
            hwloc_bitmap_andnot(machine->allowed, machine->allowed, core->cpuset);
        index++;
    }
}

bool machine_load(struct machine *machine, struct neighbours neighbours)
{
    if (machine->topology)
        return true;
    machine->neighbours = neighbours;
    if (hwloc_topology_init(&machine->topology)) {
        machine->topology = NULL;
        return false;
    }
    /* The x86 back end visits every CPU, the plugins look for devices, and caches are many files:
     * slow, and of no use here. */
    static const char *const unused[] = {"x86", "pci", "opencl", "gl", "cuda", "nvml", "rsmi"};
    hwloc_topology_t topology = machine->topology;
    for (size_t i = 0; i < sizeof unused / sizeof *unused; i++)
        hwloc_topology_set_components(topology, HWLOC_TOPOLOGY_COMPONENTS_FLAG_BLACKLIST,
                                      unused[i]);
    hwloc_topology_set_cache_types_filter(topology, HWLOC_TYPE_FILTER_KEEP_NONE);
    /* A node without memory counts as disallowed, and its distances would go with it. */
    hwloc_topology_set_flags(topology, HWLOC_TOPOLOGY_FLAG_INCLUDE_DISALLOWED);
    machine->allowed = hwloc_bitmap_alloc();
    if (!machine->allowed || hwloc_topology_load(topology)) {
        machine_unload(machine);
        return false;
    }
    hwloc_const_bitmap_t all = hwloc_topology_get_allowed_cpuset(topology);
    machine->real = hwloc_topology_is_thissystem(topology);
    if (machine->real && host_cpus(machine->allowed) &&
        hwloc_bitmap_intersects(machine->allowed, all))
        hwloc_bitmap_and(machine->allowed, machine->allowed, all);
    else
        hwloc_bitmap_copy(machine->allowed, all);
    leave_cores_to_neighbours(machine);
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
    hwloc_const_bitmap_t nodes = hwloc_topology_get_allowed_nodeset(machine->topology);
    int count = 0;
    for (hwloc_obj_t at = NULL; (at = hwloc_get_next_obj_by_type(machine->topology, type, at));)
        count += hwloc_bitmap_intersects(at->cpuset, machine->allowed) &&
                 (type != HWLOC_OBJ_NUMANODE || hwloc_bitmap_intersects(at->nodeset, nodes));
    return count;
}

int machine_cores(const struct machine *machine)
{
    const int cores = machine_count(machine, HWLOC_OBJ_CORE);
    return cores ? cores : machine_count(machine, HWLOC_OBJ_PU);
}

int machine_quota(const struct machine *machine)
{
    const int cpus = cgroup_quota("/proc"), ranks = machine->neighbours.in_container;
    return cpus && cpus < ranks ? 1 : cpus / ranks;
}

int machine_default_threads(const struct machine *machine)
{
    const char *setting = getenv("SUMOPT_NUM_THREADS");
    const long asked = setting ? strtol(setting, NULL, 10) : 0;
    if (asked > 0)
        return asked < SUMOPT_MAX_THREADS ? (int)asked : SUMOPT_MAX_THREADS;

    const int limits[] = {machine_quota(machine), host_thread_count(), SUMOPT_MAX_THREADS};
    return tightest(machine_cores(machine), limits, 3);
}
