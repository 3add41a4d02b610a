/* The copy of the rows that the sweeps read. Long, dense rows arrive from memory more slowly than
 * they are used, so the fewer bits the better. */
#include "problem/precision.h"

#include "solvers/incremental/incremental.h"

static bool may_quantize(const struct incremental *inc)
{
    const struct problem *p = inc->problem;
    const struct mode *m = &inc->mode;
    return inc->method->reads_quantized && !inc->needs_precision && p->outputs == 1 &&
           p->rows->columns <= MAX_SINGLE_COLUMNS && !penalty_is_nonsmooth(&p->penalty) &&
           inner_is_uniform(&m->inner) && !m->constants && !m->is_synchronous &&
           resolved_outer(inc) != SUMOPT_OUTER_EXTRAPOLATION &&
           is_quantization_harmless(p, inc->attempt.tol);
}

static const struct rows *choose_rows(const struct incremental *inc)
{
    const struct problem *p = inc->problem;
    const struct mode *m = &inc->mode;
    const bool may_round = m->kind != SUMOPT_MODE_REFERENCE && !inc->context->options->textbook &&
                           is_float32_harmless(p, inc->attempt.tol);
    const struct rows *quantized =
        may_round && may_quantize(inc) ? matrix_quantized_rows(p->matrix, m->workers) : NULL;
    return quantized ? quantized : problem_fast_rows(m->workers, p, may_round);
}

static bool set_rows(struct incremental *inc)
{
    struct mode *m = &inc->mode;
    if (!(m->rows = choose_rows(inc)))
        return false;
    if (!m->rows->paging)
        m->partition.windows = NULL;
    else if (!m->partition.windows)
        m->partition.windows = windows_create(m->rows, m->workers->count, inc->pool);
    return !inc->pool->failed;
}

static void weigh_table(const void *table, const struct pass_block *b)
{
    block_read_table(b, table);
    block_weigh(b, b->g);
}

bool precision_start(struct incremental *inc)
{
    struct iterate *it = inc->iterate;
    struct mode *m = &inc->mode;
    const struct rows *before = m->rows;
    if (!set_rows(inc))
        return false;
    /* The running mean carries the rounding of the rows that it came from. */
    if (before && before != m->rows && it->holds == HOLDS_OWN_TABLE) {
        it->holds = inc->method->is_dual ? HOLDS_MODEL_AND_DUAL : HOLDS_MODEL;
        if (inc->method->is_dual)
            pass_run(m->workers, inc->problem,
                     &(struct pass){.sum = it->mean, .visit = weigh_table, .context = it->table});
    }
    return true;
}

bool precision_confirm(struct incremental *inc)
{
    return inc->mode.rows->layout != DENSE_I16 || set_rows(inc);
}
