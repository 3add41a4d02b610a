#include "modes/mode.h"

#include "base/random.h"
#include "modes/exchange.h"
#include "problem/cost.h"

/* Exchanges may add this part to an epoch for the sake of fresher copies. */
static const double CHEAP_EXCHANGES = 0.05;

/* A sparse replica has only the rows' own columns, and not the rest of their groups. */
static bool is_sparse_at(const struct mode *m, double rows)
{
    return m->kind != SUMOPT_MODE_SERIAL && m->kind != SUMOPT_MODE_REFERENCE &&
           !mode_is_hogwild(m) && (m->is_synchronous || !has_groups(m->problem)) &&
           replica_should_be_sparse(m->rows, rows);
}

/* With fewer outputs the plain sweep, which prefetches for the next row, is as fast. */
enum { MIN_TRANSPOSED_OUTPUTS = 6 };

/* Several workers copy the model anyway. A lone one has to repay two transpositions. */
static bool transposes(const struct mode *m, double visits)
{
    return m->method->reads_transposed && m->problem->outputs >= MIN_TRANSPOSED_OUTPUTS &&
           !m->constants && !m->is_synchronous && !mode_is_hogwild(m) &&
           repays_transposing(m->rows, problem_shape(m->problem),
                              m->kind == SUMOPT_MODE_SERIAL ? visits / 2 : HUGE_VAL);
}

/* On a transposed model, a sparse value costs each output what a dense one does. */
double mode_step_cycles(const struct mode *m)
{
    const double saved = transposes(m, HUGE_VAL) ? SPARSE_VALUE_CYCLES - DENSE_VALUE_CYCLES : 0;
    return row_cycles(m->problem) - saved * (double)m->problem->outputs * rows_mean_length(m->rows);
}

static double exchanged_numbers(const struct mode *m, double rows)
{
    return (double)m->problem->outputs *
           replica_cost(m->rows, is_sparse_at(m, rows) ? rows : HUGE_VAL,
                        mode_interleaves(m) || transposes(m, HUGE_VAL));
}

static double exchange_cycles(const struct mode *m, double rows)
{
    return barrier_cycles(mode_shards(m)) + MERGED_COLUMN_CYCLES * exchanged_numbers(m, rows) +
           (is_sparse_at(m, rows) ? RENUMBERED_VALUE_CYCLES * rows * rows_mean_length(m->rows) : 0);
}

double mode_overhead(const struct mode *m, double rows)
{
    return exchange_cycles(m, rows) / (rows * mode_step_cycles(m));
}

/* The most rows whose replicas fit in memory. */
static double longest_round(const struct mode *m)
{
    const double shard = (double)m->problem->n / mode_shards(m);
    const int64_t numbers = m->problem->outputs << mode_log_stride(m);
    return has_groups(m->problem) ? shard : replica_rows(m->workers, m->rows, shard, numbers);
}

double mode_cheap_round(const struct mode *m)
{
    const double workers = mode_shards(m), shard = (double)m->problem->n / workers;
    if (m->is_synchronous) /* as many values as the step has coordinates */
        return ceil(dmax(MICRO_ROWS * workers,
                         (double)m->problem->width / dmax(1, rows_mean_length(m->rows))));
    const double rounds = clamp(floor(CHEAP_EXCHANGES / mode_overhead(m, shard)), 1, MAX_ROUNDS);
    return ceil(dmin(longest_round(m), shard / rounds));
}

static const struct exchange *exchange_of(const struct mode *m)
{
    return mode_is_hogwild(m)                 ? &exchange_hogwild
           : m->kind == SUMOPT_MODE_LOCKFREE  ? &exchange_lockfree
           : m->kind == SUMOPT_MODE_MINIBATCH ? &exchange_minibatch
                                              : &exchange_serial;
}

static int64_t rounds_for(const struct mode *m, double visits, double rows)
{
    return max64(1, llround(visits / rows / mode_shards(m)));
}

int64_t mode_assured_rounds(const struct mode *m, double rows)
{
    return min64(SETTLING_ROUNDS, rounds_for(m, (double)m->problem->n, rows));
}

/* Under a coarse space, the selected rows can have all the gain of a full epoch. */
int64_t mode_rounds(const struct mode *m)
{
    const double visits =
        m->coarse_space ? m->partition.portion * (double)m->problem->n : (double)m->visits;
    return max64(rounds_for(m, visits, m->round_rows),
                 m->partition.acf ? mode_assured_rounds(m, m->round_rows) : 1);
}

double mode_delay(const struct mode *m)
{
    const double rounds = (double)rounds_for(m, (double)m->problem->n, m->round_rows);
    const double least = m->kind == SUMOPT_MODE_LOCKFREE ? SETTLING_ROUNDS : 0;
    return mode_shards(m) > 1 && rounds > 1 ? 1 / dmax(rounds, least) : 0;
}

static int64_t rounds_of(const struct mode *m, int worker)
{
    return exchange_of(m)->rounds(m, m->partition.shards[worker].length);
}

