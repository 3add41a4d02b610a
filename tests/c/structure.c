/* Offsets, bounds and groups, under every loss, against the independent optimum. */
#include "methods/method.h"
#include "oracle.h"
#include "trials.h"

enum { ROWS = 70, FEATURES = 9 };

static const int32_t groups[FEATURES] = {7, -2, 7, 100, -2, 7, 3, 100, 100};
static const double factors[FEATURES] = {1, 2, 0.5, 0, 1, 3, 1, 1, 2};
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

struct cell {
    struct sample sample;
    struct interval optimum;
};

/* Lists each method that takes the options, and returns the number of the precise ones. */
static int add_methods(struct trials *trials, struct sample s, sumopt_options o, int variant)
{
    struct cell *c = KEEP(struct cell, 1);
    *c = (struct cell){s, oracle_bounds(&s, &o, (sumopt_penalty){o.l1, o.l2}, NULL)};
    cr_assert_lt(c->optimum.high / c->optimum.low - 1, 1e-6,
                 "loss %d, l1 %g, l2 %g: the oracle has %g to %g", o.loss, o.l1, o.l2,
                 c->optimum.low, c->optimum.high);
    int allowed = 0;
    o.max_epochs = 50000;
    EACH_METHOD_OF (o) {
        const int modes = trials_add_modes(trials, (struct trial){o, false, variant, c});
        cr_assert(modes == 0 || modes == MODES || !is_incremental(o.method));
        allowed += modes > 0 && !is_noisy(o.method);
    }
    return allowed;
}

static void check_all(struct trials *trials)
{
    EACH_TRIAL (trial, trials) {
        const struct cell *c = trial->problem;
        const sumopt_data *data = trial->is_sparse ? &c->sample.sparse : &c->sample.dense;
        sumopt_options o = trial->options;
        if (is_noisy(o.method)) {
            o.tol = 0;
            o.max_epochs = is_smooth(o.loss) ? 400 : 1000;
        }
        const struct fit fit = o.tol > 0 ? solve(&c->sample, data, o) : train(data, o);
        cr_expect_leq(objective_of(&c->sample, &o, &fit), 1.01 * c->optimum.high,
                      "loss %d, mode %d, variant %d", o.loss, o.mode, trial->variant);
        check_fit(&c->sample, &o, &fit, c->optimum);
    }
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
    struct trials trials = {0};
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
        cr_assert_geq(add_methods(&trials, s, ridge, 0), 6);
        cr_assert_geq(add_methods(&trials, s, options_for(loss, 0.01, 0), 1), 4);
    }
    check_all(&trials);
}

Test(structure, bounds_hold_under_every_penalty)
{
    static const sumopt_penalty penalties[] = {{0, 0.02}, {0.01, 0}, {0, 0}};
    struct trials trials = {0};
    EACH_LOSS (loss)
        /* With several outputs and no penalty, the oracle's barrier has no minimum. */
        for (int i = 0; i < COUNT_OF(penalties) - (classes_for(loss) > 2); i++) {
            const struct sample s = weighted_sample(loss);
            sumopt_options o = options_for(loss, penalties[i].l1, penalties[i].l2);
            o.lower_bounds = lower;
            o.upper_bounds = upper;
            o.lower = -2;
            cr_assert_geq(add_methods(&trials, s, o, i), is_smooth(loss) ? 12 : 3);
        }
    check_all(&trials);
}

/* These contain 0, so the sweeps themselves clamp to them. */
static const struct interval common[] = {{-0.1, 0.15}, {0, 0.2}, {-HUGE_VAL, 0}, {-0.05, HUGE_VAL}};

Test(structure, common_bounds_hold_under_every_penalty)
{
    static const sumopt_penalty penalties[] = {{0, 0.02}, {0.01, 0}, {0.01, 0.02}};
    struct trials trials = {0};
    int turn = 0;
    EACH_LOSS (loss)
        for (int i = 0; i < COUNT_OF(penalties); i++, turn++) {
            sumopt_options o = options_for(loss, penalties[i].l1, penalties[i].l2);
            const int which = turn % COUNT_OF(common);
            o.lower = common[which].low;
            o.upper = common[which].high;
            cr_assert_geq(
                add_methods(&trials, weighted_sample(loss), o, which * COUNT_OF(penalties) + i),
                is_smooth(loss) ? 12 : 3);
        }
    check_all(&trials);
}

