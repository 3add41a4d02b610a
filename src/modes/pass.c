#include "modes/pass.h"

#include "base/random.h"
#include "modes/window.h"

enum { ROW_OVERHEAD = 16 };

struct job {
    struct crew *crew;
    const struct problem *problem;
    const struct pass *pass;
    struct shape shape;
    int64_t rows, block, rounds;
    bool compact;
};

static int64_t cost_before(const struct problem *p, int64_t position)
{
    const int64_t row = position < p->n ? listed_row(p->active, position) : p->rows->count;
    return rows_offset(p->rows, row) + ROW_OVERHEAD * row;
}

int64_t pass_boundary(const struct problem *p, int worker, int workers)
{
    const int64_t start = cost_before(p, 0);
    const int64_t goal = start + range_part(cost_before(p, p->n) - start, worker, workers).first;
    int64_t low = 0, high = p->n;
    while (low < high) {
        const int64_t middle = (low + high) / 2;
        if (cost_before(p, middle) < goal)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

/* A sample takes a fixed, random row from each stretch, so that no period in the data fools it. */
static int64_t row_at(const struct job *job, int64_t position)
{
    const int64_t every = job->pass->every;
    if (every > 1)
        position = position * every + (int64_t)(scramble((uint64_t)position) % (uint64_t)every);
    return listed_row(job->problem->active, position);
}

static void visit_rows(const struct job *job, int worker, struct range positions, double *sum)
{
    const struct problem *p = job->problem;
    const struct pass *pass = job->pass;
    const struct kernels *kernels = &job->crew->kernels;
    const struct rows rows = *rows_near(p->rows, team_group(job->crew->team, worker).node);
    struct worker *self = &job->crew->workers[worker];
    const int32_t *local_indices = self->window.indices.data;
    const int64_t outputs = job->shape.outputs;
    const double share = 1 / (double)job->rows;
    double *z = self->scratch.data, *c = z + job->block * outputs, *g = c + job->block * outputs;
    struct pass_block b = {.worker = worker, .z = z, .c = c, .g = g, .sums = self->totals};
    b.terms = (struct terms){p, g + job->block * p->outputs, b.targets, 0};

    for (int64_t at = positions.first; at < positions.end; at += job->block) {
        const int count = b.terms.count = (int)min64(job->block, positions.end - at);
        struct row block[MAX_BLOCK];
        for (int i = 0; i < count; i++) {
            const int64_t row = b.rows[i] = row_at(job, at + i);
            b.targets[i] = p->targets[row];
            b.weights[i] = problem_weight(p, row) * share;
        }
        for (int i = 0; (pass->w || sum) && i < count; i++)
            block[i] = rows_get(&rows, b.rows[i]);
        if (pass->w)
            kernels->scores(block, count, job->shape, pass->w_form, pass->w, z);
        else
            zero_doubles(z, count * outputs);
        pass->visit(pass->context, &b);
        if (!sum)
            continue;
        for (int i = 0; job->compact && i < count; i++) {
            block[i].indices = local_indices;
            local_indices += block[i].count;
        }
        kernels->accumulate(block, count, job->compact ? self->window.shape : job->shape,
                            pass->sum_form, c, sum);
    }
}

static void accumulate_share(const struct job *job, int worker, struct range share)
{
    struct crew *crew = job->crew;
    const struct problem *p = job->problem;
    for (int64_t round = 0; round < job->rounds; round++) {
        struct range part = range_part(share.end - share.first, round, job->rounds);
        part = (struct range){share.first + part.first, share.first + part.end};
        struct window *window = &crew->workers[worker].window;
        double *sum = NULL;
        if (job->compact) {
            if (window_cover_rows(crew, worker, job->shape, p->rows, p->active, part))
                sum = window_accumulator(crew, worker);
        } else if (worker > 0) {
            window_cover_all(window, job->shape);
            sum = window_accumulator(crew, worker);
        } else { /* the target is idle until the merge, so one worker can do without a copy */
            window_cover_all(window, (struct shape){0});
            sum = job->pass->sum;
        }
        if (sum)
            visit_rows(job, worker, part, sum);
        merge_windows(crew, worker, job->shape, (double *[FIELD_COUNT]){job->pass->sum}, false);
    }
}

static void run_share(void *context, int worker)
{
    const struct job *job = context;
    const struct problem *p = job->problem;
    struct crew *crew = job->crew;
    struct worker *self = &crew->workers[worker];
    struct range share = range_part(job->rows, worker, crew->size);
    if (job->pass->every <= 1)
        share = (struct range){pass_boundary(p, worker, crew->size),
                               pass_boundary(p, worker + 1, crew->size)};
    zero_doubles(self->totals, TOTALS);
    const int64_t vectors = 3 * job->block + LOSS_SCRATCH_VECTORS;
    if (!WORKER_RESERVE(crew, worker, &self->scratch, double, vectors * p->outputs))
        share.end = share.first;
    if (job->pass->sum)
        accumulate_share(job, worker, share);
    else
        visit_rows(job, worker, share, NULL);
}

void pass_run(struct crew *crew, const struct problem *p, struct pass *pass)
{
    struct job job = {crew, p, pass, problem_shape(p), p->n / max64(pass->every, 1), .rounds = 1};
    if (pass->is_scalar)
        job.shape.outputs = 1;
    /* A block's rows should still be in the cache when they are summed. */
    const double length = rows_mean_length(p->rows), share = (double)p->n / crew->size;
    const double values = is_dense(p->rows->layout) ? 2048 : 8192;
    job.block = (int64_t)clamp((pass->w || pass->sum ? values / length : MAX_BLOCK), 1,
                               lesser(MAX_BLOCK, 1 + 4096 / (double)p->outputs));
    if (is_dense(p->rows->layout))
        job.block = QUARTET * divide_up(job.block, QUARTET);
    job.compact = pass->sum && crew->size > 1 && window_should_compact(p->rows, share, false);
    if (job.compact)
        job.rounds = 1 + (int64_t)(share * length / COMPACT_VALUES);
    if (pass->sum)
        crew_copy(crew, pass->sum, NULL, job.shape.outputs * job.shape.width);
    team_run(crew->team, run_share, &job);
    for (int which = 0; which < TOTALS; which++)
        pass->sums[which] = crew_total(crew, which);
}

void block_weigh(const struct pass_block *b, const double *g)
{
    const int64_t outputs = b->terms.problem->outputs;
    for (int64_t k = 0; k < outputs; k++)
        EACH_ROW (b, i)
            b->c[i * outputs + k] = b->weights[i] * g[i * outputs + k];
}

void block_read_table(const struct pass_block *b, const double *table)
{
    const int64_t outputs = b->terms.problem->outputs;
    for (int64_t k = 0; k < outputs; k++)
        EACH_ROW (b, i)
            b->g[i * outputs + k] = table[b->rows[i] * outputs + k];
}

void block_write_table(const struct pass_block *b, double *table)
{
    const int64_t outputs = b->terms.problem->outputs;
    for (int64_t k = 0; k < outputs; k++)
        EACH_ROW (b, i)
            table[b->rows[i] * outputs + k] = b->g[i * outputs + k];
}
