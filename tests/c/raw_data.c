/* Defaults on data as it comes: wild scales, collinear columns, no penalty, exact fits. */
#include <stdlib.h>

#include "oracle.h"

enum column_kind { GAUSSIAN, DUPLICATE, NEARLY_COLLINEAR, IDENTIFIER, CONSTANT, INDICATOR, KINDS };

static int pick(uint64_t *random, int count)
{
    return (int)(random_unit(random) * count);
}

static void spoil_column(struct sample *s, int j, uint64_t *random)
{
    const enum column_kind kind = j ? pick(random, KINDS) : GAUSSIAN;
    const double scale = pow(10, pick(random, 2) ? -8 + pick(random, 21) : 0);
    const double *other = s->x + (j ? pick(random, j) : 0);
    for (int64_t i = 0; i < s->rows; i++) {
        double *x = s->x + i * s->features + j;
        const double earlier = other[i * s->features];
        const double values[KINDS] = {[GAUSSIAN] = scale * *x,
                                      [DUPLICATE] = earlier,
                                      [NEARLY_COLLINEAR] = earlier * (1 + 1e-5 * *x),
                                      [IDENTIFIER] = scale * (double)(1000 + i),
                                      [CONSTANT] = scale,
                                      [INDICATOR] = *x > 0.5};
        *x = values[kind];
    }
}

/* The cases in which the oracle stops above our objective, so that it cannot confirm the optimum.
 */
static bool defeats_the_oracle(int number)
{
    return number == 35 || number == 133 || number == 157 || number == 179 || number == 188;
}

/* HOSTILE_CASES in the environment draws more of them. */
Test(raw_data, hostile_problems_converge_to_the_independent_optimum)
{
    static const sumopt_penalty penalties[] = {
        {0, 1e-2}, {0, 1e-7}, {1e-2, 0}, {1e-4, 1e-4}, {0, 0}};
    const char *asked = getenv("HOSTILE_CASES");
    const int cases = (asked ? (int)strtol(asked, NULL, 10) : 195) / THINNING;
    int methods = 0;
    EACH_METHOD (method)
        methods++;
    int losses = 1;
    while (loss_find(losses))
        losses++;
    for (int number = 0; number < cases; number++) {
        uint64_t random = scramble((uint64_t)number);
        const sumopt_penalty penalty = penalties[number / losses % COUNT_OF(penalties)];
        sumopt_options o = tight(number % losses, penalty.l1, penalty.l2, pick(&random, 4), 1e-6);
        o.nonnegative = !pick(&random, 6);
        struct sample s = sample_new(30 + pick(&random, 40), 2 + pick(&random, 6), 1,
                                     classes_for(o.loss), (uint64_t)number + 1);
        for (int j = 0; j < s.features; j++)
            spoil_column(&s, j, &random);
        sample_refresh(&s);
        const double optimum = oracle_bounds(&s, &o, penalty, NULL).high;
        const sumopt_data *data = pick(&random, 2) ? &s.dense : &s.sparse;

        /* A named method need not converge, but must not say so in vain. */
        for (int is_named = 0; is_named < 2; is_named++) {
            o.method = is_named ? 1 + pick(&random, methods - 1) : 0;
            o.max_epochs = is_named ? 300 : 0;
            if (!is_allowed(&o))
                continue;
            const struct fit fit = train(data, o);
            const sumopt_report *r = &fit.report;
            const double objective = objective_of(&s, &o, &fit), slack = 1e-8 * optimum + 1e-14;
            const bool converged = r->status == SUMOPT_STATUS_CONVERGED;
            cr_expect(is_named || converged, "case %d: status %d", number, r->status);
            cr_expect(!converged || objective <= optimum * (1 + o.tol) + slack,
                      "case %d, method %d: converged at %.12g for %.12g", number, r->method,
                      objective, optimum);
            cr_expect(!(r->objective - r->gap > optimum + slack),
                      "case %d, method %d: a false bound", number, r->method);
            cr_expect(
                is_named || optimum <= objective * (1 + o.tol) + 1e-9 || defeats_the_oracle(number),
                "case %d: the oracle stopped at %.12g, above %.12g", number, optimum, objective);
        }
    }
}

Test(raw_data, nearly_collinear_columns_converge_only_at_the_exact_fit)
{
    struct sample s = sample_new(200, 2, 1, 0, 1);
    for (int64_t i = 0; i < s.rows; i++)
        s.x[2 * i + 1] = s.x[2 * i] + 1e-6 * (s.y[i] = s.x[2 * i + 1]);
    sample_refresh(&s);
    sumopt_options options = tight(SUMOPT_LOSS_SQUARED, 0, 0, true, 1e-4);
    options.max_epochs = 300;
    EACH_METHOD_OF (options) {
        if (!is_allowed(&options))
            continue;
        const sumopt_report r = train(&s.dense, options).report;
        cr_assert(r.status == SUMOPT_STATUS_CONVERGED ? r.objective < 1e-15 : options.method,
                  "method %d: status %d at %g", options.method, r.status, r.objective);
    }
}

