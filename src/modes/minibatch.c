/* Rounds: each worker sweeps its part of a batch on a private view, and then the changes are merged
 * in a fixed order. The result does not depend on timing. */
#include "modes/shift.h"

/* Replaces each value in the view by the change that the worker publishes. */
static void take_changes(const struct shift *s)
{
    const struct engine *e = s->engine;
    const struct view v = s->view;
    struct window *window = s->window;
    const unsigned writes = e->method->writes;
    window->shift = v.shift;
    for (int f = 0; f < FIELD_COUNT; f++)
        window->change[f] = view_field(&v, f);

    if (e->method->is_dual && !window->is_compact) {
        const double *mean = e->state[FIELD_MEAN], share = published_share(e, &v, 0);
        for (int64_t j = 0; j < v.shape.outputs * v.shape.width; j++)
            v.mean[j] = (v.mean[j] - mean[j]) * share;
        return;
    }
    for (int64_t k = 0; k < v.shape.outputs; k++)
        for (int64_t local = 0; local < v.shape.width; local++) {
            const int64_t j = (k * v.shape.width + local) << v.shift;
            const int64_t shared = k * e->problem->width + window_column(window, local);
            const double share = published_share(e, &v, j);
            for (int f = 0; f < FIELD_COUNT; f++)
                if (writes >> f & 1)
                    view_field(&v, f)[j] = (view_field(&v, f)[j] - e->state[f][shared]) * share;
        }
}

void minibatch_epoch(void *context, int worker)
{
    const struct engine *e = context;
    const int64_t rounds = engine_rounds(e);
    double *targets[FIELD_COUNT] = {0};
    for (int f = 0; f < FIELD_COUNT; f++)
        if (e->method->writes >> f & 1)
            targets[f] = e->state[f];

    bool halted = false;
    for (int64_t round = 0; round < rounds && !halted; round++) {
        struct shift s;
        if (shift_begin(&s, e, worker, round_visits(e, worker, round, rounds)) &&
            shift_copy_state(&s)) {
            halted = !shift_sweep(&s);
            take_changes(&s);
        }
        halted = merge_windows(e->crew, worker, e->view.shape, targets, halted);
    }
}
