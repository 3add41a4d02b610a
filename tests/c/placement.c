/* Seating plans on simulated machines, real affinities, and living beside the host program. */
#include <omp.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "clocks.h"
#include "host.h"
#include "machine.h"
#include "modes/partition.h"
#include "quota.h"
#include "support.h"

static struct machine *simulate_among(struct neighbours neighbours, const char *description)
{
    struct machine *machine = KEEP(struct machine, 1);
    setenv("HWLOC_SYNTHETIC", description, 1);
    cr_assert(machine_load(machine, neighbours) && !machine->real);
    return machine;
}

static struct machine *simulate(const char *description)
{
    return simulate_among(NO_NEIGHBOURS, description);
}

/* As "node:cpu node:cpu ...". */
static const char *plan(const struct machine *machine, int workers)
{
    struct seat *seats = KEEP(struct seat, workers);
    char *text = KEEP(char, 1024);
    cr_assert(plan_seats(machine, workers, seats));
    for (int worker = 0; worker < workers; worker++) {
        const struct group group = seats[worker].group;
        cr_assert(group.first <= worker && worker < group.first + group.count);
        cr_assert_eq(seats[group.first].node, seats[worker].node);
        snprintf(text + strlen(text), 16, "%s%u:%u", worker ? " " : "",
                 seats[worker].node->os_index, seats[worker].cpu->os_index);
    }
    return text;
}

Test(placement, cores_come_before_hardware_threads)
{
    const struct machine *machine = simulate("package:1 numa:1 core:3 pu:2");
    cr_assert_str_eq(plan(machine, 3), "0:0 0:2 0:4");
    cr_assert_str_eq(plan(machine, 4), "0:0 0:1 0:2 0:4");
    cr_assert_str_eq(plan(machine, 7), "0:0 0:0 0:1 0:2 0:3 0:4 0:5");
}

Test(placement, nodes_are_filled_evenly)
{
    const struct machine *two = simulate("package:2 numa:1 core:4 pu:2");
    cr_assert_str_eq(plan(two, 4), "0:0 0:2 1:8 1:10");
    cr_assert_str_eq(plan(two, 9), "0:0 0:1 0:2 0:4 0:6 1:8 1:10 1:12 1:14");
    const struct machine *eight = simulate("package:2 numa:4 core:2 pu:1");
    cr_assert_str_eq(plan(eight, 8), "0:0 1:2 2:4 3:6 4:8 5:10 6:12 7:14");
}

Test(placement, unequal_nodes)
{
    const struct machine *machine = simulate("package:2 numa:1 core:4 pu:1");
    hwloc_bitmap_clr_range(machine->allowed, 0, 2);
    cr_assert_str_eq(plan(machine, 4), "0:3 1:4 1:5 1:6");
}

Test(placement, a_node_without_memory_uses_its_neighbour)
{
    const struct machine *machine = simulate("package:2 numa:2 core:1 pu:1");
    hwloc_get_obj_by_type(machine->topology, HWLOC_OBJ_NUMANODE, 3)->attr->numanode.local_memory =
        0;
    cr_assert_str_eq(plan(machine, 4), "0:0 1:1 2:2 2:3");
}

Test(placement, a_team_on_part_of_the_machine_is_not_pinned_to_cores)
{
    const struct machine *one = simulate("package:1 numa:1 core:8 pu:2"),
                         *two = simulate("package:2 numa:1 core:8 pu:1");
    cr_assert_eq(plan_binding(one, 8, SUMOPT_PIN_AUTO), SUMOPT_PIN_CORES);
    cr_assert_eq(plan_binding(one, 4, SUMOPT_PIN_AUTO), SUMOPT_PIN_NONE);
    cr_assert_eq(plan_binding(two, 8, SUMOPT_PIN_AUTO), SUMOPT_PIN_NODES);
    cr_assert_eq(plan_binding(two, 8, SUMOPT_PIN_CORES), SUMOPT_PIN_CORES);
}

Test(placement, ranks_that_have_the_same_cpus_divide_the_cores)
{
    static const char *const parts[] = {"0:0 0:2", "0:4 0:6 1:8", "1:10 1:12 1:14"};
    for (int rank = 0; rank < COUNT_OF(parts); rank++) {
        const struct machine *machine =
            simulate_among((struct neighbours){3, 3, 3, rank}, "package:2 numa:1 core:4 pu:2");
        cr_assert_str_eq(plan(machine, machine_cores(machine)), parts[rank]);
    }
    for (int rank = 0; rank < 4; rank++) {
        const struct machine *machine =
            simulate_among((struct neighbours){4, 4, 4, rank}, "package:1 numa:1 core:2 pu:1");
        cr_assert_str_eq(plan(machine, machine_cores(machine)), rank < 2 ? "0:0" : "0:1");
    }
}

