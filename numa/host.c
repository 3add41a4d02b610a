/* A process can have several OpenMP runtimes: Python wheels bundle their own libgomp, under other
 * names. The first to load binds the caller, and those after it see a machine of one CPU. So every
 * libgomp that is loaded gets asked. */
#include "host.h"

#include <dlfcn.h>
#include <link.h>
#include <omp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "sumopt.h"

enum { MAX_RUNTIMES = 8, MAX_PATH = 1024 };

struct names {
    int count;
    char paths[MAX_RUNTIMES][MAX_PATH];
};

static int note_runtime(struct dl_phdr_info *info, size_t size, void *context)
{
    struct names *names = context;
    if (strstr(info->dlpi_name, "/libgomp"))
        snprintf(names->paths[names->count++], MAX_PATH, "%s", info->dlpi_name);
    return names->count == MAX_RUNTIMES;
}

/* Whether `ask` is true of any of them. It is asked of all. */
static bool any_libgomp(bool (*ask)(void *runtime, void *context), void *context)
{
    struct names names = {0};
    bool any = false;
    dl_iterate_phdr(note_runtime, &names);
    for (int i = 0; i < names.count; i++) {
        void *runtime = dlopen(names.paths[i], RTLD_LAZY | RTLD_NOLOAD);
        if (!runtime)
            continue;
        any |= ask(runtime, context);
        dlclose(runtime);
    }
    return any;
}

#define LOOK_UP(runtime, function) ((__typeof__(function) *)dlsym(runtime, #function))

struct places {
    int (*count)(void);
    int (*size)(int place);
    void (*list)(int place, int *cpus);
};

static bool add_places(struct places places, hwloc_bitmap_t cpus)
{
    for (int place = 0; place < places.count(); place++) {
        int ids[SUMOPT_MAX_THREADS];
        const int count = places.size(place);
        if (count > SUMOPT_MAX_THREADS)
            continue;
        places.list(place, ids);
        for (int i = 0; i < count; i++)
            hwloc_bitmap_set(cpus, (unsigned)ids[i]);
    }
    return !hwloc_bitmap_iszero(cpus);
}

static bool add_places_of(void *runtime, void *cpus)
{
    const struct places places = {LOOK_UP(runtime, omp_get_num_places),
                                  LOOK_UP(runtime, omp_get_place_num_procs),
                                  LOOK_UP(runtime, omp_get_place_proc_ids)};
    return places.count && places.size && places.list && add_places(places, cpus);
}

static bool add_all_places(hwloc_bitmap_t cpus)
{
    if (omp_get_proc_bind() == omp_proc_bind_false)
        return false;
    const struct places own = {omp_get_num_places, omp_get_place_num_procs, omp_get_place_proc_ids};
    any_libgomp(add_places_of, cpus);
    return add_places(own, cpus);
}

static bool add_affinity(hwloc_bitmap_t cpus)
{
    affinity own;
    if (sched_getaffinity(0, sizeof own, own))
        return false;
    for (unsigned cpu = 0; cpu < 8 * sizeof own; cpu++)
        if (CPU_ISSET_S(cpu, sizeof own, own))
            hwloc_bitmap_set(cpus, cpu);
    return true;
}

bool host_cpus(hwloc_bitmap_t cpus)
{
    hwloc_bitmap_zero(cpus);
    return add_all_places(cpus) || add_affinity(cpus);
}

/* Before version 11, libgomp allows any number of levels and turns nesting off by a switch. */
static bool forbids_threads(void *runtime, void *context)
{
    int (*const level)(void) = LOOK_UP(runtime, omp_get_active_level);
    int (*const most)(void) = LOOK_UP(runtime, omp_get_max_active_levels);
    int (*const nests)(void) = (int (*)(void))dlsym(runtime, "omp_get_nested");
    return level && most && nests && level() > 0 && (level() >= most() || !nests());
}

bool host_forbids_threads(void)
{
    return omp_get_active_level() >= omp_get_max_active_levels() ||
           any_libgomp(forbids_threads, NULL);
}

/* By default it is the number of CPUs that the runtime saw, which says nothing. */
int host_thread_count(void)
{
    const int count = omp_get_max_threads();
    const bool is_default = !getenv("OMP_NUM_THREADS") && count == omp_get_num_procs();
    return is_default && omp_get_proc_bind() != omp_proc_bind_false ? 0 : count;
}

int host_binding(void)
{
    const char *setting = getenv("OMP_PROC_BIND");
    char word[8];
    if (!setting || sscanf(setting, " %7s", word) != 1)
        return 0;
    return strcasecmp(word, "false") ? 1 : -1;
}
