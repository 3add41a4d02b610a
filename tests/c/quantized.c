/* Rows in 16 bits may save time, and must never cost the optimum or a true proof. */
#include "base/quantized.h"

#include "api/task.h"
#include "certificate/certify.h"
#include "oracle.h"

static void check_quantized(const struct kernels *kernels, const struct sample *s,
                            const sumopt_data *data)
{
    const int64_t columns = padded(s->features), stride = quantized_stride(columns);
    const struct rows from = data_view(data);
    int16_t *values = KEEP(int16_t, s->rows * stride);
    kernels->quantize(&from, (struct range){0, s->rows}, columns, values);

    struct row *rows = KEEP(struct row, s->rows);
    double *c = KEEP(double, s->rows), *sum = KEEP(double, columns);
    double *expected = KEEP(double, columns);
    for (int i = 0; i < s->rows; i++) {
        rows[i] = (struct row){values + i * stride, NULL, (int32_t)columns, DENSE_I16};
        const double unit = quantized_unit(rows[i]);
        c[i] = (i - 2.5) / unit;
        cr_assert_leq(unit, row_largest(rows_get(&from, i)) / 32000 + (double)FLT_MIN);
        for (int64_t j = 0; j < columns; j++) {
            const double value = j < s->features ? s->x[(int64_t)i * s->features + j] : 0;
            assert_near(unit * values[i * stride + j], value, MAX_QUANTIZATION_ERROR * unit);
            expected[j] += (i - 2.5) * values[i * stride + j];
        }
    }
    kernels->accumulate_quantized(rows, s->rows, (struct shape){1, columns, -1}, ENTRY_VALUE, c,
                                  sum);
    for (int64_t j = 0; j < columns; j++)
        assert_near(sum[j], expected[j], 1e-8);
}

Test(quantized, values_are_within_half_a_unit_on_every_instruction_set)
{
    static const double sizes[] = {1, 0, 1e-60, 1e-36, 1e25, -3, 1};
    for (int features = 61; features < 100; features += 3) {
        struct sample s = sample_new(COUNT_OF(sizes), features, 0.7, 0, 1);
        for (int at = 0; at < s.rows * features; at++)
            s.x[at] *= sizes[at / features];
        sample_refresh(&s);
        for (sumopt_isa isa = SUMOPT_ISA_PORTABLE; isa <= isa_choose(SUMOPT_ISA_AUTO); isa++) {
            check_quantized(kernels_find(isa), &s, &s.dense);
            check_quantized(kernels_find(isa), &s, &s.sparse);
        }
    }
}

/* The memory that a run takes shows which copy it made. */
Test(quantized, sdca_reaches_the_optimum_of_the_true_rows)
{
    enum { ROWS = 11000, FEATURES = 107 };
    struct sample s = sample_new(ROWS, FEATURES, 0.6, 2, 1);
    sample_weigh(&s);
    for (int i = 0; i < 8; i++) {
        if (!is_sampled())
            continue;
        sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 1e-4, i & 1, 1e-6);
        options.method = SUMOPT_METHOD_SDCA;
        options.mode = i & 2 ? SUMOPT_MODE_MINIBATCH : SUMOPT_MODE_SERIAL;
        options.threads = 3;
        const sumopt_data *data = i & 4 ? &s.sparse : &s.dense;
        const struct fit fit = solve(&s, data, options);
        options.tol = 1e-10;
        const struct fit exact = solve(&s, data, options);
        const double optimum = objective_of(&s, &options, &exact);
        assert_near(objective_of(&s, &options, &fit), optimum, fit.report.gap + 1e-10);
        if (fit.report.isa != SUMOPT_ISA_PORTABLE)
            cr_assert_leq(fit.report.memory, exact.report.memory - (int64_t)ROWS * FEATURES);
    }
}

