/* The coarse space takes the largest eigenvalues out of a round's gain, and rounds are made so
 * short that the largest of the others needs no damping either. More heavy columns allow longer
 * rounds, and cost more in each. `./run bench --suite workers` checks the constants. */
#include "solvers/incremental/plan.h"

#include "parallel/replica.h"
#include "problem/cost.h"
#include "problem/statistics.h"

/* The gain that is allowed outside the coarse space. The curvature that it is taken at
 * is above that of most rows. */
static const double MAX_GAIN = 1.4;
/* Lock-free workers see each other a round late, which is stable up to a gain of pi/2 and not 2. */
static const double LOCKFREE_PART = M_PI_4;
/* So many rounds an epoch leave less withheld than SDCA leaves of its own error. Momentum amplifies
 * what is left, and needs more, up to the second number. */
static const double MIN_ROUNDS = 12, MAX_USEFUL_ROUNDS = 48;
/* An epoch of selected rows needs fewer, down to this part. */
static const double MIN_SELECTED = 0.5;
/* What is withheld is released at this rate for each n visits, which is about the rate of SDCA's
 * own error. A faster release would swing, since the rows that stepped too far step back only at
 * their next visit. A round releases at most the second part, or the next could not keep up. */
static const double RELEASE_RATE = 2, MAX_RELEASE = 0.22;
/* More rounds can save an epoch, and are taken while they add only this part to one. */
static const double CHEAP_PART = 0.02;

/* So many levels can be scaled down; the second number if columns occur together. The directions in
 * which such columns differ are scaled down too, and then settle slowly. */
enum { MAX_SCALED_LEVELS = 8, MAX_CORRELATED_LEVELS = 4 };
/* Among sparse columns, more directions would cost more than publishing the columns. */
enum { MAX_SPARSE_DIRECTIONS = 8 };
/* A guess: K directions of dense rows leave an eigenvalue of this times E |a|^2 / K. */
static const double SPECTRUM_TAIL = 0.05;
/* What a sample may add to the gain of a round. That makes more rounds, which cost few workers so
 * little that it may add 1 / workers. */
static const double MAX_SAMPLING_GAIN = 0.125;

/* Tier 0 reaches so many levels below the scaled ones, and each further tier doubles the wait and
 * halves the size. So a column that waits has at most half of the allowed gain. */
enum { FIRST_TIER_LEVELS = 4, TIER_LEVELS = 2 };
/* More columns in tier 0 make up for much of the others' lag. At so many cycles each, it has at
 * least as many as cost what the barriers do. */
static const double TIER_COLUMN_CYCLES = 8;
/* A column that waits for a whole epoch has at most this gain in it, or under momentum the second.
 * The last number is the part of the error that they may leave together, as SDCA itself does. */
static const double MAX_LAGGED_GAIN = 0.7, MAX_MOMENTUM_GAIN = 0.4, MAX_LAGGED_RATE = 0.2;
/* One of so many times that gain would diverge, and its count in the sample may be so many standard
 * deviations short. To tell the two apart, the sample should have the first so often. */
static const double DIVERGENT = 2.7, DEVIATIONS = 5, OCCURRENCES = 16;

/* Costs, in the cycles of cost.h. Of publishing a column: by a merge, by an atomic add, and what a
 * copy of the whole mean adds to either. */
static const double MERGE_CYCLES = 3, ATOMIC_CYCLES = 12, SCATTER_CYCLES = 6;
/* Of the preconditioner: for each of its entries, and for each column that it acts on. */
static const double ENTRY_CYCLES = 0.3, WITHHOLDING_CYCLES = 2;
/* Of a round's barriers, and what each worker adds to that. */
static const double ROUND_CYCLES = 6000, WORKER_CYCLES = 300;
/* Long rows are selected, which makes so many times the rounds. */
static const double SELECTED_ROUNDS = 1.5;
/* Of a rare value: in the products of split rows, and in copies that overflow the shared cache. */
static const double SPLIT_CYCLES = 8, MISS_CYCLES = 20, SHARED_CACHE_BYTES = 32 << 20;
/* Of making the preconditioner twice, for the cube of the heavy columns. */
static const double CUBE_CYCLES = 5;
/* Finding a direction takes as long as sweeping so many rows. The levels, the coarse space and G
 * take a pass over the sample each. */
