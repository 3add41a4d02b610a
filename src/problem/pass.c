#include "problem/pass.h"

#include "base/random.h"
#include "parallel/ranks.h"
#include "parallel/replica.h"
#include "problem/cost.h"

/* A block's rows, and its scores, should still be in the cache when they are summed. */
enum { BLOCK_VALUES = 4096 };

struct job {
    struct workers *workers;
    const struct problem *problem;
    const struct pass *pass;
    struct shape shape;
    int64_t rows, block, round, rounds, run;
    int parts;
    bool is_sparse, is_transposed, is_by_size;
    double *transposed; /* the pass's w */
};

static int64_t cost_before(const struct problem *p, int64_t position)
{
    const int64_t row = position < p->n ? listed_row(p->active, position) : p->rows->count;
    return rows_offset(p->rows, row) + PASS_ROW_VALUES * row;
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

/* A sample is stratified: one fixed, random row from each stretch, whatever period the data has. */
static int64_t row_at(const void *context, int64_t position)
{
    const struct job *job = context;
    const int64_t spacing = job->pass->spacing, run = job->run;
    if (spacing > 1 && run == 1)
        position = position * spacing + (int64_t)(scramble((uint64_t)position) % (uint64_t)spacing);
    else if (spacing > 1)
        position = sample_position(position, job->rows, job->problem->n, run);
    return listed_row(job->problem->active, position);
}

/* The same by importance. Sets *factor to the uniform chance of that row over its own. */
static int64_t draw_by_size(const struct job *job, int64_t position, double *factor)
{
    const int32_t *active = job->problem->active;
    const float *sizes = job->pass->sizes;
    const int64_t spacing = job->pass->spacing, first = position * spacing;
    double total = TINY;
#pragma omp simd reduction(+ : total)
    for (int64_t at = first; at < first + spacing; at++)
        total += square((double)sizes[listed_row(active, at)]);
    const double mean = total / (double)spacing;
    double left = 2 * total * random_unit(&(uint64_t){(uint64_t)position * GOLDEN_GAMMA});
    for (int64_t at = first;; at++) {
        const int64_t row = listed_row(active, at);
        const double mass = mean + square((double)sizes[row]);
        if ((left -= mass) < 0 || at == first + spacing - 1) {
            *factor = 2 * mean / mass;
            return row;
        }
    }
}

void block_read(const struct pass_block *b, const double *from, double *to)
{
    const int64_t outputs = b->problem->outputs, count = b->terms.count;
    if (b->is_contiguous)
        copy_doubles(to, from + table_offset(b->problem, *b->rows), count * outputs);
    for (int64_t k = 0; !b->is_contiguous && k < outputs; k++)
        for (int64_t i = 0; i < count; i++)
            to[i * outputs + k] = from[b->rows[i] * outputs + k];
}

void block_write(const struct pass_block *b, const double *from, double *to)
{
    const int64_t outputs = b->problem->outputs, count = b->terms.count;
    if (b->is_contiguous)
        copy_doubles(to + table_offset(b->problem, *b->rows), from, count * outputs);
    for (int64_t k = 0; !b->is_contiguous && k < outputs; k++)
        for (int64_t i = 0; i < count; i++)
            to[b->rows[i] * outputs + k] = from[i * outputs + k];
}

static void fill_by_size(const struct job *job, int64_t first, struct pass_block *b)
{
    const struct problem *p = job->problem;
    EACH_ROW (b, i) {
        const int64_t row = b->rows[i] = draw_by_size(job, first + i, &b->weights[i]);
        b->targets[i] = p->targets[row];
        b->weights[i] *= problem_weight(p, row) / (double)job->rows;
    }
}

/* Without weights, those of the block are set once for the pass. */
static void fill_block(const struct job *job, int64_t first, struct pass_block *b)
{
    const struct problem *p = job->problem;
    const int64_t count = b->terms.count;
    if (b->is_contiguous) {
#pragma omp simd
        for (int64_t i = 0; i < count; i++)
            b->rows[i] = first + i;
        copy_doubles(b->targets, p->targets + first, count);
    } else {
        for (int64_t i = 0; i < count; i++)
            b->targets[i] = p->targets[b->rows[i] = row_at(job, first + i)];
    }
    const double *weights = p->weights, per_row = 1 / (double)job->rows;
    for (int64_t i = 0; weights && i < count; i++)
        b->weights[i] = weights[b->rows[i]] * per_row;
}

static struct row_kernels kernels_for(const struct job *job)
{
    const struct kernels *all = &job->workers->kernels;
    if (job->problem->rows->layout == DENSE_I16)
        return (struct row_kernels){.accumulate = all->accumulate_quantized};
    return job->is_transposed ? *all->transposed
                              : (struct row_kernels){all->scores, all->accumulate};
}

static void visit_rows(const struct job *job, int worker, struct range positions, double *sum)
{
    const struct problem *p = job->problem;
    const struct pass *pass = job->pass;
    const struct row_kernels kernels = kernels_for(job);
    const double *w = job->is_transposed ? job->transposed : pass->w;
    const struct rows rows = *rows_on_node(p->rows, worker_node(job->workers, worker));
    struct worker *self = &job->workers->each[worker];
    struct renumberer renumberer = replica_renumberer(&self->replica);
    const int64_t outputs = job->shape.outputs;
    double *z = self->scratch.data, *c = z + job->block * outputs, *g = c + job->block * outputs;
    struct pass_block b = {
        .problem = p, .worker = worker, .z = z, .c = c, .g = g, .sums = self->totals};
    b.is_contiguous = !p->active && pass->spacing <= 1;
    for (int i = 0; i < MAX_BLOCK; i++)
        b.weights[i] = 1 / (double)job->rows;
    b.terms = (struct terms){&p->parameters, g + job->block * p->outputs, b.targets, 0};

    struct pager pager =
        pager_begin(&rows, pass->w || sum ? positions : (struct range){0}, row_at, job);
    for (int64_t at = positions.first; at < positions.end; at += job->block) {
        if (pass->may_stop && workers_should_stop(job->workers))
            break;
        if (pass->w || sum)
            pager_reach(&pager, at);
        const int count = b.terms.count = (int)min64(job->block, positions.end - at);
        struct row block[MAX_BLOCK];
        (job->is_by_size ? fill_by_size : fill_block)(job, at, &b);
        for (int i = 0; (pass->w || sum) && i < count; i++)
            block[i] = rows_get(&rows, b.rows[i]);
        if (pass->w)
            kernels.scores(block, count, job->shape, pass->w_form, w, z);
        else if (pass->scores)
            block_read(&b, pass->scores, z);
        else
            zero_doubles(z, count * outputs);
        if (pass->new_scores)
            block_write(&b, z, pass->new_scores);
        if (pass->visit)
            pass->visit(pass->context, &b);
        if (!sum)
            continue;
        for (int i = 0; renumberer.next && i < count; i++)
            renumber_next(&renumberer, &block[i]);
        kernels.accumulate(block, count, job->is_sparse ? self->replica.shape : job->shape,
                           pass->sum_form, c, sum);
    }
    pager_end(&pager);
}

/* The coordinates of a short term mostly come in runs, so one in a cache line's worth finds them. A
 * long term has enough misses of its own to overlap. */
static void prefetch_term(struct row row, const double *w, const double *sum)
{
    for (int32_t k = 0; k < min64(row.count, MAX_BLOCK); k += CACHE_LINE / 8) {
        __builtin_prefetch(w + row.indices[k]);
        __builtin_prefetch(sum + row.indices[k], 1);
    }
}

/* Each sparse term is a block of its own, in a problem that has an output for each of its
 * coordinates. */
static void visit_terms(const struct job *job, int worker, struct range positions, double *sum)
{
    const struct pass pass = *job->pass;
    struct problem p = *job->problem;
    const struct rows rows = *p.rows;
    const sumopt_sum user = *p.parameters.sum;
    struct worker *self = &job->workers->each[worker];
    struct renumberer renumberer = replica_renumberer(&self->replica);
    double *z = self->scratch.data, *c = z + p.parameters.outputs, *g = c + p.parameters.outputs;
    double *known = g + p.parameters.outputs;
    struct pass_block b = {&p,
                           {&p.parameters, known, b.targets, 1},
                           worker,
                           true,
                           .weights = {1 / (double)job->rows},
                           z,
                           c,
                           g,
                           self->totals};
    struct pace pace = {0};
    for (int64_t at = positions.first, poll = at; at < positions.end; at++) {
        if (pass.may_stop && at == poll && workers_should_stop(job->workers))
            break;
        poll += at == poll ? pace_next(&pace, MAX_BLOCK) : 0;
        *b.targets = (double)(*b.rows = pass.spacing > 1 ? row_at(job, at) : at);
        struct row row = rows_get(&rows, *b.rows);
        if (sum && !job->is_sparse)
            prefetch_term(rows_get(&rows, min64(at + 2, rows.count - 1)), pass.w, sum);
        job->workers->kernels.gather(row, pass.w, z);
        known[p.outputs = row.count] = user.term(user.context, *b.rows, z, known);
        if (pass.visit)
            pass.visit(pass.context, &b);
        else
            *b.sums += *b.weights * known[row.count];
        if (!sum)
            continue;
        renumber_next(&renumberer, &row);
        job->workers->kernels.scatter(row, pass.visit ? 1 : *b.weights, pass.visit ? c : known,
                                      sum);
    }
}

/* Where a worker sums its rows. NULL if memory is short. */
static double *find_accumulator(const struct job *job, int worker, struct range positions)
{
    struct workers *workers = job->workers;
    const struct problem *p = job->problem;
    struct replica *replica = &workers->each[worker].replica;
    /* The target is idle until the merge, so one worker can do without a copy. */
    const bool is_direct = worker == 0 && !job->is_transposed && !job->is_sparse;
    replica_cover_all(replica, is_direct ? (struct shape){0} : job->shape);
    if (job->is_sparse &&
        !replica_cover_rows(workers, worker, job->shape, p->rows, p->active, positions))
        return NULL;
    return is_direct ? job->pass->sum : replica_accumulator(workers, worker, job->is_transposed);
}

static void run_part(void *context, int worker)
{
    const struct job *job = context;
    const struct problem *p = job->problem;
    struct worker *self = &job->workers->each[worker];
    struct range mine = range_part(job->rows, worker, job->parts);
    if (job->pass->spacing <= 1)
        mine = (struct range){pass_boundary(p, worker, job->parts),
                              pass_boundary(p, worker + 1, job->parts)};
    const struct range part = range_part(mine.end - mine.first, job->round, job->rounds);
    mine = (struct range){mine.first + part.first, mine.first + part.end};
    zero_doubles(self->totals, TOTALS);
    const int64_t vectors = 3 * job->block + LOSS_SCRATCH_VECTORS;
    double *sum = job->pass->sum ? find_accumulator(job, worker, mine) : NULL;
    if (WORKER_RESERVE(job->workers, worker, &self->scratch, double,
                       vectors *max64(p->outputs, p->parameters.outputs)) &&
        (sum || !job->pass->sum))
        (has_sparse_terms(p) && !job->pass->is_scalar ? visit_terms : visit_rows)(job, worker, mine,
                                                                                  sum);
}

static void transpose_columns(const void *context, struct range columns, double *totals)
{
    const struct job *job = context;
    const int64_t pitch = transposed_pitch(job->shape);
    for (int64_t column = columns.first; column < columns.end; column++)
        for (int64_t k = 0; k < pitch; k++)
            job->transposed[column * pitch + k] =
                k < job->shape.outputs ? job->pass->w[k * job->shape.width + column] : 0;
}

static void consider_transposing(struct job *job)
{
    struct workers *workers = job->workers;
    const int64_t width = job->shape.width, pitch = transposed_pitch(job->shape);
    job->is_transposed = repays_transposing(job->problem->rows, job->shape, (double)job->rows);
    if (!job->is_transposed || !job->pass->w)
        return;
    job->transposed = WORKER_RESERVE(workers, 0, &workers->transposed, double, width *pitch);
    if ((job->is_transposed = job->transposed))
        parallel_for(workers, width, (double)pitch, transpose_columns, job);
}

struct totals pass_run(struct workers *workers, const struct problem *p, const struct pass *pass)
{
    struct job job = {.workers = workers,
                      .problem = p,
                      .pass = pass,
                      .shape = problem_shape(p),
                      .rows = p->n / max64(pass->spacing, 1),
                      .rounds = 1};
    job.run = sample_run(p->rows, job.rows);
    job.is_by_size = pass->sizes && pass->spacing > 1 && !p->rows->paging;
    if (pass->is_scalar)
        job.shape.outputs = 1;
    consider_transposing(&job);
    job.parts =
        workers_for_job(workers, is_user_sum(p) ? HUGE_VAL : (double)job.rows * pass_row_cycles(p));
    job.parts = pass->workers ? (int)min64(job.parts, pass->workers) : job.parts;
    const double length = rows_mean_length(p->rows), rows_each = (double)p->n / job.parts;
    job.block = (int64_t)clamp((pass->w || pass->sum ? BLOCK_VALUES / length : MAX_BLOCK), 1,
                               dmin(MAX_BLOCK, 1 + BLOCK_VALUES / (double)p->outputs));
    if (is_user_sum(p) &&
        !pass->is_scalar) /* a callback may take any time, and a stop waits for the block */
        job.block = 1;
    else if (is_dense(p->rows->layout))
        job.block = MICRO_ROWS * divide_up(job.block, MICRO_ROWS);
    if (pass->sum && job.parts > 1 && p->n) {
        const double most =
            replica_rows(workers, p->rows, rows_each,
                         job.is_transposed ? transposed_pitch(job.shape) : job.shape.outputs);
        job.is_sparse = replica_should_be_sparse(p->rows, most);
        job.rounds = job.is_sparse ? (int64_t)ceil(rows_each / most) : 1;
    }
    if (pass->sum && !pass->adds)
        parallel_copy(workers, pass->sum, NULL, job.shape.outputs * job.shape.width);
    struct totals totals = {0};
    for (; job.round < job.rounds; job.round++) {
        team_run_some(workers->team, job.parts, 1, run_part, &job);
        workers_add_totals(workers, job.parts, &totals);
        if (pass->sum)
            merge_replicas(
                (struct merge){workers, job.parts, job.shape, job.is_sparse, {pass->sum}});
    }
    const double read = pass->w || pass->sum ? (double)job.rows : 0;
    const double scored = ((double)job.rows - read) * (double)p->outputs;
    workers->work += read * pass_row_cycles(p);
    workers_count(workers, read * pass_row_cycles(p) + scored * PASS_ROW_CYCLES, job.parts,
                  read * rows_mean_bytes(p->rows));
    ranks_sum(workers, &totals, pass->sum, shape_size(job.shape));
    return totals;
}

static void read_multiples(const void *c, const struct pass_block *b)
{
    block_read(b, c, b->c);
}

void sum_multiples(struct workers *workers, const struct problem *p, const double *c, double *sum)
{
    pass_run(workers, p, &(struct pass){.sum = sum, .visit = read_multiples, .context = c});
}

void block_weigh(const struct pass_block *b, const double *g)
{
    const int64_t outputs = b->problem->outputs, count = b->terms.count;
    double *c = b->c;
    if (outputs == 1) {
#pragma omp simd
        for (int64_t i = 0; i < count; i++)
            c[i] = b->weights[i] * g[i];
        return;
    }
    for (int64_t i = 0; i < count; i++)
        for (int64_t k = 0; k < outputs; k++)
            c[i * outputs + k] = b->weights[i] * g[i * outputs + k];
}

void block_read_table(const struct pass_block *b, const double *table)
{
    block_read(b, table, b->g);
}

void block_write_table(const struct pass_block *b, double *table)
{
    block_write(b, b->g, table);
}
