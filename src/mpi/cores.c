#include "mpi/cores.h"

#include <hwloc.h>
#include <mpi.h>

#include "base/random.h"

/* Equal sets have equal numbers, and different ones hardly ever. */
static int number_of(hwloc_const_bitmap_t cpus)
{
    uint64_t hash = 0;
    for (int cpu = -1; (cpu = hwloc_bitmap_next(cpus, cpu)) >= 0;)
        hash = scramble(hash + (uint64_t)cpu + 1);
    return (int)(hash >> 33);
}

/* Neighbouring cores share caches and memory. With too few, ranks share a core. */
static void bind_to_share(hwloc_topology_t topology, hwloc_bitmap_t cpus, int rank, int ranks)
{
    if (hwloc_topology_restrict(topology, cpus, 0))
        return;
    const int depth = hwloc_get_type_or_below_depth(topology, HWLOC_OBJ_CORE);
    const struct range mine = range_part(hwloc_get_nbobjs_by_depth(topology, depth), rank, ranks);
    hwloc_bitmap_zero(cpus);
    for (int64_t core = mine.first; core < max64(mine.first + 1, mine.end); core++)
        hwloc_bitmap_or(cpus, cpus,
                        hwloc_get_obj_by_depth(topology, depth, (unsigned)core)->cpuset);
    hwloc_set_cpubind(topology, cpus, HWLOC_CPUBIND_THREAD);
}

void take_share_of_cores(void)
{
    hwloc_topology_t topology = NULL;
    hwloc_bitmap_t cpus = hwloc_bitmap_alloc();
    const bool is_known = cpus && !hwloc_topology_init(&topology) &&
                          !hwloc_topology_load(topology) &&
                          !hwloc_get_cpubind(topology, cpus, HWLOC_CPUBIND_THREAD);
    MPI_Comm machine, sharers;
    int rank, ranks;
    MPI_Comm_split_type(MPI_COMM_WORLD, MPI_COMM_TYPE_SHARED, 0, MPI_INFO_NULL, &machine);
    MPI_Comm_split(machine, is_known ? number_of(cpus) : 0, 0, &sharers);
    MPI_Comm_rank(sharers, &rank);
    MPI_Comm_size(sharers, &ranks);
    MPI_Comm_free(&sharers);
    MPI_Comm_free(&machine);
    if (is_known && ranks > 1)
        bind_to_share(topology, cpus, rank, ranks);
    if (topology)
        hwloc_topology_destroy(topology);
    hwloc_bitmap_free(cpus);
}
