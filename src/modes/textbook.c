/* The textbook mini-batch: every row of a batch is evaluated at the same point, and one step is
 * taken along the mean of their corrections. */
#include "modes/shift.h"

/* Sums the changes of gradient of this worker's rows in its window. */
static bool evaluate_rows(struct shift *s)
{
    const struct engine *e = s->engine;
    double *sum = window_accumulator(e->crew, s->worker);
    double *changes = s->term.scratch + LOSS_SCRATCH_VECTORS * s->view.shape.outputs;
    const int32_t *local_indices = s->window->indices.data;
    for (int64_t first = s->visits.first; sum && first < s->visits.end; first += CHUNK) {
        struct visit chunk[CHUNK + LOOKAHEAD];
        struct row rows[CHUNK];
        const int count = shift_look_up(s, first, chunk);
        e->method->sweep(&s->view, chunk, count, changes);
        for (int i = 0; i < count; i++) {
            rows[i] = chunk[i].row;
            if (s->window->is_compact) {
                rows[i].indices = local_indices;
                local_indices += rows[i].count;
            }
        }
        e->crew->kernels.accumulate(rows, count, s->window->shape, ENTRY_VALUE, changes, sum);
        if (crew_should_halt(e->crew, s->worker))
            return false;
    }
    return true;
}

/* All workers read the one copy of the constants that worker 0 keeps. */
static bool share_constants(struct engine *e, int worker)
{
    struct shift s;
    bool failed = false;
    if (worker == 0) {
        failed = !shift_begin(&s, e, worker, (struct range){0}) || !shift_borrow_state(&s);
        e->batch_view = s.view;
    }
    return !team_barrier(e->crew->team, failed);
}

void textbook_epoch(void *context, int worker)
{
    struct engine *e = context;
    struct team *team = e->crew->team;
    if (!share_constants(e, worker))
        return;
    const int64_t rounds = max64(1, llround((double)e->visits / e->window_rows));
    const struct range mine = range_part(problem_size(e->problem), worker, e->crew->size);
    struct view view = e->batch_view;

    bool halted = false;
    for (int64_t round = 0; round < rounds && !halted; round++) {
        struct shift s;
        if (shift_begin(&s, e, worker, round_visits(e, worker, round, rounds))) {
            view.z = s.view.z;
            view.g = s.view.g;
            view.change = s.view.change;
            view.term = s.view.term;
            s.view = view;
            halted = !evaluate_rows(&s);
        }
        halted = merge_windows(e->crew, worker, view.shape, (double *[FIELD_COUNT]){e->batch_sum},
                               halted);
        view.clock = (double)round;
        e->method->apply(&view, e->batch_sum, (double)e->visits / (double)rounds, mine);
        zero_doubles(e->batch_sum + mine.first, mine.end - mine.first);
        team_barrier(team, false);
        if (has_own_penalty(e->problem)) {
            if (worker == 0)
                apply_own_penalty(&view);
            team_barrier(team, false);
        }
    }
}