/* The objective of an exact fit is nearly all penalty, and far below what rounding adds to it. */
Test(quantized, sdca_gives_them_up_when_it_stalls)
{
    enum { ROWS = 20000, FEATURES = 64 };
    struct sample s = sample_new(ROWS, FEATURES, 1, REAL_LABELS, 1);
    for (int64_t i = 0; i < ROWS; i++)
        s.y[i] = s.x[i * FEATURES] - 2 * s.x[i * FEATURES + 1];
    sumopt_options options = tight(SUMOPT_LOSS_SQUARED, 0, 0.05 / ROWS, false, 1e-6);
    options.method = SUMOPT_METHOD_SDCA;
    options.outer = SUMOPT_OUTER_AUTO;
    options.max_epochs = 100;
    const struct fit fit = solve(&s, &s.dense, options);
    options.method = SUMOPT_METHOD_GRAM;
    options.outer = SUMOPT_OUTER_DEFAULT;
    const struct fit exact = solve(&s, &s.dense, options);
    assert_near(objective_of(&s, &options, &fit), objective_of(&s, &options, &exact),
                options.tol * fit.report.objective);
}

/* Returns the largest excess of a screened entry of the mean over the exact one. */
static double check_screening(const struct sample *s, sumopt_options options)
{
    enum { KEPT = 20 };
    struct task *task = KEEP(struct task, 1);
    cr_assert(!task_open(task, &s->dense, &options, NULL) && !task_weigh(task, NULL, NULL));
    task_select_problem(task, 0);
    struct problem *p = &task->problem;
    problem_set_strengths(p, (sumopt_penalty){options.l1, options.l2});
    p->statistics = KEEP(struct statistics, 1);
    statistics_init(&task->workers, p);

    int32_t columns[KEPT], *map = KEEP(int32_t, s->features);
    double *w = KEEP(double, p->width), *some_w = KEEP(double, p->width);
    memset(map, -1, (size_t)s->features * sizeof *map);
    for (int32_t at = 0; at < KEPT; at++) {
        map[columns[at] = 7 * (at + 1)] = at;
        w[columns[at]] = some_w[at] = 0.01 * at;
    }
    struct matrix matrix = {0};
    struct problem some = *p;
    cr_assert(matrix_select(&matrix, &task->workers, p->rows, map, columns, KEPT));
    problem_set_matrix(&some, &matrix);

    struct candidate plain = {.w = w, .mean = KEEP(double, p->width)};
    struct candidate screened = {
        .w = w, .restriction = {&some, some_w, columns}, .mean = KEEP(double, p->width)};
    const struct proof exact = certify(&task->workers, p, &plain);
    const struct proof proof = certify(&task->workers, p, &screened);
    assert_near(proof.objective, exact.objective, 1e-13);
    cr_assert(isfinite(proof.gap) && proof.gap >= exact.gap - 1e-13);
    double largest = 0;
    for (int j = 0; j < s->features; j++) {
        const double excess = fabs(screened.mean[j]) - fabs(plain.mean[j]);
        cr_assert(excess > -1e-14 && excess < (map[j] < 0 ? 0.04 * options.l1 : 1e-14));
        largest = dmax(largest, excess);
    }
    pool_clear(&matrix.pool);
    task_close(task);
    return largest;
}

Test(quantized, screening_never_understates_a_column)
{
    enum { ROWS = 301, FEATURES = 3603 };
    struct sample s = sample_new(ROWS, FEATURES, 1, 2, 1);
    sample_weigh(&s);
    for (int i = 0; i < 4; i++) {
        sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 1e-3, i & 1 ? 1e-3 : 0, i & 2, 1e-6);
        options.threads = 3;
        cr_assert_gt(check_screening(&s, options), 1e-8);
    }
    for (int64_t i = 0; i < ROWS; i++) /* the units now dwarf the other columns */
        s.x[i * FEATURES + 1] *= 1e5;
    cr_assert_lt(check_screening(&s, tight(SUMOPT_LOSS_LOGISTIC, 1e-3, 0, false, 1e-6)), 1e-12);
}

Test(quantized, a_wide_lasso_is_optimal)
{
    const struct sample s = sample_new(150, 8000, 1, REAL_LABELS, 1);
    const sumopt_options options = tight(SUMOPT_LOSS_SQUARED, 1e-3, 0, true, 1e-8);
    const struct fit fit = solve(&s, &s.dense, options);
    cr_assert_gt(distance(fit.w, KEEP(double, s.features), s.features), 0);
    cr_assert_leq(oracle_gap(&s, &options, &fit), 2 * options.tol * fit.report.objective);
}
