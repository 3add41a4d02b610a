/* What keeps many workers useful: few extra epochs, and independent problems side by side. */
#include <pthread.h>

#include "../zipf.h"
#include "parallel/cholesky.h"
#include "support.h"

static sumopt_data zipf_rows(int rows, int fields, int copies)
{
    return zipf_generate((struct zipf){rows, fields, 300, copies}, keep, gaussian);
}

static sumopt_report converge(const sumopt_data *data, sumopt_options options)
{
    const sumopt_report r = train(data, options).report;
    cr_assert_eq(r.status, SUMOPT_STATUS_CONVERGED, "method %d, mode %d", options.method,
                 options.mode);
    return r;
}

Test(many_workers, sparse_rows_keep_the_serial_epochs, .disabled = THINNING > 1)
{
    const sumopt_data data = zipf_rows(12000, 40, 1);
    sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, SUMOPT_DEFAULT_L2, false, 1e-6);
    options.threads = 32;
    EACH_PRECISE_METHOD_OF (options) {
        if (!is_incremental(options.method))
            continue;
        options.mode = SUMOPT_MODE_SERIAL;
        options.simulate = false;
        const sumopt_report serial = converge(&data, options);
        const bool is_main =
            options.method == SUMOPT_METHOD_SDCA || options.method == SUMOPT_METHOD_SAGA;
        for (options.mode = SUMOPT_MODE_LOCKFREE; options.mode <= SUMOPT_MODE_MINIBATCH;
             options.mode++) {
            options.simulate = options.mode == SUMOPT_MODE_LOCKFREE;
            const sumopt_report r = converge(&data, options);
            assert_near(r.objective, serial.objective, 1e-6);
            cr_expect_leq(r.epochs, (is_main ? 2 : 3) * serial.epochs,
                          "method %d, mode %d: %d for %d", options.method, options.mode,
                          (int)r.epochs, (int)serial.epochs);
        }
    }
}

Test(many_workers, simulated_lockfree_runs_repeat_by_the_seed)
{
    const sumopt_data data = zipf_rows(3000, 20, 1);
    sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, SUMOPT_DEFAULT_L2, false, 1e-4);
    options.method = SUMOPT_METHOD_SAGA;
    options.mode = SUMOPT_MODE_LOCKFREE;
    options.simulate = true;
    options.threads = 8;
    const struct fit first = train(&data, options), again = train(&data, options);
    options.seed++;
    cr_assert_eq(first.report.threads, 8);
    cr_assert_eq(distance(first.w, again.w, data.features), 0);
    cr_assert_gt(distance(first.w, train(&data, options).w, data.features), 0);
}

/* Under full damping SDCA takes 5 times the serial epochs here, and SAGA 12. */
Test(many_workers, bounds_keep_the_light_damping, .disabled = THINNING > 1)
{
    const sumopt_data data = zipf_rows(6000, 40, 1);
    sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, SUMOPT_DEFAULT_L2, true, 1e-6);
    double *uppers = KEEP(double, data.features);
    for (int64_t j = 0; j < data.features; j++)
        uppers[j] = 1;
    options.lower = -0.5;
    options.upper = 1;
    options.threads = 32;
    for (int variant = 0; variant < 4; variant++) {
        const int i = variant % 2;
        options.upper_bounds = variant < 2 ? NULL : uppers;
        options.method = i ? SUMOPT_METHOD_SAGA : SUMOPT_METHOD_SDCA;
        options.mode = SUMOPT_MODE_SERIAL;
        const sumopt_report serial = converge(&data, options);
        options.mode = SUMOPT_MODE_MINIBATCH;
        const sumopt_report r = converge(&data, options);
        assert_near(r.objective, serial.objective, 1e-6);
        cr_expect_leq(r.epochs, (i ? 5 : 2) * serial.epochs, "method %d: %d for %d", options.method,
                      (int)r.epochs, (int)serial.epochs);
    }
}

Test(many_workers, momentum_takes_the_root_of_the_full_damping, .disabled = THINNING > 1)
{
    const sumopt_data data = zipf_rows(1000, 10, 1);
    sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 1e-4, false, 1e-4);
    options.threads = 9;
    EACH_INCREMENTAL (method) {
        if (!method_find(method, SUMOPT_ISA_PORTABLE)->has_momentum)
            continue;
        options.method = method;
        options.mode = SUMOPT_MODE_SERIAL;
        const int64_t serial = converge(&data, options).epochs;
        options.mode = SUMOPT_MODE_MINIBATCH;
        const int64_t parallel = converge(&data, options).epochs;
        cr_expect_leq(parallel, 3 * serial, "method %d: %d for %d", method, (int)parallel,
                      (int)serial);
    }
}

