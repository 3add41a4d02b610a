/* The OpenMP region is opened by a thread of our own, not by the caller. OpenMP keeps one pool per
 * opening thread and ends it with that thread, so the caller's pool is never resized or pinned,
 * and no pool is left for a forked child to wait on. */
#include "team.h"

#include <omp.h>
#include <pthread.h>
#include <sched.h>
#include <semaphore.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "clocks.h"
#include "dispatch.h"
#include "host.h"
#include "machine.h"
#include "quota.h"
#include "stacks.h"
#include "stopwatch.h"

/* A few times as long as it takes to sleep and be woken. */
static const double SPIN_SECONDS = 2e-4;

struct team {
    struct mailbox *boxes;
    double spin_seconds;
    struct neighbours neighbours;
    struct machine machine;
    struct seat *seats;
    hwloc_bitmap_t caller_cpus, seated_cpus; /* of the caller: before, and as worker 0 */
    bool may_place; /* memory, since the process has no policy of its own */
    sumopt_pin pin;
    int size, nodes;
    atomic_bool unbound;

    pthread_t opener;
    sem_t opened;

    int64_t jobs;
    struct stopwatch watch;
    struct lap *leader; /* of a part: its first worker's, in the whole team */
};

/* libomp hands its threads on to the host's later regions, so each leaves as it came. */
static void serve(struct team *team, int worker)
{
    affinity cpus;
    const bool is_known = !sched_getaffinity(0, sizeof cpus, cpus);
    dispatch_serve(&team->boxes[worker], team->spin_seconds);
    if (is_known)
        sched_setaffinity(0, sizeof cpus, cpus);
}

/* Each piece runs on its worker's own thread. */
static void run_personally(struct team *team, team_job *run, void *context)
{
    if (team->size > 1)
        dispatch_run(&(struct job){run, context, team->boxes, team->size, .stride = 1,
                                   .is_personal = true, team->spin_seconds});
    else if (run)
        run(context, 0);
}

static void *open_region(void *context)
{
    struct team *team = context;
#pragma omp parallel num_threads(team->size - 1)
    {
        /* OpenMP may give fewer threads than asked. */
#pragma omp single
        {
            team->size = omp_get_num_threads() + 1;
            sem_post(&team->opened);
        }
        serve(team, omp_get_thread_num() + 1);
    }
#ifndef __clang__
    /* This joins libgomp's threads. Left to end by themselves, they may still be loading a library
     * when the caller forks, and the child could then load none. */
    omp_pause_resource_all(omp_pause_soft);
#endif
    return NULL;
}

static int permitted_size(const struct machine *machine, int size, int limit)
{
    if (host_forbids_threads())
        return 1;
    const int limits[] = {limit, limit ? hwloc_bitmap_weight(machine->allowed) : 0,
                          omp_get_thread_limit()};
    return affordable_team(tightest(size ? size : machine_default_threads(machine), limits, 3));
}

/* False if memory is short. */
static bool start_workers(struct team *team)
{
    const bool has_own_cpus = team->size <= hwloc_bitmap_weight(team->machine.allowed) &&
                              team->size <= sysconf(_SC_NPROCESSORS_ONLN);
    team->spin_seconds = has_own_cpus ? SPIN_SECONDS : 0;
    team->boxes = aligned_alloc(alignof(struct mailbox), (size_t)team->size * sizeof *team->boxes);
    if (!team->boxes) {
        team->size = 1;
        return false;
    }
    for (int worker = 0; worker < team->size; worker++)
        team->boxes[worker] = (struct mailbox){.cpu = -1};
    sem_init(&team->opened, 0, 0);
    if (pthread_create(&team->opener, NULL, open_region, team)) {
        team->size = 1;
        return true;
    }
    while (sem_wait(&team->opened))
        continue; /* a signal */
    return true;
}

