/* The method's vectors between epochs: their start, snapshots, and the ends of inner loops. */
#include "solvers/incremental/incremental.h"

#include "problem/gradient.h"

/* Some vectors, for a hook that takes a range of them. */
struct job {
    const struct incremental *inc;
    double *const *vectors;
};

/* Runs a hook on the model's vectors and, where these are the means of the rows', on those too. */
static void run_hook(const struct incremental *inc, loop_body *body)
{
    const struct mode *m = &inc->mode;
    const struct problem *p = inc->problem;
    double *const rows[VECTORS] = {[VECTOR_MEAN] = inc->iterate->table, [VECTOR_AUX] = m->row_aux};
    parallel_for(m->workers, problem_size(p), 0.25, body, &(struct job){inc, m->vectors});
    if (inc->method->row_aux != ROW_MOMENTUM)
        return;
    parallel_for(m->workers, p->rows->count * p->outputs, 0.25, body, &(struct job){inc, rows});
    if (m->coarse_space) {
        const int64_t size = p->outputs * m->coarse_space->width;
        double *const withheld[VECTORS] = {[VECTOR_MEAN] = m->coarse_space->withheld,
                                           [VECTOR_AUX] = m->coarse_space->withheld + size};
        body(&(struct job){inc, withheld}, (struct range){0, size}, NULL);
    }
}

static void start_part(const void *context, struct range range, double *totals)
{
    const struct job *job = context;
    job->inc->method->start(job->vectors, range);
}

void state_restart(struct incremental *inc)
{
    inc->loops = inc->epochs_above = 0;
    inc->lowest_gap = inc->lowest_objective = HUGE_VAL;
    if (inc->method->start)
        run_hook(inc, start_part);
}

static void end_part(const void *context, struct range range, double *totals)
{
    const struct job *job = context;
    const struct mode *m = &job->inc->mode;
    m->method->end_loop(job->vectors, &m->prototype.parameters, m->loop_time, range);
}

void state_end_loop(struct incremental *inc)
{
    if (inc->method->end_loop)
        run_hook(inc, end_part);
    inc->mode.loop_time = 0;
}

static void snapshot_part(const void *context, struct range range, double *totals)
{
    const struct incremental *inc = context;
    inc->method->snapshot(inc->mode.vectors, inc->iterate->mean, range);
}

double state_take_gradient(struct incremental *inc)
{
    struct workers *workers = inc->mode.workers;
    const struct iterate *it = inc->iterate;
    const double loss = full_gradient(workers, inc->problem, it->w, it->mean, NULL);
    if (inc->method->snapshot)
        parallel_for(workers, problem_size(inc->problem), 0.5, snapshot_part, inc);
    return loss;
}

static void keep_scores(const void *context, const struct pass_block *b)
{
    const struct mode *m = context;
    copy_doubles(b->g, b->z, b->terms.count * b->problem->outputs);
    block_write_table(b, m->row_aux);
}

void state_fill(struct incremental *inc)
{
    const struct iterate *it = inc->iterate;
    struct workers *workers = inc->mode.workers;
    double *mean = inc->mode.vectors[VECTOR_MEAN];
    const int64_t size = problem_size(inc->problem);
    /* No scores give a table of zeros. */
    const bool keeps_scores = inc->method->row_aux == ROW_SCORES;
    if (it->holds == HOLDS_OWN_TABLE)
        outer_detach(&inc->outer);
    else if (it->holds == HOLDS_MODEL_AND_DUAL && inc->method->is_dual)
        parallel_copy(workers, mean, it->mean, size);
    else if (inc->method->snapshot)
        state_take_gradient(inc);
    else if (keeps_scores || (!inc->is_cold && inc->method->has_table))
        full_gradient(workers, inc->problem, it->w, mean, it->table);
    else if (!inc->is_cold)
        parallel_copy(workers, mean, NULL, size);
    if (keeps_scores && it->holds != HOLDS_OWN_TABLE)
        pass_run(workers, inc->problem,
                 &(struct pass){.w = it->w, .visit = keep_scores, .context = &inc->mode});
    state_restart(inc);
}