/* Only workers that run at once overshoot, so this needs two cores to fail, and several seeds. */
Test(many_workers, catalyst_settles_when_few_flushes_are_asked_for)
{
    enum { ROWS = 1500, SEEDS = 8 };
    const struct sample s = sample_new(ROWS, 12, 0.6, 2, 1);
    sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 0.01 / ROWS, true, 1e-6);
    options.method = SUMOPT_METHOD_SDCA;
    options.outer = SUMOPT_OUTER_CATALYST;
    options.mode = SUMOPT_MODE_SERIAL;
    const sumopt_report serial = solve(&s, &s.sparse, options).report;
    options.mode = SUMOPT_MODE_LOCKFREE;
    options.threads = 2;
    for (int rounds = 2; rounds <= 3; rounds++)
        for (options.seed = 0; options.seed < SEEDS; options.seed++) {
            options.flush_every = ROWS / options.threads / rounds;
            const sumopt_report r = solve(&s, &s.sparse, options).report;
            cr_expect_leq(r.epochs, 3 * serial.epochs, "%d rounds: %d for %d", rounds,
                          (int)r.epochs, (int)serial.epochs);
        }
}

/* This too needs two cores to fail. */
Test(many_workers, lockfree_sag_does_not_swing)
{
    const struct sample s = sample_new(20000, 12, 0.6, 2, 1);
    sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, SUMOPT_DEFAULT_L2, true, 1e-6);
    options.method = SUMOPT_METHOD_SAG;
    options.mode = SUMOPT_MODE_SERIAL;
    const sumopt_report serial = converge(&s.sparse, options);
    options.mode = SUMOPT_MODE_LOCKFREE;
    options.threads = 2;
    options.max_epochs = 2 * serial.epochs;
    for (options.flush_every = 25; options.flush_every <= 2500; options.flush_every *= 10)
        assert_near(converge(&s.sparse, options).objective, serial.objective, 1e-6);
}

Test(many_workers, too_light_a_damping_is_corrected)
{
    static const sumopt_method methods[] = {SUMOPT_METHOD_AUTO, SUMOPT_METHOD_SDCA,
                                            SUMOPT_METHOD_SAGA};
    const sumopt_data binary = zipf_rows(1000, 1, 60);
    sumopt_data positive = binary;
    double *labels = KEEP(double, binary.rows);
    for (int64_t row = 0; row < binary.rows; row++)
        labels[row] = 1 + binary.labels[row];
    positive.labels = labels;
    EACH_LOSS (loss) {
        const sumopt_data *data = classes_for(loss) == POSITIVE_LABELS ? &positive : &binary;
        sumopt_options options = tight(loss, 0, SUMOPT_DEFAULT_L2, true, 1e-3);
        double optimum = 0;
        for (int i = 0; i < COUNT_OF(methods) && classes_for(loss) < 3; i++) {
            options.method = methods[i];
            if (!is_allowed(&options) || !is_sampled())
                continue;
            if (optimum == 0)
                optimum = converge(data, tight(loss, 0, options.l2, true, options.tol)).objective;
            options.mode = SUMOPT_MODE_MINIBATCH;
            options.threads = 16;
            assert_near(converge(data, options).objective, optimum, 2e-3 * optimum);
        }
    }
}

/* For about half of the seeds, the first epoch overflows. */
Test(many_workers, a_restart_forgets_the_curvatures_of_a_diverged_run)
{
    sumopt_data data = zipf_rows(1000, 1, 60);
    double *labels = KEEP(double, data.rows);
    for (int64_t row = 0; row < data.rows; row++)
        labels[row] = 1 + data.labels[row];
    data.labels = labels;
    sumopt_options options = tight(SUMOPT_LOSS_TWEEDIE, 0, SUMOPT_DEFAULT_L2, true, 1e-2);
    options.method = SUMOPT_METHOD_SAGA;
    options.mode = SUMOPT_MODE_MINIBATCH;
    options.threads = 16;
    for (options.seed = 1; options.seed <= 8; options.seed++)
        if (is_sampled())
            converge(&data, options);
}

/* Rows of about unit length. Each has one of a few frequent columns and some rare ones, and comes
 * `repeats` times in a row. The last is very long. */
