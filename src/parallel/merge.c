/* Each worker owns a slice of the coordinates and collects all changes to it, in the order of the
 * workers. So there is no serial section and no atomic. */
#include "parallel/replica.h"

static void add_changes(const struct replica *replica, struct range locals,
                        double *const to[MAX_VECTORS], int64_t to_width)
{
    const int32_t *columns = replica_columns(replica);
    const struct shape shape = replica->shape;
    const int64_t step =
        replica->is_transposed ? transposed_pitch(shape) : 1 << replica->log_stride;
    for (int v = 0; v < MAX_VECTORS; v++)
        for (int64_t k = 0; to[v] && locals.first < locals.end && k < shape.outputs; k++) {
            const double *from =
                replica->changes[v] + (replica->is_transposed ? k : k * shape.width * step);
            double *target = to[v] + k * to_width;
            if (columns || step > 1)
                for (int64_t at = locals.first; at < locals.end; at++)
                    target[listed_row(columns, at)] += from[at * step];
            else
                for (int64_t at = locals.first; at < locals.end; at++)
                    target[at] += from[at];
        }
}

/* ---- Dense replicas: within each node first, so that few vectors cross between nodes ---- */

/* The sums are left zero for the next merge. */
static void merge_nodes(const struct workers *workers, int worker, int64_t size,
                        double *const targets[MAX_VECTORS])
{
    const struct range mine = range_part(size, worker, workers->count);
    for (int first = 0; first < workers->count; first += team_group(workers->team, first).count) {
        double *sums = workers->each[first].node_sum.data;
        for (int v = 0; sums && v < MAX_VECTORS; v++)
            for (int64_t j = mine.first; targets[v] && j < mine.end; j++) {
                targets[v][j] += sums[v * size + j];
                sums[v * size + j] = 0;
            }
    }
}

static bool merge_dense(struct workers *workers, int worker, struct shape shape,
                        double *const targets[MAX_VECTORS], bool flag)
{
    const struct group group = team_group(workers->team, worker);
    const int64_t size = shape_size(shape);
    const bool in_two_stages = team_nodes(workers->team) > 1;
    struct buffer *node_sum = &workers->each[group.first].node_sum;
    if (in_two_stages && worker == group.first)
        WORKER_RESERVE(workers, worker, node_sum, double, size *MAX_VECTORS);

    flag = team_barrier(workers->team, flag);
    double *sums[MAX_VECTORS] = {0};
    for (int v = 0; v < MAX_VECTORS; v++)
        if (!in_two_stages)
            sums[v] = targets[v];
        else if (targets[v] && node_sum->data)
            sums[v] = (double *)node_sum->data + v * size;
    const struct range mine = range_part(shape.width, worker - group.first, group.count);
    for (int other = group.first; other < group.first + group.count; other++) {
        const struct replica *replica = &workers->each[other].replica;
        add_changes(replica, (struct range){mine.first, min64(mine.end, replica->shape.width)},
                    sums, shape.width);
    }
    if (in_two_stages) {
        team_barrier(workers->team, false);
        merge_nodes(workers, worker, size, targets);
    }
    return flag;
}

/* ---- Sparse replicas: in one stage, at a cost that follows their entries ---- */

/* Slices have about equal numbers of entries, however the frequent columns are numbered: they start
 * at the quantiles of worker 0's last replica. The result does not depend on the slices. */
static int64_t slice_start(const struct workers *workers, struct shape shape, int worker)
{
    if (workers->sliced_width != shape.width || worker == workers->count)
        return range_part(shape.width, worker, workers->count).first;
    return workers->slices[worker];
}

static void choose_slices(struct workers *workers, struct shape shape)
{
    const struct replica *replica = &workers->each[0].replica;
    if (replica->shape.width < workers->count)
        return;
    workers->sliced_width = shape.width;
    for (int worker = 1; worker < workers->count; worker++)
        workers->slices[worker] =
            (int32_t)listed_row(replica_columns(replica),
                                range_part(replica->shape.width, worker, workers->count).first);
}

static bool merge_sparse(struct workers *workers, int worker, struct shape shape,
                         double *const targets[MAX_VECTORS], bool flag)
{
    /* Each worker finds the slices in its own replica, while that is in its own cache. */
    struct replica *own = &workers->each[worker].replica;
    for (int owner = 0; owner <= workers->count; owner++)
        own->slice_starts[owner] = (int32_t)search_sorted(own->columns.data, own->shape.width,
                                                          slice_start(workers, shape, owner));
    flag = team_barrier(workers->team, flag);
    for (int other = 0; other < workers->count; other++) {
        const struct replica *replica = &workers->each[other].replica;
        const int32_t *starts = replica->slice_starts + worker;
        add_changes(replica, (struct range){starts[0], starts[1]}, targets, shape.width);
    }
    if (worker == 0)
        choose_slices(workers, shape);
    return flag;
}

bool merge_replicas(struct workers *workers, int worker, struct shape shape, bool are_sparse,
                    double *const targets[MAX_VECTORS], bool flag)
{
    flag = are_sparse ? merge_sparse(workers, worker, shape, targets, flag)
                      : merge_dense(workers, worker, shape, targets, flag);
    team_barrier(workers->team, false);
    return flag;
}
