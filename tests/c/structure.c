/* Offsets, bounds and groups, under every loss, against the independent optimum. */
#include "oracle.h"

enum { ROWS = 70, FEATURES = 9 };

static const int32_t groups[FEATURES] = {7, -2, 7, 100, -2, 7, 3, 100, 100};
static const double lower[FEATURES] = {-0.1, 0.2, -HUGE_VAL, 0, -3, -HUGE_VAL, -0.5, 0.05, -0.02};
static const double upper[FEATURES] = {0.1, HUGE_VAL, -0.1, 0.3, 3, HUGE_VAL, 0, 0.06, HUGE_VAL};

static bool is_smooth(sumopt_loss loss)
{
    return loss_find((int)loss)->hessian;
}

static struct sample weighted_sample(sumopt_loss loss)
{
    struct sample s = sample_new(ROWS, FEATURES, 0.5, classes_for(loss), 5);
    sample_weigh(&s);
    return s;
}

static void check_fit(const struct sample *s, const sumopt_options *o, const struct fit *fit,
                      struct interval optimum)
{
    const double objective = fit->report.objective;
    cr_expect(objective >= optimum.low * (1 - 1e-9) &&
                  objective - fit->report.gap <= optimum.high * (1 + 1e-9),
              "loss %d, method %d: %.10g with gap %g, for %.10g to %.10g", o->loss, o->method,
              objective, fit->report.gap, optimum.low, optimum.high);
    for (int j = 0; j < fit->vectors * s->features; j++) {
        const double w = fit->w[j];
        cr_assert(w >= o->lower && w <= o->upper && (w >= 0 || !o->nonnegative));
        cr_assert(!o->lower_bounds || w >= o->lower_bounds[j % s->features]);
        cr_assert(!o->upper_bounds || w <= o->upper_bounds[j % s->features]);
    }
}

/* Each method that takes the options, on the two layouts in turn. Returns their number. */
static int check_methods(const struct sample *s, sumopt_options o)
{
    const struct interval optimum = oracle_bounds(s, &o, (sumopt_penalty){o.l1, o.l2}, NULL);
    cr_assert_lt(optimum.high / optimum.low - 1, 1e-6,
                 "loss %d, l1 %g, l2 %g: the oracle has %g to %g", o.loss, o.l1, o.l2, optimum.low,
                 optimum.high);
    int allowed = 0;
    o.max_epochs = 50000;
    EACH_PRECISE_METHOD_OF (o) {
        if (!is_allowed(&o))
            continue;
        allowed++;
        if (!is_sampled())
            continue;
        const struct fit fit = solve(s, (o.loss + o.method) % 2 ? &s->dense : &s->sparse, o);
        check_fit(s, &o, &fit, optimum);
    }
    return allowed;
}

static sumopt_options options_for(sumopt_loss loss, double l1, double l2)
{
    sumopt_options o = tight(loss, l1, l2, true, is_smooth(loss) ? 1e-6 : 1e-3);
    o.power = 1.7;
    o.delta = 0.4;
    o.quantile = 0.8;
    return o;
}

Test(structure, offsets_are_added_to_the_scores)
{
    EACH_LOSS (loss) {
        struct sample s = weighted_sample(loss);
        uint64_t random = 1;
        s.offsets = KEEP(double, ROWS);
        for (int i = 0; i < ROWS; i++)
            s.offsets[i] = 3 + gaussian(&random) / 2;
        sample_refresh(&s);
        sumopt_error error;
        sumopt_model *model;
        const sumopt_options ridge = options_for(loss, 0, 0.02);
        if (classes_for(loss) > 2) {
            cr_assert_eq(sumopt_train(&s.dense, &ridge, &model, NULL, &error), SUMOPT_ERROR_OPTION);
            assert_mentions(error.message, "takes no offsets");
            continue;
        }
        cr_assert_geq(check_methods(&s, ridge), 6);
        cr_assert_geq(check_methods(&s, options_for(loss, 0.01, 0)), 4);
    }
}

Test(structure, bounds_hold_under_every_penalty)
{
    static const sumopt_penalty penalties[] = {{0, 0.02}, {0.01, 0}, {0, 0}};
    EACH_LOSS (loss)
        /* With several outputs and no penalty, the oracle's barrier has no minimum. */
        for (int i = 0; i < COUNT_OF(penalties) - (classes_for(loss) > 2); i++) {
            const struct sample s = weighted_sample(loss);
            sumopt_options o = options_for(loss, penalties[i].l1, penalties[i].l2);
            o.lower_bounds = lower;
            o.upper_bounds = upper;
            o.lower = -2;
            cr_assert_geq(check_methods(&s, o), 2);
        }
}

Test(structure, the_group_lasso_reaches_its_optimum)
{
    static const double factors[FEATURES] = {1, 2, 0.5, 0, 1, 3, 1, 1, 2};
    EACH_LOSS (loss)
        for (int variant = 0; variant < 4 && loss != SUMOPT_LOSS_CRAMMER_SINGER; variant++) {
            const struct sample s = weighted_sample(loss);
            sumopt_options o = options_for(loss, 0.01, variant == 1 ? 0.02 : 0);
            o.groups = groups;
            o.nonnegative = variant == 2;
            o.penalty_factors = variant == 3 ? factors : NULL;
            cr_assert_geq(check_methods(&s, o), 1);
        }
}

