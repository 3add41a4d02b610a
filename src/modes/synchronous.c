/* The synchronous mini-batch: every row of a batch is evaluated at the same point, and one step is
 * taken along the mean of their corrections. */
#include "modes/round.h"

/* Sums the changes of gradient of this worker's rows in its replica. */
static bool evaluate_rows(struct round *r)
{
    const struct mode *m = r->mode;
    double *sum = replica_accumulator(m->workers, r->worker, false);
    double *changes = r->term.scratch + LOSS_SCRATCH_VECTORS * r->state.shape.outputs;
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
        m->workers->kernels.accumulate(rows, count, r->replica->shape, ENTRY_VALUE, changes, sum);
        if (workers_should_stop(m->workers, r->worker))
            return false;
    }
    return true;
}

/* All workers read the one copy of the constants that worker 0 keeps. */
static bool share_constants(struct mode *m, int worker)
{
    struct round r;
    bool failed = false;
    if (worker == 0) {
        failed = !round_begin(&r, m, worker, (struct range){0}) || !round_borrow_vectors(&r);
        m->batch_state = r.state;
    }
    return !team_barrier(m->workers->team, failed);
}

void synchronous_epoch(void *context, int worker)
{
    struct mode *m = context;
    struct team *team = m->workers->team;
    if (!share_constants(m, worker))
        return;
    const int64_t rounds = max64(1, llround((double)m->visits / m->round_rows));
    const struct range mine = range_part(problem_size(m->problem), worker, m->workers->count);
    struct local_state state = m->batch_state;
    state.tick = m->partition.portion / (double)rounds;

    bool stopped = false;
    for (int64_t round = 0; round < rounds && !stopped; round++) {
        struct round r;
        state.clock = (double)round;
        if (round_begin(&r, m, worker, round_visits(m, worker, round, rounds))) {
            state.z = r.state.z;
            state.g = r.state.g;
            state.change = r.state.change;
            state.term = r.state.term;
            state.structure = r.state.structure;
            r.state = state;
            stopped = !evaluate_rows(&r);
        }
        stopped = merge_replicas(m->workers, worker, state.shape, round_merging(m),
                                 (double *[MAX_VECTORS]){m->batch_sum}, stopped);
        m->method->apply(&state, m->batch_sum, (double)m->visits / (double)rounds, mine);
        zero_doubles(m->batch_sum + mine.first, mine.end - mine.first);
        team_barrier(team, false);
        if (!penalty_is_separable(state.penalty)) {
            if (worker == 0)
                finish_prox(&state);
            team_barrier(team, false);
        } else if (m->configuration.is_structured && !m->method->is_dual) {
            r.state = state;
            structure_finish_columns(&r.structure,
                                     range_part(state.shape.width, worker, m->workers->count));
            team_barrier(team, false);
        }
    }
}
