/* One parallel epoch, from the inside: the running mean against the table, and mode minibatch
 * against a plain round. */
#include <stdlib.h>

#include "../zipf.h"
#include "api/task.h"
#include "modes/round.h"
#include "solvers/incremental/incremental.h"
#include "support.h"

struct run {
    struct task task;
    struct counters counters;
    struct context context;
    struct iterate iterate;
    struct incremental *inc;
};

/* At this tolerance no row is rounded. */
static struct run *run_open(const sumopt_data *data, sumopt_options options)
{
    struct run *r = KEEP(struct run, 1);
    struct problem *p = &r->task.problem;
    cr_assert(!task_open(&r->task, data, &options, NULL) && !task_weigh(&r->task, NULL, NULL));
    task_select_problem(&r->task, 0);
    problem_set_strengths(p, (sumopt_penalty){options.l1, options.l2});
    p->statistics = KEEP(struct statistics, 1);
    statistics_init(&r->task.workers, p);
    r->context = (struct context){&r->task.workers, &r->task.options, &r->counters};
    r->iterate =
        (struct iterate){KEEP(double, problem_size(p)), KEEP(double, data->rows * p->outputs),
                         KEEP(double, problem_size(p))};
    cr_assert(statistics_find_smoothness(&r->task.workers, p, r->iterate.w, 1));
    r->inc = solver_incremental.create(&r->context, p, &r->iterate, &r->task.pool);
    cr_assert(solver_incremental.start(r->inc, &(struct attempt){options.method, 1e-15}));
    return r;
}

/* Leaves the running mean in the iterate. */
static void run_step(struct run *r)
{
    solver_incremental.step(r->inc);
    const struct estimate now = solver_incremental.estimate(r->inc);
    cr_assert(solver_incremental.adapt(r->inc, &now, FINE));
}

/* Between them, the cases take every form of the metric on both kinds of replica. */
struct layout_case {
    struct zipf zipf;
    int threads;
    int64_t batch;
};

static void count_form(int seen[3][2], const struct run *r)
{
    seen[r->inc->metric.form][r->inc->mode.is_sparse]++;
}

static sumopt_options options_for(sumopt_method method, sumopt_loss loss, int rows, int threads)
{
    sumopt_options options = tight(loss, 0, 1.0 / rows, true, 0);
    options.method = method;
    options.mode = SUMOPT_MODE_MINIBATCH;
    options.threads = threads;
    return options;
}

static void assert_mean_is_the_tables(const struct run *r)
{
    const struct problem *p = &r->task.problem;
    double *mean = KEEP(double, problem_size(p)), *zeros = KEEP(double, problem_size(p));
    for (int64_t i = 0; i < p->n; i++)
        for (int64_t k = 0; k < p->outputs; k++) {
            const struct row row = rows_get(p->rows, i);
            const double entry = r->iterate.table[i * p->outputs + k] / (double)p->n;
            for (int64_t at = 0; at < row.count; at++)
                mean[k * p->width + row_column(row, at)] += entry * row_value(row, at);
            mean[(k + 1) * p->width - 1] += entry;
        }
    cr_assert_gt(distance(mean, zeros, problem_size(p)), 1e-6);
    cr_assert_lt(distance(mean, r->iterate.mean, problem_size(p)), 1e-13, "method %d, mode %d",
                 r->task.options.method, r->task.options.mode);
}

Test(rounds, the_running_mean_is_that_of_the_shards)
{
    static const struct layout_case cases[] = {{{6000, 8, 10, 1}, 8},
                                               {{6000, 8, 10, 1}, 3, 600},
                                               {{8000, 12, 2000, 1}, 12},
                                               {{2000, 8, 4000, 1}, 5, 100}};
    int seen[3][2] = {{0}};
    for (int i = 0; i < 2 * COUNT_OF(cases); i++) {
        const struct layout_case c = cases[i / 2];
        const sumopt_data data = zipf_generate(c.zipf, keep, gaussian);
        EACH_INCREMENTAL (method) {
            if (!method_traits(method).has_table)
                continue;
            const bool has_outputs = (method + i / 2) % 3 == 0;
            sumopt_options options =
                options_for(method, has_outputs ? SUMOPT_LOSS_MULTINOMIAL : SUMOPT_LOSS_LOGISTIC,
                            data.rows, c.threads);
            options.mode = i % 2 ? SUMOPT_MODE_LOCKFREE : SUMOPT_MODE_MINIBATCH;
            *(i % 2 ? &options.flush_every : &options.batch) =
                i % 2 ? c.batch / c.threads : c.batch;
            struct run *r = run_open(&data, options);
            for (int epoch = 0; epoch < 3; epoch++) {
                run_step(r);
                assert_mean_is_the_tables(r);
            }
            count_form(seen, r);
            task_close(&r->task);
        }
    }
    for (int at = 0; at < 3 * 2; at++)
        cr_expect_gt(seen[at / 2][at % 2], 0, "form %d, sparse %d", at / 2, at % 2);
}

