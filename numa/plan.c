/* Places workers: every core before any second hardware thread, fast cores before slow ones, and
 * nodes in turn, so that a small team already has the memory bandwidth of all of them. */
#include <stdlib.h>

#include "machine.h"

struct candidate {
    struct seat seat;
    int sibling; /* allowed CPUs before this one on its core */
    int kind;    /* higher for faster cores */
    int turn;    /* CPUs before this one on its node, among those that are otherwise alike */
};

/* A cpuset may forbid a node's memory. */
static bool has_memory(hwloc_topology_t topology, hwloc_obj_t node)
{
    return node->attr->numanode.local_memory &&
           hwloc_bitmap_intersects(node->nodeset, hwloc_topology_get_allowed_nodeset(topology));
}

/* Of the nodes around a CPU, the one that is shared with the fewest others, and of those the first.
 * So a node that has only memory, such as an expander, is not chosen over the CPU's own. */
static hwloc_obj_t nearest_in_tree(hwloc_topology_t topology, hwloc_obj_t cpu, bool needs_memory)
{
    hwloc_obj_t best = NULL;
    for (hwloc_obj_t around = cpu; around && !best; around = around->parent)
        for (hwloc_obj_t node = NULL;
             (node = hwloc_get_next_obj_by_type(topology, HWLOC_OBJ_NUMANODE, node));)
            if ((!needs_memory || has_memory(topology, node)) &&
                hwloc_bitmap_intersects(node->cpuset, around->cpuset) &&
                (!best || hwloc_bitmap_weight(node->cpuset) < hwloc_bitmap_weight(best->cpuset)))
                best = node;
    return best ? best : hwloc_get_obj_by_type(topology, HWLOC_OBJ_NUMANODE, 0);
}

/* NULL if the firmware gives no distances. */
static hwloc_obj_t nearest_by_distance(hwloc_topology_t topology, hwloc_obj_t from)
{
    struct hwloc_distances_s *table;
    unsigned tables = 1;
    if (hwloc_distances_get_by_type(topology, HWLOC_OBJ_NUMANODE, &tables, &table,
                                    HWLOC_DISTANCES_KIND_MEANS_LATENCY, 0) ||
        !tables)
        return NULL;
    hwloc_obj_t best = NULL;
    hwloc_uint64_t least = UINT64_MAX, there, back;
    for (unsigned i = 0; i < table->nbobjs; i++)
        if (has_memory(topology, table->objs[i]) &&
            !hwloc_distances_obj_pair_values(table, from, table->objs[i], &there, &back) &&
            there < least) {
            best = table->objs[i];
            least = there;
        }
    hwloc_distances_release(topology, table);
    return best;
}

static hwloc_obj_t nearest_memory(hwloc_topology_t topology, hwloc_obj_t cpu)
{
    hwloc_obj_t node = nearest_in_tree(topology, cpu, false);
    if (!has_memory(topology, node))
        node = nearest_by_distance(topology, node);
    return node ? node : nearest_in_tree(topology, cpu, true);
}

void plan_keep_node(const struct machine *machine, hwloc_obj_t node, hwloc_bitmap_t cpus)
{
    hwloc_topology_t topology = machine->topology;
    for (hwloc_obj_t cpu = NULL; (cpu = hwloc_get_next_obj_by_type(topology, HWLOC_OBJ_PU, cpu));)
        if (hwloc_bitmap_isset(cpus, cpu->os_index) && nearest_memory(topology, cpu) != node)
            hwloc_bitmap_clr(cpus, cpu->os_index);
}

static int count_home_nodes(const struct machine *machine)
{
    hwloc_topology_t topology = machine->topology;
    hwloc_bitmap_t homes = hwloc_bitmap_alloc();
    if (!homes)
        return 1;
    for (hwloc_obj_t cpu = NULL; (cpu = hwloc_get_next_obj_by_type(topology, HWLOC_OBJ_PU, cpu));)
        if (hwloc_bitmap_isset(machine->allowed, cpu->os_index))
            hwloc_bitmap_set(homes, nearest_memory(topology, cpu)->logical_index);
    const int count = hwloc_bitmap_weight(homes);
    hwloc_bitmap_free(homes);
    return count;
}

/* hwloc numbers the kinds of CPU from the slowest. */
static int kind_of(hwloc_topology_t topology, hwloc_obj_t cpu)
{
#if HWLOC_API_VERSION >= 0x20400
    return hwloc_cpukinds_get_by_cpuset(topology, cpu->cpuset, 0);
#else
    return 0;
#endif
}

static int by_node(const void *left, const void *right)
{
    const struct seat *a = left, *b = right;
    return a->node != b->node ? (int)a->node->logical_index - (int)b->node->logical_index
                              : (int)a->cpu->logical_index - (int)b->cpu->logical_index;
}

static int by_preference(const void *left, const void *right)
{
    const struct candidate *a = left, *b = right;
    if (a->sibling != b->sibling)
        return a->sibling - b->sibling;
    if (a->kind != b->kind)
        return b->kind - a->kind;
    return a->turn != b->turn ? a->turn - b->turn : by_node(&a->seat, &b->seat);
}

static int list_candidates(const struct machine *machine, struct candidate *list)
{
    int count = 0;
    hwloc_topology_t topology = machine->topology;
    for (hwloc_obj_t cpu = NULL; (cpu = hwloc_get_next_obj_by_type(topology, HWLOC_OBJ_PU, cpu));) {
        if (!hwloc_bitmap_isset(machine->allowed, cpu->os_index))
            continue;
        struct candidate next = {.seat = {.cpu = cpu, .node = nearest_memory(topology, cpu)},
                                 .kind = kind_of(topology, cpu)};
        if (count && cpu->parent->type == HWLOC_OBJ_CORE &&
            list[count - 1].seat.cpu->parent == cpu->parent)
            next.sibling = list[count - 1].sibling + 1;
        for (int i = 0; i < count; i++)
            next.turn += list[i].seat.node == next.seat.node && list[i].sibling == next.sibling &&
                         list[i].kind == next.kind;
        list[count++] = next;
    }
    return count;
}

bool plan_seats(const struct machine *machine, int workers, struct seat *seats)
{
    struct candidate *list = calloc((size_t)hwloc_bitmap_weight(machine->allowed), sizeof *list);
    const int count = list ? list_candidates(machine, list) : 0;
    if (count) {
        qsort(list, (size_t)count, sizeof *list, by_preference);
        for (int worker = 0; worker < workers; worker++)
            seats[worker] = list[worker % count].seat;
    }
    free(list);
    if (!count)
        return false;

    qsort(seats, (size_t)workers, sizeof *seats, by_node);
    for (struct group group = {0}; group.first < workers; group.node++) {
        const int first = group.first;
        for (group.count = 1; first + group.count < workers; group.count++)
            if (seats[first + group.count].node != seats[first].node)
                break;
        for (int worker = first; worker < first + group.count; worker++)
            seats[worker].group = group;
        group.first += group.count;
    }
    return true;
}

sumopt_pin plan_binding(const struct machine *machine, int workers, sumopt_pin pin)
{
    if (pin != SUMOPT_PIN_AUTO)
        return pin;
    /* Teams on part of the machine cannot see each other, and would all choose the same cores. */
    if (workers == machine_cores(machine) || workers == machine_count(machine, HWLOC_OBJ_PU))
        return SUMOPT_PIN_CORES;
    const int nodes = count_home_nodes(machine);
    return nodes > 1 && workers >= nodes ? SUMOPT_PIN_NODES : SUMOPT_PIN_NONE;
}
