/* With several outputs, the shared vectors are transposed for the length of an epoch. A rare column
 * then costs one cache miss, and not one for each output. */
#include "modes/round.h"

static void transpose(const struct mode *m, struct range columns, bool restores)
{
    const struct shape shape = problem_shape(m->problem);
    for (int v = 0; v < VECTORS; v++) {
        if (m->method->vectors[v] == UNUSED || (restores && !is_merged(m, v)))
            continue;
        for (int64_t column = columns.first; column < columns.end; column++)
            for (int64_t k = 0; k < shape.outputs; k++) {
                double *own = m->vectors[v] + k * shape.width + column;
                double *transposed = m->rare.vectors[v] + column * shape.outputs + k;
                *(restores ? own : transposed) = *(restores ? transposed : own);
            }
    }
}

static void transpose_columns(const void *mode, struct range columns, double *totals)
{
    transpose(mode, columns, false);
}

void rare_lay_out(struct mode *m)
{
    const struct problem *p = m->problem;
    int64_t used = 0;
    for (int v = 0; v < VECTORS; v++)
        used += m->method->vectors[v] != UNUSED;
    const int64_t size = used * problem_size(p);
    const bool transposes =
        p->outputs > 1 && !m->rows->paging && !breaks_budget(p->matrix, 8 * (double)size);
    double *memory =
        transposes ? WORKER_RESERVE(m->workers, 0, &m->workers->transposed, double, size) : NULL;
    m->rare =
        (struct rare_columns){.pitch = memory ? p->outputs : 1, .stride = memory ? 1 : p->width};
    for (int64_t v = 0, rank = 0; v < VECTORS; v++)
        if (m->method->vectors[v] != UNUSED)
            m->rare.vectors[v] = memory ? memory + rank++ * problem_size(p) : m->vectors[v];
    if (memory)
        parallel_for(m->workers, p->width, (double)(used * p->outputs), transpose_columns, m);
}

void rare_restore(const struct mode *m, int worker)
{
    if (m->rare.pitch == 1)
        return;
    team_barrier(m->workers->team, false);
    transpose(m, range_part(m->problem->width, worker, m->workers->count), true);
}
