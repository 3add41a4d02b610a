#include "solvers/incremental/extrapolation.h"

#include "certificate/gap.h"

_Static_assert(MAX_BLOCK == 64, "a block of rows has one mask");

static int64_t blocks_of(const struct problem *p)
{
    return divide_up(p->rows->count, MAX_BLOCK);
}

bool extrapolation_start(struct extrapolation *e, const struct outer *outer)
{
    const struct problem *p = outer->mode->problem;
    struct workers *workers = outer->mode->workers;
    if (!e->outer)
        *e = (struct extrapolation){
            .outer = outer,
            .previous_table = shared_zeros(workers, outer->pool, p->rows->count * p->outputs),
            .previous_mean = shared_zeros(workers, outer->pool, problem_size(p)),
            .unclipped = shared_doubles(workers, outer->pool, p->rows->count * p->outputs),
            .masks = POOL_NEW(outer->pool, uint64_t, blocks_of(p)),
            .clipped = POOL_NEW(outer->pool, int32_t, p->n),
        };
    e->iterations = 0;
    return (e->is_on = !outer->pool->failed);
}

/* Rows without weight have entries of 0, so blocks need not leave them out. */
static struct terms block_at(const struct problem *p, int64_t first)
{
    return (struct terms){.parameters = &p->parameters,
                          .targets = p->targets + first,
                          .count = (int)min64(MAX_BLOCK, p->rows->count - first)};
}

/* ---- The change of the dual objective ---- */

static void add_conjugates(const void *context, struct range blocks, double *totals)
{
    const struct mode *m = ((const struct extrapolation *)context)->outer->mode;
    const struct problem *p = m->problem;
    double conjugates[MAX_BLOCK], sum = 0;
    for (int64_t first = blocks.first * MAX_BLOCK; first < blocks.end * MAX_BLOCK;
         first += MAX_BLOCK) {
        const struct terms block = block_at(p, first);
        p->loss->conjugates(&block, m->partition.table + first * p->outputs, conjugates);
        for (int i = 0; p->weights && i < block.count; i++)
            conjugates[i] = p->weights[first + i] > 0 ? p->weights[first + i] * conjugates[i] : 0;
#pragma omp simd reduction(+ : sum)
        for (int i = 0; i < block.count; i++)
            sum += conjugates[i];
    }
    totals[0] = sum / (double)p->n;
}

/* The penalty's part has the gradient w, so the trapezoid rule gives its change. */
static void add_penalty_rise(const void *context, struct range columns, double *totals)
{
    const struct extrapolation *e = context;
    const struct mode *m = e->outer->mode;
    const struct problem *p = m->problem;
    const double *now = m->vectors[VECTOR_MEAN], *before = e->previous_mean;
    if (!m->constants) { /* plain L2 */
        const int64_t end = min64(columns.end, p->width - p->has_intercept);
        double sum = 0;
        for (int64_t start = 0; start < problem_size(p); start += p->width) {
#pragma omp simd reduction(+ : sum)
            for (int64_t j = start + columns.first; j < start + end; j++)
                sum += (before[j] - now[j]) * (before[j] + now[j]);
        }
        totals[0] = sum / (2 * p->penalty.l2);
        columns.first = max64(columns.first, end);
    }
    EACH_COORDINATE (p, columns, j, column) {
        const double kappa = inner_kappa(&m->inner, column);
        const double pull = kappa > 0 ? kappa * e->outer->centre[j] : 0;
        const double l2 = inner_l2(&m->inner, column);
        totals[0] += (now[j] - before[j]) / 2 *
                     (penalty_argmin(&p->penalty, column, pull - now[j], l2) +
                      penalty_argmin(&p->penalty, column, pull - before[j], l2));
    }
}

/* Too much momentum makes every direction swing. Where many swing at different periods, the dual
 * objective never falls, but rises only as fast as friction allows. So the momentum also restarts
 * once an epoch's rise is down to SPENT_RISE of its highest; if it was needed, that costs little.
 */
static const double SPENT_RISE = 0.01;

static bool momentum_helps(struct extrapolation *e)
{
    const struct mode *m = e->outer->mode;
    const struct problem *p = m->problem;
    const double before = e->conjugates, effort = (double)(MAX_BLOCK * p->outputs);
    e->conjugates = parallel_for(m->workers, blocks_of(p), effort, add_conjugates, e).sum[0];
    if (e->iterations <= 1) {
        e->highest_rise = 0;
        return true;
    }
    const double rise =
        over_columns(m->workers, p, add_penalty_rise, e).sum[0] - (e->conjugates - before);
    e->highest_rise = dmax(e->highest_rise, rise);
    return rise >= SPENT_RISE * e->highest_rise - rounding_error(before);
}