static sumopt_data rare_rows(int rows, int columns, int repeats, int classes)
{
    enum { FREQUENT = 8, RARE = 12, LAST = 5000 };
    const int64_t count = (int64_t)(rows - 1) * (RARE + 1) + LAST;
    double *values = KEEP(double, count), *labels = KEEP(double, rows);
    int32_t *indices = KEEP(int32_t, count);
    int64_t *offsets = KEEP(int64_t, rows + 1), at = 0;
    for (int row = 0; row < rows - 1; offsets[++row] = at) {
        uint64_t random = scramble((uint64_t)(row / repeats));
        indices[at++] = (int32_t)random_below(&random, FREQUENT);
        labels[row] = (double)((indices[at - 1] + random_below(&random, 2)) % classes);
        for (int field = 0; field < RARE; field++) {
            const struct range own = range_part(columns - FREQUENT, field, RARE);
            indices[at++] =
                (int32_t)(FREQUENT + own.first + random_below(&random, own.end - own.first));
        }
    }
    offsets[rows] = count;
    for (int64_t k = 0; k < count; k++) {
        values[k] = k >= at ? 1 / sqrt(LAST) : k % (RARE + 1) ? 1 / sqrt(RARE) : 0.1;
        indices[k] = k < at ? indices[k] : (int32_t)(k - at);
    }
    return (sumopt_data){sizeof(sumopt_data), rows, columns, values, indices, offsets,
                         .labels = labels};
}

Test(many_workers, rare_columns_reach_the_serial_optimum)
{
    static const sumopt_method methods[] = {SUMOPT_METHOD_SDCA, SUMOPT_METHOD_SAGA,
                                            SUMOPT_METHOD_PROX2_SAGA, SUMOPT_METHOD_SVRG};
    for (int i = 0; i < 4 * COUNT_OF(methods); i++) {
        const bool has_classes = i % 4 == 3, has_l1 = i % 4 == 2;
        const sumopt_data data = rare_rows(1500, 40000, 1, has_classes ? 3 : 2);
        sumopt_options options = tight(has_classes ? SUMOPT_LOSS_MULTINOMIAL : SUMOPT_LOSS_LOGISTIC,
                                       has_l1 ? 2e-5 : 0, 1e-3, i % 4, 1e-8);
        options.method = methods[i / 4];
        options.mode = SUMOPT_MODE_SERIAL;
        if (!is_sampled())
            continue;
        const double optimum = converge(&data, options).objective;
        options.threads = 6;
        options.mode = SUMOPT_MODE_LOCKFREE;
        assert_near(converge(&data, options).objective, optimum, 1e-8 * optimum);
        options.mode = SUMOPT_MODE_MINIBATCH;
        const struct fit fit = train(&data, options), again = train(&data, options);
        cr_assert_eq(fit.report.status, SUMOPT_STATUS_CONVERGED);
        assert_near(fit.report.objective, optimum, 1e-8 * optimum);
        cr_assert_eq(distance(fit.w, again.w, fit.vectors * data.features), 0);
    }
}

Test(many_workers, rare_columns_take_the_most_classes, .disabled = THINNING > 1)
{
    sumopt_data data = rare_rows(SUMOPT_MAX_CLASSES + 1, 1200, 1, 2);
    data.rows--; /* the long one */
    double *labels = KEEP(double, data.rows);
    for (int64_t row = 0; row < data.rows; row++)
        labels[row] = (double)row;
    data.labels = labels;
    sumopt_options options = tight(SUMOPT_LOSS_MULTINOMIAL, 0, 1e-3, false, 1e-8);
    options.method = SUMOPT_METHOD_SDCA;
    options.mode = SUMOPT_MODE_MINIBATCH;
    options.threads = 6;
    options.max_epochs = 1;
    cr_assert_lt(train(&data, options).report.objective, log(SUMOPT_MAX_CLASSES));
}

/* Neighbours go to one worker together. If each missed the others' changes to their rare columns,
 * their steps would add up and overshoot. */
Test(many_workers, repeated_rows_see_each_others_rare_columns, .disabled = THINNING > 1)
{
    const sumopt_data data = rare_rows(64000, 300000, 8, 2);
    sumopt_options options = tight(SUMOPT_LOSS_SQUARED, 0, 1 / (double)data.rows, false, 1e-6);
    options.method = SUMOPT_METHOD_SDCA;
    for (int has_l1 = 0; has_l1 < 2; has_l1++) {
        options.l1 = 1e-9 * has_l1;
        options.mode = SUMOPT_MODE_SERIAL;
        const int64_t serial = converge(&data, options).epochs;
        options.threads = 16;
        options.mode = SUMOPT_MODE_MINIBATCH;
        const int64_t parallel = converge(&data, options).epochs;
        cr_expect_leq(parallel, 2 * serial, "%d for %d", (int)parallel, (int)serial);
    }
}