static void take_seat(void *context, int worker)
{
    struct team *team = context;
    const struct machine *machine = &team->machine;
    const struct seat *seat = &team->seats[worker];
    hwloc_bitmap_t cpus = hwloc_bitmap_dup(machine->allowed);
    if (cpus && team->pin == SUMOPT_PIN_CORES)
        hwloc_bitmap_copy(cpus, seat->cpu->cpuset);
    if (cpus && team->pin == SUMOPT_PIN_NODES)
        plan_keep_node(machine, seat->node, cpus);
    /* Unpinned workers are set too: they inherit the caller's affinity, which may be one place. */
    if (!cpus || !machine->real ||
        hwloc_set_cpubind(machine->topology, cpus, HWLOC_CPUBIND_THREAD)) {
        atomic_store(&team->unbound, true);
    } else if (worker == 0 && !hwloc_bitmap_isequal(cpus, team->caller_cpus)) {
        team->seated_cpus = hwloc_bitmap_dup(cpus);
    } else if (worker > 0 && team->pin == SUMOPT_PIN_CORES) {
        team->boxes[worker].thread = pthread_self();
        team->boxes[worker].cpu = (int)seat->cpu->os_index;
    }
    hwloc_bitmap_free(cpus);
}

/* As from numactl. */
static bool has_memory_policy(void)
{
    int mode = 0; /* MPOL_DEFAULT */
    return !syscall(SYS_get_mempolicy, &mode, NULL, 0, NULL, 0) && mode != 0;
}

/* The caller runs the serial sections, so it keeps its CPU, which the system chose for being free.
 */
static void keep_callers_cpu(struct team *team)
{
    const int cpu = sched_getcpu();
    for (struct seat *first = team->seats, *seat = first; seat < first + first->group.count; seat++)
        if ((int)seat->cpu->os_index == cpu) {
            hwloc_obj_t own = seat->cpu;
            seat->cpu = first->cpu;
            first->cpu = own;
        }
}

static bool seat_workers(struct team *team, sumopt_pin pin)
{
    const struct machine *machine = &team->machine;
    if (pin == SUMOPT_PIN_AUTO && host_binding())
        pin = host_binding() > 0 ? SUMOPT_PIN_CORES : SUMOPT_PIN_NONE;
    team->pin = plan_binding(machine, team->size, pin);
    team->seats = calloc((size_t)team->size, sizeof *team->seats);
    if (!team->seats || !plan_seats(machine, team->size, team->seats))
        return false;
    if (team->pin != SUMOPT_PIN_NONE)
        team->nodes = team->seats[team->size - 1].group.node + 1;

    if (machine->real) {
        hwloc_bitmap_t cpus = hwloc_bitmap_alloc();
        if (!cpus || hwloc_get_cpubind(machine->topology, cpus, HWLOC_CPUBIND_THREAD)) {
            hwloc_bitmap_free(cpus);
            team->unbound = true; /* what cannot be restored must not be changed */
            return true;
        }
        team->caller_cpus = cpus;
        team->may_place = team->nodes > 1 && !has_memory_policy();
        keep_callers_cpu(team);
    }
    run_personally(team, take_seat, team);
    return true;
}

struct neighbours team_find_neighbours(sumopt_cluster *cluster, key_counter *count)
{
    if (!cluster)
        return NO_NEIGHBOURS;
    char mask[3 * sizeof(affinity)] = ""; /* 11 characters for each 4 bytes */
    hwloc_bitmap_t cpus = hwloc_bitmap_alloc();
    forks_hold();
    if (cpus && host_cpus(cpus))
        hwloc_bitmap_snprintf(mask, sizeof mask, cpus);
    forks_allow();
    hwloc_bitmap_free(cpus);
    return find_neighbours("/proc", mask, cluster, count);
}

/* False if memory is short. Without a topology, the caller works alone. */
static bool assemble(struct team *team, int size, int limit, sumopt_pin pin)
{
    if (!machine_load(&team->machine, team->neighbours))
        return true;
    team->size = permitted_size(&team->machine, size, limit);
    return (team->size == 1 || start_workers(team)) && seat_workers(team, pin);
}

struct team *team_create_among(struct neighbours neighbours, int size, int limit, sumopt_pin pin)
{
    struct team *team = calloc(1, sizeof *team);
    if (!team)
        return NULL;
    *team = (struct team){.neighbours = neighbours,
                          .size = 1,
                          .nodes = 1,
                          .pin = SUMOPT_PIN_NONE,
                          .watch = {.resumed = thread_seconds()}};
    /* A lone worker does without the topology, which takes longer than a small problem. */
    const bool moves = pin == SUMOPT_PIN_CORES || pin == SUMOPT_PIN_NODES || neighbours.on_cpus > 1;
    if ((size == 1 || limit == 1) && !moves)
        return team;
    forks_hold();
    const bool ok = assemble(team, size, limit, pin);
    forks_allow();
    if (ok)
        return team;
    team_destroy(team);
    return NULL;
}

