/* Small inputs with known answers, of the kinds on which solvers go wrong. */
#include <stdlib.h>

#include "oracle.h"

static sumopt_options plain(sumopt_loss loss, double cost)
{
    sumopt_options options = tight(loss, 0, SUMOPT_DEFAULT_L2, false, 1e-12);
    options.C = cost;
    return options;
}

static void assert_refused(const sumopt_data *data, sumopt_options options, sumopt_code code,
                           const char *cause)
{
    sumopt_model *model;
    sumopt_error error;
    cr_assert_eq(sumopt_train(data, &options, &model, NULL, &error), code, "%s", cause);
    cr_assert_null(model);
    assert_mentions(error.message, cause);
}

Test(answers, two_points)
{
    const struct sample s = sample_from(2, 1, (double[]){1, -1}, (double[]){1, -1});
    assert_near(solve(&s, &s.sparse, plain(SUMOPT_LOSS_LOGISTIC, 1)).w[0], 0.6748316, 1e-6);
}

Test(answers, an_epoch_that_changes_nothing_is_not_convergence)
{
    const struct sample s = sample_from(3, 1, (double[]){-1, 0, 1}, (double[]){-2, 0, 2});
    sumopt_options options = tight(SUMOPT_LOSS_SQUARED, 0.2, 0.5, false, 1e-12);
    EACH_METHOD_OF (options)
        for (options.seed = 0; options.seed < 100 && is_allowed(&options); options.seed++) {
            const bool is_rough = is_noisy(options.method);
            options.max_epochs = is_rough ? 300 : 0;
            const struct fit fit =
                is_rough ? train(&s.sparse, options) : solve(&s, &s.sparse, options);
            assert_near(fit.w[0], 0.9714286,
                        fit.report.status == SUMOPT_STATUS_CONVERGED ? 2e-6 : 0.02);
        }
}

Test(answers, a_weight_is_so_many_copies)
{
    struct sample two = sample_from(2, 1, (double[]){1, 1}, (double[]){1, -1}),
                  many = sample_from(501, 1, NULL, NULL);
    two.weights = (double[]){500, 1};
    for (int i = 0; i < 501; i++) {
        many.x[i] = 1;
        many.y[i] = i ? 1 : -1;
    }
    sample_refresh(&two);
    sample_refresh(&many);
    sumopt_options options = plain(SUMOPT_LOSS_LOGISTIC, 1);
    EACH_PRECISE_METHOD_OF (options) {
        assert_near(solve(&two, &two.sparse, options).w[0], 4.5006921, 1e-5);
        assert_near(solve(&many, &many.sparse, options).w[0], 4.5006921, 1e-5);
    }
}

Test(answers, a_row_of_weight_zero_has_no_effect)
{
    struct sample s = sample_new(51, 5, 1, 2, 1);
    sumopt_data without = s.dense;
    without.rows = 50;
    s.weights = KEEP(double, 51);
    for (int i = 0; i < 50; i++)
        s.weights[i] = 1;
    for (int j = 0; j < 5; j++)
        s.x[250 + j] = 1e200;
    s.y[50] = 7;
    sample_refresh(&s);
    sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, SUMOPT_DEFAULT_L2, true, 0);
    options.max_epochs = 4;
    EACH_METHOD_OF (options)
        cr_assert_lt(distance(train(&s.dense, options).w, train(&without, options).w, 5), 1e-12);
}

Test(answers, balanced_classes_with_row_weights_are_like_repeated_rows)
{
    struct sample s = sample_new(30, 4, 1, 3, 2), repeated = sample_from(60, 4, NULL, NULL);
    s.weights = KEEP(double, 30);
    for (int64_t i = 0, at = 0; i < 30; i++)
        for (int copy = 0; copy <= i % 3; copy++, at++) {
            s.weights[i]++;
            repeated.y[at] = s.y[i];
            copy_doubles(repeated.x + 4 * at, s.x + 4 * i, 4);
        }
    sample_refresh(&s);
    sumopt_options options = plain(SUMOPT_LOSS_MULTINOMIAL, 1);
    const double *unbalanced = train(&s.dense, options).w;
    options.balance_classes = 1;
    const double *balanced = train(&s.dense, options).w;
    cr_assert_lt(distance(balanced, train(&repeated.dense, options).w, 12), 1e-6);
    cr_assert_gt(distance(balanced, unbalanced, 12), 0.01);
}

