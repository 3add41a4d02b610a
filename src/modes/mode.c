#include "modes/mode.h"

#include "modes/round.h"
#include "problem/cost.h"

/* A round should sweep so many values for each column that it copies and merges, and so many more
 * for its barriers. Rounds beyond the last of these save no more epochs. */
enum { VALUES_PER_COLUMN = 64, MIN_ROUND_VALUES = 1 << 14, MAX_ROUNDS = 32 };
/* The wanted rounds are taken if that fraction of one round fits in the epoch. */
static const double AFFORDABLE_ROUND = 0.25;
/* A synchronous batch gives each worker at least a micro-kernel of rows. */
enum { MIN_BATCH_PER_WORKER = MICRO_ROWS };

/* A sparse replica has only the rows' own columns, and not the rest of their groups. */
static bool may_be_sparse(const struct mode *m)
{
    return m->is_synchronous || !has_groups(m->problem);
}

double mode_natural_round(const struct mode *m, int wanted_rounds)
{
    const double length = dmax(1, rows_mean_length(m->rows)), width = (double)m->problem->width;
    const double workers = m->workers->count, shard = (double)m->problem->n / workers;
    if (m->is_synchronous) /* as many values as the step has coordinates */
        return ceil(dmax(MIN_BATCH_PER_WORKER * workers, width / length));
    const bool interleaves = mode_interleaves(m);
    const int64_t numbers = m->problem->outputs << mode_log_stride(m);
    const double most = replica_rows(m->workers, m->rows, shard, numbers, interleaves);
    if (may_be_sparse(m) && replica_should_be_sparse(m->rows, most, interleaves))
        return ceil(most);
    const double rounds =
        shard * (length + SWEEP_ROW_VALUES) / (VALUES_PER_COLUMN * width + MIN_ROUND_VALUES);
    return ceil(shard /
                clamp(floor(rounds), rounds > AFFORDABLE_ROUND ? wanted_rounds : 1, MAX_ROUNDS));
}

bool mode_is_sparse(const struct mode *m)
{
    const double rows = m->round_rows / (m->is_synchronous ? m->workers->count : 1);
    return m->kind != SUMOPT_MODE_SERIAL && m->kind != SUMOPT_MODE_REFERENCE && may_be_sparse(m) &&
           !m->frequent && !m->preconditioner &&
           replica_should_be_sparse(m->rows, rows, mode_interleaves(m));
}

static int64_t rounds_for(const struct mode *m, int64_t visits)
{
    return max64(1, llround((double)visits / m->round_rows / m->workers->count));
}

int64_t mode_assured_rounds(const struct mode *m)
{
    const int64_t rounds = rounds_for(m, m->problem->n);
    return rounds >= 4 ? 4 : min64(rounds, 2);
}

int64_t mode_rounds(const struct mode *m)
{
    if (m->preconditioner) /* the selected rows can have all the gain of an epoch */
        return rounds_for(m, (int64_t)(m->partition.portion * (double)m->problem->n));
    return max64(rounds_for(m, m->visits), m->partition.acf ? mode_assured_rounds(m) : 1);
}

static void run_worker(void *context, int worker)
{
    static team_job *const epochs[] = {
        [SUMOPT_MODE_SERIAL] = serial_epoch,
        [SUMOPT_MODE_LOCKFREE] = lockfree_epoch,
        [SUMOPT_MODE_MINIBATCH] = minibatch_epoch,
        [SUMOPT_MODE_REFERENCE] = reference_epoch,
    };
    struct mode *m = context;
    if (m->lagged)
        lagged_begin(m, worker);
    if (m->frequent)
        frequent_pack(m->frequent, m->workers, worker, m->problem, m->vectors);
    (m->is_synchronous ? synchronous_epoch : epochs[m->kind])(m, worker);
    partition_return_shard(&m->partition, worker);
    if (m->preconditioner && m->kind == SUMOPT_MODE_LOCKFREE) /* a merge ends with a barrier */
        team_barrier(m->workers->team, false);
    if (m->preconditioner)
        coarse_space_balance(m->preconditioner, worker, m->workers->count);
    if (m->lagged)
        lagged_end(m, worker);
    if (mode_has_slots(m))
        rare_restore(m, worker);
    if (m->frequent)
        frequent_unpack(m->frequent, m->workers, worker, m->problem, m->vectors);
}

void mode_run_epoch(struct mode *m, double portion)
{
    m->visits = partition_draw(&m->partition, portion);
    if (mode_has_slots(m))
        rare_lay_out(m);
    if (m->rprop)
        rprop_begin(m->rprop, m->workers, m->problem, m->partition.table);
    team_run(m->workers->team, run_worker, m);
    if (m->rprop)
        rprop_end(m->rprop, m->workers, m->problem, m->partition.table);
    m->steps += (double)m->visits / (m->is_synchronous ? m->round_rows : m->workers->count);
    m->loop_time += portion;
}

void mode_add_withheld(const struct mode *m, double factor, double *mean)
{
    if (m->preconditioner)
        coarse_space_add_withheld(m->preconditioner, factor * m->workers->count,
                                  m->frequent ? m->frequent->columns : NULL, mean);
}
