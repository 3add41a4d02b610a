/* One worker, which works on the shared vectors themselves unless it interleaves them. */
#include "modes/round.h"

static void store_interleaved(const struct round *r)
{
    const struct merged merged = round_merged(r);
    const int64_t size = problem_size(r->mode->problem);
    for (int64_t j = 0; j < size; j++)
        for (int v = 0; v < merged.count; v++)
            merged.shared[v][j] = merged.local[v][j << r->state.log_stride];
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
