/* The tuned paths against the reference path, and parallel runs against serial ones. */
#include <stdlib.h>

#include "trials.h"

static sumopt_options few_epochs(sumopt_method method, sumopt_loss loss, sumopt_mode mode)
{
    sumopt_options options = tight(loss, 0.002, 0.01, true, 0);
    options.method = method;
    if (is_for_least_squares(method))
        options.loss = SUMOPT_LOSS_SQUARED;
    if (method == SUMOPT_METHOD_KACZMARZ)
        options.l2 = 0;
    options.l1 *= is_allowed(&options);
    options.mode = mode;
    options.max_epochs = 5;
    return options;
}

static void assert_same_model(struct fit a, struct fit b, int features, double tolerance)
{
    const char *name = sumopt_name(SUMOPT_CHOICE_METHOD, (int)a.report.method);
    cr_assert_gt(distance(a.w, KEEP(double, features), features), 0.01, "%s did not move", name);
    const double apart =
        fmax(distance(a.w, b.w, (int64_t)a.vectors * features), distance(a.b, b.b, a.vectors));
    cr_assert_leq(apart, tolerance, "%s: %g apart", name, apart);
}

/* Newton's method has no reference rule, and amplifies rounding where its Hessian is singular. */
static bool is_first_order(sumopt_method method)
{
    return is_incremental(method) || (method && method_traits(method).has_step);
}

Test(modes, serial_follows_reference_on_dense_data)
{
    static const sumopt_loss losses[] = {SUMOPT_LOSS_LOGISTIC, SUMOPT_LOSS_SQUARED,
                                         SUMOPT_LOSS_MULTINOMIAL};
    for (int i = 0; i < COUNT_OF(losses); i++) {
        struct sample s = sample_new(150, 67, 1, classes_for(losses[i]), 1);
        sample_weigh(&s);
        EACH_METHOD (method)
            for (int plain = 0; is_first_order(method) && plain < 2; plain++) {
                sumopt_options options = few_epochs(method, losses[i], SUMOPT_MODE_SERIAL);
                options.l1 *= !plain;
                const struct fit serial = train(&s.dense, options);
                options.mode = SUMOPT_MODE_REFERENCE;
                assert_same_model(serial, train(&s.dense, options), s.features, 1e-10);
            }
    }
}

static void expect_reference_steps(struct sample *s, const sumopt_data *data, int variant)
{
    if (variant % 2)
        sample_weigh(s);
    sumopt_options options =
        tight(variant == 1 ? SUMOPT_LOSS_CRAMMER_SINGER : SUMOPT_LOSS_MULTINOMIAL, 0, 1e-2,
              variant != 2, 0);
    options.method = SUMOPT_METHOD_SDCA;
    options.max_epochs = 3;
    options.mode = SUMOPT_MODE_REFERENCE;
    const struct fit plain = train(data, options);
    options.mode = SUMOPT_MODE_SERIAL;
    const struct fit tuned = train(data, options);
    cr_assert_lt(distance(plain.w, tuned.w, (int64_t)plain.vectors * s->features), 1e-9);
    assert_near(tuned.report.objective, objective_of(s, &options, &tuned), 1e-12);
}

/* The sizes leave a rest after the last block of rows, tile of classes and vector of columns. */
Test(modes, blocks_of_long_rows_take_the_steps_of_the_reference)
{
    for (int variant = 0; variant < 4; variant++) {
        struct sample s = sample_new(150, 75, 1, variant < 2 ? 3 : 11, variant);
        expect_reference_steps(&s, &s.dense, variant);
    }
}

/* Under many classes they sweep a transposed mean, which is padded for six and not for eight. */
Test(modes, sparse_rows_of_many_classes_take_the_steps_of_the_reference)
{
    for (int variant = 0; variant < 4; variant++) {
        struct sample s = sample_new(600, 300, 0.05, 2, variant);
        for (int i = 0; i < s.rows; i++)
            s.y[i] = i % (variant < 2 ? 6 : 8);
        expect_reference_steps(&s, &s.sparse, variant);
    }
}

Test(modes, sparse_dual_methods_and_lazy_sag_follow_the_dense_rule)
{
    static const sumopt_method methods[] = {SUMOPT_METHOD_SAG, SUMOPT_METHOD_SDCA,
                                            SUMOPT_METHOD_MISO, SUMOPT_METHOD_APCG};
    static const double l2s[] = {0, 1e-4, 0.5};
    const struct sample s = sample_new(400, 60, 0.05, 2, 2);
    for (int i = 0; i < 4 * 3 * COUNT_OF(l2s); i++) {
        sumopt_options options =
            few_epochs(methods[i % 4], SUMOPT_LOSS_LOGISTIC, SUMOPT_MODE_SERIAL);
        options.l1 = i / 4 % 3 == 1 ? 0.001 : 0;
        options.nonnegative = i / 4 % 3 == 2;
        options.l2 = l2s[i / 12] + (i % 4 ? 1e-3 : 0);
        const struct fit serial = train(&s.sparse, options);
        options.mode = SUMOPT_MODE_REFERENCE;
        assert_same_model(serial, train(&s.sparse, options), s.features, 1e-9);
    }
}

