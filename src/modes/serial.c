/* One worker, which works on the state itself unless sparse rows call for interleaved records. */
#include "modes/shift.h"

static void store_records(const struct shift *s)
{
    const struct engine *e = s->engine;
    const int64_t size = problem_size(e->problem);
    for (int64_t j = 0; j < size; j++)
        for (int f = 0; f < FIELD_COUNT; f++)
            if (e->method->writes >> f & 1)
                e->state[f][j] = view_field(&s->view, f)[j << RECORD_SHIFT];
}

void serial_epoch(void *context, int worker)
{
    const struct engine *e = context;
    const bool in_records = engine_uses_records(e);
    struct shift s;
    if (!shift_begin(&s, e, worker, round_visits(e, worker, 0, 1)) ||
        !(in_records ? shift_copy_state(&s) : shift_borrow_state(&s)))
        return;
    shift_sweep(&s);
    if (in_records)
        store_records(&s);
}