Test(answers, a_class_weight_is_a_row_weight)
{
    struct sample s = sample_new(40, 4, 1, 2, 2);
    sumopt_options options = plain(SUMOPT_LOSS_LOGISTIC, 1), weighted = options;
    weighted.class_weight_count = 1;
    weighted.class_weight_labels = (double[]){1};
    weighted.class_weights = (double[]){5};
    const double *by_class = train(&s.dense, weighted).w;
    s.weights = KEEP(double, 40);
    for (int i = 0; i < 40; i++)
        s.weights[i] = s.y[i] == 1 ? 5 : 1;
    sample_refresh(&s);
    cr_assert_lt(distance(by_class, solve(&s, &s.dense, options).w, 4), 1e-7);
    weighted.class_weight_labels = (double[]){3};
    assert_refused(&s.dense, weighted, SUMOPT_ERROR_OPTION, "label 3");
}

Test(answers, the_intercept_is_never_penalized)
{
    struct sample s = sample_from(10, 1, (double[]){1, 1, 1, 1, 1, 1, 1, 1, 1, 1},
                                  (double[]){1, 1, 1, 1, 1, 1, 1, -1, -1, -1});
    sumopt_options options = plain(SUMOPT_LOSS_LOGISTIC, 1e-7);
    options.intercept = 1;
    EACH_PRECISE_METHOD_OF (options)
        assert_near(solve(&s, &s.sparse, options).b[0], 0.8472979, 1e-5);
    options.method = SUMOPT_METHOD_AUTO;
    options.tol = 1e-4;
    assert_near(solve(&s, &s.sparse, options).b[0], 0.8472979, 1e-5);
}

Test(answers, a_line_far_from_the_origin)
{
    struct sample s = sample_from(100, 1, NULL, NULL);
    for (int i = 0; i < 100; i++)
        s.y[i] = 3 * (s.x[i] = i + 1) + 500;
    sample_refresh(&s);
    sumopt_options options = tight(SUMOPT_LOSS_SQUARED, 0, 1e-8, true, 1e-4);
    const struct fit dense = train(&s.dense, options), sparse = train(&s.sparse, options);
    cr_assert(dense.report.status == SUMOPT_STATUS_CONVERGED &&
              sparse.report.status == SUMOPT_STATUS_CONVERGED);
    cr_assert_lt(distance((double[]){dense.w[0], dense.b[0], sparse.w[0], sparse.b[0]},
                          (double[]){3, 500, 3, 500}, 4),
                 1e-4);
    cr_assert_leq(llabs(dense.report.epochs - sparse.report.epochs), 2);
}

Test(answers, shifting_the_targets_shifts_only_the_intercept)
{
    struct sample s = sample_new(80, 6, 0.5, 0, 3), shifted = sample_from(80, 6, s.x, s.y);
    for (int i = 0; i < 80; i++)
        shifted.y[i] += 100;
    sumopt_options options = tight(SUMOPT_LOSS_SQUARED, 0, 0.01, true, 1e-12);
    EACH_PRECISE_METHOD_OF (options) {
        const struct fit low = solve(&s, &s.sparse, options),
                         high = solve(&shifted, &shifted.sparse, options);
        cr_assert_lt(distance(low.w, high.w, 6), 1e-5);
        assert_near(high.b[0], low.b[0] + 100, 1e-5);
    }
}

static void assert_defaults_arrive(const struct sample *s, const sumopt_method *methods, int count)
{
    sumopt_options options = sumopt_default_options();
    options.tol = 1e-12;
    const struct fit best = train(&s->dense, options);
    cr_assert_lt(gap_of(s, &options, &best), 1e-8);
    options.tol = 1e-4;
    for (int i = 0; i < 2 * count; i++) {
        options.method = methods[i / 2];
        assert_near(solve(s, i % 2 ? &s->sparse : &s->dense, options).report.objective,
                    best.report.objective, 1e-4);
    }
}

Test(answers, a_useless_huge_column)
{
    struct sample s = sample_new(400, 11, 0.4, 2, 4);
    uint64_t random = 1;
    for (int at = 0; at < 400 * 11; at++)
        s.x[at] = at % 11 ? s.x[at] > 0 : 1e5 + 300 * gaussian(&random);
    sample_refresh(&s);
    assert_defaults_arrive(
        &s, (sumopt_method[]){SUMOPT_METHOD_AUTO, SUMOPT_METHOD_SAGA, SUMOPT_METHOD_SVRG}, 3);
}

Test(answers, one_very_long_row)
{
    struct sample s = sample_new(400, 10, 0.6, 2, 5);
    for (int j = 0; j < 10; j++)
        s.x[j] *= 1000;
    sample_refresh(&s);
    assert_defaults_arrive(&s, (sumopt_method[]){SUMOPT_METHOD_AUTO, SUMOPT_METHOD_SDCA}, 2);
}