static sumopt_data as_floats(sumopt_data data, int64_t count)
{
    float *values = KEEP(float, count);
    for (int64_t i = 0; i < count; i++)
        values[i] = (float)((const double *)data.values)[i];
    data.values = values;
    data.value_type = SUMOPT_FLOAT32;
    return data;
}

Test(modes, every_instruction_set_and_layout_agrees_with_portable_c)
{
    struct sample s = sample_new(120, 77, 0.2, 2, 3), one_hot = sample_new(120, 77, 0.2, 2, 4);
    for (int at = 0; at < 120 * 77; at++) {
        s.x[at] = (double)(float)s.x[at];
        one_hot.x[at] = one_hot.x[at] != 0 ? 0.25 : 0;
    }
    sample_refresh(&s);
    sample_refresh(&one_hot);
    const sumopt_data doubles[] = {s.dense, s.dense, s.sparse, s.sparse, one_hot.sparse};
    const sumopt_data layouts[] = {s.dense, as_floats(s.dense, 120 * INT64_C(77)), s.sparse,
                                   as_floats(s.sparse, 120 * INT64_C(77)), one_hot.sparse};
    for (int i = 0; i < COUNT_OF(layouts); i++)
        EACH_METHOD (method) {
            sumopt_options options = few_epochs(method, SUMOPT_LOSS_LOGISTIC, SUMOPT_MODE_SERIAL);
            options.isa = SUMOPT_ISA_PORTABLE;
            const struct fit portable = train(&doubles[i], options);
            cr_assert_eq(portable.report.isa, SUMOPT_ISA_PORTABLE);
            for (; options.isa <= SUMOPT_ISA_AVX512; options.isa++)
                assert_same_model(train(&layouts[i], options), portable, 77, 1e-9);
        }
    const sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 0.01, true, 1e-10);
    cr_assert_lt(
        gap_of(&one_hot, &options, (struct fit[]){solve(&one_hot, &one_hot.sparse, options)}),
        1e-7);
}

static void check_worker_counts(const struct sample *s, const sumopt_data *data, const int *counts,
                                int count)
{
    sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 0.005, true, 1e-9);
    options.method = SUMOPT_METHOD_SDCA;
    options.mode = SUMOPT_MODE_REFERENCE;
    const double optimum = solve(s, data, options).report.objective;
    struct trials trials = {0};
    EACH_INCREMENTAL (method)
        for (int i = 0; i < 2 * count; i++) {
            options.method = method;
            options.mode = i % 2 ? SUMOPT_MODE_LOCKFREE : SUMOPT_MODE_MINIBATCH;
            options.threads = counts[i / 2];
            options.tol = is_noisy(method) ? 0 : 1e-6;
            options.max_epochs = is_noisy(method) ? 80 : 5000;
            trials_add(&trials, (struct trial){options});
        }
    EACH_TRIAL (trial, &trials) {
        const bool is_rough = is_noisy(trial->options.method);
        const struct fit fit =
            is_rough ? train(data, trial->options) : solve(s, data, trial->options);
        cr_assert_eq(fit.report.threads, trial->options.threads);
        assert_near(fit.report.objective, optimum, (is_rough ? 0.02 : 1e-6) * optimum);
    }
}

Test(modes, dense_rows_reach_the_optimum_at_any_worker_count)
{
    const struct sample s = sample_new(1500, 12, 1, 2, 5);
    check_worker_counts(&s, &s.dense, (int[]){1, 3, 32}, 3);
}

/* So wide that the workers take sparse replicas. */
Test(modes, wide_rows_reach_the_optimum_at_any_worker_count)
{
    const struct sample s = sample_new(600, 1500, 0.004, 2, 6);
    check_worker_counts(&s, &s.sparse, (int[]){2, 8, 64}, 3);
}

Test(modes, merging_by_nodes_reaches_the_optimum)
{
    const struct sample s = sample_new(600, 1500, 0.004, 2, 6),
                        dense = sample_new(300, 12, 1, 2, 5);
    setenv("HWLOC_SYNTHETIC", "package:3 numa:1 core:4 pu:1", 1);
    check_worker_counts(&s, &s.sparse, (int[]){11}, 1);
    check_worker_counts(&dense, &dense.dense, (int[]){4}, 1);
}