enum { DIRECTION_ROWS = 4096, SAMPLE_PASSES = 3 };
/* Splitting the rows takes so many epochs, and a short run pays for its start in so many. */
static const double SPLIT_EPOCHS = 2, RUN_EPOCHS = 7;
/* Where there is room for split rows, the replicas may take so many times their usual memory, which
 * makes about as much again. */
static const double SPLIT_BUDGETS = 4;
/* Of an epoch under damping, where replicas are sparse or overflow the shared cache. */
static const double WIDE_DAMPING_PRICE = 2;
/* Within this factor, prices are alike. */
static const double SAME_PRICE = 1.03;

static bool is_sparse(const struct planner *p)
{
    return !is_dense(p->mode->rows->layout);
}

static double barrier_cycles(const struct planner *p)
{
    return ROUND_CYCLES + WORKER_CYCLES * p->mode->workers->count;
}

static double round_part(const struct planner *p)
{
    return p->mode->kind == SUMOPT_MODE_LOCKFREE ? LOCKFREE_PART : 1;
}

/* The rows of all workers. */
static double longest_round(const struct planner *p)
{
    const double rounds = MIN_ROUNDS * p->acceleration / round_part(p);
    return (double)p->mode->problem->n / dmin(MAX_USEFUL_ROUNDS, rounds);
}

static double stable_round(const struct planner *p, double eigenvalue)
{
    return MAX_GAIN * round_part(p) / (p->gain * eigenvalue + TINY);
}

/* ---- The coarse space ---- */

static int first_scaled_level(const struct planner *p, int heavy_level, int most)
{
    int level = heavy_level;
    while (level > max64(1, heavy_level - most) &&
           stable_round(p, p->columns->size[level - 1]) < longest_round(p))
        level--;
    return level;
}

static double light_columns(const struct planner *p, const struct plan *plan)
{
    return (double)p->mode->problem->rows->columns - levels_count(p->columns, plan->heavy_level);
}

/* In a sample, each sparse row looks like a direction of its own. Their gain should be small. */
static double searched_rows(const struct planner *p, const struct plan *plan)
{
    double mass = 0;
    for (int level = plan_tier_level(p, plan, 0); level < plan->heavy_level; level++)
        mass += p->columns->mass[level];
    const double allowed = dmax(MAX_SAMPLING_GAIN, 1.0 / p->mode->workers->count);
    return is_sparse(p) ? dmin(1, p->gain * mass / allowed) * longest_round(p) : 0;
}

struct coarse_shape plan_coarse_shape(const struct planner *p, const struct plan *plan)
{
    return (struct coarse_shape){plan->heavy_level, plan->scaled_level, plan_tier_level(p, plan, 0),
                                 plan->directions, ilogb(searched_rows(p, plan) + 1)};
}

/* ---- Which columns wait, and for how long ---- */

static int first_tier_level(const struct planner *p, const struct plan *plan)
{
    int level = (int)max64(1, plan->scaled_level - FIRST_TIER_LEVELS);
    while (level > 1 && levels_count(p->columns, level) < barrier_cycles(p) / TIER_COLUMN_CYCLES)
        level--;
    return level;
}

int plan_tier_level(const struct planner *p, const struct plan *plan, int tier)
{
    const int level = first_tier_level(p, plan) - TIER_LEVELS * tier;
    return plan->frequent_level ? (int)max64(plan->frequent_level, level) : 0;
}

static double mean_square_value(const struct problem *p)
{
    return p->statistics->mean_norm / (rows_mean_length(p->rows) + TINY);
}

