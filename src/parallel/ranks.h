/* Sums over the ranks of a cluster, which also carry each rank's stop and its lack of memory. All
 * do nothing unless workers->cluster is set.
 *
 * Every rank holds the whole model, and takes the same decisions from the same sums. For that they
 * have equally many workers and one instruction set, and see a stop only once all do. */
#pragma once

#include "base/cluster.h"
#include "parallel/workers.h"

/* For a rank that has left the sequence of sums for want of memory, and would go on to others. */
void ranks_share_failure(struct workers *workers, bool is_out_of_memory);

/* Totals, a vector as long as the model, or both; either may be NULL. `totals->max` stays the
 * rank's own. */
void ranks_sum(struct workers *workers, struct totals *totals, double *vector, int64_t count);
/* The lower triangles of `count` square matrices, end to end. */
void ranks_sum_triangles(struct workers *workers, double *matrices, int64_t order, int64_t count);

/* From here to ranks_rejoin, passes and stops are the rank's own. */
static inline sumopt_cluster *ranks_leave(struct workers *workers)
{
    sumopt_cluster *cluster = workers->cluster;
    workers->cluster = NULL;
    return cluster;
}

static inline void ranks_rejoin(struct workers *workers, sumopt_cluster *cluster)
{
    workers->cluster = cluster;
}

/* Whether that holds on any rank. */
static inline bool ranks_any(const struct workers *workers, bool holds)
{
    return cluster_total(workers->cluster, holds) > 0;
}

/* A proof holds only for a model that every rank has. Otherwise this fails the cluster. */
void ranks_compare_models(struct workers *workers, const double *w, int64_t size);

/* Replaces a vector by that of the rank with the most rows. */
void ranks_follow_largest(struct workers *workers, int64_t rows, double *vector, int64_t count);