static void write_file(const char *folder, const char *name, const char *text)
{
    char path[4096];
    snprintf(path, sizeof path, "%s/%s", folder, name);
    for (char *slash = path; (slash = strchr(slash + 1, '/')); *slash = '/') {
        *slash = 0;
        mkdir(path, 0777);
    }
    FILE *file = fopen(path, "w");
    cr_assert(file && fputs(text, file) >= 0 && !fclose(file));
}

Test(placement, cgroup_limits_are_found_through_the_mounts)
{
    const char *proc = scratch_path("proc"), *v1 = scratch_path("proc/v1"),
               *v2 = scratch_path("proc/v2");
    char mounts[16384];
    snprintf(mounts, sizeof mounts,
             "25 1 0:20 / /sys rw - sysfs sysfs rw\n"
             "31 25 0:26 / %s rw shared:9 - cgroup2 cgroup2 rw,nsdelegate\n"
             "32 25 0:27 / /nowhere rw - cgroup cgroup rw,cpuset\n"
             "33 25 0:28 /docker %s rw - cgroup cgroup rw,cpu,cpuacct,memory\n",
             v2, v1);
    write_file(proc, "self/mountinfo", mounts);
    write_file(proc, "meminfo", "MemTotal: 9000 kB\nMemAvailable:    8000 kB\n");
    write_file(proc, "self/cgroup", "0::/a/b\n");
    write_file(v2, "a/b/cpu.max", "max 100000\n");
    write_file(v2, "a/b/memory.max", "max\n");
    cr_assert(cgroup_quota(proc) == 0 && available_memory(proc, NO_NEIGHBOURS) == 8192000);
    cr_assert_eq(available_memory(proc, (struct neighbours){4, 1, 1}), 2048000);
    write_file(v2, "a/cpu.max", "250000 100000\n");
    write_file(v2, "a/memory.max", "5000\n");
    write_file(v2, "a/memory.current", "4000\n");
    write_file(v2, "a/memory.stat", "anon 1\nactive_file 9\ninactive_file 500\n");
    cr_assert(cgroup_quota(proc) == 3 && available_memory(proc, NO_NEIGHBOURS) == 1509);
    write_file(v2, "a/memory.high", "6000\n");
    cr_assert_eq(available_memory(proc, NO_NEIGHBOURS), 1509);
    write_file(v2, "a/memory.high", "4500\n");
    cr_assert_eq(available_memory(proc, NO_NEIGHBOURS), 1009);
    write_file(v2, "a/b/memory.high", "900\n");
    cr_assert_eq(available_memory(proc, NO_NEIGHBOURS), 900);
    cr_assert_eq(available_memory(proc, (struct neighbours){4, 3, 1}), 300);

    write_file(proc, "self/cgroup", "5:cpuset:/x\n4:cpu,cpuacct,memory:/docker/job\n");
    write_file(v1, "job/cpu.cfs_quota_us", "100000\n");
    write_file(v1, "job/cpu.cfs_period_us", "100000\n");
    write_file(v1, "memory.limit_in_bytes", "700\n");
    write_file(v1, "memory.usage_in_bytes", "100\n");
    cr_assert(cgroup_quota(proc) == 1 && available_memory(proc, NO_NEIGHBOURS) == 600);
}

Test(placement, fast_cores_come_first)
{
    const struct machine *machine = simulate("package:1 numa:1 core:4 pu:1");
    hwloc_bitmap_t cpus = hwloc_bitmap_alloc();
    for (int kind = 0; kind < 2; kind++) {
        hwloc_bitmap_list_sscanf(cpus, kind ? "2-3" : "0-1");
        cr_assert_eq(hwloc_cpukinds_register(machine->topology, cpus, 10 * kind, 0, NULL, 0), 0);
    }
    hwloc_bitmap_free(cpus);
    cr_assert_str_eq(plan(machine, 2), "0:2 0:3");
}

Test(placement, nodes_that_have_only_memory_get_no_workers)
{
    const struct machine *machine =
        simulate("[numa(memory=1GB)] package:2 [numa(memory=1GB)] [numa(memory=1GB)] core:4 pu:1");
    const char *seats = plan(machine, 2);
    cr_assert_str_eq(seats, "0:0 2:4");
    cr_assert_eq(plan_binding(machine, 2, SUMOPT_PIN_AUTO), SUMOPT_PIN_NODES);
}

Test(placement, omp_proc_bind_is_read_as_openmp_reads_it)
{
    setenv("OMP_PROC_BIND", " False ", 1);
    cr_assert_eq(host_binding(), -1);
    setenv("OMP_PROC_BIND", "spread,close", 1);
    cr_assert_eq(host_binding(), 1);
}