struct listener {
    pthread_t caller;
    int problem, calls;
    bool is_in_order;
};

static int listen_to_progress(void *context, const sumopt_progress *progress)
{
    struct listener *heard = context;
    heard->is_in_order &= pthread_equal(heard->caller, pthread_self()) &&
                          (unsigned)(progress->problem - heard->problem) <= 1;
    heard->problem = progress->problem;
    heard->calls++;
    return 0;
}

static int cores(void)
{
    sumopt_topology topology = {sizeof topology};
    sumopt_describe_topology(1, SUMOPT_PIN_NONE, &topology, NULL, 0, NULL);
    return topology.default_threads;
}

Test(many_workers, newton_under_kinks_keeps_its_passes, .disabled = THINNING > 1)
{
    static const sumopt_loss losses[] = {SUMOPT_LOSS_LOGISTIC, SUMOPT_LOSS_SQUARED,
                                         SUMOPT_LOSS_MULTINOMIAL};
    for (int at = 0; at < COUNT_OF(losses); at++) {
        const struct sample s = sample_new(1500, 2100, 0.01, classes_for(losses[at]), 1);
        sumopt_options options = tight(losses[at], 6e-4, at == 1 ? 1e-4 : 0, true, 1e-7);
        options.method = SUMOPT_METHOD_NEWTON;
        options.nonnegative = at == 1;
        const struct fit serial = train(&s.sparse, options);
        options.mode = SUMOPT_MODE_MINIBATCH;
        double epochs[2];
        for (int more = 0; more < 2; more++) {
            options.threads = more ? 16 : 8;
            const struct fit fit = solve(&s, &s.sparse, options);
            assert_near(objective_of(&s, &options, &fit), objective_of(&s, &options, &serial),
                        2e-7 * serial.report.objective);
            epochs[more] = fit.report.epochs;
        }
        cr_expect(epochs[1] < 1.2 * epochs[0], "%g, %g and %g epochs", serial.report.epochs,
                  epochs[0], epochs[1]);
    }
}

Test(many_workers, classes_side_by_side_give_the_serial_model)
{
    enum { CLASSES = 8, FEATURES = 30 };
    struct sample s = sample_new(3000, FEATURES, 0.2, CLASSES, 1);
    sample_weigh(&s);
    sumopt_options options = tight(SUMOPT_LOSS_HINGE, 0, 1e-2, true, 1e-3);
    struct listener alone = {pthread_self(), .is_in_order = true}, together = alone;
    options.progress = listen_to_progress;
    options.context = &together;
    const struct fit fit = solve(&s, &s.sparse, options);
    cr_assert(fit.report.mode == SUMOPT_MODE_SERIAL && fit.report.threads >= min64(2, cores()));
    options.threads = 1;
    options.context = &alone;
    const struct fit serial = solve(&s, &s.sparse, options);
    cr_assert_eq(distance(fit.w, serial.w, (int64_t)CLASSES * FEATURES), 0);
    cr_assert(fit.report.objective == serial.report.objective &&
              fit.report.gap == serial.report.gap);
    cr_assert(together.is_in_order && together.problem == CLASSES - 1 &&
              together.calls == alone.calls);
}

Test(many_workers, folds_side_by_side_give_the_serial_scores)
{
    enum { POINTS = 3, FOLDS = 6 };
    const struct sample s = sample_new(3000, 30, 0.2, 2, 1);
    const sumopt_penalty penalties[POINTS] = {{0.01, 0}, {0.003, 0}, {0, 1e-3}};
    sumopt_metrics scores[2][POINTS * FOLDS];
    sumopt_options options = sumopt_default_options();
    options.standardize = options.balance_classes = 1;
    for (options.threads = 0; options.threads < 2; options.threads++) {
        sumopt_status status;
        scores[options.threads][0] = sumopt_default_metrics();
        cr_assert(!sumopt_cross_validate(&s.sparse, &options, POINTS, penalties, FOLDS,
                                         scores[options.threads], &status, NULL) &&
                  status == SUMOPT_STATUS_CONVERGED);
    }
    for (int at = 0; at < POINTS * FOLDS; at++)
        cr_assert_eq(scores[0][at].log_loss, scores[1][at].log_loss);
}

