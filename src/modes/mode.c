#include "modes/mode.h"

#include "modes/exchange.h"
#include "problem/cost.h"

/* Exchanges may add this part to an epoch for the sake of fresher copies. */
static const double CHEAP_EXCHANGES = 0.05;

/* A sparse replica has only the rows' own columns, and not the rest of their groups. */
static bool is_sparse_at(const struct mode *m, double rows)
{
    return m->kind != SUMOPT_MODE_SERIAL && m->kind != SUMOPT_MODE_REFERENCE &&
           (m->is_synchronous || !has_groups(m->problem)) &&
           replica_should_be_sparse(m->rows, rows);
}

static double exchange_cycles(const struct mode *m, double rows)
{
    const double columns =
        replica_cost(m->rows, is_sparse_at(m, rows) ? rows : HUGE_VAL, mode_interleaves(m));
    return barrier_cycles(m->workers->count) +
           MERGED_COLUMN_CYCLES * (double)m->problem->outputs * columns;
}

double mode_overhead(const struct mode *m, double rows)
{
    return exchange_cycles(m, rows) / (rows * row_cycles(m->problem));
}

/* The most rows whose replicas fit in memory. */
static double longest_round(const struct mode *m)
{
    const double shard = (double)m->problem->n / m->workers->count;
    const int64_t numbers = m->problem->outputs << mode_log_stride(m);
    return has_groups(m->problem) ? shard : replica_rows(m->workers, m->rows, shard, numbers);
}

double mode_cheap_round(const struct mode *m)
{
    const double workers = m->workers->count, shard = (double)m->problem->n / workers;
    if (m->is_synchronous) /* as many values as the step has coordinates */
        return ceil(dmax(MICRO_ROWS * workers,
                         (double)m->problem->width / dmax(1, rows_mean_length(m->rows))));
    const double rounds = clamp(floor(CHEAP_EXCHANGES / mode_overhead(m, shard)), 1, MAX_ROUNDS);
    return ceil(dmin(longest_round(m), shard / rounds));
}

/* Under a coarse space, the selected rows can have all the gain of a full epoch. */
int64_t mode_rounds(const struct mode *m)
{
    const double visits =
        m->coarse_space ? m->partition.portion * (double)m->problem->n : (double)m->visits;
    return max64(1, llround(visits / m->round_rows / m->workers->count));
}

static void run_rounds(const struct mode *m, int worker)
{
    const struct exchange *exchange = m->kind == SUMOPT_MODE_LOCKFREE    ? &exchange_lockfree
                                      : m->kind == SUMOPT_MODE_MINIBATCH ? &exchange_minibatch
                                                                         : &exchange_serial;
    const int64_t rounds = exchange->rounds(m, m->partition.shards[worker].length);
    bool goes_on = true;
    for (int64_t round = 0; goes_on && round < rounds; round++) {
        struct round r;
        goes_on = round_begin(&r, m, worker, round_visits(m, worker, round, rounds)) &&
                  exchange->load(&r) && round_sweep(&r);
        goes_on = exchange->publish(&r, goes_on);
    }
}

static void run_worker(void *context, int worker)
{
    struct mode *m = context;
    if (m->is_synchronous)
        synchronous_epoch(m, worker);
    else if (m->kind == SUMOPT_MODE_REFERENCE)
        reference_round(m, worker, round_visits(m, worker, 0, 1), m->vectors);
    else
        run_rounds(m, worker);
    partition_return_shard(&m->partition, worker);
}

void mode_run_epoch(struct mode *m, double portion)
{
    const int workers = m->workers->count;
    m->visits = partition_draw(&m->partition, portion);
    const double rows = m->coarse_space ? (double)m->visits / (double)mode_rounds(m) / workers
                                        : m->round_rows / (m->is_synchronous ? workers : 1);
    m->is_sparse = is_sparse_at(m, rows);
    team_run(m->workers->team, run_worker, m);
    m->workers->work += (double)m->visits * row_cycles(m->problem) *
                        (workers > 1 ? 1 + mode_overhead(m, dmax(1, rows)) : 1);
    m->steps += (double)m->visits / (m->is_synchronous ? m->round_rows : workers);
    m->loop_time += portion;
}

void mode_add_withheld(const struct mode *m, double factor, double *mean)
{
    if (m->coarse_space)
        coarse_space_add_withheld(m->coarse_space, factor, problem_shape(m->problem), mean);
}