Test(raw_data, too_many_free_features_get_an_honest_estimate, .disabled = THINNING > 1)
{
    enum { ROWS = 3150, PAIRS = 1050 };
    double *values = KEEP(double, 2 * ROWS), *labels = KEEP(double, ROWS);
    int32_t *indices = KEEP(int32_t, 2 * ROWS);
    int64_t *offsets = KEEP(int64_t, ROWS + 1);
    uint64_t random = 1;
    for (int64_t i = 0; i < ROWS; i++) { /* each pair of columns can fit its rows exactly */
        labels[i] = gaussian(&random);
        values[2 * i] = gaussian(&random);
        values[2 * i + 1] = values[2 * i] + 1e-6 * labels[i];
        indices[2 * i + 1] = 1 + (indices[2 * i] = 2 * (int32_t)(i % PAIRS));
        offsets[i + 1] = 2 * i + 2;
    }
    const sumopt_data data = {sizeof data, ROWS,    2 * PAIRS,       values,
                              indices,     offsets, .labels = labels};
    sumopt_options options = tight(SUMOPT_LOSS_SQUARED, 0, 0, false, 1e-4);
    options.method = SUMOPT_METHOD_SAGA;
    options.max_epochs = 20;
    const sumopt_report r = train(&data, options).report;
    cr_assert(isnan(r.gap) && r.objective > 0.1 && r.status != SUMOPT_STATUS_CONVERGED);
}

Test(raw_data, underdetermined_least_squares_has_the_least_norm)
{
    const struct sample s = sample_from(2, 3, (double[]){1, 0, 0, 0, 2, 0}, (double[]){5, 0});
    const struct fit small = train(&s.dense, tight(SUMOPT_LOSS_SQUARED, 0, 0, true, 1e-4));
    cr_assert_lt(distance(small.w, (double[]){1, -2, 0}, 3) + fabs(small.b[0] - 4), 1e-6);

    /* It is the limit of ridge regression, whatever the columns' sizes. */
    for (int features = 60; features <= 6000; features *= 100) {
        struct sample wide = sample_new(30, features, 1, 0, 1);
        for (int64_t at = 0; at < (int64_t)wide.rows * features; at++)
            wide.x[at] *= 1 + at % features % 5;
        sample_refresh(&wide);
        const struct fit fit = train(&wide.dense, tight(SUMOPT_LOSS_SQUARED, 0, 0, true, 1e-4));
        const struct fit ridge =
            solve(&wide, &wide.dense, tight(SUMOPT_LOSS_SQUARED, 0, 1e-7, true, 1e-9));
        cr_assert_eq(fit.report.status, SUMOPT_STATUS_CONVERGED);
        cr_assert_lt(distance(fit.w, ridge.w, features), 1e-4, "%d features", features);
    }
}

Test(raw_data, constant_and_huge_targets)
{
    const struct sample flat =
        sample_from(5, 1, (double[]){1, 2, 3, 4, 5}, (double[]){0.1, 0.1, 0.1, 0.1, 0.1});
    const struct fit none = train(&flat.dense, tight(SUMOPT_LOSS_SQUARED, 0, 0.2, true, 1e-4));
    cr_assert(none.report.status == SUMOPT_STATUS_CONVERGED && none.report.epochs < 10);
    cr_assert(none.w[0] == 0 && none.b[0] == 0.1);

    struct sample huge = sample_new(5, 1, 1, 0, 1);
    for (int k = 1; k <= 5; k++) {
        huge.x[k - 1] = 1e9 + k;
        huge.y[k - 1] = 1e12 + 2 * k;
    }
    sample_refresh(&huge);
    const struct fit fit = train(&huge.dense, tight(SUMOPT_LOSS_SQUARED, 0, 0.2, true, 1e-10));
    cr_assert_eq(fit.report.status, SUMOPT_STATUS_CONVERGED);
    assert_near(fit.w[0], 20.0 / 11, 1e-9);
    assert_near(fit.b[0], 1e12 + 6 - (1e9 + 3) * 20 / 11, 1);
}

Test(raw_data, partly_separable_classes_are_reported)
{
    const struct sample s =
        sample_from(4, 2, (double[]){1, 0, -1, 0, 0, 1, 0, 1}, (double[]){1, -1, 1, -1});
    const sumopt_options options = tight(SUMOPT_LOSS_LOGISTIC, 0, 0, true, 1e-4);
    const sumopt_report r = solve(&s, &s.dense, options).report;
    cr_assert(r.separable);
    assert_near(r.objective, log(2) / 2, 1e-4);
    const struct sample mixed = sample_new(300, 3, 1, 2, 1);
    cr_assert(!solve(&mixed, &mixed.dense, options).report.separable);
}

