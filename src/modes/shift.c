#include "modes/shift.h"

bool shift_begin(struct shift *s, const struct engine *e, int worker, struct range visits)
{
    struct crew *crew = e->crew;
    struct worker *self = &crew->workers[worker];
    *s = (struct shift){e,
                        worker,
                        &e->deal.hands[worker],
                        rows_near(e->rows, team_group(crew->team, worker).node),
                        &self->window,
                        visits,
                        .view = e->view};
    struct view *v = &s->view;
    v->elapsed += (double)visits.first;

    const int64_t outputs = v->shape.outputs;
    const int64_t vectors = 3 + LOSS_SCRATCH_VECTORS + (e->is_textbook ? CHUNK : 0);
    v->z = WORKER_RESERVE(crew, worker, &self->scratch, double, vectors *outputs);
    window_cover_all(s->window, v->z ? v->shape : (struct shape){0});
    if (!v->z)
        return false;
    v->g = v->z + outputs;
    v->change = v->g + outputs;
    s->term = (struct term){e->problem, v->change + outputs, 0};
    v->term = &s->term;

    const double rows = e->window_rows / (e->is_textbook ? crew->size : 1);
    return e->mode == SUMOPT_MODE_SERIAL || e->mode == SUMOPT_MODE_REFERENCE ||
           !window_should_compact(s->rows, rows, engine_uses_records(e)) ||
           window_cover_rows(crew, worker, v->shape, s->rows, s->hand->visits, visits);
}

/* Points the view at its arrays: interleaved in records if view.shift says so, else end to end. */
static bool lay_out(struct shift *s, bool *needs_constants)
{
    const struct engine *e = s->engine;
    struct view *v = &s->view;
    struct window *window = s->window;
    /* An odd number of cache lines apart, so that the arrays do not compete for the same sets. */
    const int64_t length = 8 * (divide_up(v->shape.outputs * v->shape.width, 8) | 1);
    double **const arrays[] = {&v->mean,   &v->w,         &v->aux,    &v->step,
                               &v->spread, &v->threshold, &v->shrink, &v->gain};
    const int count = e->constants ? COUNT_OF(arrays) : 1;
    const bool keeps_start = e->mode == SUMOPT_MODE_LOCKFREE;
    const int starts = keeps_start ? __builtin_popcount(e->method->writes) : 0;

    struct buffer *buffer = e->constants ? &window->records : &window->plain;
    double *memory = WORKER_RESERVE(e->crew, s->worker, buffer, double, (count + starts) * length);
    if (!memory) {
        window->shape.width = 0;
        return false;
    }
    for (int i = 0; i < count; i++)
        *arrays[i] = memory + i * (v->shift ? 1 : length);
    memory += count * length;
    for (int f = 0; keeps_start && f < FIELD_COUNT; f++)
        if (e->method->writes >> f & 1) {
            s->start[f] = memory;
            memory += length;
        }

    const bool reusable = !window->is_compact || e->is_textbook;
    *needs_constants = e->constants && !(reusable && window->records_version == e->version);
    if (e->constants)
        window->records_version = reusable ? e->version : 0;
    return true;
}

static void put_constants(const struct view *v, int64_t j, const struct constants *c)
{
    v->step[j] = c->step;
    v->spread[j] = c->spread;
    v->threshold[j] = c->threshold;
    v->shrink[j] = c->shrink;
    v->gain[j] = c->gain;
}

bool shift_borrow_state(struct shift *s)
{
    const struct engine *e = s->engine;
    struct view *v = &s->view;
    bool needs_constants = false;
    if (e->constants && !lay_out(s, &needs_constants))
        return false;
    for (int64_t k = 0; needs_constants && k < v->shape.outputs; k++)
        for (int64_t column = 0; column < v->shape.width; column++)
            put_constants(v, k * v->shape.width + column, &e->constants[column]);
    v->w = e->state[FIELD_W];
    v->mean = e->state[FIELD_MEAN];
    v->aux = e->state[FIELD_AUX];
    return true;
}

/* Other workers may be adding to it. */
static double peek(double *shared)
{
    return atomic_load_explicit((_Atomic double *)shared, memory_order_relaxed);
}