static void read_affinity(void *context, int worker)
{
    sched_getaffinity(0, sizeof(cpu_set_t), (cpu_set_t *)context + worker);
}

static atomic_int absent;

/* No piece ends before all have started, so none is run by another worker's thread. */
static void read_own_affinity(void *context, int worker)
{
    read_affinity(context, worker);
    for (atomic_fetch_sub(&absent, 1); atomic_load(&absent);)
        sched_yield();
}

Test(placement, workers_really_run_where_they_were_seated)
{
    cpu_set_t before, after, seen = {0};
    read_affinity(&before, 0);
    const int cpus = CPU_COUNT(&before);
    cpu_set_t *sets = KEEP(cpu_set_t, cpus);
    struct team *team = team_create(cpus, 0, SUMOPT_PIN_CORES);
    absent = team_size(team);
    team_run(team, read_own_affinity, sets);
    cr_assert_eq(team_binding(team), SUMOPT_PIN_CORES);
    team_destroy(team);
    for (int worker = 0; worker < cpus; worker++) {
        cr_assert_eq(CPU_COUNT(&sets[worker]), 1);
        CPU_OR(&seen, &seen, &sets[worker]);
    }
    read_affinity(&after, 0);
    cr_assert(CPU_EQUAL(&seen, &before) && CPU_EQUAL(&after, &before));
}

static struct fit solve_in_parallel(const struct sample *s)
{
    sumopt_options options = sumopt_default_options();
    options.method = SUMOPT_METHOD_SDCA;
    options.mode = SUMOPT_MODE_MINIBATCH;
    options.pin = SUMOPT_PIN_CORES;
    options.threads = 3;
    return train(&s->dense, options);
}

static int survey_pool(cpu_set_t sets[2])
{
    int size = 0;
#pragma omp parallel
    {
        read_affinity(sets, omp_get_thread_num());
#pragma omp single
        size = omp_get_num_threads();
    }
    return size;
}

Test(placement, the_host_is_left_as_it_was)
{
    struct sample s = sample_new(300, 5, 1, 2, 1);
    cpu_set_t before[2], after[2];
    omp_set_num_threads(2);
    cr_assert_eq(survey_pool(before), 2);
    char state[64] = {0}, untouched[64];
    initstate(1, state, sizeof state); /* rand() draws from here */
    memcpy(untouched, state, sizeof state);

    cr_assert_eq(solve_in_parallel(&s).report.threads, 3);
    s.x[0] = (double)NAN;
    sumopt_model *model;
    sumopt_options options = sumopt_default_options();
    options.mode = SUMOPT_MODE_LOCKFREE;
    cr_assert_eq(sumopt_train(&s.dense, &options, &model, NULL, NULL), SUMOPT_ERROR_DATA);

    cr_assert_eq(survey_pool(after), 2);
    cr_assert(CPU_EQUAL(&before[0], &after[0]) && CPU_EQUAL(&before[1], &after[1]));
    cr_assert_arr_eq(state, untouched, sizeof state);
}

static int note_affinity(void *context, const sumopt_progress *progress)
{
    read_affinity(context, 0);
    return 0;
}

Test(placement, a_callback_runs_with_the_hosts_affinity)
{
    const struct sample s = sample_new(300, 5, 1, 2, 1);
    cpu_set_t before, during = {0};
    read_affinity(&before, 0);
    sumopt_options options = sumopt_default_options();
    options.mode = SUMOPT_MODE_MINIBATCH;
    options.pin = SUMOPT_PIN_CORES;
    options.threads = 3;
    options.progress = note_affinity;
    options.context = &during;
    cr_assert_eq(train(&s.dense, options).report.pin, SUMOPT_PIN_CORES);
    cr_assert(CPU_EQUAL(&before, &during));
}

static void burn(double seconds)
{
    for (const double end = thread_seconds() + seconds; thread_seconds() < end;)
        continue;
}

static void burn_unevenly(void *context, int worker)
{
    burn(worker == 1 ? 0.03 : 0.01);
}

static void burn_in_a_part(void *team, int worker)
{
    struct team *part = team_create_part(team, worker, 2);
    if (worker == 2)
        team_run(part, burn_unevenly, NULL);
    team_destroy(part);
}

/* These are CPU clocks, so other load does not change them. */
Test(placement, the_critical_path_adds_the_slowest_worker_of_each_phase)
{
    struct team *team = team_create(4, 0, SUMOPT_PIN_NONE);
    cr_assert(team_measure(team));
    const struct cpu_times start = team_cpu_times(team);
    burn(0.015);
    team_run(team, burn_unevenly, NULL);
    team_run_some(team, 2, 2, burn_in_a_part, team);
    const struct cpu_times end = team_cpu_times(team);
    team_destroy(team);
    assert_near(end.serial - start.serial, 0.015, 0.005);
    assert_near(end.critical - start.critical, 0.075, 0.005);
    assert_near(end.total - start.total, 0.115, 0.005);
}