static int stop_in_the_second_class(void *context, const sumopt_progress *progress)
{
    return progress->problem > 0;
}

Test(many_workers, classes_that_never_began_have_an_honest_report)
{
    const struct sample s = sample_new(300, 5, 1, 9, 1);
    sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 1e-2, true, 1e-6);
    const double optimum = solve(&s, &s.dense, options).report.objective;
    options.progress = stop_in_the_second_class;
    const struct fit fit = train(&s.dense, options);
    cr_assert_eq(fit.report.status, SUMOPT_STATUS_INTERRUPTED);
    assert_near(fit.report.objective, objective_of(&s, &options, &fit), 1e-12);
    cr_assert_leq(fit.report.objective - fit.report.gap, optimum);
}

Test(many_workers, cholesky_solves_alike_on_any_workers)
{
    static const int64_t sizes[] = {1, 7, 32, 33, 100, 333};
    for (int i = 0; i < COUNT_OF(sizes); i++) {
        const int64_t n = sizes[i];
        double *a = KEEP(double, n *n), *x[2] = {KEEP(double, n), KEEP(double, n)};
        uint64_t random = 1;
        for (int64_t j = 0; j < n; j++)
            for (int64_t k = 0; k <= j; k++)
                a[j * n + k] = a[k * n + j] = j == k ? (double)n : 2 * random_unit(&random) - 1;
        for (int run = 0; run < 2; run++) {
            struct workers workers;
            const sumopt_options options = {.mode = SUMOPT_MODE_MINIBATCH, .threads = 1 + 4 * run};
            double *factor = KEEP(double, CHOLESKY_DOUBLES(cholesky_stride(n)));
            cr_assert(workers_open(&workers, &options, NULL, 0));
            for (int64_t at = 0; at < n * n; at++)
                x[run][at / n] += a[at] * (double)(at % n);
            cholesky_load(&workers, cholesky_of(factor, n), 0, a, n, NULL);
            cholesky_factor(&workers, cholesky_of(factor, n));
            cholesky_solve(&workers.kernels, cholesky_of(factor, n), x[run]);
            workers_close(&workers);
        }
        for (int64_t j = 0; j < n; j++)
            assert_near(x[0][j], (double)j, 1e-10);
        cr_assert_eq(distance(x[0], x[1], n), 0);
    }
}

Test(many_workers, renumbering_in_parallel_keeps_the_model)
{
    const sumopt_data data = zipf_rows(2000, 20, 1);
    sumopt_data hashed = data;
    int32_t *indices = KEEP(int32_t, 40000);
    for (int at = 0; at < 40000; at++)
        indices[at] = 101 * data.indices[at];
    hashed.indices = indices;
    hashed.features = 101 * data.features;
    sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 1e-3, true, 1e-12);
    options.mode = SUMOPT_MODE_MINIBATCH;
    options.threads = 3;
    const struct fit expected = train(&data, options), fit = train(&hashed, options);
    for (int64_t j = 0; j < hashed.features; j++)
        assert_near(fit.w[j], j % 101 ? 0 : expected.w[j / 101], 1e-4);
}

Test(many_workers, prediction_names_the_first_bad_row)
{
    enum { ROWS = 20000, FEATURES = 100 };
    struct sample s = sample_from(ROWS, FEATURES, NULL, NULL);
    double *coef = KEEP(double, FEATURES), *scores = KEEP(double, ROWS);
    sumopt_model *model;
    sumopt_error error;
    coef[3] = 2;
    cr_assert(
        !sumopt_model_create(SUMOPT_LOSS_SQUARED, 0, NULL, FEATURES, coef, NULL, &model, NULL));
    for (int i = 0; i < ROWS; i++)
        s.x[i * FEATURES + 3] = i;
    cr_assert(!sumopt_predict(model, &s.dense, SUMOPT_OUTPUT_SCORES, scores, NULL));
    for (int i = 0; i < ROWS; i++)
        cr_assert_eq(scores[i], 2 * i);
    s.x[9000 * (int64_t)FEATURES] = s.x[15000 * (int64_t)FEATURES] = (double)NAN;
    cr_assert_eq(sumopt_predict(model, &s.dense, SUMOPT_OUTPUT_SCORES, scores, &error),
                 SUMOPT_ERROR_DATA);
    assert_mentions(error.message, "row 9000,");
    sumopt_model_free(model);
}
