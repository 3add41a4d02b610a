/* The rare columns, which no replica holds. For a few rows at a time, a worker reads theirs from
 * shared memory into the slots behind its replica, sweeps, and sends the changes back: by atomic
 * adds, or in a mini-batch through its outbox.
 *
 * It may not see its own changes again within the round. That is as if other workers had made them,
 * which the damping allows for. But rows that move in blocks are neighbours and often alike, so
 * within one sweep those share their slots. */
#include "modes/round.h"
#include "parallel/outbox.h"

enum { SWEEP_VALUES = 2048 }; /* with one output, their indices and slots stay in L1 */
enum { HASH_BITS = 12 };      /* a collision only gives a column a second slot */
enum { PREFETCH_SLOTS = 24 };

/* In replica->indices, each with room for all values of a sweep. */
struct scratch {
    struct unranked *entries;
    int32_t *indices; /* local */
    int32_t *columns; /* of the slots */
    uint16_t *slots;  /* by the hash of a column; any may be stale */
};

/* A sweep takes rows until it has so many. */
static int64_t sweep_values(const struct mode *m)
{
    return divide_up(SWEEP_VALUES, (m->problem->outputs + 1) / 2);
}

int64_t rare_slots(const struct mode *m)
{
    return sweep_values(m) + m->frequent->longest_row;
}

static struct scratch scratch_of(const struct round *r)
{
    const int64_t room = rare_slots(r->mode);
    struct unranked *entries = r->replica->indices.data;
    int32_t *indices = (int32_t *)(void *)(entries + room);
    return (struct scratch){entries, indices, indices + room, (uint16_t *)(indices + 2 * room)};
}

bool rare_begin(struct round *r)
{
    const struct mode *m = r->mode;
    return (m->kind == SUMOPT_MODE_LOCKFREE ||
            outbox_open(m->workers, r->worker, m->problem->outputs, m->rare.stride)) &&
           worker_reserve(m->workers, r->worker, &r->replica->indices,
                          16 * rare_slots(m) + (2 << HASH_BITS));
}

/* Gives the listed entries their slots, and returns how many that takes. */
static int32_t assign_slots(const struct round *r, struct scratch s, const struct unranked *end)
{
    const int32_t first = (int32_t)round_width(r);
    const struct rare_columns *rare = &r->mode->rare;
    const double *mean = rare->vectors[VECTOR_MEAN];
    const int64_t pitch = rare->pitch;
    const bool has_neighbours = r->mode->partition.block > 1;
    int32_t count = 0;
    for (const struct unranked *entry = s.entries; entry < end; entry++) {
        const int32_t column = s.columns[count] = entry->column;
        int32_t slot = count;
        __builtin_prefetch(mean + column * pitch, 0, 2);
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

ALWAYS_INLINE void read_slots(const struct round *r, int64_t outputs, const int32_t *columns,
                              int32_t count)
{
    const struct mode *m = r->mode;
    const struct local_state s = r->state;
    const int64_t first = round_width(r), pitch = outputs > 1 ? m->rare.pitch : 1,
                  stride = m->rare.stride;
    for (int v = 0; v < VECTORS; v++) {
        if (m->method->vectors[v] == UNUSED)
            continue;
        double *shared = m->rare.vectors[v], *local = local_vector(&s, v), *start = r->start[v];
        for (int64_t slot = 0; slot < count; slot++) {
            double *from = shared + columns[slot] * pitch;
            if (outputs > 1) /* assign_slots has asked for the first */
                prefetch_words(shared + columns[min64(slot + PREFETCH_SLOTS, count - 1)] * pitch,
                               outputs, stride);
            for (int64_t k = 0; k < outputs; k++)
                local[(k * s.shape.width + first + slot) << s.log_stride] = peek(from + k * stride);
        }
        for (int64_t k = 0; start && k < outputs; k++)
            for (int64_t at = k * s.shape.width + first, end = at + count; at < end; at++)
                start[at] = local[at << s.log_stride];
    }
    for (int64_t k = 0; m->constants && !m->prototype.has_common_constants && k < outputs; k++)
        for (int64_t slot = 0; slot < count; slot++) {
            const int64_t j = (k * s.shape.width + first + slot) << s.log_stride;
            put_constants(&s, j, &m->constants[columns[slot]]);
            s.sigma[j] = 1;
        }
}

ALWAYS_INLINE void publish_slots(const struct round *r, int64_t outputs, const int32_t *columns,
                                 int32_t count)
{
    const struct mode *m = r->mode;
    const int log_stride = r->state.log_stride;
    const int64_t first = round_width(r), width = r->state.shape.width;
    const int64_t pitch = outputs > 1 ? m->rare.pitch : 1, stride = m->rare.stride;
    const bool is_lockfree = m->kind == SUMOPT_MODE_LOCKFREE;
    if (!is_lockfree &&
        !outbox_reserve(m->workers, r->worker, (int64_t)count * round_merged(r).count))
        return;
    struct outbox *kept = &m->workers->each[r->worker].outbox, outbox = *kept;
    outbox.words = outputs; /* as it was, but now a constant for one output */
    for (int v = 0; v < VECTORS; v++) {
        if (!is_merged(m, v))
            continue;
        const double *local = local_vector(&r->state, v) + (first << log_stride);
        const double *start = r->start[v] + first;
        for (int64_t slot = 0; slot < count; slot++) {
            double *shared = m->rare.vectors[v] + columns[slot] * pitch;
            int64_t same = 0;
            while (same < outputs &&
                   local[(same * width + slot) << log_stride] == start[same * width + slot])
                same++;
            if (same == outputs)
                continue;
            union field *amounts = is_lockfree ? NULL : outbox_add(&outbox, shared);
            for (int64_t k = 0, at = slot; k < outputs; k++, at += width) {
                const double change = local[at << log_stride] - start[at];
                if (amounts)
                    amounts[k].amount = change;
                else if (change != 0)
                    atomic_add(shared + k * stride, change);
            }
        }
    }
    *kept = outbox;
}

/* One output has loops of its own. */
ALWAYS_INLINE void sweep_slots(struct round *r, int64_t outputs, struct example *examples,
                               int count, const int32_t *columns, int32_t slots)
{
    read_slots(r, outputs, columns, slots);
    r->mode->method->sweep(&r->state, examples, count, NULL);
    publish_slots(r, outputs, columns, slots);
}

void rare_sweep(struct round *r, struct example *examples, int count)
{
    const struct mode *m = r->mode;
    const struct scratch s = scratch_of(r);
    const int64_t outputs = r->state.shape.outputs;
    const int64_t most = sweep_values(m);
    for (int first = 0, end = 0; first < count; first = end) {
        struct unranked *last = s.entries;
        for (int32_t values = 0; end < count && values < most; end++) {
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
        if (outputs == 1)
            sweep_slots(r, 1, examples + first, end - first, s.columns, slots);
        else
            sweep_slots(r, outputs, examples + first, end - first, s.columns, slots);
    }
}