Test(modes, plain_hogwild_and_chosen_batches_reach_the_optimum)
{
    const struct sample s = sample_new(300, 100, 0.05, 2, 8);
    sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 0.01, true, 1e-7);
    const double optimum = solve(&s, &s.sparse, options).report.objective;
    options.threads = 3;
    struct trials trials = {0};
    EACH_PRECISE_METHOD_OF (options)
        for (int i = 0; is_incremental(options.method) && i < 8; i++) {
            options.flush_every = i < 4 ? 1 + i / 2 * 6 : 0;
            options.batch = i < 4 ? 0 : 20;
            options.local_steps = i < 6;
            trials_add(&trials, (struct trial){options, i % 2, i / 2});
        }
    EACH_TRIAL (trial, &trials)
        assert_near(
            solve(&s, trial->is_sparse ? &s.sparse : &s.dense, trial->options).report.objective,
            optimum, 2e-7 * optimum);
}

Test(modes, minibatch_repeats_bit_for_bit)
{
    const struct sample s = sample_new(400, 300, 0.02, 2, 9);
    struct trials trials = {0};
    EACH_INCREMENTAL (method)
        for (int i = 0; i < 8; i++) {
            sumopt_options options =
                few_epochs(method, SUMOPT_LOSS_LOGISTIC, SUMOPT_MODE_MINIBATCH);
            options.l1 /= 10;
            options.threads = i & 2 ? 8 : 3;
            options.local_steps = i < 4;
            options.batch = 80;
            trials_add(&trials, (struct trial){options, i & 1});
        }
    EACH_TRIAL (trial, &trials) {
        const sumopt_data *data = trial->is_sparse ? &s.sparse : &s.dense;
        sumopt_options options = trial->options;
        const struct fit first = train(data, options), second = train(data, options);
        assert_same_model(first, second, s.features, 0);
        cr_assert(first.report.objective == second.report.objective &&
                  first.report.gap == second.report.gap);
        options.seed++;
        cr_assert_gt(distance(first.w, train(data, options).w, s.features), 0);
    }
}

Test(modes, a_synchronous_batch_of_one_is_the_serial_method)
{
    const struct sample s = sample_new(100, 9, 1, 2, 10);
    EACH_INCREMENTAL (method) {
        sumopt_options options = few_epochs(method, SUMOPT_LOSS_LOGISTIC, SUMOPT_MODE_REFERENCE);
        const struct fit reference = train(&s.dense, options);
        options.mode = SUMOPT_MODE_MINIBATCH;
        options.threads = 1;
        options.batch = 1;
        options.local_steps = 0;
        assert_same_model(train(&s.dense, options), reference, s.features, 1e-10);
    }
}

/* Sweeps read a single-precision copy of such rows, and the certificate the rows themselves. */
/* Sparse rows read a transposed model. The counts leave its last vector full, and partly so. */
Test(modes, passes_with_several_outputs_agree_on_dense_and_sparse_rows)
{
    static const int counts[] = {2, 5, 8, 27};
    for (int at = 0; at < COUNT_OF(counts); at++) {
        const struct sample s = sample_new(600, 400, 0.02, counts[at], 1);
        sumopt_options options = tight(SUMOPT_LOSS_MULTINOMIAL, 0, 1e-2, at % 2, 0);
        options.method = SUMOPT_METHOD_GD;
        options.max_epochs = 4;
        const struct fit dense = train(&s.dense, options);
        options.mode = SUMOPT_MODE_MINIBATCH;
        for (options.isa = SUMOPT_ISA_PORTABLE; options.isa <= SUMOPT_ISA_AVX512; options.isa++) {
            options.threads = 1 << 2 * (options.isa - SUMOPT_ISA_PORTABLE);
            const struct fit fit = train(&s.sparse, options);
            cr_expect_lt(distance(fit.w, dense.w, (int64_t)fit.vectors * s.features), 1e-10,
                         "%d classes", counts[at]);
        }
    }
}

Test(modes, a_float32_copy_is_certified_on_the_true_data)
{
    const struct sample s = sample_new(9000, 70, 0.6, 2, 11);
    sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 1e-3, true, 1e-9);
    options.method = SUMOPT_METHOD_SDCA;
    for (int sparse = 0; sparse < 2; sparse++) {
        const struct fit fit = solve(&s, sparse ? &s.sparse : &s.dense, options);
        assert_near(fit.report.objective, objective_of(&s, &options, &fit), 1e-13);
        cr_assert_lt(gap_of(&s, &options, &fit), 1e-7);
    }
}

Test(modes, a_permutation_is_the_same_in_pieces)
{
    static const int counts[] = {1, 2, 5, 256, 257, 70001};
    for (const int *count = counts; count < counts + COUNT_OF(counts); count++) {
        int32_t *order = KEEP(int32_t, *count), one;
        bool *is_taken = KEEP(bool, *count);
        permute((struct range){0, *count}, *count, 3, order);
        int fixed = 0;
        for (int at = 0; at < *count; at++) {
            permute((struct range){at, at + 1}, *count, 3, &one);
            cr_assert(one == order[at] && one >= 0 && one < *count && !is_taken[one]);
            is_taken[one] = true;
            fixed += one == at;
        }
        cr_assert_leq(fixed, 6);
    }
}
