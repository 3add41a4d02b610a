/* Local steps: each worker sweeps its part of a batch on a private copy, and then the changes are
 * merged in a fixed order. The result does not depend on timing. */
#include "modes/round.h"

static void take_plain_changes(const struct round *r, int vector)
{
    const double *shared = r->mode->vectors[vector], fraction = published_fraction(&r->state, 0);
    double *local = local_vector(&r->state, vector);
    for (int64_t j = 0, size = shape_size(r->state.shape); j < size; j++)
        local[j] = (local[j] - shared[j]) * fraction;
}

/* Replaces each local value by the change that the worker publishes. */
static void take_changes(const struct round *r, double *const shared[MAX_VECTORS])
{
    const struct local_state s = r->state;
    struct replica *replica = r->replica;
    replica->log_stride = s.log_stride;
    for (int v = 0; v < VECTORS; v++)
        replica->changes[v] = local_vector(&s, v);

    if (round_is_plain(r)) {
        for (int v = 0; v < VECTORS; v++)
            if (shared[v])
                take_plain_changes(r, v);
        return;
    }
    for (int64_t k = 0; k < s.shape.outputs; k++)
        for (int64_t local = 0; local < s.shape.width; local++) {
            const int64_t j = (k * s.shape.width + local) << s.log_stride;
            const int64_t at = k * r->mode->problem->width + replica_column(replica, local);
            const double fraction = published_fraction(&s, j);
            for (int v = 0; v < VECTORS; v++)
                if (shared[v])
                    local_vector(&s, v)[j] = (local_vector(&s, v)[j] - shared[v][at]) * fraction;
        }
}

void minibatch_epoch(void *context, int worker)
{
    const struct mode *m = context;
    const int64_t rounds = mode_rounds(m);
    double *shared[MAX_VECTORS] = {0};
    for (int v = 0; v < VECTORS; v++)
        if (is_merged(m, v))
            shared[v] = m->vectors[v];

    bool stopped = false;
    for (int64_t round = 0; round < rounds && !stopped; round++) {
        struct round r;
        if (round_begin(&r, m, worker, round_visits(m, worker, round, rounds)) &&
            round_copy_vectors(&r)) {
            stopped = !round_sweep(&r);
            take_changes(&r, shared);
        }
        stopped = merge_replicas(m->workers, worker, m->prototype.shape, shared, stopped);
    }
}
