/* Each worker owns a slice of the coordinates and collects all changes to it, in the order of the
 * workers. So there is no serial section and no atomic. */
#include "parallel/replica.h"

static void add_changes(const struct replica *replica, struct range locals,
                        double *const to[MAX_VECTORS], int64_t to_width)
{
    const int32_t *columns = replica_columns(replica);
    const struct shape shape = replica->shape;
    const int64_t step = replica->is_transposed ? transposed_pitch(shape) : 1;
    for (int v = 0; v < MAX_VECTORS && to[v]; v++)
        EACH_STRETCH (shape, locals, k, some) {
            const double *from =
                replica->changes[v] + (replica->is_transposed ? k : k * shape.width);
            double *target = to[v] + k * to_width;
            if (columns || step > 1)
                for (int64_t at = some.first; at < some.end; at++)
                    target[listed_row(columns, at)] += from[at * step];
            else
                for (int64_t at = some.first; at < some.end; at++)
                    target[at] += from[at];
        }
}

/* ---- Dense replicas: within each node first, so that few vectors cross between nodes ---- */

/* In stretches, so that all replicas stream at once. */
static void add_values(const struct merge *m, struct range replicas, struct range columns, int v,
                       double *to)
{
    const bool is_transposed = m->workers->each->replica.is_transposed;
    const int64_t joined = is_transposed ? 1 : m->shape.outputs; /* into one long output */
    const struct range mine = {columns.first * joined, columns.end * joined};
    const int64_t step = transposed_pitch(m->shape);
    EACH_STRETCH ((struct shape){m->shape.outputs / joined}, mine, k, some) {
        const int64_t count = some.end - some.first, first = k * m->shape.width + some.first;
        const double *old = m->targets[v] + first;
        double sum[STRETCH] = {0};
        for (int64_t other = replicas.first; other < replicas.end; other++) {
            const struct replica *replica = &m->workers->each[other].replica;
            for (int64_t j = 0; replica->shape.width && j < count; j++)
                sum[j] +=
                    replica->changes[v][is_transposed ? (some.first + j) * step + k : first + j] -
                    old[j];
        }
        for (int64_t j = 0; j < count; j++)
            to[first + j] += m->fraction * sum[j];
    }
}

static void add_replicas(const struct merge *m, struct range replicas, struct range columns,
                         double *const to[MAX_VECTORS])
{
    for (int v = 0; m->fraction > 0 && v < MAX_VECTORS && to[v]; v++)
        add_values(m, replicas, columns, v, to[v]);
    for (int64_t other = replicas.first; m->fraction == 0 && other < replicas.end; other++)
        if (m->workers->each[other].replica.shape.width)
            add_changes(&m->workers->each[other].replica, columns, to, m->shape.width);
}

static void merge_all(const void *context, struct range columns, double *totals)
{
    const struct merge *m = context;
    add_replicas(m, (struct range){0, m->count}, columns, m->targets);
}

static void merge_within_node(void *context, int worker)
{
    const struct merge *m = context;
    const struct group group = team_group(m->workers->team, worker);
    double *node_sum = m->workers->each[group.first].node_sum.data, *sums[MAX_VECTORS] = {0};
    for (int v = 0; node_sum && v < MAX_VECTORS && m->targets[v]; v++)
        sums[v] = node_sum + v * shape_size(m->shape);
    add_replicas(m, (struct range){group.first, group.first + group.count},
                 range_part(m->shape.width, worker - group.first, group.count), sums);
}

/* The sums are left zero for the next merge. */
static void merge_nodes(const void *context, struct range mine, double *totals)
{
    const struct merge *m = context;
    for (int first = 0; first < m->count; first += team_group(m->workers->team, first).count) {
        double *sums = m->workers->each[first].node_sum.data;
        for (int v = 0; sums && v < MAX_VECTORS && m->targets[v]; v++, sums += shape_size(m->shape))
            for (int64_t j = mine.first; j < mine.end; j++) {
                m->targets[v][j] += sums[j];
                sums[j] = 0;
            }
    }
}

static void merge_dense(struct merge *m)
{
    struct workers *workers = m->workers;
    const int nodes = team_nodes(workers->team);
    if (nodes == 1 || m->count < workers->count) {
        parallel_for(workers, m->shape.width, (double)(m->count * m->shape.outputs), merge_all, m);
        return;
    }
    for (int first = 0; first < m->count; first += team_group(workers->team, first).count)
        WORKER_RESERVE(workers, first, &workers->each[first].node_sum, double,
                       MAX_VECTORS *shape_size(m->shape));
    team_run(workers->team, merge_within_node, m);
    parallel_for(workers, shape_size(m->shape), nodes, merge_nodes, m);
}

/* ---- Sparse replicas: in one stage, at a cost that follows their entries ---- */

enum { SCATTERED_EFFORT = 8 }; /* of adding an entry, whose target is mostly out of the cache */

static void merge_slices(const void *context, struct range slices, double *totals)
{
    const struct merge *m = context;
    for (int other = 0; other < m->count; other++) {
        const struct replica *replica = &m->workers->each[other].replica;
        const int32_t *starts = replica->slice_starts;
        if (replica->shape.width)
            add_changes(replica, (struct range){starts[slices.first], starts[slices.end]},
                        m->targets, m->shape.width);
    }
}

/* Slices have about equal numbers of entries, however the frequent columns are numbered: they start
 * at the quantiles of worker 0's last replica. The result does not depend on the slices. */
static void choose_slices(struct workers *workers, struct shape shape)
{
    const struct replica *replica = &workers->each[0].replica;
    if (replica->shape.width < workers->count)
        return;
    workers->sliced_width = shape.width;
    for (int worker = 1; worker < workers->count; worker++)
        workers->slices[worker] = replica_columns(
            replica)[range_part(replica->shape.width, worker, workers->count).first];
}

void merge_replicas(struct merge merge)
{
    if (!merge.are_sparse) {
        merge_dense(&merge);
        return;
    }
    /* Each worker that takes part reads from every replica, so no more do than the entries repay.
     */
    const double entries = (double)(merge.count * shape_size(merge.workers->each->replica.shape));
    parallel_for(merge.workers, merge.workers->count,
                 SCATTERED_EFFORT * entries / merge.workers->count, merge_slices, &merge);
    choose_slices(merge.workers, merge.shape);
}
