/* The options that shape the objective, and the strategies behind --method auto. */
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/resource.h>

#include "oracle.h"

Test(objectives, penalty_factors_and_bounds)
{
    const struct sample s = sample_new(150, 8, 0.5, 2, 1);
    const double factors[] = {1, 3, 0.2, 1, 10, 1, 1, 1}, with_free[] = {1, 3, 0, 1, 10, 0, 1, 1};
    for (int i = 0; i < 4; i++)
        EACH_METHOD (method) {
            sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0.003, 0.01, true, 1e-10);
            options.penalty_factors = i & 1 ? with_free : factors;
            options.nonnegative = i & 2;
            options.method = method;
            if (is_noisy(method) || !is_allowed(&options))
                continue;
            const struct fit fit = solve(&s, &s.sparse, options);
            cr_assert_lt(gap_of(&s, &options, &fit), 1e-8, "case %d, method %d", i, method);
            double least = 0;
            for (int j = 0; j < 8; j++)
                least = fmin(least, fit.w[j]);
            cr_assert_eq(least < 0, !options.nonnegative);
        }
}

Test(objectives, standardize_gives_the_standardized_fit_on_raw_data)
{
    enum { N = 120, D = 4 };
    struct sample unit = sample_new(N, D, 1, 2, 2), raw = sample_from(N, D, NULL, unit.y);
    const double scales[D] = {1e4, 1, 1e-3, 50};
    for (int j = 0; j < D; j++) {
        double mean = 0, variance = 0;
        for (int i = 0; i < N; i++)
            mean += unit.x[i * D + j] / N;
        for (int i = 0; i < N; i++)
            variance += square(unit.x[i * D + j] - mean) / N;
        for (int i = 0; i < N; i++) {
            unit.x[i * D + j] = (unit.x[i * D + j] - mean) / sqrt(variance);
            raw.x[i * D + j] = scales[j] * (unit.x[i * D + j] + 100);
        }
    }
    sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0.01, 0.05, true, 1e-12);
    const struct fit expected = solve(&unit, &unit.dense, options);
    options.standardize = 1;
    const struct fit fit = train(&raw.dense, options);
    double scores[N], expected_scores[N];
    cr_assert_eq(sumopt_predict(fit.model, &raw.dense, SUMOPT_OUTPUT_SCORES, scores, NULL),
                 SUMOPT_OK);
    cr_assert_eq(
        sumopt_predict(expected.model, &unit.dense, SUMOPT_OUTPUT_SCORES, expected_scores, NULL),
        SUMOPT_OK);
    cr_assert_lt(distance(scores, expected_scores, N), 1e-5);
    assert_near(fit.report.objective, expected.report.objective, 1e-10);
}

Test(objectives, one_against_the_rest_sums_its_classes)
{
    const struct sample s = sample_new(200, 6, 0.7, 4, 3);
    const sumopt_options options = tight(SUMOPT_LOSS_SQUARED_HINGE, 0, 0.01, true, 1e-10);
    const struct fit fit = solve(&s, &s.sparse, options);
    cr_assert_eq(fit.vectors, 4);
    cr_assert_lt(gap_of(&s, &options, &fit), 1e-8);
}

Test(objectives, working_sets_are_certified_over_all_features)
{
    static const sumopt_loss losses[] = {SUMOPT_LOSS_LOGISTIC, SUMOPT_LOSS_SQUARED,
                                         SUMOPT_LOSS_MULTINOMIAL, SUMOPT_LOSS_SQUARED_HINGE};
    for (int i = 0; i < 2 * COUNT_OF(losses); i++) {
        const struct sample s =
            sample_new(200, 900, i % 2 ? 0.03 : 1, classes_for(losses[i / 2]), 4);
        const sumopt_options options =
            tight(losses[i / 2], i % 2 ? 0.002 : 0.0025, i % 4 == 1 ? 1e-3 : 0, true, 1e-11);
        const struct fit fit = solve(&s, i % 2 ? &s.sparse : &s.dense, options);
        cr_assert_lt(oracle_gap(&s, &options, &fit), 1e-10);
        int zeros = 0;
        for (int j = 0; j < 900; j++)
            zeros += fit.w[j] == 0;
        cr_assert(zeros > 450 && zeros < 900, "%d zeros", zeros);
    }
}

