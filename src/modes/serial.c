/* One worker, which works on the shared vectors themselves unless it interleaves them. */
#include "modes/exchange.h"

static int64_t rounds(const struct mode *m, int64_t visits)
{
    return 1;
}

static bool load(struct round *r)
{
    return mode_interleaves(r->mode) ? round_copy_vectors(r) : round_borrow_vectors(r);
}

static void publish(struct round *r)
{
    const struct merged merged = round_merged(r);
    const int64_t size = mode_interleaves(r->mode) ? shape_size(r->replica->shape) : 0;
    for (int64_t j = 0; j < size; j++)
        for (int v = 0; v < merged.count; v++)
            merged.shared[v][j] = merged.local[v][j << r->state.log_stride];
}

const struct exchange exchange_serial = {rounds, load, publish};
