/* The rare columns, which no replica holds. For a few rows at a time, a worker reads theirs from
 * shared memory into the slots behind its replica, sweeps, and sends the changes back: by atomic
 * adds, or in a mini-batch through its outbox.
 *
 * It may not see its own changes again within the round. That is as if other workers had made them,
 * which the damping allows for. But rows that move in blocks are neighbours and often alike, so
 * within one sweep those share their slots. */
#include "modes/round.h"
#include "parallel/outbox.h"

enum { SWEEP_VALUES = 2048 }; /* their indices and slots stay in L1 */
enum { HASH_BITS = 12 };      /* a collision only gives a column a second slot */

/* In replica->indices, each with room for all values of a sweep. */
struct scratch {
    struct unranked *entries;
    int32_t *indices; /* local */
    int32_t *columns; /* of the slots */
    uint16_t *slots;  /* by the hash of a column; any may be stale */
};

int64_t rare_slots(const struct frequent *f)
{
    return SWEEP_VALUES + f->longest_row;
}

static struct scratch scratch_of(const struct round *r)
{
    const int64_t room = rare_slots(r->mode->frequent);
    struct unranked *entries = r->replica->indices.data;
    int32_t *indices = (int32_t *)(void *)(entries + room);
    return (struct scratch){entries, indices, indices + room, (uint16_t *)(indices + 2 * room)};
}

bool rare_begin(struct round *r)
{
    const struct mode *m = r->mode;
    return (m->kind == SUMOPT_MODE_LOCKFREE || outbox_open(m->workers, r->worker)) &&
           worker_reserve(m->workers, r->worker, &r->replica->indices,
                          16 * rare_slots(m->frequent) + (2 << HASH_BITS));
}

/* Gives the listed entries their slots, and returns how many that takes. */
static int32_t assign_slots(const struct round *r, struct scratch s, const struct unranked *end)
{
    const int32_t first = (int32_t)round_width(r);
    const double *mean = r->mode->vectors[VECTOR_MEAN];
    const bool has_neighbours = r->mode->partition.block > 1;
    int32_t count = 0;
    for (const struct unranked *entry = s.entries; entry < end; entry++) {
        const int32_t column = s.columns[count] = entry->column;
        int32_t slot = count;
        __builtin_prefetch(mean + column, 0, 2);
        if (has_neighbours) {
            uint16_t *known = s.slots + (quick_hash((uint32_t)column) >> (32 - HASH_BITS));
            const int32_t earlier = (int32_t)min64(*known, count);
            slot -= (s.columns[earlier] == column) * (count - earlier);
            *known = (uint16_t)slot;
        }
        s.indices[entry->position] = first + slot;
        count += slot == count;
    }
    return count;
}

static void read_slots(const struct round *r, const int32_t *columns, int32_t count)
{
    const struct mode *m = r->mode;
    const struct local_state s = r->state;
    for (int64_t k = 0; k < s.shape.outputs; k++) {
        const int64_t first = k * s.shape.width + round_width(r);
        for (int v = 0; v < VECTORS; v++) {
            if (m->method->vectors[v] == UNUSED)
                continue;
            double *from = m->vectors[v] + k * m->problem->width;
            double *to = local_vector(&s, v) + (first << s.log_stride);
            for (int64_t slot = 0; slot < count; slot++)
                to[slot << s.log_stride] = peek(from + columns[slot]);
            for (int64_t slot = 0; is_merged(m, v) && slot < count; slot++)
                r->start[v][first + slot] = to[slot << s.log_stride];
        }
        for (int64_t slot = 0; m->constants && !m->prototype.has_common_constants && slot < count;
             slot++) {
            put_constants(&s, (first + slot) << s.log_stride, &m->constants[columns[slot]]);
            s.sigma[(first + slot) << s.log_stride] = 1;
        }
    }
}

static void publish_slots(const struct round *r, const int32_t *columns, int32_t count)
{
    const struct mode *m = r->mode;
    const int log_stride = r->state.log_stride;
    const bool is_lockfree = m->kind == SUMOPT_MODE_LOCKFREE;
    const int64_t changes = count * r->state.shape.outputs * round_merged(r).count;
    if (!is_lockfree && !outbox_reserve(m->workers, r->worker, changes))
        return;
    struct outbox *kept = &m->workers->each[r->worker].outbox, outbox = *kept;
    for (int v = 0; v < VECTORS; v++)
        for (int64_t k = 0; is_merged(m, v) && k < r->state.shape.outputs; k++) {
            const int64_t first = k * r->state.shape.width + round_width(r);
            const double *local = local_vector(&r->state, v) + (first << log_stride);
            const double *start = r->start[v] + first;
            double *shared = m->vectors[v] + k * m->problem->width;
            for (int64_t slot = 0; slot < count; slot++) {
                const double change = local[slot << log_stride] - start[slot];
                if (change != 0 && is_lockfree)
                    atomic_add(shared + columns[slot], change);
                else if (change != 0)
                    outbox_add(&outbox, shared + columns[slot], change);
            }
        }
    *kept = outbox;
}

void rare_sweep(struct round *r, struct example *examples, int count)
{
    const struct mode *m = r->mode;
    const struct scratch s = scratch_of(r);
    for (int first = 0, end = 0; first < count; first = end) {
        struct unranked *last = s.entries;
        for (int32_t values = 0; end < count && values < SWEEP_VALUES; end++) {
            struct row *row = &examples[end].row;
            const struct row later = examples[end + 2 * r->state.lead].row;
            for (int64_t k = 0; k < later.count + 15; k += 16)
                __builtin_prefetch(later.indices + k);
            last = m->workers->kernels.look_up_columns(m->frequent->set, *row, s.indices, values,
                                                       last);
            row->indices = s.indices + values;
            values += row->count;
        }
        const int32_t slots = assign_slots(r, s, last);
        read_slots(r, s.columns, slots);
        m->method->sweep(&r->state, examples + first, end - first, NULL);
        publish_slots(r, s.columns, slots);
    }
}