struct team *team_create_part(struct team *team, int worker, int size)
{
    struct team *part = team_create(1, 1, SUMOPT_PIN_NONE);
    if (!part || team->size == 1)
        return part;
    part->size = size;
    part->boxes = team->boxes + worker;
    part->spin_seconds = team->spin_seconds;
    part->leader = team->watch.laps ? &team->watch.laps[worker] : NULL;
    if (!part->leader || team_measure(part))
        return part;
    team_destroy(part);
    return NULL;
}

static void dismiss(struct team *team)
{
    if (team->size > 1) {
        run_personally(team, NULL, NULL);
        pthread_join(team->opener, NULL);
        sem_destroy(&team->opened);
    }
    if (team->caller_cpus)
        hwloc_set_cpubind(team->machine.topology, team->caller_cpus, HWLOC_CPUBIND_THREAD);
    hwloc_bitmap_free(team->caller_cpus);
    hwloc_bitmap_free(team->seated_cpus);
    free(team->seats);
    free(team->boxes);
    machine_unload(&team->machine);
}

void team_destroy(struct team *team)
{
    if (!team)
        return;
    if (team->machine.topology) {
        forks_hold();
        dismiss(team);
        forks_allow();
    }
    if (team->leader)
        team->leader->times = team_cpu_times(team);
    free(team->watch.laps);
    free(team);
}

int team_size(const struct team *team)
{
    return team->size;
}

int team_nodes(const struct team *team)
{
    return team->nodes;
}

struct group team_group(const struct team *team, int worker)
{
    return team->nodes > 1 ? team->seats[worker].group : (struct group){.count = team->size};
}

sumopt_pin team_binding(const struct team *team)
{
    return atomic_load(&team->unbound) ? SUMOPT_PIN_NONE : team->pin;
}

struct neighbours team_neighbours(const struct team *team)
{
    return team->neighbours;
}

void team_run_some(struct team *team, int count, int stride, team_job *run, void *context)
{
    struct job job = {run, context, team->boxes, count, stride, .spin_seconds = team->spin_seconds};
    if (count == 1) {
        run(context, 0);
        return;
    }
    team->jobs++;
    if (team->watch.laps)
        stopwatch_run(&team->watch, &job);
    else
        dispatch_run(&job);
}

void team_run(struct team *team, team_job *job, void *context)
{
    team_run_some(team, team->size, 1, job, context);
}

int64_t team_take_jobs(struct team *team)
{
    const int64_t jobs = team->jobs;
    team->jobs = 0;
    return jobs;
}

void team_release_caller(struct team *team, bool release)
{
    if (team->seated_cpus)
        hwloc_set_cpubind(team->machine.topology, release ? team->caller_cpus : team->seated_cpus,
                          HWLOC_CPUBIND_THREAD);
}

bool team_measure(struct team *team)
{
    team->watch.laps =
        aligned_alloc(alignof(struct lap), (size_t)team->size * sizeof *team->watch.laps);
    return team->watch.laps;
}

struct cpu_times team_cpu_times(const struct team *team)
{
    return stopwatch_read(&team->watch);
}

bool team_place(const struct team *team, void *memory, size_t bytes, int node)
{
    /* Only whole pages: the edges belong to the neighbours as well. */
    const size_t page = (size_t)sysconf(_SC_PAGESIZE), skip = -(uintptr_t)memory % page;
    if (!team->may_place || !memory || bytes < skip + page)
        return false;
    hwloc_bitmap_t nodes = hwloc_bitmap_alloc();
    if (!nodes)
        return false;
    for (int worker = 0; worker < team->size; worker += team->seats[worker].group.count)
        if (node == ALL_NODES || node == team->seats[worker].group.node)
            hwloc_bitmap_or(nodes, nodes, team->seats[worker].node->nodeset);
    const int failed = hwloc_set_area_membind(
        team->machine.topology, (char *)memory + skip, (bytes - skip) / page * page, nodes,
        node == ALL_NODES ? HWLOC_MEMBIND_INTERLEAVE : HWLOC_MEMBIND_BIND, HWLOC_MEMBIND_BYNODESET);
    hwloc_bitmap_free(nodes);
    return !failed;
}

