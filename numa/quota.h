#pragma once

/* The CPUs that cgroups (v1 or v2) allow this process, rounded up; 0 if there is no limit.
 * `membership` is normally /proc/self/cgroup and `mount` /sys/fs/cgroup. */
int cgroup_quota(const char *membership, const char *mount);
