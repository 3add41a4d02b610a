/* No lock and no barrier: each worker reads the shared state with atomic loads, takes a round of
 * steps, and flushes its change with atomic adds. A round of one row is Hogwild (Niu et al. 2011).
 */
#include "modes/round.h"

static void flush_plain_vector(const struct round *r, const struct merged *merged, int v,
                               struct range columns)
{
    const double fraction = published_fraction(&r->state, 0);
    const double *local = merged->local[v], *start = merged->start[v];
    double *shared = merged->shared[v];
    const struct shape shape = r->state.shape;
    EACH_COORDINATE (&shape, columns, j, column)
        if (local[j] != start[j])
            atomic_add(shared + j, (local[j] - start[j]) * fraction);
}

static void flush_columns(const struct round *r, struct range locals)
{
    const struct local_state s = r->state;
    const struct merged merged = round_merged(r);
    if (mode_is_plain(r->mode)) {
        for (int v = 0; v < merged.count; v++)
            flush_plain_vector(r, &merged, v, locals);
        return;
    }
    for (int64_t k = 0; k < s.shape.outputs; k++)
        for (int64_t local = locals.first; local < locals.end; local++) {
            const int64_t at = k * s.shape.width + local, j = at << s.log_stride;
            const int64_t shared = k * r->shared_shape.width + replica_column(r->replica, local);
            for (int v = 0; v < merged.count; v++) {
                const double change = merged.local[v][j] - merged.start[v][at];
                if (change != 0)
                    atomic_add(merged.shared[v] + shared, change * published_fraction(&s, j));
            }
        }
}

/* Each worker starts at its own place, so that those who flush together do not contend for the same
 * cache lines. */
static void flush(const struct round *r)
{
    const int64_t width = round_width(r), first = r->first_due;
    const int64_t own = first + range_part(width - first, r->worker, r->mode->workers->count).first;
    flush_columns(r, (struct range){own, width});
    flush_columns(r, (struct range){first, own});
}

/* Workers that run in step begin a round before the others' last one is flushed, and correct the
 * same error again. So the error swings: to -1/2 of itself after two rounds, -1/5 after three, and
 * no lower than -1/15 after more. Moving the centre of a proximal term amplifies what is left, and
 * under Catalyst diverges from -1/7 on. */
enum { SETTLING_ROUNDS = 4 };

static int64_t own_rounds(const struct mode *m, int64_t length)
{
    if (m->preconditioner)
        return mode_rounds(m);
    const int64_t rounds = llround((double)length / m->round_rows);
    return rounds <= 1 ? length > 0 : max64(rounds, min64(length, SETTLING_ROUNDS));
}

double lockfree_delay(const struct mode *m)
{
    const int64_t rounds = own_rounds(m, m->problem->n / m->workers->count);
    return m->workers->count > 1 && rounds > 1 ? 1 / (double)rounds : 0;
}

void lockfree_epoch(void *context, int worker)
{
    const struct mode *m = context;
    const int64_t length = m->partition.shards[worker].length;
    const int64_t rounds = own_rounds(m, length);
    bool going = true;
    for (int64_t round = 0; going && round < rounds; round++) {
        struct round r;
        if (!round_begin(&r, m, worker, range_part(length, round, rounds)))
            return;
        round_set_turn(&r, round, rounds);
        if (!round_copy_vectors(&r))
            return;
        going = round_sweep(&r);
        flush(&r);
    }
}
