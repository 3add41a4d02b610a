/* One worker, which works on the shared vectors themselves unless it lays them out anew. */
#include "modes/exchange.h"

static int64_t rounds(const struct mode *m, int64_t visits)
{
    return 1;
}

static bool has_copy(const struct mode *m)
{
    return mode_interleaves(m) || m->is_transposed;
}

static bool load(struct round *r)
{
    return has_copy(r->mode) ? round_copy_vectors(r) : round_borrow_vectors(r);
}

static void publish(struct round *r)
{
    const struct merged merged = round_merged(r);
    const struct local_state s = r->state;
    const struct range all = {0, has_copy(r->mode) ? r->replica->shape.width : 0};
    EACH_STRETCH (s.shape, all, k, columns)
        for (int v = 0; v < merged.count; v++)
            for (int64_t j = columns.first; j < columns.end; j++)
                merged.shared[v][k * all.end + j] = merged.local[v][local_index(&s, k, j)];
}

const struct exchange exchange_serial = {rounds, load, publish};
