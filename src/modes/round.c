#include "modes/round.h"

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
    s->tick = m->partition.portion / (double)max64(1, r->shard->length);
    s->start = m->loop_time + (double)visits.first * s->tick;
    if (m->configuration.is_structured) {
        r->structure = (struct structure){
            .method = m->method,
            .state = s,
            .constants = m->constants,
            .is_uniform = inner_is_uniform(&m->inner),
            .padded = m->padded ? m->padded[worker] : (struct padded_row){0},
        };
        s->structure = &r->structure;
    }

    const int64_t outputs = m->problem->parameters.outputs;
    const int64_t vectors = 3 + LOSS_SCRATCH_VECTORS + (m->is_synchronous ? CHUNK : 0);
    s->z = WORKER_RESERVE(workers, worker, &self->scratch, double, vectors *outputs);
    const bool corrects = m->coarse_space && m->kind == SUMOPT_MODE_LOCKFREE;
    if (corrects)
        r->packed = WORKER_RESERVE(workers, worker, &r->replica->packed, double,
                                   3 * m->coarse_space->width);
    const bool has_memory = s->z && (r->packed || !corrects);
    replica_cover_all(r->replica, has_memory ? s->shape : (struct shape){0});
    if (!has_memory)
        return false;
    s->g = s->z + outputs;
    s->change = s->g + outputs;
    r->term = (struct term){.parameters = &m->problem->parameters, .scratch = s->change + outputs};
    s->term = &r->term;

    return !m->is_sparse ||
           replica_cover_rows(workers, worker, s->shape, r->rows, r->shard->visits, visits);
}

static bool is_published(const struct mode *m, int vector)
{
    return m->method->vectors[vector] == ITERATE || m->method->vectors[vector] == SUMMED;
}

static void put_constants(const struct local_state *s, int64_t j, const struct constants *c)
{
    s->step[j] = c->step;
    s->dense_step[j] = c->dense_step;
    s->threshold[j] = c->threshold;
    s->shrink[j] = c->shrink;
    s->sigma[j] = c->sigma;
}

/* Points the state at its arrays: interleaved if its log_stride says so, else end to end. */
static bool lay_out(struct round *r, bool *needs_constants)
{
    const struct mode *m = r->mode;
    struct local_state *s = &r->state;
    struct replica *replica = r->replica;
    /* An odd number of cache lines apart, so that the arrays do not compete for the same sets. */
    const int64_t length =
        8 * (divide_up(s->pitch ? s->pitch * s->shape.width : shape_size(s->shape), 8) | 1);
    double **const arrays[] = {&s->mean,       &s->sigma,     &s->w,      &s->aux,  &s->step,
                               &s->dense_step, &s->threshold, &s->shrink, &s->aux2, &s->aux3};
    const int usual = 1 << INTERLEAVED_LOG_STRIDE;
    const int count = m->method->vectors[VECTOR_AUX2] != UNUSED ? COUNT_OF(arrays)
                      : m->constants                            ? usual
                                                                : 1;
    const int room = s->log_stride ? 1 << s->log_stride : count;
    const bool keeps_start = m->kind == SUMOPT_MODE_LOCKFREE;
    int starts = 0;
    for (int v = 0; keeps_start && v < VECTORS; v++)
        starts += is_published(m, v);

    const bool has_constants = count > 1;
    struct buffer *buffer = has_constants ? &replica->with_constants : &replica->plain;
    double *memory =
        WORKER_RESERVE(m->workers, r->worker, buffer, double, (room + starts) * length);
    if (!memory) {
        replica->shape.width = 0;
        return false;
    }
    for (int i = 0; i < count; i++)
        *arrays[i] = memory + i * (s->log_stride ? 1 : length);
    memory += room * length;
    for (int v = 0; keeps_start && v < VECTORS; v++)
        if (is_published(m, v)) {
            r->start[v] = memory;
            memory += length;
        }

    const bool is_reusable = !replica->is_sparse || m->is_synchronous;
    *needs_constants =
        has_constants && !(is_reusable && replica->constants_version == m->constants_version);
    if (has_constants)
        replica->constants_version = is_reusable ? m->constants_version : 0;
    return true;
}

bool round_borrow_vectors(struct round *r)
{
    const struct mode *m = r->mode;
    struct local_state *s = &r->state;
    bool needs_constants = false;
    s->constants = m->constants;
    const bool reads_arrays = m->constants && (m->method->is_dual || !mode_is_hogwild(m));
    if (reads_arrays && !lay_out(r, &needs_constants))
        return false;
    if (needs_constants)
        EACH_COORDINATE (m->problem, all_columns(m->problem), j, column)
            put_constants(s, j, &m->constants[column]);
    s->w = m->vectors[VECTOR_W];
    s->mean = m->vectors[VECTOR_MEAN];
    s->aux = m->vectors[VECTOR_AUX];
    s->aux2 = m->vectors[VECTOR_AUX2];
    s->aux3 = m->vectors[VECTOR_AUX3];
    return true;
}

/* Some local columns of one output. */
struct stretch {
    struct range locals;
    const int32_t *columns; /* NULL: a local column is the true one */
    int64_t output;
};