static double max_lagged_gain(const struct planner *p)
{
    return p->acceleration > 1 ? MAX_MOMENTUM_GAIN : MAX_LAGGED_GAIN;
}

/* The eigenvalue, if columns occur independently. */
static double largest_below(const struct levels *l, int level)
{
    while (level > 0 && l->mass[level - 1] == 0)
        level--;
    return level ? l->size[level - 1] : 0;
}

/* So many columns occur together, going by the frequent ones. */
static double together_in(const struct planner *p, const struct plan *plan)
{
    return dmax(1, plan->eigenvalue / (largest_below(p->columns, plan->scaled_level) + TINY));
}

int64_t plan_sample_size(const struct planner *p, const struct plan *plan)
{
    const struct problem *problem = p->mode->problem;
    const double part = OCCURRENCES * (plan->frequent_level ? together_in(p, plan) : 1) * p->gain *
                        mean_square_value(problem) / max_lagged_gain(p);
    return is_sparse(p) ? (int64_t)(dmin(1, part) * (double)problem->n) : 0;
}

/* The columns that wait for an epoch take Jacobi steps, whose rate is the largest eigenvalue of
 * their gain without the rows' own terms. The law of Marchenko and Pastur gives it for independent
 * columns, and so many that occur `together` add up. Returns the lowest level that cannot wait,
 * up to `end`. */
static int least_frequent_level(const struct planner *p, int end, double together)
{
    const struct levels *l = p->columns;
    const double n = (double)p->mode->problem->n, per_epoch = n * p->gain;
    /* A sampled size varies by this times itself. So its root has about the same error at any size,
     * and a mean that is weighted by the sizes is too large by this. */
    const double noise = mean_square_value(p->mode->problem) * (1 / (double)l->sample_size - 1 / n);
    const double error = sqrt(noise) / 2;
    double mass = 0, sizes = 0;
    int level = 0;
    for (; level < end; level++) {
        mass += l->mass[level];
        sizes += l->mass[level] * l->size[level];
        const double of_column = per_epoch * dmax(0, sizes / (mass + TINY) - noise);
        const double of_row = p->gain * mass;
        const double at_worst = square(sqrt(l->size[level]) + DEVIATIONS * error);
        if (together * per_epoch * dmax(l->size[level], at_worst / DIVERGENT) >
                max_lagged_gain(p) ||
            of_column + 2 * sqrt(of_column * of_row) > MAX_LAGGED_RATE)
            break;
    }
    return (int)max64(1, level);
}

/* ---- Prices ---- */

static double replica_width(const struct planner *p, const struct plan *plan)
{
    return plan->frequent_level ? levels_count(p->columns, plan->frequent_level)
                                : (double)p->mode->problem->width;
}

static double preconditioned_width(const struct planner *p, const struct plan *plan)
{
    return plan->frequent_level ? levels_count(p->columns, plan_tier_level(p, plan, 0))
                                : replica_width(p, plan);
}

static double column_cycles(const struct mode *m)
{
    return m->kind == SUMOPT_MODE_LOCKFREE ? ATOMIC_CYCLES : MERGE_CYCLES;
}

static bool overflows_cache(const struct mode *m)
{
    return 8 * (double)(m->workers->count * m->problem->width) > SHARED_CACHE_BYTES;
}

double plan_damped_price(const struct mode *m)
{
    const struct problem *p = m->problem;
    if (mode_is_sparse(m) || overflows_cache(m))
        return WIDE_DAMPING_PRICE;
    return 1 + (double)p->n / m->round_rows * column_cycles(m) * (double)p->width / epoch_cycles(p);
}

/* In the mean round of so many. */
static double publishing_cycles(const struct planner *p, const struct plan *plan, double rounds)
{
    const double each = column_cycles(p->mode);
    if (!plan->frequent_level)
        return each * replica_width(p, plan);
    double columns = replica_width(p, plan) / rounds;
    for (int tier = 0; 1 << tier < rounds && tier < TIERS; tier++)
        columns += levels_count(p->columns, plan_tier_level(p, plan, tier)) / (2 << tier);
    return (each + (plan->splits ? 0 : SCATTER_CYCLES)) * columns;
}