/* ---- The plain round ---- */

static double basis_entry(const struct coarse_space *z, int64_t k, int64_t j)
{
    return k < z->heavy ? z->places[k] == j : row_value(z->basis[k - z->heavy], j);
}

/* x += Z (C - 1) Z' x, with what is withheld. */
static void correct_plainly(const struct coarse_space *z, double *change, double *withheld)
{
    double *x = KEEP(double, z->width), *along = KEEP(double, coarse_size(z));
    for (int64_t j = 0; j < z->width; j++) {
        x[j] = change[z->columns[j]] + (withheld ? z->release * withheld[j] : 0);
        for (int64_t k = 0; k < coarse_size(z); k++)
            along[k] += basis_entry(z, k, j) * z->units[j] * x[j];
    }
    for (int64_t k = 0; k < coarse_size(z); k++) {
        double correction = 0;
        for (int64_t l = 0; l < coarse_size(z); l++)
            correction += row_value(z->rows[k], l) * along[l];
        for (int64_t j = 0; j < z->width; j++)
            x[j] += basis_entry(z, k, j) * correction / z->units[j];
    }
    for (int64_t j = 0; j < z->width; j++) {
        if (withheld)
            withheld[j] += change[z->columns[j]] - x[j];
        change[z->columns[j]] = x[j];
    }
}

static bool is_published(const struct mode *m, int vector)
{
    return m->method->vectors[vector] == ITERATE || m->method->vectors[vector] == SUMMED;
}

/* Each worker in turn takes its steps from the same point, by the reference rule. */
static void take_plain_round(struct mode *m, int64_t round, int64_t rounds)
{
    const struct problem *p = m->problem;
    const struct coarse_space *z = m->coarse_space;
    double *local[VECTORS], *change[VECTORS];
    for (int v = 0; v < VECTORS; v++) {
        local[v] = KEEP(double, problem_size(p));
        change[v] = KEEP(double, problem_size(p));
    }
    for (int worker = 0; worker < m->workers->count; worker++) {
        for (int v = 0; v < VECTORS; v++)
            if (m->vectors[v])
                copy_doubles(local[v], m->vectors[v], problem_size(p));
        reference_round(m, worker, round_visits(m, worker, round, rounds), local);
        for (int v = 0; v < VECTORS; v++)
            for (int64_t j = 0; is_published(m, v) && j < problem_size(p); j++)
                change[v][j] += (local[v][j] - m->vectors[v][j]) / mode_sigma(m, j % p->width);
    }
    for (int v = 0; v < VECTORS; v++) {
        for (int64_t k = 0; z && m->method->vectors[v] == ITERATE && k < p->outputs; k++)
            correct_plainly(
                z, change[v] + k * p->width,
                z->withheld ? z->withheld + ((v > VECTOR_MEAN) * p->outputs + k) * z->width : NULL);
        for (int64_t j = 0; is_published(m, v) && j < problem_size(p); j++)
            m->vectors[v][j] += change[v][j];
    }
}

static void return_shard(void *partition, int worker)
{
    partition_return_shard(partition, worker);
}