static void copy_whole_field(const struct shift *s, int field)
{
    const int64_t size = problem_size(s->engine->problem);
    double *from = s->engine->state[field], *to = view_field(&s->view, field);
    double *start = s->start[field];
    if (start)
        for (int64_t j = 0; j < size; j++)
            to[j] = start[j] = peek(from + j);
    else
        copy_doubles(to, from, size);
}

static void copy_coordinates(const struct shift *s, bool with_constants)
{
    const struct engine *e = s->engine;
    const struct view v = s->view;
    const unsigned reads = e->method->reads;
    for (int64_t k = 0; k < v.shape.outputs; k++)
        for (int64_t local = 0; local < v.shape.width; local++) {
            const int64_t column = window_column(s->window, local), at = k * v.shape.width + local;
            const int64_t j = at << v.shift;
            for (int f = 0; f < FIELD_COUNT; f++) {
                if (!(reads >> f & 1))
                    continue;
                view_field(&v, f)[j] = peek(e->state[f] + k * e->problem->width + column);
                if (s->start[f])
                    s->start[f][at] = view_field(&v, f)[j];
            }
            if (e->method->defers)
                v.aux[j] = 0;
            if (with_constants)
                put_constants(&v, j, &e->constants[column]);
        }
}

bool shift_copy_state(struct shift *s)
{
    const struct engine *e = s->engine;
    struct view *v = &s->view;
    v->shape = s->window->shape;
    v->has_common_constants &= v->shape.bias != 0; /* a window of empty rows */
    v->shift = engine_uses_records(e) ? RECORD_SHIFT : 0;
    bool needs_constants;
    if (!lay_out(s, &needs_constants))
        return false;
    if (needs_constants || v->shift || s->window->is_compact)
        copy_coordinates(s, needs_constants);
    else
        for (int f = 0; f < FIELD_COUNT; f++)
            if (e->method->reads >> f & 1)
                copy_whole_field(s, f);
    return true;
}

int shift_look_up(const struct shift *s, int64_t first, struct visit *chunk)
{
    const struct engine *e = s->engine;
    const struct problem p = *e->problem;
    const struct hand hand = *s->hand;
    const struct rows rows = *s->rows;
    const int count = (int)min64(CHUNK, s->visits.end - first);
    for (int i = 0; i < count; i++) {
        const int64_t later = hand.visits[min64(first + i + 48, hand.length - 1)];
        __builtin_prefetch(p.targets + later);
        __builtin_prefetch(p.norms + later);
        if (rows.offsets)
            __builtin_prefetch(rows.offsets + later);
        const int64_t row = hand.visits[first + i], slot = listed_row(hand.visit_slots, first + i);
        chunk[i] = (struct visit){
            .row = rows_get(&rows, row),
            .table = e->deal.table ? hand.table + slot * p.outputs : NULL,
            .curvature = e->curvatures ? e->curvatures + row : NULL,
            .target = p.targets[row],
            .weight = problem_weight(&p, row),
            .norm = p.norms[row],
            .boost = e->deal.chances ? 1 / e->deal.chances[row] : 1,
        };
    }
    for (int i = count; i < count + LOOKAHEAD; i++)
        chunk[i].row = rows_get(&rows, hand.visits[min64(first + i, hand.length - 1)]);
    return count;
}

bool shift_sweep(struct shift *s)
{
    const struct engine *e = s->engine;
    const int32_t *local_indices = s->window->indices.data;
    struct visit chunk[CHUNK + LOOKAHEAD];
    bool halted = false;
    for (int64_t first = s->visits.first; first < s->visits.end && !halted; first += CHUNK) {
        const int count = shift_look_up(s, first, chunk);
        for (int i = 0; s->window->is_compact && i < count; i++) {
            chunk[i].row.indices = local_indices;
            local_indices += chunk[i].row.count;
        }
        /* Their coordinates are prefetched, by local number. */
        for (int i = count; s->window->is_compact && i < count + s->view.lead; i++)
            chunk[i].row = chunk[count - 1].row;
        e->method->sweep(&s->view, chunk, count, NULL);
        halted = crew_should_halt(e->crew, s->worker);
    }
    if (e->method->settle)
        e->method->settle(&s->view);
    return !halted;
}