static double preconditioning_cycles(const struct planner *p, const struct plan *plan)
{
    const double heavy = levels_count(p->columns, plan->heavy_level);
    const double width = preconditioned_width(p, plan);
    return ENTRY_CYCLES * (heavy * heavy + 2 * plan->directions * width) +
           WITHHOLDING_CYCLES * width;
}

static double round_cycles(const struct planner *p, const struct plan *plan, double rounds)
{
    return publishing_cycles(p, plan, rounds) + preconditioning_cycles(p, plan) + barrier_cycles(p);
}

static double selected_part(const struct planner *p)
{
    return dmax(MIN_SELECTED, p->selected);
}

/* Columns that wait do so for whole rounds, which therefore cannot follow the selected rows. */
double plan_round_rows(const struct planner *p, const struct plan *plan)
{
    const struct problem *problem = p->mode->problem;
    const double n = (double)problem->n, workers = p->mode->workers->count;
    const double part = plan->frequent_level ? 1 : selected_part(p);
    const double cheap =
        CHEAP_PART * epoch_cycles(problem) / workers / round_cycles(p, plan, MIN_ROUNDS);
    const double longest = dmin(longest_round(p) / part, n / dmin(cheap, MAX_USEFUL_ROUNDS));
    return dmin(longest, stable_round(p, plan->eigenvalue)) / workers;
}

double plan_release(const struct planner *p)
{
    const struct mode *m = p->mode;
    const double rows = m->round_rows * m->workers->count;
    return dmin(MAX_RELEASE, RELEASE_RATE * selected_part(p) * rows / (double)m->problem->n);
}

double plan_sample_price(const struct planner *p)
{
    const double rows =
        SAMPLE_PASSES * MIN_MOMENT_ROWS + (double)plan_sample_size(p, &(struct plan){0});
    return rows / RUN_EPOCHS / (double)p->mode->problem->n;
}

/* Of finding the directions and the eigenvalue. */
static double search_price(const struct planner *p, const struct plan *plan)
{
    const double rows = POWER_STEPS * dmax(MIN_MOMENT_ROWS, searched_rows(p, plan)) +
                        DIRECTION_ROWS * plan->directions;
    return light_columns(p, plan) > 0 ? rows / RUN_EPOCHS / (double)p->mode->problem->n : 0;
}

/* In an epoch. Infinite if there is no room. */
static double rare_cycles(const struct planner *p, const struct plan *plan)
{
    const struct problem *problem = p->mode->problem;
    const struct workers *workers = p->mode->workers;
    double values = 0;
    for (int level = 0; level < plan->frequent_level; level++)
        values += (double)problem->n * p->columns->mass[level] / mean_square_value(problem);
    if (plan->splits) /* a split stays while other solvers run, and so could break a tight budget */
        return !problem->matrix->budget.is_tight &&
                       matrix_affords_copy(problem->matrix, split_bytes(problem->rows))
                   ? SPLIT_EPOCHS / RUN_EPOCHS * epoch_cycles(problem) + SPLIT_CYCLES * values
                   : HUGE_VAL;
    if (!replicas_fit(workers, problem->rows, (double)problem->width))
        return HUGE_VAL;
    return MERGE_CYCLES * workers->count * (double)problem->width +
           (overflows_cache(p->mode) ? MISS_CYCLES * values : 0);
}