Test(structure, the_outer_loops_keep_common_bounds)
{
    static const sumopt_outer outers[] = {SUMOPT_OUTER_APPA, SUMOPT_OUTER_CATALYST,
                                          SUMOPT_OUTER_DUAL_APPA, SUMOPT_OUTER_EXTRAPOLATION};
    const struct sample s = weighted_sample(SUMOPT_LOSS_LOGISTIC);
    struct trials trials = {0};
    sumopt_options o = options_for(SUMOPT_LOSS_LOGISTIC, 0.01, 0.02);
    o.lower = common->low;
    o.upper = common->high;
    for (int i = 0; i < COUNT_OF(outers); i++) {
        o.outer = outers[i];
        cr_assert_geq(add_methods(&trials, s, o, 0), 2);
    }
    check_all(&trials);
}

/* A column misses many steps here, which SAG takes at once, and some columns never occur. */
static void add_incremental_trials(struct trials *trials, sumopt_options o, int variant)
{
    o.threads = 5;
    EACH_PRECISE_METHOD_OF (o)
        for (int mode = 0; is_incremental(o.method) && mode < MODES; mode++) {
            set_mode(&o, mode);
            o.batch = mode ? 0 : 50;
            if (is_allowed(&o) && o.mode != SUMOPT_MODE_REFERENCE)
                trials_add(trials, (struct trial){o, true, variant});
        }
}

Test(structure, wide_rows_end_exactly_at_common_bounds)
{
    enum { WIDE = 600 };
    const struct sample s = sample_new(200, WIDE, 0.01, REAL_LABELS, 3);
    struct trials trials = {0};
    struct fit best[2];
    for (int has_l1 = 0; has_l1 < 2; has_l1++) {
        sumopt_options o = tight(SUMOPT_LOSS_SQUARED, 0.002 * has_l1, 0.01, true, 1e-11);
        o.lower = common->low;
        o.upper = common->high;
        best[has_l1] = solve(&s, &s.dense, o);
        add_incremental_trials(&trials, o, has_l1);
    }
    EACH_TRIAL (trial, &trials) {
        const double *w = solve(&s, &s.sparse, trial->options).w,
                     *expected = best[trial->variant].w;
        /* A mean of iterates can end just short of a bound that hardly holds it. */
        const bool is_mean = is_coupled(method_find(trial->options.method, SUMOPT_ISA_PORTABLE));
        int held = 0;
        for (int j = 0; j < WIDE; j++) {
            const bool is_held = expected[j] == common->low || expected[j] == common->high;
            cr_assert_leq(fabs(w[j] - expected[j]), is_held && !is_mean ? 0 : 1e-4,
                          "method %d, mode %d: %g for %g", trial->options.method,
                          trial->options.mode, w[j], expected[j]);
            held += is_held;
        }
        cr_assert_gt(held, WIDE / 10);
    }
}

Test(structure, nonnegative_is_a_lower_bound_of_zero)
{
    const struct sample s = weighted_sample(SUMOPT_LOSS_LOGISTIC);
    sumopt_options bounded = options_for(SUMOPT_LOSS_LOGISTIC, 0.01, 0.02);
    bounded.lower = 0;
    bounded.upper = 0.2;
    EACH_PRECISE_METHOD_OF (bounded) {
        if (!is_allowed(&bounded))
            continue;
        sumopt_options flagged = bounded;
        flagged.lower = -1;
        flagged.nonnegative = true;
        cr_assert_eq(
            distance(solve(&s, &s.sparse, bounded).w, solve(&s, &s.sparse, flagged).w, FEATURES),
            0);
    }
}

