#include "modes/round.h"

#include <stdatomic.h>

/* How many visits ahead a row's target, norm and offset are prefetched. */
enum { PREFETCH_VISITS = 48 };

bool round_begin(struct round *r, const struct mode *m, int worker, struct range visits)
{
    struct workers *workers = m->workers;
    struct worker *self = &workers->each[worker];
    *r = (struct round){
        .mode = m,
        .worker = worker,
        .shard = &m->partition.shards[worker],
        .rows = rows_on_node(m->rows, worker_node(workers, worker)),
        .replica = &self->replica,
        .visits = visits,
        .state = m->prototype,
    };
    struct local_state *s = &r->state;
    s->elapsed = m->steps + (double)visits.first;

    const int64_t outputs = s->shape.outputs;
    const int64_t vectors = 3 + LOSS_SCRATCH_VECTORS + (m->is_synchronous ? CHUNK : 0);
    s->z = WORKER_RESERVE(workers, worker, &self->scratch, double, vectors *outputs);
    replica_cover_all(r->replica, s->z ? s->shape : (struct shape){0});
    if (!s->z)
        return false;
    s->g = s->z + outputs;
    s->change = s->g + outputs;
    r->term = (struct term){.parameters = &m->problem->parameters, .scratch = s->change + outputs};
    s->term = &r->term;

    const double rows = m->round_rows / (m->is_synchronous ? workers->count : 1);
    return m->kind == SUMOPT_MODE_SERIAL || m->kind == SUMOPT_MODE_REFERENCE ||
           !replica_should_be_sparse(r->rows, rows, mode_interleaves(m)) ||
           replica_cover_rows(workers, worker, s->shape, r->rows, r->shard->visits, visits);
}

/* Points the state at its arrays: interleaved if its log_stride says so, else end to end. */
static bool lay_out(struct round *r, bool *needs_constants)
{
    const struct mode *m = r->mode;
    struct local_state *s = &r->state;
    struct replica *replica = r->replica;
    /* An odd number of cache lines apart, so that the arrays do not compete for the same sets. */
    const int64_t length = 8 * (divide_up(shape_size(s->shape), 8) | 1);
    double **const arrays[] = {&s->mean,       &s->w,         &s->aux,    &s->step,
                               &s->dense_step, &s->threshold, &s->shrink, &s->sigma};
    _Static_assert(COUNT_OF(arrays) == 1 << INTERLEAVED_LOG_STRIDE, "they fill a cache line");
    const int count = m->constants ? COUNT_OF(arrays) : 1;
    const bool keeps_start = m->kind == SUMOPT_MODE_LOCKFREE;
    int starts = 0;
    for (int v = 0; keeps_start && v < VECTORS; v++)
        starts += is_merged(m, v);

    struct buffer *buffer = m->constants ? &replica->with_constants : &replica->plain;
    double *memory =
        WORKER_RESERVE(m->workers, r->worker, buffer, double, (count + starts) * length);
    if (!memory) {
        replica->shape.width = 0;
        return false;
    }
    for (int i = 0; i < count; i++)
        *arrays[i] = memory + i * (s->log_stride ? 1 : length);
    memory += count * length;
    for (int v = 0; keeps_start && v < VECTORS; v++)
        if (is_merged(m, v)) {
            r->start[v] = memory;
            memory += length;
        }

    const bool is_reusable = !replica->is_sparse || m->is_synchronous;
    *needs_constants =
        m->constants && !(is_reusable && replica->constants_version == m->constants_version);
    if (m->constants)
        replica->constants_version = is_reusable ? m->constants_version : 0;
    return true;
}

static void put_constants(const struct local_state *s, int64_t j, const struct constants *c)
{
    s->step[j] = c->step;
    s->dense_step[j] = c->dense_step;
    s->threshold[j] = c->threshold;
    s->shrink[j] = c->shrink;
    s->sigma[j] = c->sigma;
}

bool round_borrow_vectors(struct round *r)
{
    const struct mode *m = r->mode;
    struct local_state *s = &r->state;
    bool needs_constants = false;
    if (m->constants && !lay_out(r, &needs_constants))
        return false;
    if (needs_constants)
        EACH_COORDINATE (m->problem, all_columns(m->problem), j, column)
            put_constants(s, j, &m->constants[column]);
    s->w = m->vectors[VECTOR_W];
    s->mean = m->vectors[VECTOR_MEAN];
    s->aux = m->vectors[VECTOR_AUX];
    return true;
}

/* Other workers may be adding to it. */
static double peek(double *shared)
{
    return atomic_load_explicit((_Atomic double *)shared, memory_order_relaxed);
}