Test(answers, extreme_values_end_with_a_finite_model)
{
    static const double scales[] = {0, 1e-200, 1e100};
    for (int i = 0; i < COUNT_OF(scales) * 2; i++) {
        struct sample s = sample_new(30, 4, 1, 2, 6);
        for (int at = 0; at < 120; at++)
            s.x[at] *= scales[i / 2];
        sample_refresh(&s);
        sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, SUMOPT_DEFAULT_L2, i % 2, 1e-4);
        options.max_epochs = 500;
        EACH_METHOD_OF (options) {
            const struct fit fit = train(i % 2 ? &s.sparse : &s.dense, options);
            cr_assert(isfinite(fit.w[0] + fit.w[3] + fit.b[0] + fit.report.objective),
                      "scale %g, method %d", scales[i / 2], options.method);
            cr_assert(options.method || (fit.report.epochs < 200 && fit.report.objective < 0.7));
        }
    }
    const struct sample huge = sample_from(2, 1, (double[]){1e200, 1}, (double[]){1, -1});
    assert_refused(&huge.dense, sumopt_default_options(), SUMOPT_ERROR_DATA, "too large");
}

Test(answers, separable_data_without_a_penalty)
{
    const struct sample s = sample_from(4, 1, (double[]){1, 2, -1, -3}, (double[]){1, 1, -1, -1});
    const struct fit fit = train(&s.dense, tight(SUMOPT_LOSS_LOGISTIC, 0, 0, true, 1e-4));
    cr_assert(isfinite(fit.w[0]) && fit.w[0] > 5 && fit.report.epochs < 200);
    cr_assert(fit.report.status == SUMOPT_STATUS_CONVERGED && fit.report.separable);
    cr_assert(fit.report.gap < 1e-15 && fit.report.objective < 1e-15);
}

/* The square of this gradient underflows, although the objective is four times the optimum's. */
Test(answers, a_tiny_gradient_is_no_proof_under_a_tiny_penalty)
{
    const struct sample s = sample_from(2, 1, (double[]){1, -1}, (double[]){1, -1});
    sumopt_options options = tight(SUMOPT_LOSS_SQUARED_HINGE, 0, 1e-200, false, 1e-4);
    sumopt_model *start;
    cr_assert_eq(sumopt_model_create(options.loss, 2, (double[]){-1, 1}, 1, (double[]){2}, NULL,
                                     &start, NULL),
                 SUMOPT_OK);
    options.warm_start = start;
    options.max_epochs = 100;
    const sumopt_report r = train(&s.dense, options).report;
    cr_assert_leq(r.objective - r.gap, (1 + 1e-12) * options.l2 / 2);
    sumopt_model_free(start);
}

Test(answers, a_singular_hessian_is_no_divergence)
{
    sumopt_options options = tight(SUMOPT_LOSS_SQUARED_HINGE, 0, 1e-16, false, 1e-4);
    options.max_epochs = 2000;
    for (uint64_t seed = 0; seed < 40; seed++) {
        const struct sample s = sample_new(20, 12, 1, 2, seed);
        const struct fit fit = train(&s.dense, options);
        const double optimum = oracle_bounds(&s, &options, (sumopt_penalty){0, 1e-16}, NULL).high;
        cr_assert_neq(fit.report.status, SUMOPT_STATUS_DIVERGED);
        cr_assert_lt(objective_of(&s, &options, &fit), optimum * (1 + 1e-4) + 1e-12);
        cr_assert_leq(fit.report.objective - fit.report.gap, optimum * (1 + 1e-9));
    }
}

Test(answers, an_impossible_tolerance_stalls_and_says_what_it_reached)
{
    const struct sample s = sample_new(200, 8, 1, 2, 7);
    sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 0.01, true, 1e-16);
    EACH_PRECISE_METHOD_OF (options) {
        const sumopt_report r = train(&s.dense, options).report;
        cr_assert_eq(r.status, SUMOPT_STATUS_STALLED);
        cr_assert(r.gap > 0 && r.gap < 1e-13 && r.epochs < 1000, "method %d: gap %g, %d epochs",
                  options.method, r.gap, (int)r.epochs);
    }
}