Test(structure, the_group_lasso_reaches_its_optimum)
{
    struct trials trials = {0};
    EACH_LOSS (loss)
        for (int variant = 0; variant < 4; variant++) {
            const struct sample s = weighted_sample(loss);
            sumopt_options o = options_for(loss, 0.01, variant == 1 ? 0.02 : 0);
            o.groups = groups;
            o.nonnegative = variant == 2;
            o.penalty_factors = variant == 3 ? factors : NULL;
            cr_assert_geq(add_methods(&trials, s, o, variant), is_smooth(loss) ? 12 : 3);
        }
    check_all(&trials);
}

/* The rows can be fitted exactly, so these are nearly cone programs. */
Test(structure, a_weak_group_lasso_on_wide_data_takes_few_epochs)
{
    enum { WIDE = 40, SIZE = 5 };
    static const sumopt_loss losses[] = {SUMOPT_LOSS_HINGE, SUMOPT_LOSS_QUANTILE,
                                         SUMOPT_LOSS_CRAMMER_SINGER};
    int32_t numbers[WIDE];
    for (int j = 0; j < WIDE; j++)
        numbers[j] = j % (WIDE / SIZE);
    for (int i = 0; i < COUNT_OF(losses); i++) {
        const struct sample s = sample_new(20, WIDE, 1, classes_for(losses[i]), 2);
        sumopt_options o = tight(losses[i], 1e-5, 0, true, 1e-4);
        o.groups = numbers;
        o.max_epochs = 400;
        const struct fit fit = solve(&s, &s.dense, o);
        check_fit(&s, &o, &fit, oracle_bounds(&s, &o, (sumopt_penalty){o.l1, o.l2}, NULL));
    }
}

Test(structure, the_interior_point_method_drops_whole_groups)
{
    const struct sample s = weighted_sample(SUMOPT_LOSS_SQUARED);
    sumopt_options o = options_for(SUMOPT_LOSS_SQUARED, 0.08, 0);
    o.groups = groups;
    o.method = SUMOPT_METHOD_GRAM;
    const double *expected = solve(&s, &s.dense, o).w;
    o.method = SUMOPT_METHOD_INTERIOR_POINT;
    const double *w = solve(&s, &s.sparse, o).w;
    int zeros = 0;
    for (int j = 0; j < FEATURES; j++) {
        cr_assert_eq(w[j] == 0, expected[j] == 0);
        zeros += w[j] == 0;
    }
    cr_assert(zeros > 0 && zeros < FEATURES);
}

/* Bounds, groups, and groups whose columns differ in their penalty. */
enum { STRUCTURES = 3 };

static sumopt_options structured(sumopt_loss loss, int structure, double l1, double l2)
{
    sumopt_options o = options_for(loss, l1, l2);
    o.lower_bounds = structure == 0 ? lower : NULL;
    o.upper_bounds = structure == 0 ? upper : NULL;
    o.groups = structure > 0 ? groups : NULL;
    o.penalty_factors = structure == 2 ? factors : NULL;
    return o;
}

Test(structure, the_outer_loops_keep_bounds_and_groups)
{
    const struct sample s = weighted_sample(SUMOPT_LOSS_LOGISTIC);
    struct trials trials = {0};
    for (int structure = 0; structure < STRUCTURES; structure++) {
        sumopt_options o = structured(SUMOPT_LOSS_LOGISTIC, structure, 0.01, 0);
        for (o.outer = SUMOPT_OUTER_APPA; o.outer <= SUMOPT_OUTER_CATALYST; o.outer++)
            cr_assert_geq(add_methods(&trials, s, o, structure), 4);
    }
    check_all(&trials);
}

/* On sparse rows only the dual methods have the dense rule's steps. */
Test(structure, sweeps_follow_the_reference_rule)
{
    for (int i = 0; i < 2 * STRUCTURES; i++) {
        const sumopt_loss loss = i % 2 ? SUMOPT_LOSS_MULTINOMIAL : SUMOPT_LOSS_LOGISTIC;
        const struct sample s = weighted_sample(loss);
        sumopt_options o = structured(loss, i / 2, 0.01, 0.02);
        o.tol = 0;
        o.max_epochs = 5;
        EACH_INCREMENTAL (method) {
            o.method = method;
            if (method == SUMOPT_METHOD_POINT_SAGA)
                continue;
            const bool is_sparse = method_traits(method).is_dual_ascent && i % 4 < 2;
            const sumopt_data *data = is_sparse ? &s.sparse : &s.dense;
            o.mode = SUMOPT_MODE_REFERENCE;
            const struct fit reference = train(data, o);
            o.mode = SUMOPT_MODE_SERIAL;
            cr_expect_lt(
                distance(train(data, o).w, reference.w, (int64_t)reference.vectors * FEATURES),
                1e-10, "method %d, case %d", method, i);
            cr_assert_gt(distance(reference.w, KEEP(double, FEATURES), FEATURES), 0.01);
        }
    }
}

