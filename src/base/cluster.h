/* Collective operations, from the caller's all-reduce alone.
 *
 * Each starts with a message of one fixed size, in which a rank can also say that it has failed. So
 * a rank that fails just returns from whatever it was doing and calls cluster_agree, which meets
 * the next operation of the others. From then on cluster->failure is set on all, and no operation
 * communicates or changes its arguments.
 *
 * Every function takes a NULL cluster for a single process. */
#pragma once

#include "base/error.h"
#include "base/memory.h"

enum { FEW_NUMBERS = 13 }; /* that fit in the first message */

sumopt_code cluster_check(const sumopt_cluster *cluster, sumopt_error *error);

static inline bool cluster_failed(const sumopt_cluster *cluster)
{
    return cluster && cluster->failure.code;
}

/* The code of the first rank that has failed, with its message in *error. */
sumopt_code cluster_agree(sumopt_cluster *cluster, sumopt_code code, sumopt_error *error);
/* The same for a failure that is known already, without a message to the others. */
sumopt_code cluster_status(const sumopt_cluster *cluster, sumopt_error *error);

/* Replaces numbers by their sums over the ranks. */
void cluster_sum(sumopt_cluster *cluster, double *values, int64_t count);
/* The same for two arrays, the first of at most FEW_NUMBERS. */
void cluster_sum_both(sumopt_cluster *cluster, double *few, int64_t few_count, double *many,
                      int64_t count);

static inline double cluster_total(sumopt_cluster *cluster, double value)
{
    cluster_sum(cluster, &value, 1);
    return value;
}

/* Of one number from each rank. */
struct survey {
    double least, most, total;
    double before;    /* the total of the lower ranks */
    int rank_of_most; /* the first */
};

struct survey cluster_survey(sumopt_cluster *cluster, double value);
/* The number of ranks that pass the same key, this one included. Sets how many of them are lower.
 */
int cluster_count_key(sumopt_cluster *cluster, uint64_t key, int *before);
/* Whether all ranks have the same bytes, as far as a hash can tell. */
bool cluster_is_unanimous(sumopt_cluster *cluster, const void *data, size_t size);

/* Overwrites the bytes with those of one rank. */
void cluster_broadcast(sumopt_cluster *cluster, int root, void *data, size_t size);

/* Hands every rank the bytes of each one, its own too, in their order. `merge` is false if memory
 * is short. */
typedef bool cluster_merger(void *context, const char *data, size_t size);
sumopt_code cluster_gather(sumopt_cluster *cluster, const struct bytes *own, cluster_merger *merge,
                           void *context, sumopt_error *error);