Test(answers, a_warm_start_at_the_optimum_stops_at_once)
{
    for (int i = 0; i < 4; i++) {
        const sumopt_loss loss = i % 2 ? SUMOPT_LOSS_MULTINOMIAL : SUMOPT_LOSS_LOGISTIC;
        const struct sample s = sample_new(200, 8, 0.5, 3, 8);
        sumopt_options options = tight(loss, i < 2 ? 0 : 0.01, i < 2 ? 0.01 : 0, true, 1e-12);
        const struct fit first = solve(&s, &s.sparse, options);
        options.warm_start = first.model;
        options.tol = 1e-8;
        options.method = SUMOPT_METHOD_SAGA;
        const struct fit second = solve(&s, &s.sparse, options);
        cr_assert_eq(second.report.epochs, 0);
        cr_assert_eq(distance(first.w, second.w, 24), 0);
    }
}

Test(answers, a_poor_warm_start_still_arrives)
{
    const struct sample s = sample_new(200, 30, 0.1, 2, 8), other = sample_new(40, 40, 1, 2, 9);
    sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 0.003, true, 1e-8);
    const double optimum = solve(&s, &s.sparse, options).report.objective;
    options.warm_start = train(&other.dense, options).model;
    EACH_PRECISE_METHOD_OF (options)
        assert_near(solve(&s, &s.sparse, options).report.objective, optimum, 1e-8);
    options.method = SUMOPT_METHOD_AUTO;
    options.loss = SUMOPT_LOSS_SQUARED;
    assert_refused(&s.sparse, options, SUMOPT_ERROR_OPTION, "warm start");
}

Test(answers, a_wild_warm_start_proves_nothing)
{
    const struct sample s = sample_new(100, 2, 1, 2, 8);
    sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 1e-3, false, 1e-8);
    const double optimum = solve(&s, &s.dense, options).report.objective;
    options.method = SUMOPT_METHOD_GD;
    for (int i = 1; i < 20; i++) {
        sumopt_model *wild;
        sumopt_model_create(options.loss, 2, (double[]){0, 1}, 2, (double[]){1e12 / i, -3e11}, NULL,
                            &wild, NULL);
        options.warm_start = wild;
        assert_near(solve(&s, &s.dense, options).report.objective, optimum, 1e-8);
        sumopt_model_free(wild);
    }
}

Test(answers, sparse_and_dense_copies_have_the_same_zeros)
{
    struct sample s = sample_new(60, 12, 0.3, 2, 9);
    for (int64_t i = 0; i < 60; i++) {
        s.x[i * 12 + 3] = s.x[5 * INT64_C(12) + i % 12] = 0;
        s.x[i * 12 + 7] = i == 20;
    }
    sample_refresh(&s);
    static const sumopt_method methods[] = {SUMOPT_METHOD_AUTO, SUMOPT_METHOD_SAGA,
                                            SUMOPT_METHOD_PROX2_SAGA};
    for (int i = 0; i < 6 * COUNT_OF(methods); i++) {
        sumopt_options options =
            tight(SUMOPT_LOSS_LOGISTIC, 0.012, pow(10, 2 * (i % 6) - 6), true, 1e-11);
        options.method = methods[i / 6];
        options.mode =
            options.method == SUMOPT_METHOD_SAGA ? SUMOPT_MODE_MINIBATCH : SUMOPT_MODE_AUTO;
        options.threads = 2;
        const struct fit dense = solve(&s, &s.dense, options),
                         sparse = solve(&s, &s.sparse, options);
        assert_near(dense.report.objective, sparse.report.objective, 1e-11);
        int zeros = 0;
        for (int j = 0; j < 12; j++) {
            cr_assert_eq(dense.w[j] == 0, sparse.w[j] == 0);
            zeros += dense.w[j] == 0;
        }
        cr_assert(dense.w[3] == 0 && zeros > 1 && zeros < 12);
    }
}

Test(answers, nearly_identical_columns_at_any_worker_count)
{
    struct sample s = sample_new(640, 50, 1, 2, 10);
    for (int64_t i = 0; i < 640; i++)
        for (int j = 49; j >= 0; j--)
            s.x[i * 50 + j] = s.x[i * 50] + 1e-3 * s.x[i * 50 + j];
    sample_refresh(&s);
    sumopt_options options = sumopt_default_options();
    static const sumopt_method methods[] = {SUMOPT_METHOD_AUTO, SUMOPT_METHOD_SDCA,
                                            SUMOPT_METHOD_SAGA};
    for (int i = 0; i < 2 * COUNT_OF(methods); i++)
        for (options.threads = 1; options.threads <= 64; options.threads *= 4) {
            options.method = methods[i / 2];
            options.mode = i % 2 ? SUMOPT_MODE_LOCKFREE : SUMOPT_MODE_MINIBATCH;
            solve(&s, &s.dense, options);
        }
}