/* ---- The move ---- */

static void push(double *restrict x, double *restrict previous, int64_t count, double beta)
{
#pragma omp simd
    for (int64_t at = 0; at < count; at++) {
        const double now = x[at];
        x[at] = now + beta * (now - previous[at]);
        previous[at] = now;
    }
}

static void move_mean(const void *context, struct range range, double *totals)
{
    const struct extrapolation *e = context;
    push(e->outer->mode->vectors[VECTOR_MEAN] + range.first, e->previous_mean + range.first,
         range.end - range.first, e->beta);
}

static void move_table(const void *context, struct range blocks, double *totals)
{
    const struct extrapolation *e = context;
    const struct problem *p = e->outer->mode->problem;
    for (int64_t number = blocks.first; number < blocks.end; number++) {
        const struct terms block = block_at(p, number * MAX_BLOCK);
        const int64_t start = number * MAX_BLOCK * p->outputs, count = block.count * p->outputs;
        double *g = e->outer->mode->partition.table + start, *unclipped = e->unclipped + start;
        push(g, e->previous_table + start, count, e->beta);
        copy_doubles(unclipped, g, count);
        p->loss->clip_to_domain(&block, g);
        e->masks[number] = 0;
        if (!memcmp(g, unclipped, (size_t)count * sizeof *g)) /* NOLINT: equal bits are meant */
            continue;
        for (int64_t i = 0, at = 0; i < block.count; i++)
            for (int64_t k = 0; k < p->outputs; k++, at++)
                e->masks[number] |= (uint64_t)(g[at] != unclipped[at]) << i;
    }
}

static void weigh_clipping(const void *context, const struct pass_block *b)
{
    const struct extrapolation *e = context;
    const struct mode *m = e->outer->mode;
    const int64_t outputs = b->problem->outputs;
    const double part = (double)b->problem->n / (double)m->problem->n;
    EACH_ROW (b, i)
        for (int64_t k = 0, at = b->rows[i] * outputs; k < outputs; k++, at++)
            b->g[i * outputs + k] = part * (m->partition.table[at] - e->unclipped[at]);
    block_weigh(b, b->g);
}

/* The mean is linear in the table, so only the clipped rows need reading. */
static void correct_mean(const struct extrapolation *e)
{
    const struct mode *m = e->outer->mode;
    struct problem clipped = *m->problem;
    clipped.rows = m->rows;
    clipped.active = e->clipped;
    clipped.n = 0;
    for (int64_t number = 0; number < blocks_of(&clipped); number++)
        for (uint64_t mask = e->masks[number]; mask; mask &= mask - 1) {
            const int64_t row = number * MAX_BLOCK + __builtin_ctzll(mask);
            if (problem_weight(&clipped, row) > 0)
                e->clipped[clipped.n++] = (int32_t)row;
        }
    if (clipped.n)
        pass_run(m->workers, &clipped,
                 &(struct pass){.sum = m->vectors[VECTOR_MEAN],
                                .adds = true,
                                .visit = weigh_clipping,
                                .context = e});
}

/* What is withheld moves too. Else the workers would see all of the mean's move at once, along the
 * directions where they overshoot as well. */
static void move_withheld(const struct extrapolation *e)
{
    const struct mode *m = e->outer->mode;
    const struct coarse_space *z = m->coarse_space;
    push(z->withheld, z->previous, m->problem->outputs * z->width, e->beta);
    mode_add_withheld(m, -1, m->vectors[VECTOR_MEAN]);
}

void extrapolate_dual(struct extrapolation *e)
{
    const struct mode *m = e->outer->mode;
    const struct problem *p = m->problem;
    outer_add_centre(e->outer, 1);
    mode_add_withheld(m, 1, m->vectors[VECTOR_MEAN]);
    e->iterations = momentum_helps(e) ? e->iterations + 1 : 1;
    e->beta = (e->iterations - 1) / (e->iterations + 2);
    parallel_for(m->workers, problem_size(p), 0.5, move_mean, e);
    parallel_for(m->workers, blocks_of(p), (double)(MAX_BLOCK * p->outputs), move_table, e);
    if (m->coarse_space)
        move_withheld(e);
    coarse_space_mark(m->coarse_space, problem_shape(p), m->vectors[VECTOR_MEAN]);
    correct_mean(e);
    coarse_space_withhold(m->coarse_space, problem_shape(p), m->vectors[VECTOR_MEAN]);
    outer_add_centre(e->outer, -1);
}
