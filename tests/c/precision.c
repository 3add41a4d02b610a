/* Single precision may save time, and must never cost the optimum. */
#include "oracle.h"
#include "parallel/symmetric.h"

static void check_products(const struct kernels *kernels, int size, bool is_single)
{
    enum { ROWS = 37 };
    const struct sample s = sample_new(ROWS, size - 3, 1, 0, 1);
    const struct packing packing = packing_of(ROWS, is_single);
    struct row rows[ROWS];
    double factors[ROWS], *packed = KEEP(double, packed_doubles(packing, size));
    double *sums = KEEP(double, size *size);
    for (int r = 0; r < ROWS; r++) {
        rows[r] = (struct row){s.x + (int64_t)r * s.features, NULL, s.features, DENSE_F64};
        factors[r] = 1 + r % 3;
    }
    kernels->pack(rows, ROWS, size - 1, factors, size, packing, packed);
    kernels->gram(packed, packed, ROWS, packing, (struct range){0, size}, 0, sums, size);
    for (int i = 0; i < size; i++)
        for (int j = 0; j <= i; j++) {
            double sum = 0;
            for (int r = 0; r < ROWS; r++)
                sum += square(factors[r]) *
                       (i < s.features ? row_value(rows[r], i) : i == size - 1) *
                       (j < s.features ? row_value(rows[r], j) : j == size - 1);
            assert_near(sums[i * size + j], sum, is_single ? 1e-4 : 1e-12);
        }
}

/* The sizes end in half a vector of floats, and in each part of a tile. */
Test(precision, packed_products_are_right_on_every_instruction_set)
{
    for (sumopt_isa isa = SUMOPT_ISA_PORTABLE; isa <= isa_choose(SUMOPT_ISA_AUTO); isa++)
        for (int size = 8; size <= 104; size += 8) {
            check_products(kernels_find(isa), size, false);
            check_products(kernels_find(isa), size, true);
        }
}

static void check_optimum(const struct sample *s, sumopt_options options, int max_epochs)
{
    const struct fit fit = solve(s, &s->dense, options);
    cr_assert_leq(gap_of(s, &options, &fit), 2 * options.tol * fit.report.objective);
    cr_assert_leq(fit.report.epochs, max_epochs, "%d for %d", (int)fit.report.epochs, max_epochs);
}

Test(precision, wide_ridge_refines_its_products_or_sums_them_again)
{
    enum { ROWS = 400, FEATURES = 6000 };
    struct sample s = sample_new(ROWS, FEATURES, 1, 0, 1);
    sumopt_options options = tight(SUMOPT_LOSS_SQUARED, 0, 1e-4, false, 1e-6);
    options.method = SUMOPT_METHOD_KERNEL;
    check_optimum(&s, options, 1);
    options.tol = 1e-14;
    check_optimum(&s, options, 3);

    for (int64_t at = 0; at < (int64_t)ROWS / 2 * FEATURES; at++) /* pairs of nearly equal rows */
        s.x[at] = s.x[at + (int64_t)ROWS / 2 * FEATURES] + 1e-4 * s.x[at];
    options.l2 = 1e-10;
    options.tol = 1e-6;
    check_optimum(&s, options, 2);

    for (int64_t at = 0; at < (int64_t)ROWS * FEATURES; at++) /* their squares overflow a float */
        s.x[at] *= 1e25;
    options.l2 = 1e46;
    check_optimum(&s, options, 2);
}

Test(precision, newton_gives_up_a_hessian_that_is_too_coarse)
{
    enum { ROWS = 14000, FEATURES = 270 };
    struct sample s = sample_new(ROWS, FEATURES, 1, 0, 1);
    sumopt_options options = tight(SUMOPT_LOSS_SQUARED, 0, 1e-12, true, 1e-6);
    options.method = SUMOPT_METHOD_NEWTON;
    check_optimum(&s, options, 4);
    for (int64_t at = 0; at < (int64_t)ROWS * FEATURES; at += 2) /* nearly equal columns */
        s.x[at] = s.x[at + 1] + 1e-4 * s.x[at];
    check_optimum(&s, options, 5);
}

Test(precision, sdca_takes_single_steps_only_where_the_tolerance_allows)
{
    enum { ROWS = 3000, FEATURES = 107 };
    struct sample s = sample_new(ROWS, FEATURES, 1, 2, 1);
    sample_weigh(&s);
    float *values = KEEP(float, ROWS *FEATURES);
    for (int at = 0; at < ROWS * FEATURES; at++)
        s.x[at] = (double)(values[at] = (float)s.x[at]);
    sumopt_data single = s.dense;
    single.values = values;
    single.value_type = SUMOPT_FLOAT32;
    for (int i = 0; i < 8; i++) {
        sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 1e-4, i % 2, i & 2 ? 1e-14 : 1e-7);
        options.method = SUMOPT_METHOD_SDCA;
        options.mode = i & 4 ? SUMOPT_MODE_MINIBATCH : SUMOPT_MODE_SERIAL;
        options.threads = 3;
        const struct fit exact = solve(&s, &s.dense, options), fit = solve(&s, &single, options);
        assert_near(objective_of(&s, &options, &fit), objective_of(&s, &options, &exact),
                    options.tol);
        cr_assert_leq(fit.report.epochs, exact.report.epochs + 1);
    }
}