Test(placement, a_call_inside_a_parallel_region_runs_alone)
{
    const struct sample s = sample_new(300, 5, 1, 2, 1);
    sumopt_report reports[2] = {sumopt_default_report(), sumopt_default_report()};
    sumopt_options options = sumopt_default_options();
    options.mode = SUMOPT_MODE_LOCKFREE;
    options.threads = 4;
    omp_set_max_active_levels(1);
#pragma omp parallel num_threads(2)
    {
        sumopt_model *model;
        sumopt_train(&s.dense, &options, &model, &reports[omp_get_thread_num()], NULL);
        sumopt_model_free(model);
    }
    for (int i = 0; i < 2; i++)
        cr_assert(reports[i].threads == 1 && reports[i].status == SUMOPT_STATUS_CONVERGED);
}

Test(placement, a_forked_child_can_solve, .timeout = 60)
{
#ifdef IS_EMULATED
    cr_skip_test("qemu-user 7.2 aborts when the child of a threaded process starts a thread");
#endif
    const struct sample s = sample_new(300, 5, 1, 2, 1);
    const struct fit parent = solve_in_parallel(&s);
    const pid_t child = fork();
    if (!child) {
        sumopt_options options = sumopt_default_options();
        sumopt_report report = sumopt_default_report();
        sumopt_model *model;
        options.method = SUMOPT_METHOD_SDCA;
        options.mode = SUMOPT_MODE_MINIBATCH;
        options.threads = 3;
        _exit(sumopt_train(&s.dense, &options, &model, &report, NULL) ||
              report.objective != parent.report.objective);
    }
    int status;
    cr_assert_eq(waitpid(child, &status, 0), child);
    cr_assert_eq(status, 0, "the child ended with %#x", (unsigned)status);
}

static bool run_a_team(void)
{
    struct team *team = team_create(2, 0, SUMOPT_PIN_NONE);
    const bool is_whole = team && team_size(team) == 2;
    team_destroy(team);
    return is_whole;
}

static void *run_teams(void *is_over)
{
    while (!atomic_load((atomic_bool *)is_over))
        run_a_team();
    return NULL;
}

/* Without forks_hold, about one child in a few hundred inherits a held lock. The allocator of
 * GCC's sanitizer cannot be forked while it is in use. */
Test(placement, a_child_that_is_forked_beside_running_teams_can_start_one, .disabled = THINNING > 1)
{
    enum { FORKS = 1000, HUNG_SECONDS = 60 };
    atomic_bool is_over = false;
    pthread_t others[3];
    for (int i = 0; i < COUNT_OF(others); i++)
        cr_assert_eq(pthread_create(&others[i], NULL, run_teams, &is_over), 0);
    int status = 0;
    for (int i = 0; i < FORKS && !status; i++) {
        const pid_t child = fork();
        if (!child) {
            alarm(HUNG_SECONDS);
            _exit(!run_a_team());
        }
        cr_assert_eq(waitpid(child, &status, 0), child);
    }
    atomic_store(&is_over, true);
    for (int i = 0; i < COUNT_OF(others); i++)
        pthread_join(others[i], NULL);
    cr_assert_eq(status, 0, "a child ended with %#x", (unsigned)status);
}

Test(placement, shards_cover_every_row_once_and_change_each_epoch)
{
    enum { N = 4000, WORKERS = 5 };
    const struct rows rows = {SPARSE_CONSTANT, N, 1, .offsets = KEEP(int64_t, N + 1)};
    const struct problem problem = {.rows = &rows, .n = N, .outputs = 1};
    sumopt_options options = sumopt_default_options();
    options.mode = SUMOPT_MODE_MINIBATCH;
    options.threads = WORKERS;
    struct workers workers;
    struct partition partition;
    cr_assert(workers_open(&workers, &options, NULL, 0) &&
              partition_init(&partition, &workers, &problem, 1, true, &workers.pool));
    int *owners = KEEP(int, N);
    for (int epoch = 0; epoch < 3; epoch++) {
        int *visits = KEEP(int, N), moved = 0;
        cr_assert_eq(partition_draw(&partition, 1), N);
        for (int worker = 0; worker < WORKERS; worker++) {
            cr_assert_eq(partition.shards[worker].length, N / WORKERS);
            for (int64_t t = 0; t < partition.shards[worker].length; t++) {
                const int32_t row = partition.shards[worker].visits[t];
                cr_assert_eq(visits[row]++, 0);
                moved += owners[row] != worker;
                owners[row] = worker;
            }
        }
        cr_assert_gt(moved, N / 2);
    }
    workers_close(&workers);
}
