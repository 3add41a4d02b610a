/* Each worker owns a slice of the coordinates and collects all changes to it, so there is no
 * serial section and no atomic. */
#include "parallel/replica.h"

static void add_columns(const struct replica *replica, int64_t output, struct range columns,
                        double *const to[MAX_VECTORS], int64_t to_start)
{
    struct range local = {columns.first, min64(columns.end, replica->shape.width)};
    if (replica->is_sparse)
        local = (struct range){
            search_sorted(replica->columns.data, replica->shape.width, columns.first),
            search_sorted(replica->columns.data, replica->shape.width, columns.end),
        };
    const int64_t start = output * replica->shape.width;
    if (replica->is_sparse || replica->log_stride) {
        for (int64_t at = local.first; at < local.end; at++)
            for (int f = 0; f < MAX_VECTORS; f++)
                if (to[f])
                    to[f][to_start + replica_column(replica, at)] +=
                        replica->changes[f][(start + at) << replica->log_stride];
        return;
    }
    for (int f = 0; f < MAX_VECTORS; f++)
        if (to[f])
            for (int64_t at = local.first; at < local.end; at++)
                to[f][to_start + at] += replica->changes[f][start + at];
}

static void merge_group(const struct workers *workers, struct group group, int worker,
                        struct shape shape, double *const to[MAX_VECTORS])
{
    const struct range mine =
        range_part(shape.outputs * shape.width, worker - group.first, group.count);
    for (int64_t k = mine.first / shape.width; k * shape.width < mine.end; k++) {
        const int64_t start = k * shape.width;
        const struct range columns = {max64(mine.first - start, 0),
                                      min64(mine.end - start, shape.width)};
        for (int other = group.first; other < group.first + group.count; other++)
            add_columns(&workers->each[other].replica, k, columns, to, start);
    }
}

/* The sums are left zero for the next merge. */
static void merge_nodes(const struct workers *workers, int worker, int64_t size,
                        double *const targets[MAX_VECTORS])
{
    const struct range mine = range_part(size, worker, workers->count);
    for (int first = 0; first < workers->count; first += team_group(workers->team, first).count) {
        double *sums = workers->each[first].node_sum.data;
        for (int f = 0; sums && f < MAX_VECTORS; f++)
            for (int64_t j = mine.first; targets[f] && j < mine.end; j++) {
                targets[f][j] += sums[f * size + j];
                sums[f * size + j] = 0;
            }
    }
}

bool merge_replicas(struct workers *workers, int worker, struct shape shape,
                    double *const targets[MAX_VECTORS], bool flag)
{
    const struct group group = team_group(workers->team, worker);
    const int64_t size = shape.outputs * shape.width;
    const bool in_two_stages = team_nodes(workers->team) > 1;
    struct buffer *node_sum = &workers->each[group.first].node_sum;
    if (in_two_stages && worker == group.first)
        WORKER_RESERVE(workers, worker, node_sum, double, size *MAX_VECTORS);

    flag = team_barrier(workers->team, flag);
    if (in_two_stages) {
        double *sums[MAX_VECTORS] = {0};
        for (int f = 0; f < MAX_VECTORS; f++)
            if (targets[f] && node_sum->data)
                sums[f] = (double *)node_sum->data + f * size;
        merge_group(workers, group, worker, shape, sums);
        team_barrier(workers->team, false);
        merge_nodes(workers, worker, size, targets);
    } else {
        merge_group(workers, group, worker, shape, targets);
    }
    team_barrier(workers->team, false);
    return flag;
}