/* All of a round but the publishing. Returns whether the worker is to go on. */
static bool take_steps(struct round *r, const struct mode *m, int worker, int64_t round)
{
    return round_begin(r, m, worker, round_visits(m, worker, round, rounds_of(m, worker))) &&
           exchange_of(m)->load(r) && round_sweep(r);
}

static bool run_round(const struct mode *m, int worker, int64_t round)
{
    struct round r;
    const bool goes_on = take_steps(&r, m, worker, round);
    exchange_of(m)->publish(&r);
    return goes_on;
}

static void run_common_round(void *context, int worker)
{
    const struct mode *m = context;
    run_round(m, worker, m->round);
}

static void run_own_rounds(void *context, int worker)
{
    const struct mode *m = context;
    if (m->kind == SUMOPT_MODE_REFERENCE)
        reference_round(m, worker, round_visits(m, worker, 0, 1), m->vectors);
    else
        for (int64_t round = 0; round < rounds_of(m, worker) && run_round(m, worker, round);)
            round++;
}

/* Each worker is within a round at all times, and publishes when a clock of its own says so. A
 * round takes its rows' time, give or take JITTER of that. */
static void simulate_own_rounds(const struct mode *m)
{
    static const double JITTER = 0.2;
    struct turn {
        struct round r;
        int64_t started; /* rounds */
        double due;
    } *turns = POOL_NEW(&m->workers->pool, struct turn, mode_shards(m));
    uint64_t random = scramble(m->partition.seed) + (uint64_t)m->partition.epoch;
    while (turns) {
        int worker = 0;
        for (int other = 1; other < mode_shards(m); other++)
            worker = turns[other].due < turns[worker].due ? other : worker;
        struct turn *t = &turns[worker];
        if (isinf(t->due))
            break;
        if (t->started)
            exchange_of(m)->publish(&t->r);
        if (t->started == rounds_of(m, worker) || !mode_goes_on(m)) {
            t->due = HUGE_VAL;
            continue;
        }
        take_steps(&t->r, m, worker, t->started++);
        t->due += (double)(t->r.visits.end - t->r.visits.first) *
                  (1 + JITTER * (2 * random_unit(&random) - 1));
    }
    pool_release(&m->workers->pool, turns);
}

static void return_shard(void *partition, int worker)
{
    partition_return_shard(partition, worker);
}

static void run_rounds(struct mode *m)
{
    if (m->is_synchronous)
        synchronous_epoch(m);
    else if (m->is_simulated)
        simulate_own_rounds(m);
    else if (!exchange_of(m)->merge)
        team_run_some(m->workers->team, mode_shards(m), 1, run_own_rounds, m);
    else
        for (m->round = 0; m->round < mode_rounds(m) && mode_goes_on(m); m->round++) {
            team_run_some(m->workers->team, mode_shards(m), 1, run_common_round, m);
            exchange_of(m)->merge(m);
        }
    team_run_some(m->workers->team, mode_shards(m), 1, return_shard, &m->partition);
}

/* A round loads its numbers and publishes them. Barriers are counted where they happen. */
static void count_epoch(const struct mode *m, double rows)
{
    const double visits = (double)m->visits, length = rows_mean_length(m->rows);
    double cycles = mode_step_cycles(m), numbers = 0;
    if (m->kind == SUMOPT_MODE_LOCKFREE && m->round_rows == 1) {
        numbers = (double)m->problem->outputs * length;
        cycles += numbers * (ATOMIC_CYCLES + (mode_shards(m) > 1 ? MISS_CYCLES : 0));
    } else if (mode_shards(m) > 1 || m->is_synchronous) {
        numbers = exchanged_numbers(m, rows) / rows;
        cycles += (exchange_cycles(m, rows) - barrier_cycles(mode_shards(m))) / rows;
    }
    workers_count(m->workers, visits * cycles, mode_shards(m),
                  visits * (rows_mean_bytes(m->rows) + 2 * sizeof(double) * numbers));
}

void mode_run_epoch(struct mode *m, double portion)
{
    const int workers = mode_shards(m);
    m->visits = partition_draw(&m->partition, portion);
    /* Rounds of selected rows can be far shorter than planned, and touch few columns. */
    const double rows = m->coarse_space || (m->partition.acf && !m->is_synchronous)
                            ? (double)m->visits / (double)mode_rounds(m) / workers
                            : m->round_rows / (m->is_synchronous ? workers : 1);
    m->is_sparse = is_sparse_at(m, rows);
    m->is_transposed = transposes(m, (double)m->visits);
    run_rounds(m);
    count_epoch(m, dmax(1, rows));
    m->workers->work += (double)m->visits * mode_step_cycles(m) *
                        (workers > 1 ? 1 + mode_overhead(m, dmax(1, rows)) : 1);
    m->steps += (double)m->visits / (m->is_synchronous ? m->round_rows : workers);
    m->loop_time += portion;
}

void mode_add_withheld(const struct mode *m, double factor, double *mean)
{
    if (m->coarse_space)
        coarse_space_add_withheld(m->coarse_space, factor, problem_shape(m->problem), mean);
}