static void load_vector(const struct round *r, int vector, struct stretch at)
{
    const int64_t stride = local_index(&r->state, 0, 1);
    const int64_t first = at.locals.first, end = at.locals.end;
    double *to = local_vector(&r->state, vector) + local_index(&r->state, at.output, 0);
    if (r->mode->method->vectors[vector] == PRIVATE) {
        for (int64_t local = first; local < end; local++)
            to[local * stride] = 0;
        return;
    }
    const bool is_lockfree = r->mode->kind == SUMOPT_MODE_LOCKFREE;
    double *from = r->mode->vectors[vector] + at.output * r->mode->problem->width;
    if (at.columns)
        for (int64_t local = first, last = r->state.shape.width - 1; local < end; local++) {
            __builtin_prefetch(from + at.columns[min64(local + PREFETCH_COLUMNS, last)]);
            to[local * stride] = peek(from + at.columns[local]);
        }
    else if (stride > 1 || is_lockfree)
        for (int64_t local = first; local < end; local++)
            to[local * stride] = peek(from + local);
    else
        copy_doubles(to + first, from + first, end - first);
    for (int64_t local = first; is_lockfree && r->start[vector] && local < end; local++)
        r->start[vector][at.output * r->state.shape.width + local] = to[local * stride];
}

static void load_constants(const struct round *r, struct stretch at)
{
    const struct mode *m = r->mode;
    const struct local_state s = r->state;
    const int64_t last = s.shape.width - 1;
    if (s.has_common_constants && s.shape.outputs == 1 && at.columns) {
        put_constants(&s, last, &m->constants[at.columns[last]]); /* the intercept's, if any */
        if (at.locals.first == 0)
            put_constants(&s, 0, &m->constants[at.columns[0]]);
    } else {
        for (int64_t local = at.locals.first; local < at.locals.end; local++) {
            __builtin_prefetch(m->constants +
                               listed_row(at.columns, min64(local + PREFETCH_COLUMNS, last)));
            put_constants(&s, local_index(&s, at.output, local),
                          &m->constants[listed_row(at.columns, local)]);
        }
    }
}

bool round_copy_vectors(struct round *r)
{
    const struct mode *m = r->mode;
    struct local_state *s = &r->state;
    s->shape = r->replica->shape;
    r->structure.columns = replica_columns(r->replica);
    s->has_common_constants &= s->shape.intercept != 0; /* a round of empty rows */
    s->log_stride = mode_log_stride(m);
    s->pitch = m->is_transposed ? transposed_pitch(s->shape) : 0;
    bool needs_constants;
    if (!lay_out(r, &needs_constants))
        return false;
    const struct range all = {0, s->shape.width};
    EACH_STRETCH (s->shape, all, k, locals) {
        const struct stretch at = {locals, replica_columns(r->replica), k};
        for (int v = 0; v < VECTORS; v++)
            if (m->method->vectors[v] != UNUSED)
                load_vector(r, v, at);
        if (needs_constants)
            load_constants(r, at);
    }
    return true;
}

struct merged round_merged(const struct round *r)
{
    struct merged merged = {0};
    for (enum access kind = ITERATE; kind <= SUMMED; kind++) {
        merged.iterates = merged.count;
        for (int v = 0; v < VECTORS; v++)
            if (r->mode->method->vectors[v] == kind) {
                merged.shared[merged.count] = r->mode->vectors[v];
                merged.local[merged.count] = local_vector(&r->state, v);
                merged.start[merged.count++] = r->start[v];
            }
    }
    return merged;
}

int round_look_up(struct round *r, int64_t first, struct example *chunk)
{
    const struct mode *m = r->mode;
    const struct problem p = *m->problem;
    const struct shard shard = *r->shard;
    const struct rows rows = *r->rows;
    const double *norms = p.matrix->norms, *rates = m->partition.rates;
    const int count =
        (int)min64(is_user_sum(&p) ? pace_next(&r->pace, CHUNK) : CHUNK, r->visits.end - first);
    if (m->partition.windows)
        windows_reach(m->partition.windows, r->worker, first);
    for (int i = 0; i < count; i++) {
        const int64_t later = shard.visits[min64(first + i + CHUNK + LOOKAHEAD, shard.length - 1)];
        __builtin_prefetch(p.targets + later, 0, 2);
        __builtin_prefetch(norms + later, 0, 2);
        if (rows.offsets)
            __builtin_prefetch(rows.offsets + later + 1, 0, 2);
        const int64_t row = shard.visits[first + i];
        const int64_t slot = listed_row(shard.visit_slots, first + i);
        chunk[i] = (struct example){
            .row = rows_get(&rows, row),
            .table = m->partition.table ? shard.table + slot * p.outputs
                     : m->packed_table  ? m->packed_table + rows.offsets[row]
                                        : NULL,
            .aux = m->row_aux ? m->row_aux + table_offset(&p, row) : NULL,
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
    for (int64_t first = r->visits.first; first < r->visits.end && !stopped;) {
        const int count = round_look_up(r, first, chunk);
        first += count;
        for (int i = 0; r->replica->is_sparse && i < count; i++)
            renumber_next(&renumberer, &chunk[i].row);
        /* Rows whose coordinates are prefetched need local indices too. */
        for (int i = count; r->replica->is_sparse && i < count + r->state.lead; i++)
            chunk[i].row = chunk[count - 1].row;
        if (r->state.structure && !m->method->is_dual)
            structure_sweep(&r->structure, &r->state, chunk, count);
        else if (mode_is_hogwild(m))
            m->method->sweep_shared(&r->state, chunk, count);
        else
            m->method->sweep(&r->state, chunk, count, NULL);
        stopped = workers_should_stop(m->workers);
    }
    if (m->method->end_round)
        m->method->end_round(&r->state);
    return !stopped;
}