Test(objectives, newton_without_a_hessian_on_wide_data)
{
    for (int i = 0; i < 4; i++) {
        const sumopt_loss loss = i & 1 ? SUMOPT_LOSS_MULTINOMIAL : SUMOPT_LOSS_LOGISTIC;
        const struct sample s = sample_new(300, 2500, 0.01, classes_for(loss), 5);
        sumopt_options options = tight(loss, i & 2 ? 5e-4 : 0, 1e-4, true, 1e-10);
        options.method = SUMOPT_METHOD_NEWTON;
        const struct fit fit = solve(&s, &s.sparse, options);
        cr_assert_lt(gap_of(&s, &options, &fit), 1e-8);
    }
}

/* The last column occurs in three rows, which a uniform sample would miss. The tolerance is beyond
 * what the rows' single-precision copy can give. */
Test(objectives, newton_with_a_sampled_hessian)
{
    enum { N = 5500, D = 100 };
    for (int i = 0; i < 4; i++) {
        const sumopt_loss loss = i & 1 ? SUMOPT_LOSS_SQUARED : SUMOPT_LOSS_LOGISTIC;
        if (!is_sampled())
            continue;
        struct sample s = sample_new(N, D, 1, classes_for(loss), 7);
        for (int64_t row = 0; row < N; row++)
            s.x[row * D + D - 1] = row % 2000 ? 0 : 50;
        sample_refresh(&s);
        sumopt_options options = tight(loss, i & 2 ? 0 : 2e-4, i & 2 ? 1e-7 : 0, true, 1e-11);
        options.method = SUMOPT_METHOD_NEWTON;
        const struct fit fit = solve(&s, &s.dense, options);
        cr_assert_lt(oracle_gap(&s, &options, &fit), 1e-10);
        cr_assert_lt(fit.report.epochs, 45);
    }
}

/* Nearly separable, so that most rows are far on the right side. */
static struct sample confident_sample(void)
{
    enum { N = 4200, D = 100 };
    struct sample s = sample_new(N, D, 1, 2, 8);
    for (int64_t row = 0; row < N; row++)
        s.y[row] = s.x[row * D] + 0.3 * s.x[row * D + 1] > 0 ? 1 : -1;
    sample_refresh(&s);
    return s;
}

Test(objectives, rows_that_hardly_move_are_selected_less_often)
{
    const struct sample s = confident_sample();
    sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 1e-6, false, 1e-7);
    options.method = SUMOPT_METHOD_SDCA;
    const struct fit adaptive = solve(&s, &s.dense, options);
    cr_assert_lt(gap_of(&s, &options, &adaptive), 1e-4);
    options.sampling = SUMOPT_SAMPLING_SHUFFLE;
    cr_assert_lt(2 * adaptive.report.epochs, solve(&s, &s.dense, options).report.epochs);

    options.sampling = SUMOPT_SAMPLING_AUTO;
    for (options.max_epochs = 1; options.max_epochs < 5; options.max_epochs++)
        cr_assert_eq(train(&s.dense, options).report.epochs, options.max_epochs);
}

Test(objectives, rows_on_a_flat_part_are_skipped)
{
    const struct sample s = sample_new(2000, 30, 0.3, 2, 6);
    sumopt_options options = tight(SUMOPT_LOSS_HINGE, 0, 1e-3, true, 1e-6);
    options.method = SUMOPT_METHOD_SDCA;
    const sumopt_report skipping = solve(&s, &s.sparse, options).report;
    options.sampling = SUMOPT_SAMPLING_SHUFFLE;
    const sumopt_report visiting_all = solve(&s, &s.sparse, options).report;
    assert_near(skipping.objective, visiting_all.objective, 1e-6);
    cr_assert_lt(3 * skipping.epochs, visiting_all.epochs);
}

