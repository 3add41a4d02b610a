#include "quota.h"

#include <limits.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* Reads up to two numbers; a missing file or the word "max" leaves zeros. */
static void read_pair(const char *folder, const char *name, long long pair[2])
{
    char path[PATH_MAX + 32], line[64], *rest;
    snprintf(path, sizeof path, "%s/%s", folder, name);
    pair[0] = pair[1] = 0;
    FILE *file = fopen(path, "re");
    if (!file)
        return;
    if (fgets(line, sizeof line, file)) {
        pair[0] = strtoll(line, &rest, 10);
        pair[1] = strtoll(rest, NULL, 10);
    }
    fclose(file);
}

static int folder_quota(const char *folder, bool unified)
{
    long long share[2], period[2];
    read_pair(folder, unified ? "cpu.max" : "cpu.cfs_quota_us", share);
    if (!unified && share[0] > 0) {
        read_pair(folder, "cpu.cfs_period_us", period);
        share[1] = period[0];
    }
    return share[0] > 0 && share[1] > 0 ? (int)((share[0] + share[1] - 1) / share[1]) : 0;
}

static int tighter(int a, int b)
{
    return a && (!b || a < b) ? a : b;
}

/* A limit on any ancestor applies too. */
static int branch_quota(const char *mount, const char *branch, bool unified)
{
    char folder[PATH_MAX];
    const int root = snprintf(folder, sizeof folder, "%s%s", mount, unified ? "" : "/cpu");
    snprintf(folder + root, sizeof folder - (size_t)root, "%s", branch);
    for (int quota = 0;;) {
        quota = tighter(quota, folder_quota(folder, unified));
        char *slash = strrchr(folder + root, '/');
        if (!slash)
            return quota;
        *slash = 0;
    }
}

int cgroup_quota(const char *membership, const char *mount)
{
    FILE *file = fopen(membership, "re");
    if (!file)
        return 0;
    int quota = 0;
    for (char line[PATH_MAX]; fgets(line, sizeof line, file);) {
        char *branch = line; /* number:controllers:branch */
        line[strcspn(line, "\n")] = 0;
        strsep(&branch, ":");
        char *controllers = strsep(&branch, ":");
        if (!branch)
            continue;
        const bool unified = !*controllers;
        for (const char *name; (name = strsep(&controllers, ","));)
            if (unified || !strcmp(name, "cpu"))
                quota = tighter(quota, branch_quota(mount, branch, unified));
    }
    fclose(file);
    return quota;
}