Test(answers, a_step_far_too_large_diverges)
{
    for (sumopt_loss loss = SUMOPT_LOSS_LOGISTIC; loss <= SUMOPT_LOSS_SQUARED;
         loss += SUMOPT_LOSS_SQUARED) {
        const struct sample s = sample_new(300, 10, 1, classes_for(loss), 11);
        sumopt_options options = tight(loss, 0, SUMOPT_DEFAULT_L2, true, 1e-4);
        options.step = loss ? 20 : 150; /* about 100 / L */
        for (options.method = SUMOPT_METHOD_SAGA; options.method <= SUMOPT_METHOD_SVRG;
             options.method++)
            cr_assert_eq(train(&s.dense, options).report.status, SUMOPT_STATUS_DIVERGED,
                         "loss %d, method %d", loss, options.method);
    }
}

Test(answers, more_workers_than_rows_and_a_single_row)
{
    const struct sample s = sample_from(3, 2, (double[]){1, 0, 0, 2, -1, 1}, (double[]){1, -1, -1});
    const struct sample one = sample_from(1, 2, s.x, s.y);
    sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 0.3, true, 1e-8),
                   regression = tight(SUMOPT_LOSS_SQUARED, 0, 1, false, 1e-8);
    const double optimum = solve(&s, &s.dense, options).report.objective;
    EACH_PRECISE_METHOD_OF (options)
        for (int i = 0; i < 3; i++) {
            regression.method = options.method;
            regression.mode = options.mode = i % 3 ? SUMOPT_MODE_MINIBATCH : SUMOPT_MODE_LOCKFREE;
            regression.local_steps = options.local_steps = i % 3 < 2;
            regression.threads = options.threads = 4;
            if (!is_allowed(&options))
                continue;
            assert_near(solve(&s, &s.sparse, options).report.objective, optimum, 1e-8);
            assert_near(solve(&one, &one.sparse, regression).w[0], 0.5, 1e-4);
        }
    assert_refused(&one.dense, sumopt_default_options(), SUMOPT_ERROR_DATA, "only one class");
}

Test(answers, workers_name_the_first_bad_offset)
{
    enum { ROWS = 40000 };
    const struct sample s = sample_new(ROWS, 2, 1, 2, 1);
    int32_t *offsets = KEEP(int32_t, ROWS + 1);
    for (int32_t row = 0; row <= ROWS; row++)
        offsets[row] = row == 15001 || row == 35001 ? 0 : 2 * row;
    sumopt_data data = s.sparse;
    data.offsets = offsets;
    data.offset_type = SUMOPT_INT32;
    sumopt_options options = sumopt_default_options();
    options.mode = SUMOPT_MODE_MINIBATCH;
    options.threads = 4;
    assert_refused(&data, options, SUMOPT_ERROR_DATA, "row 15000: offsets");
}

Test(answers, bad_data_is_refused_by_place_and_cause)
{
    const sumopt_options options = sumopt_default_options();
    struct sample s = sample_new(10, 3, 1, 2, 1);
    sumopt_data data = s.sparse;
    data.indices = (int32_t[30]){0, 2, 1};
    assert_refused(&data, options, SUMOPT_ERROR_DATA,
                   "row 0, feature 1 (both from 0): indices must increase");
    data.indices = (int32_t[30]){0, 1, 3};
    assert_refused(&data, options, SUMOPT_ERROR_DATA, "out of range");
    data.offsets = (int64_t[11]){0, 3, 2};
    assert_refused(&data, options, SUMOPT_ERROR_DATA, "offsets");
    data = s.dense;
    data.weights = (double[10]){1, -1};
    assert_refused(&data, options, SUMOPT_ERROR_DATA, "row 1 (from 0): the weight");
    data.weights = (double[10]){0};
    assert_refused(&data, options, SUMOPT_ERROR_DATA, "all weights are zero");
    data.size = 8;
    assert_refused(&data, options, SUMOPT_ERROR_OPTION, "sumopt_default_data");
    s.x[7] = (double)NAN;
    assert_refused(&s.dense, options, SUMOPT_ERROR_DATA,
                   "row 2, feature 1 (both from 0): the value is NaN");
    s.y[4] = HUGE_VAL;
    assert_refused(&s.dense, options, SUMOPT_ERROR_DATA, "row 4 (from 0): the label");
    const struct sample continuous = sample_new(100, 3, 1, 0, 1);
    assert_refused(&continuous.dense, options, SUMOPT_ERROR_DATA, "use loss squared");
}
