/* The published algorithms, and the report of what ran. */
#include "support.h"

static sumopt_options textbook(sumopt_method method, sumopt_mode mode, int threads, double tol)
{
    sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 1e-2, true, tol);
    options.textbook = true;
    options.method = method;
    options.mode = mode;
    options.threads = threads;
    return options;
}

static const sumopt_method PARALLEL[] = {SUMOPT_METHOD_SGD, SUMOPT_METHOD_SVRG, SUMOPT_METHOD_SAGA,
                                         SUMOPT_METHOD_SDCA};

Test(textbook, one_lockfree_worker_takes_the_serial_steps)
{
    for (int variant = 0; variant < 4 * COUNT_OF(PARALLEL); variant++) {
        const int classes = variant & 1 ? 3 : 2;
        const struct sample s = sample_new(200, 20, 0.3, classes, (uint64_t)variant);
        const sumopt_data *data = variant & 2 ? &s.dense : &s.sparse;
        sumopt_options options = textbook(PARALLEL[variant / 4], SUMOPT_MODE_SERIAL, 1, 0);
        options.loss = classes > 2 ? SUMOPT_LOSS_MULTINOMIAL : SUMOPT_LOSS_LOGISTIC;
        options.l1 = variant % 3 ? 0 : 1e-3;
        options.sampling = SUMOPT_SAMPLING_UNIFORM;
        options.max_epochs = 5;
        const struct fit serial = train(data, options);
        options.mode = SUMOPT_MODE_LOCKFREE;
        const struct fit shared = train(data, options);
        cr_assert_gt(distance(serial.w, KEEP(double, s.features), s.features), 0.01);
        cr_assert_lt(distance(serial.w, shared.w, (int64_t)serial.vectors * s.features), 1e-10,
                     "variant %d", variant);
    }
}

Test(textbook, parallel_forms_reach_the_optimum_without_adaptation)
{
    const struct sample s = sample_new(600, 40, 0.2, 2, 1);
    for (int i = 1; i < COUNT_OF(PARALLEL); i++)
        for (sumopt_mode mode = SUMOPT_MODE_LOCKFREE; mode <= SUMOPT_MODE_MINIBATCH; mode++) {
            const sumopt_plan plan =
                solve(&s, &s.sparse, textbook(PARALLEL[i], mode, 3, 1e-6)).report.plan;
            cr_assert(plan.shards == 3 && plan.precision == 64 && !plan.skips_rows &&
                      !plan.restarts);
            if (mode == SUMOPT_MODE_LOCKFREE)
                cr_assert(plan.rows_per_round == 1 && plan.damping == SUMOPT_DAMPING_NONE);
        }
}

/* One long column would get a step of its own otherwise. */
Test(textbook, steps_are_the_papers)
{
    struct sample s = sample_new(300, 10, 1, 2, 2);
    double largest = 0;
    for (int64_t i = 0; i < s.rows; i++) {
        s.x[i * s.features] *= 30;
        double norm = 1;
        for (int j = 0; j < s.features; j++)
            norm += square(s.x[i * s.features + j]);
        largest = fmax(largest, norm);
    }
    sample_refresh(&s);
    const struct {
        sumopt_method method;
        double divisor;
    } cases[] = {{SUMOPT_METHOD_SAGA, 3}, {SUMOPT_METHOD_SVRG, 10}, {SUMOPT_METHOD_SAG, 16}};
    for (int i = 0; i < COUNT_OF(cases); i++) {
        sumopt_options options = textbook(cases[i].method, SUMOPT_MODE_SERIAL, 1, 0);
        options.max_epochs = 6;
        const sumopt_plan plan = train(&s.dense, options).report.plan;
        assert_near(plan.step * cases[i].divisor * (largest / 4 + options.l2), 1.0, 1e-12);
        cr_assert_eq(plan.sampling, SUMOPT_SAMPLING_UNIFORM);
    }
}

Test(textbook, unpublished_forms_are_refused)
{
    sumopt_error error;
    sumopt_options options = textbook(SUMOPT_METHOD_SAG, SUMOPT_MODE_LOCKFREE, 2, 0);
    cr_assert_eq(sumopt_check_options(&options, &error), SUMOPT_ERROR_OPTION);
    assert_mentions(error.message, "sag has no textbook form in mode lockfree");
    options.method = SUMOPT_METHOD_SAGA;
    options.flush_every = 8;
    cr_assert_eq(sumopt_check_options(&options, &error), SUMOPT_ERROR_OPTION);
    assert_mentions(error.message, "flush-every");
}

Test(plan, counts_follow_the_epochs_and_the_rounds)
{
    const struct sample s = sample_new(20000, 32, 1, 2, 3);
    sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 1e-3, false, 0);
    options.method = SUMOPT_METHOD_SAGA;
    options.mode = SUMOPT_MODE_SERIAL;
    options.max_epochs = 20;
    const sumopt_plan serial = train(&s.dense, options).report.plan;
    const double epoch = 8.0 * s.rows * s.features;
    cr_assert(serial.barriers == 0 && serial.cycles == serial.critical_cycles);
    cr_assert(serial.bytes > 20 * epoch && serial.bytes < 32 * epoch, "%g", serial.bytes / epoch);
    options.check_every = 1;
    cr_assert_leq(train(&s.dense, options).report.plan.bytes, serial.bytes);

    options.check_every = 0;
    options.mode = SUMOPT_MODE_MINIBATCH;
    options.threads = 4;
    options.batch = 2000;
    const sumopt_plan rounds = train(&s.dense, options).report.plan;
    cr_assert(rounds.rows_per_round == 500 && rounds.sigma > 1 && rounds.barriers >= 20 * 10);
    cr_assert(rounds.cycles > serial.cycles && rounds.critical_cycles < serial.cycles / 2);
}

Test(plan, a_change_of_solver_has_its_reason)
{
    struct sample s = sample_new(2000, 300, 1, 2, 4);
    const sumopt_report r =
        solve(&s, &s.dense, tight(SUMOPT_LOSS_HINGE, 0, 1e-7, true, 1e-8)).report;
    const sumopt_change *change = r.plan.changes;
    cr_assert_eq(r.plan.change_count, 1);
    cr_assert(change->from == r.first_method && change->to == r.method &&
              change->to != change->from);
    cr_assert(change->reason == SUMOPT_REASON_SLOW && change->epochs > 0 &&
              change->epochs < r.epochs);
}