bool team_can_replicate(const struct team *team, size_t bytes)
{
    /* Copies are optional, so they leave most of the memory to what is not. */
    enum { NODE_DIVISOR = 4, AVAILABLE_DIVISOR = 2 };
    if (team->nodes == 1 || (team->machine.real && !team->may_place))
        return false;
    for (int worker = 0; worker < team->size; worker++)
        if (bytes > team->seats[worker].node->attr->numanode.local_memory / NODE_DIVISOR)
            return false;
    return (int64_t)bytes <= team_available_memory(team) / AVAILABLE_DIVISOR / team->nodes;
}

int64_t team_available_memory(const struct team *team)
{
    return available_memory("/proc", team->neighbours);
}

struct spreading {
    const struct team *team;
    uintptr_t first, end;
};

/* A stripe is a huge page, so that none is split. Workers are spread evenly over the nodes. */
static void move_stripes(void *context, int worker)
{
    enum { STRIPE = 2 << 20, MAX_PAGES = STRIPE / 4096, MOVE_OWN_PAGES = 2 };
    const struct spreading *job = context;
    const uintptr_t page = (uintptr_t)sysconf(_SC_PAGESIZE), workers = (uintptr_t)job->team->size;
    for (uintptr_t at = (job->first / STRIPE + (uintptr_t)worker) * STRIPE; at < job->end;
         at += workers * STRIPE) {
        uintptr_t pages[MAX_PAGES];
        int nodes[MAX_PAGES], results[MAX_PAGES], count = 0;
        for (uintptr_t address = at; address < at + STRIPE && address < job->end; address += page)
            if (address >= job->first) {
                nodes[count] = (int)job->team->seats[worker].node->os_index;
                pages[count++] = address;
            }
        if (syscall(SYS_move_pages, 0, count, pages, nodes, results, MOVE_OWN_PAGES) < 0)
            return;
    }
}

void team_spread(struct team *team, const void *memory, size_t bytes)
{
    if (team->may_place)
        team_run(team, move_stripes,
                 &(struct spreading){team, (uintptr_t)memory, (uintptr_t)memory + bytes});
}

struct survey {
    struct team *team;
    sumopt_seat *seats;
    int capacity;
};

static void report_seat(void *context, int worker)
{
    const struct survey *survey = context;
    const struct team *team = survey->team;
    if (worker >= survey->capacity)
        return;
    sumopt_seat *seat = &survey->seats[worker];
    *seat = (sumopt_seat){.node = -1, .cpu = -1};
    if (team->pin != SUMOPT_PIN_NONE)
        seat->node = (int)team->seats[worker].node->os_index;
    if (team->pin == SUMOPT_PIN_CORES)
        seat->cpu = (int)team->seats[worker].cpu->os_index;
    hwloc_bitmap_t cpus = hwloc_bitmap_alloc();
    if (cpus && team->machine.real &&
        !hwloc_get_cpubind(team->machine.topology, cpus, HWLOC_CPUBIND_THREAD))
        hwloc_bitmap_list_snprintf(seat->bound, sizeof seat->bound, cpus);
    hwloc_bitmap_free(cpus);
}

bool team_describe(struct team *team, sumopt_topology *topology, sumopt_seat *seats, int capacity)
{
    const struct machine *machine = &team->machine;
    const size_t probe_bytes = (size_t)4 * (size_t)sysconf(_SC_PAGESIZE);
    forks_hold();
    const bool is_known = machine_load(&team->machine, team->neighbours);
    forks_allow();
    if (!is_known)
        return false;
    topology->packages = machine_count(machine, HWLOC_OBJ_PACKAGE);
    topology->nodes = machine_count(machine, HWLOC_OBJ_NUMANODE);
    topology->cores = machine_cores(machine);
    topology->cpus = machine_count(machine, HWLOC_OBJ_PU);
    topology->quota = machine_quota(machine);
    topology->default_threads = machine_default_threads(machine);
    topology->threads = team->size;
    topology->simulated = !machine->real;
    topology->planned = team->pin;
    topology->obtained = team_binding(team);

    void *probe = hwloc_alloc(machine->topology, probe_bytes);
    topology->memory_bound = team_place(team, probe, probe_bytes, 0);
    if (probe)
        hwloc_free(machine->topology, probe, probe_bytes);
    run_personally(team, report_seat, &(struct survey){team, seats, capacity});
    return true;
}