Test(raw_data, a_free_level_with_only_zero_counts_is_reported)
{
    for (int variant = 0; variant < 16; variant++) {
        const bool has_only_zeros = variant & 1;
        struct sample s = sample_new(200, 3, 1, COUNT_LABELS, variant);
        s.offsets = variant & 2 ? KEEP(double, s.rows) : NULL;
        for (int i = 0; i < s.rows; i++) {
            s.x[3 * i] = i < 10;
            s.y[i] = i < 10 ? !has_only_zeros && i == 0 : s.y[i];
            if (s.offsets)
                s.offsets[i] = i % 3 * 0.2;
        }
        sample_refresh(&s);
        sumopt_options options = tight(variant & 4 ? SUMOPT_LOSS_TWEEDIE : SUMOPT_LOSS_POISSON, 0,
                                       variant & 8 ? 0.1 : 0, true, 1e-4);
        options.penalty_factors = variant & 8 ? (double[]){0, 1, 1} : NULL;
        cr_assert_eq(solve(&s, &s.dense, options).report.separable, has_only_zeros, "%d", variant);
    }
    for (int least = 0; least < 2; least++) { /* an exact fit */
        const struct sample s = sample_from(2, 1, (double[]){0, 1}, (double[]){3, least});
        cr_assert_eq(train(&s.dense, tight(SUMOPT_LOSS_POISSON, 0, 0, true, 1e-4)).report.separable,
                     !least);
    }
}

/* Its proof projects on a thousand columns, by a factor of the twenty rows. */
Test(raw_data, a_very_wide_lasso_on_raw_columns_is_proved)
{
    enum { ROWS = 20, FEATURES = 3000 };
    struct sample s = sample_new(ROWS, FEATURES, 1, REAL_LABELS, 1);
    for (int at = 0; at < ROWS * FEATURES; at++)
        s.x[at] *= pow(10, 5.0 * (at % FEATURES) / FEATURES);
    sample_refresh(&s);
    solve(&s, &s.dense, tight(SUMOPT_LOSS_SQUARED, 1e-5, 0, true, 1e-4));
}

Test(raw_data, a_tall_raw_table_under_kinks_wastes_no_epochs_on_sdca)
{
    enum { ROWS = 4000, FEATURES = 16 };
    struct sample s = sample_new(ROWS, FEATURES, 1, 8, 1);
    for (int at = 0; at < ROWS * FEATURES; at++)
        s.x[at] *= pow(10, at % FEATURES / 4.0);
    sample_refresh(&s);
    sumopt_options o = tight(SUMOPT_LOSS_CRAMMER_SINGER, 0, 1.0 / ROWS, true, 1e-4);
    o.threads = 1;
    const double epochs = (double)solve(&s, &s.dense, o).report.epochs;
    o.method = SUMOPT_METHOD_INTERIOR_POINT;
    cr_assert_leq(epochs, (double)solve(&s, &s.dense, o).report.epochs);
}

/* Nearly dependent columns of every size: their products have no digits left. */
Test(raw_data, wide_data_with_huge_columns_under_kinks)
{
    static const sumopt_loss losses[] = {SUMOPT_LOSS_HINGE, SUMOPT_LOSS_EPSILON_INSENSITIVE,
                                         SUMOPT_LOSS_CRAMMER_SINGER};
    enum { ROWS = 50, FEATURES = 150, HUGE_ONES = 40 };
    for (int at = 0; at < COUNT_OF(losses); at++) {
        struct sample s = sample_new(ROWS, FEATURES, 1, classes_for(losses[at]), 1);
        for (double *x = s.x; x < s.x + ROWS * FEATURES; x += FEATURES)
            for (int j = HUGE_ONES; j > 0; j--)
                x[j] = pow(10, j / 4.0) * (1 + x[0] + 1e-5 * x[j]);
        sample_refresh(&s);
        const sumopt_options options = tight(losses[at], 0, 1.0 / ROWS, true, 1e-4);
        const struct fit fit = train(&s.dense, options);
        cr_expect_eq(fit.report.status, SUMOPT_STATUS_CONVERGED, "loss %d", losses[at]);
        cr_expect_leq(objective_of(&s, &options, &fit), fit.report.objective * (1 + 1e-4));
    }
}

Test(raw_data, a_stall_names_the_feature_at_fault)
{
    struct sample s = sample_new(50, 3, 1, 0, 1);
    for (int64_t i = 0; i < s.rows; i++)
        s.y[i] += s.x[3 * i + 1] *= 1e17;
    sample_refresh(&s);
    const sumopt_report r = train(&s.dense, tight(SUMOPT_LOSS_SQUARED, 0, 1e-2, true, 1e-8)).report;
    cr_assert(r.status == SUMOPT_STATUS_STALLED && r.stall_feature == 2, "status %d", r.status);
}