static void copy_whole_vector(const struct round *r, int vector)
{
    const int64_t size = problem_size(r->mode->problem);
    double *from = r->mode->vectors[vector], *to = local_vector(&r->state, vector);
    double *start = r->start[vector];
    if (start)
        for (int64_t j = 0; j < size; j++)
            to[j] = start[j] = peek(from + j);
    else
        copy_doubles(to, from, size);
}

static void copy_coordinates(const struct round *r, bool with_constants)
{
    const struct mode *m = r->mode;
    const struct local_state s = r->state;
    enum access access[VECTORS];
    memcpy(access, m->method->vectors, sizeof access);
    for (int64_t k = 0; k < s.shape.outputs; k++)
        for (int64_t local = 0; local < s.shape.width; local++) {
            const int64_t column = replica_column(r->replica, local);
            const int64_t at = k * s.shape.width + local, j = at << s.log_stride;
            for (int v = 0; v < VECTORS; v++) {
                if (access[v] == UNUSED)
                    continue;
                local_vector(&s, v)[j] =
                    access[v] == PRIVATE ? 0 : peek(m->vectors[v] + k * m->problem->width + column);
                if (r->start[v])
                    r->start[v][at] = local_vector(&s, v)[j];
            }
            if (with_constants)
                put_constants(&s, j, &m->constants[column]);
        }
}

bool round_copy_vectors(struct round *r)
{
    const struct mode *m = r->mode;
    struct local_state *s = &r->state;
    s->shape = r->replica->shape;
    s->has_common_constants &= s->shape.intercept != 0; /* a round of empty rows */
    s->log_stride = mode_interleaves(m) ? INTERLEAVED_LOG_STRIDE : 0;
    bool needs_constants;
    if (!lay_out(r, &needs_constants))
        return false;
    if (needs_constants || s->log_stride || r->replica->is_sparse) {
        copy_coordinates(r, needs_constants);
        return true;
    }
    for (int v = 0; v < VECTORS; v++)
        if (m->method->vectors[v] == PRIVATE)
            zero_doubles(local_vector(s, v), shape_size(s->shape));
        else if (m->method->vectors[v] != UNUSED)
            copy_whole_vector(r, v);
    return true;
}

int round_look_up(const struct round *r, int64_t first, struct example *chunk)
{
    const struct mode *m = r->mode;
    const struct problem p = *m->problem;
    const struct shard shard = *r->shard;
    const struct rows rows = *r->rows;
    const double *norms = p.matrix->norms, *rates = m->partition.rates;
    const int count = (int)min64(CHUNK, r->visits.end - first);
    for (int i = 0; i < count; i++) {
        const int64_t later = shard.visits[min64(first + i + PREFETCH_VISITS, shard.length - 1)];
        __builtin_prefetch(p.targets + later);
        __builtin_prefetch(norms + later);
        if (rows.offsets)
            __builtin_prefetch(rows.offsets + later);
        const int64_t row = shard.visits[first + i];
        const int64_t slot = listed_row(shard.visit_slots, first + i);
        chunk[i] = (struct example){
            .row = rows_get(&rows, row),
            .table = m->partition.table ? shard.table + slot * p.outputs : NULL,
            .curvature = m->curvatures ? m->curvatures + row : NULL,
            .target = p.targets[row],
            .weight = problem_weight(&p, row),
            .norm = norms[row],
            .importance = rates ? 1 / rates[row] : 1,
        };
    }
    for (int i = count; i < count + LOOKAHEAD; i++)
        chunk[i].row = rows_get(&rows, shard.visits[min64(first + i, shard.length - 1)]);
    return count;
}

bool round_sweep(struct round *r)
{
    const struct mode *m = r->mode;
    struct renumberer renumberer = replica_renumberer(r->replica);
    struct example chunk[CHUNK + LOOKAHEAD];
    bool stopped = false;
    for (int64_t first = r->visits.first; first < r->visits.end && !stopped; first += CHUNK) {
        const int count = round_look_up(r, first, chunk);
        for (int i = 0; r->replica->is_sparse && i < count; i++)
            renumber_next(&renumberer, &chunk[i].row);
        /* Rows whose coordinates are prefetched need local indices too. */
        for (int i = count; r->replica->is_sparse && i < count + r->state.lead; i++)
            chunk[i].row = chunk[count - 1].row;
        m->method->sweep(&r->state, chunk, count, NULL);
        stopped = workers_should_stop(m->workers, r->worker);
    }
    if (m->method->end_round)
        m->method->end_round(&r->state);
    return !stopped;
}