Test(objectives, hashed_indices_and_32_bit_offsets)
{
    const struct sample s = sample_new(100, 8, 0.5, 2, 7);
    const int64_t *wide = s.sparse.offsets;
    int32_t *indices = KEEP(int32_t, wide[100]), offsets[101];
    for (int64_t at = 0; at < wide[100]; at++)
        indices[at] = INT32_MAX - (7 - s.sparse.indices[at]) * 300000000;
    for (int i = 0; i <= 100; i++)
        offsets[i] = (int32_t)wide[i];
    sumopt_data hashed = s.sparse;
    hashed.features = SUMOPT_MAX_FEATURES;
    hashed.indices = indices;
    hashed.offsets = offsets;
    hashed.offset_type = SUMOPT_INT32;
    const sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 0.01, true, 1e-10);
    const struct fit expected = solve(&s, &s.sparse, options), fit = train(&hashed, options);
    double scores[100], expected_scores[100];
    cr_assert_eq(sumopt_predict(fit.model, &hashed, SUMOPT_OUTPUT_SCORES, scores, NULL), SUMOPT_OK);
    cr_assert_eq(
        sumopt_predict(expected.model, &s.sparse, SUMOPT_OUTPUT_SCORES, expected_scores, NULL),
        SUMOPT_OK);
    cr_assert_lt(distance(scores, expected_scores, 100), 1e-9);
    cr_assert_eq(sumopt_model_next_nonzero(fit.model, 0), INT32_MAX - 2100000000);
}

/* The rows lie beyond entry 2^32 of arrays that are otherwise never touched. */
Test(objectives, offsets_beyond_32_bits)
{
    const struct sample s = sample_new(100, 8, 0.2, 2, 7);
    const int64_t skipped = INT64_C(1) << 32, *near = s.sparse.offsets, count = skipped + near[100];
    double *values = mmap(NULL, 12 * (size_t)count, PROT_READ | PROT_WRITE,
                          MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (values == MAP_FAILED)
        cr_skip_test("this system does not lend that much address space");
    int32_t *indices = (int32_t *)(values + count);
    int64_t offsets[101];
    copy_doubles(values + skipped, s.sparse.values, near[100]);
    memcpy(indices + skipped, s.sparse.indices, (size_t)near[100] * sizeof *indices);
    for (int i = 0; i <= 100; i++)
        offsets[i] = skipped + near[i];
    sumopt_data far = {sizeof far, 100, 8, values, indices, offsets, .labels = s.y};
    sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 0.01, true, 1e-10);
    options.mode = SUMOPT_MODE_MINIBATCH;
    options.threads = 2;
    cr_assert_eq(distance(solve(&s, &far, options).w, solve(&s, &s.sparse, options).w, 8), 0);

    /* Each node copies only the slice, and so does renumbering. */
    setenv("HWLOC_SYNTHETIC", "package:2 numa:1 core:1 pu:1", 1);
    const struct fit expected = solve(&s, &s.sparse, options);
    cr_assert_eq(distance(solve(&s, &far, options).w, expected.w, 8), 0);
    far.features = 1 << 17;
    cr_assert_lt(distance(train(&far, options).w, expected.w, 8), 1e-4);
    struct rusage usage;
    cr_assert(!getrusage(RUSAGE_SELF, &usage) && usage.ru_maxrss < 1 << 20);
}

static int stop_in_epoch_three(void *context, const sumopt_progress *progress)
{
    return progress->epochs >= 3;
}

static int stop_at_once(void *context)
{
    return 1;
}

Test(objectives, a_stopped_solve_keeps_an_honest_model)
{
    const struct sample s = sample_new(500, 10, 1, 2, 8);
    sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 1e-3, true, 1e-12);
    const double optimum = solve(&s, &s.dense, options).report.objective;
    options.method = SUMOPT_METHOD_SAGA;
    options.mode = SUMOPT_MODE_MINIBATCH;
    options.threads = 3;
    for (int i = 0; i < 4; i++) {
        options.progress = i == 0 ? stop_in_epoch_three : NULL;
        options.interrupt = i == 1 ? stop_at_once : NULL;
        options.max_seconds = i == 2 ? 1e-9 : 0;
        options.max_epochs = i == 3 ? 2 : 0;
        const struct fit fit = train(&s.dense, options);
        cr_assert_eq(fit.report.status, i < 2    ? SUMOPT_STATUS_INTERRUPTED
                                        : i == 2 ? SUMOPT_STATUS_MAX_SECONDS
                                                 : SUMOPT_STATUS_MAX_EPOCHS);
        cr_assert_eq(fit.report.epochs, ((int[]){3, 0, 0, 2})[i]);
        assert_near(fit.report.objective, objective_of(&s, &options, &fit), 1e-13);
        cr_assert_geq(fit.report.gap, fit.report.objective - optimum);
    }
}
