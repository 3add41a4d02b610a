/* No lock and no barrier: each worker reads the shared state with atomic loads, takes a window of
 * steps, and flushes its change with atomic adds. A window of one row is textbook Hogwild. */
#include "modes/shift.h"

static void atomic_add(double *shared, double change)
{
    _Atomic double *word = (_Atomic double *)shared;
    double seen = atomic_load_explicit(word, memory_order_relaxed);
    while (!atomic_compare_exchange_weak_explicit(word, &seen, seen + change, memory_order_relaxed,
                                                  memory_order_relaxed))
        continue;
}

static void flush_columns(const struct shift *s, struct range locals)
{
    const struct engine *e = s->engine;
    const struct view v = s->view;
    if (e->method->is_dual && !s->window->is_compact) {
        const double share = published_share(e, &v, 0), *start = s->start[FIELD_MEAN];
        double *mean = e->state[FIELD_MEAN];
        for (int64_t k = 0; k < v.shape.outputs; k++)
            for (int64_t j = k * v.shape.width + locals.first; j < k * v.shape.width + locals.end;
                 j++)
                if (v.mean[j] != start[j])
                    atomic_add(mean + j, (v.mean[j] - start[j]) * share);
        return;
    }
    for (int64_t k = 0; k < v.shape.outputs; k++)
        for (int64_t local = locals.first; local < locals.end; local++) {
            const int64_t at = k * v.shape.width + local, j = at << v.shift;
            const int64_t shared = k * e->problem->width + window_column(s->window, local);
            for (int f = 0; f < FIELD_COUNT; f++) {
                const double change = s->start[f] ? view_field(&v, f)[j] - s->start[f][at] : 0;
                if (change != 0)
                    atomic_add(e->state[f] + shared, change * published_share(e, &v, j));
            }
        }
}

/* Each worker starts at its own place, so that those who flush together do not chase one another
 * through the same cache lines. */
static void flush(const struct shift *s)
{
    const int64_t width = s->view.shape.width;
    const int64_t first = range_part(width, s->worker, s->engine->crew->size).first;
    flush_columns(s, (struct range){first, width});
    flush_columns(s, (struct range){0, first});
}

void lockfree_epoch(void *context, int worker)
{
    const struct engine *e = context;
    const int64_t length = e->deal.hands[worker].length;
    const int64_t windows = max64(llround((double)length / e->window_rows), length > 0);
    bool going = true;
    for (int64_t window = 0; going && window < windows; window++) {
        struct shift s;
        if (!shift_begin(&s, e, worker, range_part(length, window, windows)) ||
            !shift_copy_state(&s))
            return;
        going = shift_sweep(&s);
        flush(&s);
    }
}