/* Wide enough for a working set, which must take and leave whole groups. */
Test(structure, a_group_path_starts_empty_and_adds_whole_groups)
{
    enum { WIDE = 600, SIZE = 3, POINTS = 6 };
    int32_t *ids = KEEP(int32_t, WIDE);
    for (int j = 0; j < WIDE; j++)
        ids[j] = j % (WIDE / SIZE);
    for (sumopt_loss loss = SUMOPT_LOSS_LOGISTIC; loss <= SUMOPT_LOSS_SQUARED; loss += 3) {
        const struct sample s = sample_new(60, WIDE, 1, classes_for(loss), 2);
        sumopt_options o = tight(loss, 1, 0, true, 1e-8);
        o.groups = ids;
        sumopt_penalty penalties[POINTS];
        sumopt_model *models[POINTS];
        sumopt_report reports[POINTS] = {sumopt_default_report()};
        cr_assert(!sumopt_penalty_grid(&s.dense, &o, POINTS, 0.1, penalties, NULL));
        cr_assert(!sumopt_path(&s.dense, &o, POINTS, penalties, models, reports, NULL));
        for (int point = 0; point < POINTS; point++) {
            const struct fit fit = fit_of(models[point], reports[point]);
            int used = 0;
            for (int j = 0; j < WIDE; j++) {
                cr_assert_eq(fit.w[j] != 0, fit.w[ids[j]] != 0);
                used += fit.w[j] != 0;
            }
            cr_assert(fit.report.status == SUMOPT_STATUS_CONVERGED && (used > 0) == (point > 0));
            assert_near(fit.report.objective, objective_of(&s, &o, &fit), 1e-10);
        }
        o.l1 = penalties[POINTS - 1].l1;
        o.method = SUMOPT_METHOD_AGD;
        o.tol = 1e-5;
        assert_near(solve(&s, &s.sparse, o).report.objective, reports[POINTS - 1].objective, 1e-5);
    }
}

Test(structure, a_bound_holds_for_a_feature_that_never_occurs)
{
    enum { WIDE = 1 << 17 };
    const sumopt_data data = {sizeof data,
                              2,
                              WIDE,
                              (double[]){1, 2},
                              (int32_t[]){0, 0},
                              (int64_t[]){0, 1, 2},
                              .labels = (double[]){1, 2}};
    sumopt_options o = tight(SUMOPT_LOSS_SQUARED, 0, 1e-9, false, 1e-6);
    o.lower = 0.5;
    const struct fit fit = train(&data, o);
    cr_assert(fit.report.status == SUMOPT_STATUS_CONVERGED && fit.w[WIDE - 1] == 0.5);
    assert_near(fit.w[0], 1, 1e-4);
}

static void assert_refused(const sumopt_data *data, sumopt_options o, const char *words)
{
    sumopt_model *model;
    sumopt_error error;
    cr_assert(sumopt_train(data, &o, &model, NULL, &error), "%s", words);
    assert_mentions(error.message, words);
}

Test(structure, what_cannot_work_is_refused_by_name)
{
    struct sample s = sample_from(3, 1, (double[]){1, 2, 3}, (double[]){1, 0, -1});
    const sumopt_options plain = tight(SUMOPT_LOSS_SQUARED, 0.1, 0, true, 1e-4);
    sumopt_options o = plain;
    o.loss = SUMOPT_LOSS_POISSON;
    assert_refused(&s.dense, o, "row 2 (from 0): this loss needs a label of at least 0");
    o.loss = SUMOPT_LOSS_GAMMA;
    assert_refused(&s.dense, o, "row 1 (from 0): this loss needs a label above 0");
    o.power = 2;
    assert_refused(&s.dense, o, "power must be between 1 and 2");
    o = plain;
    o.lower_bounds = &(double){1};
    o.upper = 0.5;
    assert_refused(&s.dense, o, "feature 0 (from 0): no weight is between");
    o.groups = groups;
    assert_refused(&s.dense, o, "the group lasso takes no bounds");
    o = plain;
    o.groups = groups;
    o.method = SUMOPT_METHOD_INTERIOR_POINT;
    assert_refused(&s.dense, o, "interior-point does not take the group lasso");
    o = plain;
    o.loss = SUMOPT_LOSS_TWEEDIE;
    zero_doubles(s.y, 3);
    assert_refused(&s.dense, o, "every label is 0");
}

Test(structure, predictions_and_deviance_follow_the_log_link)
{
    struct sample s = sample_from(2, 1, (double[]){0, 1}, (double[]){2, 0});
    s.offsets = (double[]){0, log(3)};
    sample_refresh(&s);
    sumopt_model *model;
    cr_assert(!sumopt_model_create(SUMOPT_LOSS_POISSON, 0, NULL, 1, &(double){log(2)}, NULL, &model,
                                   NULL));
    double means[2];
    cr_assert(!sumopt_predict(model, &s.dense, SUMOPT_OUTPUT_LABELS, means, NULL));
    cr_assert_lt(distance(means, (double[]){1, 6}, 2), 1e-14);
    sumopt_meter *meter;
    sumopt_metrics metrics = sumopt_default_metrics();
    cr_assert(!sumopt_meter_create(model, &meter, NULL) &&
              !sumopt_meter_add(meter, &s.dense, NULL));
    sumopt_meter_read(meter, &metrics);
    assert_near(metrics.deviance, 2 * log(2) - 1 + 6, 1e-14);
    sumopt_meter_free(meter);
    sumopt_model_free(model);
}
