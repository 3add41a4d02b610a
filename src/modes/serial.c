/* One worker, which works on the shared vectors themselves unless it interleaves them. */
#include "modes/round.h"

static void store_interleaved(const struct round *r)
{
    const struct mode *m = r->mode;
    const int64_t size = problem_size(m->problem);
    for (int64_t j = 0; j < size; j++)
        for (int v = 0; v < VECTORS; v++)
            if (is_merged(m, v))
                m->vectors[v][j] = local_vector(&r->state, v)[j << INTERLEAVED_LOG_STRIDE];
}

void serial_epoch(void *context, int worker)
{
    const struct mode *m = context;
    const bool interleaves = mode_interleaves(m);
    struct round r;
    if (!round_begin(&r, m, worker, round_visits(m, worker, 0, 1)) ||
        !(interleaves ? round_copy_vectors(&r) : round_borrow_vectors(&r)))
        return;
    round_sweep(&r);
    if (interleaves)
        store_interleaved(&r);
}