double plan_price(const struct planner *p, const struct plan *plan)
{
    const struct mode *m = p->mode;
    const double workers = m->workers->count, rows = plan_round_rows(p, plan);
    const double heavy = levels_count(p->columns, plan->heavy_level);
    const double copies = 1 + (m->kind == SUMOPT_MODE_LOCKFREE);
    const double doubles = copies * replica_width(p, plan) + preconditioned_width(p, plan);
    if (rows < 1 || heavy > MAX_HEAVY ||
        !replicas_fit(m->workers, m->rows, doubles / (plan->splits ? SPLIT_BUDGETS : 1)))
        return HUGE_VAL;
    const double rounds = (double)m->problem->n / workers / rows;
    const double round = round_cycles(p, plan, rounds);
    const double cycles =
        workers * rounds * round * (m->partition.block == 1 ? SELECTED_ROUNDS : 1) +
        (plan->frequent_level ? rare_cycles(p, plan) : 0) +
        CUBE_CYCLES * heavy * heavy * heavy / RUN_EPOCHS;
    return 1 + cycles / epoch_cycles(m->problem) + search_price(p, plan);
}

/* ---- Choosing ---- */

static struct plan cheaper(const struct planner *p, struct plan a, struct plan b)
{
    return plan_price(p, &b) < plan_price(p, &a) ? b : a;
}

static struct plan with_waiting(const struct planner *p, struct plan plan)
{
    plan.frequent_level =
        least_frequent_level(p, first_tier_level(p, &plan), together_in(p, &plan));
    plan.splits = false;
    struct plan split = plan;
    split.splits = true;
    return cheaper(p, plan, split);
}

/* Dense columns occur together, so either all are heavy or the directions do their work. */
static struct plan choose_dense(const struct planner *p)
{
    struct plan chosen = {.heavy_level = 1, .scaled_level = 1, .directions = 1};
    struct plan light = {.heavy_level = LEVELS, .scaled_level = LEVELS};
    for (light.directions = MAX_DIRECTIONS; light.directions > 1; light.directions /= 2) {
        light.eigenvalue =
            SPECTRUM_TAIL * p->mode->problem->statistics->mean_norm / light.directions;
        chosen = cheaper(p, chosen, light);
    }
    return chosen;
}

/* Of the plans that are about the cheapest, the one with most heavy columns: the eigenvalue will be
 * larger than its guess if columns occur together. */
static struct plan choose_sparse(const struct planner *p, double most)
{
    struct plan chosen = {0};
    for (int level = LEVELS; level > 0; level--) {
        struct plan plan = {.heavy_level = level,
                            .scaled_level = first_scaled_level(p, level, MAX_SCALED_LEVELS),
                            .directions = 1};
        plan.eigenvalue = largest_below(p->columns, plan.scaled_level);
        plan = cheaper(p, plan, with_waiting(p, plan));
        if (plan_price(p, &plan) < most) {
            chosen = plan;
            most = dmin(most, SAME_PRICE * plan_price(p, &plan));
        }
    }
    return chosen;
}

struct plan plan_choose(const struct planner *p, double most)
{
    const struct plan plan = is_sparse(p) ? choose_sparse(p, most) : choose_dense(p);
    return plan.heavy_level && plan_price(p, &plan) < most ? plan : (struct plan){0};
}

struct plan plan_enlarge(const struct planner *p, struct plan plan)
{
    const double entries = round_cycles(p, &plan, MIN_ROUNDS) / ENTRY_CYCLES;
    plan.directions = is_sparse(p) ? MAX_SPARSE_DIRECTIONS : MAX_DIRECTIONS;
    if (!is_sparse(p))
        return plan;
    while (plan.heavy_level > 1 &&
           levels_count(p->columns, plan.heavy_level - 1) <= dmin(MAX_HEAVY, sqrt(entries)))
        plan.heavy_level--;
    plan.scaled_level = first_scaled_level(p, plan.heavy_level, MAX_CORRELATED_LEVELS);
    return plan_revise(p, plan, plan.eigenvalue);
}

struct plan plan_revise(const struct planner *p, struct plan plan, double eigenvalue)
{
    plan.eigenvalue =
        dmax(is_sparse(p) ? largest_below(p->columns, plan.scaled_level) : 0, eigenvalue);
    return plan.frequent_level ? with_waiting(p, plan) : plan;
}
