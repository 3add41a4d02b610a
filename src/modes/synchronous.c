/* The synchronous mini-batch: every row of a batch is evaluated at the same point, and one step is
 * taken along the mean of their corrections. */
#include "modes/round.h"

struct batch {
    const struct mode *mode;
    int64_t rounds;
    struct local_state state; /* on the shared vectors, and the constants that worker 0 keeps */
    double rate;              /* of the step that was applied */
};

/* Sums the changes of gradient of this worker's rows in its replica. */
static void evaluate_rows(struct round *r)
{
    const struct mode *m = r->mode;
    double *sum = replica_accumulator(m->workers, r->worker, false);
    double *changes = r->term.scratch + LOSS_SCRATCH_VECTORS * m->problem->parameters.outputs;
    struct renumberer renumberer = replica_renumberer(r->replica);
    for (int64_t first = r->visits.first; sum && first < r->visits.end;) {
        struct example chunk[CHUNK + LOOKAHEAD];
        struct row rows[CHUNK];
        const int count = round_look_up(r, first, chunk);
        first += count;
        m->method->sweep(&r->state, chunk, count, changes);
        for (int i = 0; i < count; i++) {
            rows[i] = chunk[i].row;
            renumber_next(&renumberer, &rows[i]);
        }
        if (has_sparse_terms(m->problem))
            for (int i = 0, at = 0; i < count; at += rows[i++].count)
                m->workers->kernels.scatter(rows[i], 1, changes + at, sum);
        else
            m->workers->kernels.accumulate(rows, count, r->replica->shape, ENTRY_VALUE, changes,
                                           sum);
        if (workers_should_stop(m->workers))
            return;
    }
}

/* Gives the worker's round the batch's state, with scratch of its own. */
static bool join_batch(struct round *r, const struct batch *b, int worker, struct range visits)
{
    if (!round_begin(r, b->mode, worker, visits))
        return false;
    const struct local_state own = r->state;
    r->state = b->state;
    r->state.z = own.z;
    r->state.g = own.g;
    r->state.change = own.change;
    r->state.term = own.term;
    r->state.structure = own.structure;
    return true;
}

static void evaluate_part(void *context, int worker)
{
    const struct batch *b = context;
    struct round r;
    if (join_batch(&r, b, worker, round_visits(b->mode, worker, b->mode->round, b->rounds)))
        evaluate_rows(&r);
}

static void apply_part(void *context, int worker)
{
    struct batch *b = context;
    const struct mode *m = b->mode;
    const struct range mine = range_part(problem_size(m->problem), worker, m->workers->count);
    struct round r;
    if (join_batch(&r, b, worker, (struct range){0}))
        m->method->apply(&r.state, m->batch_sum, (double)m->visits / (double)b->rounds, mine);
    zero_doubles(m->batch_sum + mine.first, mine.end - mine.first);
    if (worker == 0)
        b->rate = r.state.rate;
}

static void finish_part(void *context, int worker)
{
    const struct batch *b = context;
    struct round r;
    if (join_batch(&r, b, worker, (struct range){0}))
        structure_finish_columns(&r.structure,
                                 range_part(r.state.shape.width, worker, b->mode->workers->count));
}

void synchronous_epoch(struct mode *m)
{
    struct workers *workers = m->workers;
    struct round r;
    if (!round_begin(&r, m, 0, (struct range){0}) || !round_borrow_vectors(&r))
        return;
    struct batch b = {m, max64(1, llround((double)m->visits / m->round_rows)), r.state};
    b.state.tick = m->partition.portion / (double)b.rounds;
    for (m->round = 0; m->round < b.rounds && mode_goes_on(m); m->round++) {
        b.state.clock = (double)m->round;
        team_run(workers->team, evaluate_part, &b);
        merge_replicas(
            (struct merge){workers, workers->count, b.state.shape, m->is_sparse, {m->batch_sum}});
        team_run(workers->team, apply_part, &b);
        b.state.rate = b.rate;
        if (!penalty_is_separable(b.state.penalty))
            finish_prox(&b.state);
        else if (m->configuration.is_structured && !m->method->is_dual)
            team_run(workers->team, finish_part, &b);
    }
}