static void compare_an_epoch(const sumopt_data *data, sumopt_options options, int seen[3][2])
{
    struct run *real = run_open(data, options), *plain = run_open(data, options);
    struct mode *m = &plain->inc->mode;
    const int64_t size = problem_size(m->problem);
    run_step(real);
    run_step(plain);
    mode_run_epoch(&real->inc->mode, 1);

    m->visits = partition_draw(&m->partition, 1);
    cr_assert_gt(mode_rounds(m), 1);
    for (int64_t round = 0; round < mode_rounds(m); round++)
        take_plain_round(m, round, mode_rounds(m));
    team_run(m->workers->team, return_shard, &m->partition);

    /* Under light damping Prox2-SAGA does not store its y, which the plain rule reads. */
    if (options.method != SUMOPT_METHOD_PROX2_SAGA || !m->coarse_space) {
        for (int v = 0; v < VECTORS; v++)
            if (is_published(m, v) && (v != VECTOR_AUX3 || !m->coarse_space)) /* y is not read */
                cr_expect_lt(distance(m->vectors[v], real->inc->mode.vectors[v], size), 1e-9,
                             "method %d, form %d, vector %d", options.method,
                             real->inc->metric.form, v);
        cr_expect_lt(distance(plain->iterate.table, real->iterate.table, data->rows), 1e-9);
        count_form(seen, real);
    }
    task_close(&real->task);
    task_close(&plain->task);
}

Test(rounds, minibatch_follows_the_plain_round_on_dense_rows)
{
    int seen[3][2] = {{0}};
    for (int i = 0; i < 3; i++) {
        const sumopt_loss loss = i == 1 ? SUMOPT_LOSS_MULTINOMIAL : SUMOPT_LOSS_LOGISTIC;
        const struct sample s = sample_new(6000, i == 2 ? 70 : 9, 1, classes_for(loss), 1);
        EACH_INCREMENTAL (method)
            for (int64_t batch = 0; batch <= 500 && is_sampled(); batch += 500) {
                sumopt_options options = options_for(method, loss, s.rows, 8);
                options.batch = batch ? batch : is_noisy(method) ? 1500 : 0;
                options.l1 = batch && method != SUMOPT_METHOD_POINT_SAGA ? 1e-3 : 0;
                compare_an_epoch(&s.dense, options, seen);
            }
    }
    cr_assert(seen[METRIC_SCALAR][0] && seen[METRIC_LOW_RANK][0]);
}

/* On sparse rows only the dual methods equal their plain rules. */
Test(rounds, minibatch_follows_the_plain_round_on_sparse_replicas)
{
    static const sumopt_method methods[] = {SUMOPT_METHOD_SDCA, SUMOPT_METHOD_MISO};
    const sumopt_data data = zipf_generate((struct zipf){8000, 6, 1000, 1}, keep, gaussian);
    int seen[3][2] = {{0}};
    for (int i = 0; i < 2 * COUNT_OF(methods); i++) {
        sumopt_options options = options_for(methods[i / 2], SUMOPT_LOSS_LOGISTIC, data.rows, 12);
        options.batch = i % 2 * 400;
        compare_an_epoch(&data, options, seen);
    }
    cr_assert(seen[METRIC_SCALAR][1] && seen[METRIC_LOW_RANK][1]);
}

Test(rounds, transposed_replicas_follow_the_plain_round_and_keep_the_mean)
{
    static const struct layout_case cases[] = {{{6000, 8, 40, 1}, 8},
                                               {{6000, 8, 40, 1}, 4, 2000},
                                               {{8000, 6, 1000, 1}, 12},
                                               {{2000, 6, 1000, 1}, 5, 100}};
    int seen[3][2] = {{0}};
    setenv("HWLOC_SYNTHETIC", "package:2 numa:1 core:6 pu:1", 1);
    for (int i = 0; i < COUNT_OF(cases); i++) {
        const struct layout_case c = cases[i];
        const sumopt_data data = zipf_classes(zipf_generate(c.zipf, keep, gaussian), 7);
        sumopt_options options =
            options_for(SUMOPT_METHOD_SDCA, SUMOPT_LOSS_MULTINOMIAL, data.rows, c.threads);
        options.batch = c.batch;
        compare_an_epoch(&data, options, seen);

        options.mode = SUMOPT_MODE_LOCKFREE;
        options.batch = 0;
        options.flush_every = c.batch / c.threads;
        struct run *r = run_open(&data, options);
        for (int epoch = 0; epoch < 2; epoch++) {
            run_step(r);
            assert_mean_is_the_tables(r);
        }
        cr_assert(r->inc->mode.is_transposed);
        task_close(&r->task);
    }
    for (int is_sparse = 0; is_sparse < 2; is_sparse++)
        cr_expect(seen[METRIC_SCALAR][is_sparse] && seen[METRIC_LOW_RANK][is_sparse]);
}
