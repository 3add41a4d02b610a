#include "quota.h"

#include <limits.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

static int64_t lesser(int64_t a, int64_t b)
{
    return a < b ? a : b;
}

static FILE *open_in(const char *folder, const char *name)
{
    char path[PATH_MAX + 32];
    snprintf(path, sizeof path, "%s/%s", folder, name);
    return fopen(path, "re");
}

/* The first or second number after `key`, on the first line that starts with it; 0 if there is
 * none, as for the word "max". */
static int64_t read_number(const char *folder, const char *name, const char *key, bool second)
{
    FILE *file = open_in(folder, name);
    int64_t number = 0;
    for (char line[256], *rest; file && fgets(line, sizeof line, file);) {
        if (strncmp(line, key, strlen(key)) != 0)
            continue;
        number = strtoll(line + strlen(key), &rest, 10);
        number = second ? strtoll(rest, NULL, 10) : number;
        break;
    }
    if (file)
        fclose(file);
    return number;
}

/* The limit of one cgroup's folder; INT64_MAX if it has none. */
typedef int64_t limit_reader(const char *folder, bool is_v2);

static int64_t read_cpus(const char *folder, bool is_v2)
{
    const int64_t quota = read_number(folder, is_v2 ? "cpu.max" : "cpu.cfs_quota_us", "", false);
    const int64_t period =
        quota > 0 ? read_number(folder, is_v2 ? "cpu.max" : "cpu.cfs_period_us", "", is_v2) : 0;
    return period > 0 ? (quota + period - 1) / period : INT64_MAX;
}

/* Above memory.high a process is not killed, but slowed almost to a halt. File cache counts as
 * used, but is given up on demand. */
static int64_t read_room(const char *folder, bool is_v2)
{
    const int64_t most =
        read_number(folder, is_v2 ? "memory.max" : "memory.limit_in_bytes", "", false);
    const int64_t high = is_v2 ? read_number(folder, "memory.high", "", false) : 0;
    const int64_t limit = high > 0 && (most <= 0 || high < most) ? high : most;
    if (limit <= 0)
        return INT64_MAX;
    const int64_t used =
        read_number(folder, is_v2 ? "memory.current" : "memory.usage_in_bytes", "", false) -
        read_number(folder, "memory.stat", is_v2 ? "inactive_file" : "total_inactive_file", false) -
        read_number(folder, "memory.stat", is_v2 ? "active_file" : "total_active_file", false);
    return used <= 0 ? limit : used < limit ? limit - used : 0;
}

static bool lists(const char *list, const char *word)
{
    for (const size_t length = strlen(word); list; list = strchr(list, ',')) {
        list += *list == ',';
        if (!strncmp(list, word, length) && strchr(",\n", list[length]))
            return true;
    }
    return false;
}

/* Puts a cgroup's folder in `folder`, and returns the length of its mount point, or 0. A line of
 * mountinfo is:  id parent device root mount-point options... - type source super-options */
static size_t find_folder(const char *proc, const char *controller, const char *branch,
                          char folder[PATH_MAX])
{
    FILE *file = open_in(proc, "self/mountinfo");
    size_t length = 0;
    for (char line[2 * PATH_MAX]; file && !length && fgets(line, sizeof line, file);) {
        const char *type = strstr(line, controller ? " - cgroup " : " - cgroup2 ");
        if (!type || (controller && !lists(strrchr(type, ' ') + 1, controller)))
            continue;
        char *rest = line, *fields[5];
        for (int i = 0; i < 5; i++)
            fields[i] = strsep(&rest, " ");
        if (!rest)
            continue;
        /* A container mounts only its own branch. */
        const size_t root = strcmp(fields[3], "/") ? strlen(fields[3]) : 0;
        snprintf(folder, PATH_MAX, "%s%s", fields[4],
                 strncmp(branch, fields[3], root) ? "" : branch + root);
        length = strnlen(fields[4], PATH_MAX - 1);
    }
    if (file)
        fclose(file);
    return length;
}

/* A limit on any ancestor applies too. */
static int64_t tightest_limit(const char *proc, const char *controller, limit_reader *read)
{
    FILE *file = open_in(proc, "self/cgroup");
    int64_t least = INT64_MAX;
    for (char line[PATH_MAX], folder[PATH_MAX]; file && fgets(line, sizeof line, file);) {
        char *branch = line; /* number:controllers:branch */
        line[strcspn(line, "\n")] = 0;
        strsep(&branch, ":");
        const char *controllers = strsep(&branch, ":");
        if (!branch || (*controllers && !lists(controllers, controller)))
            continue;
        const size_t mount = find_folder(proc, *controllers ? controller : NULL, branch, folder);
        for (char *end = mount ? strchr(folder, 0) : NULL; end;
             end = strrchr(folder + mount, '/')) {
            *end = 0;
            least = lesser(least, read(folder, !*controllers));
        }
    }
    if (file)
        fclose(file);
    return least;
}

int cgroup_quota(const char *proc)
{
    const int64_t cpus = tightest_limit(proc, "cpu", read_cpus);
    return cpus < INT_MAX ? (int)cpus : 0;
}

/* `key` names the kilobytes that count against the limit. */
static int64_t rlimit_room(const char *proc, int resource, const char *key)
{
    struct rlimit limit;
    if (getrlimit((unsigned)resource, &limit) || limit.rlim_cur >= INT64_MAX)
        return INT64_MAX;
    const int64_t left =
        (int64_t)limit.rlim_cur - 1024 * read_number(proc, "self/status", key, false);
    return left < 0 ? 0 : left;
}

int64_t address_room(const char *proc)
{
    return rlimit_room(proc, RLIMIT_AS, "VmSize:");
}

int64_t data_room(const char *proc)
{
    return rlimit_room(proc, RLIMIT_DATA, "VmData:");
}

int64_t available_memory(const char *proc, struct neighbours neighbours)
{
    const int64_t room = lesser(tightest_limit(proc, "memory", read_room) / neighbours.in_container,
                                lesser(address_room(proc), data_room(proc)));
    const int64_t system = 1024 * read_number(proc, "meminfo", "MemAvailable:", false);
    return system > 0 ? lesser(room, system / neighbours.on_server) : room;
}

/* ---- Neighbours ---- */

/* A step of FNV-1a for each character. */
static uint64_t extend_key(uint64_t key, const char *text)
{
    while (*text)
        key = (key ^ (unsigned char)*text++) * UINT64_C(0x100000001b3);
    return key;
}

/* Containers have host names of their own, but the boot ID of their kernel. */
static uint64_t server_key(const char *proc)
{
    char name[HOST_NAME_MAX + 1] = "";
    FILE *file = open_in(proc, "sys/kernel/random/boot_id");
    if (!file || !fgets(name, sizeof name, file))
        gethostname(name, sizeof name - 1);
    if (file)
        fclose(file);
    return extend_key(1, name);
}

struct neighbours find_neighbours(const char *proc, const char *cpus, sumopt_cluster *cluster,
                                  key_counter *count)
{
    char path[PATH_MAX], container[64] = "";
    snprintf(path, sizeof path, "%s/self/ns/cgroup", proc);
    if (readlink(path, container, sizeof container - 1) < 0)
        *container = 0;
    const uint64_t server = server_key(proc);
    struct neighbours found;
    found.on_server = count(cluster, server, &found.before);
    found.in_container = count(cluster, extend_key(server, container), &found.before);
    found.on_cpus = count(cluster, extend_key(server, cpus), &found.before);
    return found;
}