/* So wide that a row touches few groups, and that under bounds the replicas are sparse. Some
 * columns never occur. Merging must leave the weights exactly at their kinks. */
Test(structure, wide_rows_end_at_the_same_kinks_on_many_workers)
{
    enum { WIDE = 600, SIZE = 3 };
    const struct sample s = sample_new(200, WIDE, 0.01, REAL_LABELS, 3);
    int32_t *ids = KEEP(int32_t, WIDE);
    double *lows = KEEP(double, WIDE);
    for (int j = 0; j < WIDE; j++) {
        ids[j] = j % (WIDE / SIZE);
        lows[j] = 0.1 * (j % 7 - 5);
    }
    struct trials trials = {0};
    struct fit best[2];
    for (int has_groups = 0; has_groups < 2; has_groups++) {
        sumopt_options o = tight(SUMOPT_LOSS_SQUARED, 0.002, 0.01, true, 1e-11);
        o.groups = has_groups ? ids : NULL;
        o.lower_bounds = has_groups ? NULL : lows;
        best[has_groups] = solve(&s, &s.dense, o);
        add_incremental_trials(&trials, o, has_groups);
    }
    EACH_TRIAL (trial, &trials) {
        const double *w = solve(&s, &s.sparse, trial->options).w,
                     *expected = best[trial->variant].w;
        int kinks = 0;
        for (int j = 0; j < WIDE; j++) {
            const bool is_kink = expected[j] == 0 || (!trial->variant && expected[j] == lows[j]);
            cr_assert_leq(fabs(w[j] - expected[j]), is_kink ? 0 : 1e-4,
                          "method %d, mode %d: %g for %g", trial->options.method,
                          trial->options.mode, w[j], expected[j]);
            kinks += is_kink;
        }
        cr_assert(kinks > WIDE / 5 && kinks < WIDE * 9 / 10, "%d kinks", kinks);
    }
}

/* Wide enough for a working set, which must take and leave whole groups. */
Test(structure, a_group_path_starts_empty_and_adds_whole_groups)
{
    enum { WIDE = THINNING > 1 ? 150 : 600, SIZE = 3, POINTS = 6 };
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
        const double last = reports[POINTS - 1].objective;
        o.tol = 1e-5;
        o.method = loss == SUMOPT_LOSS_SQUARED ? SUMOPT_METHOD_SAGA : SUMOPT_METHOD_SDCA;
        o.outer = SUMOPT_OUTER_CATALYST;
        cr_assert(!sumopt_path(&s.sparse, &o, POINTS, penalties, models, reports, NULL));
        for (int point = 0; point < POINTS; point++)
            cr_assert_eq(fit_of(models[point], reports[point]).report.status,
                         SUMOPT_STATUS_CONVERGED);
        assert_near(reports[POINTS - 1].objective, last, 1e-5);
        o.l1 = penalties[POINTS - 1].l1;
        o.outer = SUMOPT_OUTER_DEFAULT;
        o.method = SUMOPT_METHOD_AGD;
        assert_near(solve(&s, &s.sparse, o).report.objective, last, 1e-5);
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
    o.lower = -1;
    assert_refused(&s.dense, o, "the group lasso takes no bounds");
    o.lower = -HUGE_VAL;
    o.method = SUMOPT_METHOD_POINT_SAGA;
    assert_refused(&s.dense, o, "point-saga does not take the group lasso");
    o.groups = NULL;
    o.upper = 1;
    assert_refused(&s.dense, o, "point-saga takes no bounds");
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
